//! A problem after presolve and chordal splitting, with the way back.

use super::chordal::Chordal;
use super::presolve::{self, Arranging, Squaring};
use super::program::{Program, Stacking};
use super::seam::Chain;
use crate::statement::Problem;

/// With no more variables and rows than this a step takes microseconds, and there is none to save.
const SMALL: usize = 100;

pub(crate) struct Reduced {
    /// The problem as it was given, in one matrix, which is where an answer is judged.
    pub given: Program,
    pub stacking: Stacking,
    /// From there to `problem`.
    pub chain: Chain,
    pub problem: Problem,
    /// Whether the problem changed its form, and not just its size.
    pub is_reshaped: bool,
    /// What was done, for the log.
    pub report: String,
}

impl Reduced {
    /// `None` unless the problem is data, and something can be done.
    pub fn new(problem: &Problem) -> Option<Self> {
        if problem.variables + problem.rows() <= SMALL {
            return None;
        }
        let (stacking, given) = Stacking::new(problem).filter(|found| found.1.size() > SMALL)?;
        let (mut chain, mut notes) = (Chain::default(), Vec::new());
        let mut program = presolve::reduce(&given, &mut chain);
        if let Some(program) = &program {
            let (n, m) = (given.variables(), given.offset.len());
            let (columns, rows) = (n - program.variables(), m - program.offset.len());
            notes.push(format!(
                "removed {columns} of {n} variables and {rows} of {m} rows and bounds"
            ));
        }
        let (resizings, current) = (notes.len(), program.as_ref().unwrap_or(&given));
        let mut arranged = None;
        if let Some(found) = Arranging::new(current) {
            notes.push("stated the cone on the variables".into());
            arranged = Some(chain.push(found));
        } else if let Some(found) = Squaring::new(current) {
            notes.push("squared the distance".into());
            program = Some(chain.push(found));
        } else if let Some(found) = Chordal::new(current) {
            notes.extend(found.0.outline().map(|(order, count, largest)| {
                format!("split a PSD block of order {order} into {count} of order up to {largest}")
            }));
            program = Some(chain.push(found));
        }
        let (is_reshaped, report) = (notes.len() > resizings, notes.join("; "));
        let problem = arranged.or_else(|| program.map(Program::into_problem))?;
        Some(Self { given, stacking, chain, problem, is_reshaped, report })
    }
}
