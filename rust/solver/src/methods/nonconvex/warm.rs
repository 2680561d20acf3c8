//! Newton steps alone, from a start that is near a solution.

use conewton_algebra::vector;

use super::verdict::{self, Finding};
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::{Halt, Run};

/// A start with this error and no multipliers is as good as a warm one.
const NEARLY_SOLVED: f64 = 1e-5;
/// The Newton steps that a warm start gets, and so the most that it can waste.
const WARM_STEPS: usize = 10;

/// Whether a barrier would only push the start away. Without a Hessian it might be a saddle.
pub(super) fn is_nearly_solved(run: &Run, model: &mut Model, start: &Point) -> Result<bool, Halt> {
    let mut point = Point { s: start.values.clone(), ..start.clone() };
    model.data.cone.project(&mut point.s, None)?;
    Ok(run.problem.has_hessians()
        && model.assess(run.problem, &point, run.tolerance).merit <= NEARLY_SOLVED)
}

/// Whether Newton steps alone lead from the point to a minimum.
pub(super) fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let (tolerance, before) = (run.tolerance, run.monitor.history.len().max(1));
    let goals = (tolerance, model.data.units.objective.min(1.0));
    model.sharpen(run.problem, &point)?;
    let mut has_reached = finish::from_start(run, model, point, Budget::new(WARM_STEPS, 3))?;
    for is_final in [false, true] {
        let Some((best, _)) = run.best.clone().filter(|_| has_reached) else { break };
        match verdict::examine(run, model, &best, goals, is_final)?.0 {
            Finding::Solution => return Ok(true),
            Finding::Doubtful if !model.curvature.is_known() => return Ok(true),
            Finding::Doubtful => break,
            Finding::Unfinished => {
                let steps = WARM_STEPS.saturating_sub(run.monitor.history.len() - before);
                let lambda = vector::difference(&best.y, &best.s);
                let budget =
                    Budget { goal: 0.0, ..Budget::new(if is_final { 0 } else { steps }, 0) };
                has_reached =
                    finish::from_multiplier(run, model, best, lambda, budget)? || run.is_solved();
            }
        }
    }
    // What Newton steps found, if anything, is no minimum, and must not pass for one later.
    run.best.iter_mut().for_each(|best| best.1.merit = f64::INFINITY);
    Ok(false)
}
