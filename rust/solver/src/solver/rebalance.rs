//! A second statement of convex data, for when rounding has defeated the first.
//!
//! No point has a small error in the rows of a lopsided cone, since its multipliers cannot even be
//! written down there. So the judge sees an answer in the balanced rows, which have the same
//! solutions, and the given rows must hold as well.

use super::{Solver, given};
use crate::reductions::{Balanced, Reduction, Stacking};
use crate::run::{Halt, Monitor};
use crate::statement::Status::*;
use crate::statement::measure::INACCURATE;
use crate::statement::{BackEnd, Error, Problem, Record, Snapshot, Solution, Start, Status};
use crate::termination::Judge;

/// Each round sizes the cones by the point that the last one reached.
const MAX_ROUNDS: usize = 3;

fn is_unfinished(status: Status) -> bool {
    matches!(status, Inaccurate | Stalled | Diverging | LocallyInfeasible)
}

impl Solver {
    /// `best`, or a better solution from the problem balanced at it.
    pub(super) fn rebalance(
        &mut self,
        mut best: Solution,
        monitor: &mut Monitor,
    ) -> Result<Solution, Error> {
        let (problem, settings, judge) = (&self.problem, monitor.settings, monitor.judge());
        let is_due = is_unfinished(best.status) && settings.back_end != BackEnd::Factored;
        let Some((stacking, given)) = is_due.then(|| Stacking::new(problem)).flatten() else {
            return Ok(best);
        };
        let (mut x, mut y) = stacking.reduce_point(problem, &best.x, &best.multipliers)?;
        for _ in 0..MAX_ROUNDS {
            let balanced = Balanced::new(&given, (&x, &y), judge.tolerance())
                .filter(|_| monitor.permit_step().is_ok() && self.workspace.is_convex(problem));
            let Some(Balanced { chain, program }) = balanced else { break };
            // Data that overflows in the new units is no better off there.
            let Ok(mut inner) = Self::new(program.clone().into_problem()) else { break };
            inner.may_presolve = self.may_presolve;
            let warm = Some(chain.reduce_point(problem, &x, &y)?);
            monitor.note_restart();
            let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
                monitor.relay(*record, &|| (&stacking, &chain).restore_x(problem, &snapshot().x))
            };
            let start = Start { warm, ..Start::default() };
            let found =
                inner.auto(&start, &mut Monitor::new(settings, 0.0, Some(&mut observer)))?;
            (x, y) = chain.restore_point(problem, &found.x, &found.multipliers);
            x = stacking.restore_x(problem, &x);
            let own = Balanced::new(&program, (&found.x, &found.multipliers), judge.tolerance());
            let status = match (found.status, &own) {
                (Optimal | Inaccurate, Some(own)) if !holds(problem, own, &found, judge)? => {
                    Stalled
                }
                (Optimal | Inaccurate, _) => match judge.status(given::rows(&given, &x, judge)?) {
                    Optimal => found.status,
                    status => status,
                },
                (status, _) => status,
            };
            let (is_near, error) = (best.status == Inaccurate, found.error);
            if status == Optimal || (status == Inaccurate && !(is_near && best.error <= error)) {
                let multipliers = stacking.restore_multipliers(problem, &x, &y);
                best = Solution { status, x: x.clone(), multipliers, ..found };
                self.report = Some("solved it again with balanced cones and columns".into());
            } else if let (Err(halt), false) = (monitor.permit_step(), is_near) {
                best.status = Halt::settle(Err(halt))?;
            }
            if !is_unfinished(status) || own.is_none() {
                break;
            }
        }
        Ok(best)
    }
}

/// Whether a solution is still one when the cones are balanced at it. Sizes taken from a point that
/// had strayed can hide all that matters. A part that vanishes is mostly error in its own unit, so
/// a violation counts only for what it costs.
fn holds(problem: &Problem, own: &Balanced, at: &Solution, judge: Judge) -> Result<bool, Error> {
    let (x, mut y) = own.chain.reduce_point(problem, &at.x, &at.multipliers)?;
    let errors = given::measure(&own.program, (&x, &mut y), judge, &[])?.1;
    let enough = INACCURATE.max(judge.tolerance());
    Ok(errors.stationarity <= enough && errors.complementarity <= enough)
}
