//! The second phase: Rockafellar's proximal method of multipliers, with Newton steps on each
//! subproblem.

use std::convert::Infallible;

use conewton_algebra::vector::{self, norm};

use super::composite::{Composite, Iterate};
use super::metric::Metric;
use super::normal::Normal;
use super::referee::{End, Referee, Step};
use super::residuals::{Residuals, Sizes};
use super::subproblem::Subproblem;
use super::work::sweep_work;

/// A larger penalty needs fewer subproblems but makes each harder. So it grows by this factor only
/// after one that took few steps, and falls by it after one that failed.
const GROWTH: f64 = 3.0;
const QUICK: usize = 5;
/// The splitting has a penalty of 1. Beyond the largest, w keeps too few of y's digits.
const PENALTIES: (f64, f64) = (1.0, 1e10);
/// The weight of the last x, times the penalty. It only keeps Newton's system regular.
const PROXIMAL: f64 = 1e-3;
/// The relative rounding of y, over the penalty.
const ROUNDING: f64 = 100.0 * f64::EPSILON;
/// A subproblem is solved until its gradient is this share of the residuals that it cannot remove.
const INEXACTNESS: f64 = 0.5;
/// A system is solved to this share of what its subproblem still needs, within these limits: far
/// from the solution a direction is not worth more digits.
const MARGIN: f64 = 0.3;
const REDUCTIONS: (f64, f64) = (0.1, 0.5);
/// Levenberg and Marquardt's rule: the system's shift, over the gradient, grows by one factor after
/// a step shorter than `SHORT`, and to 1 at least. It falls by the other after a longer one.
const SHORT: f64 = 0.3;
const DAMPING: (f64, f64) = (4.0, 1.5);
/// Progress is a fall of the least error to this share. The method ends after so many solved
/// subproblems without any, or so many if the last one failed.
const PROGRESS: f64 = 0.9;
const PATIENCE: (usize, usize) = (40, 5);
/// Once the rows hold to this share of the tolerance, the penalty falls until its rounding does
/// too. If the judge wants more, the share falls by `MARGIN`.
const AIM: f64 = 0.03;

/// The choice of each penalty.
struct Schedule {
    penalty: f64,
    aim: f64,
    /// The least error, and the subproblems since.
    least: (f64, usize),
}

impl Schedule {
    /// After a subproblem, which took these `steps` if it was solved.
    fn update(&mut self, residuals: Residuals, steps: Option<usize>) -> Result<(), End> {
        let error = vector::worst(residuals.rows, residuals.gradient - ROUNDING * self.penalty);
        let (least, idle) = self.least;
        self.least = if error < PROGRESS * least { (error, 0) } else { (least, idle + 1) };
        if self.least.1 > if steps.is_some() { PATIENCE.0 } else { PATIENCE.1 } {
            return Err(End::Slow);
        }
        match steps {
            None => self.penalty /= GROWTH,
            Some(..=QUICK) => self.penalty *= GROWTH,
            Some(_) => {}
        }
        if residuals.rows < self.aim {
            self.penalty = self.penalty.min(self.aim / ROUNDING);
            self.aim *= MARGIN;
        }
        self.penalty = self.penalty.clamp(PENALTIES.0, PENALTIES.1);
        Ok(())
    }
}

/// Goes on from `centre` until the referee or the schedule ends it.
pub(super) fn converge(
    (form, metric): (&Composite, &Metric),
    normal: Normal,
    mut centre: Iterate,
    referee: &mut Referee,
) -> Result<Infallible, End> {
    let (sizes, aim) = (Sizes::at(form, &centre), AIM * referee.tolerance());
    let mut schedule = Schedule { penalty: GROWTH, aim, least: (f64::INFINITY, 0) };
    let (mut subproblem, mut damping) = (Subproblem::new(form, Some(normal)), 1.0);
    loop {
        let penalty = schedule.penalty;
        let mut point = subproblem.aim(centre, penalty, PROXIMAL / penalty)?;
        let (mut residuals, mut steps) = (sizes.residuals(form, &point.iterate), 0);
        let is_solved = loop {
            let left = norm(&point.gradient) / sizes.multipliers;
            let enough = INEXACTNESS * residuals.rows.max(residuals.gradient - left);
            let enough = enough.max(ROUNDING * penalty);
            if steps > 0 && left <= enough {
                break true;
            }
            let reduction = (MARGIN * enough / left).clamp(REDUCTIONS.0, REDUCTIONS.1);
            let shift = (damping * left.min(1.0)).min(1.0);
            let Some((next, length)) = subproblem.step(&point, shift, reduction)? else {
                break false;
            };
            damping = match length < SHORT {
                true => (damping * DAMPING.0).max(1.0),
                false => (damping / DAMPING.1).max(f64::EPSILON),
            };
            (residuals, steps) = (sizes.residuals(form, &next.iterate), steps + 1);
            point = next;
            let step = Step::Newton { length, residual: norm(&point.gradient) };
            referee.report(metric.export(&point.iterate), step)?;
            referee.charge(subproblem.take_work(sweep_work(form)), residuals.worst())?;
        };
        centre = point.iterate;
        if steps == 0 {
            let step = Step::Newton { length: 0.0, residual: norm(&point.gradient) };
            referee.report(metric.export(&centre), step)?;
        }
        schedule.update(residuals, is_solved.then_some(steps))?;
    }
}
