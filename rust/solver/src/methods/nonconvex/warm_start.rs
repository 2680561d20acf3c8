//! Newton steps alone, from a start that is near a solution.

use conewton_algebra::vector;

use super::parameters::{NEARLY_SOLVED, WARM_SETBACKS, WARM_STEPS};
use super::termination;
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::{Halt, Run};

/// Whether a barrier would only push the start away. Without a Hessian it might be a saddle.
pub(super) fn is_nearly_solved(run: &Run, model: &mut Model, start: &Point) -> Result<bool, Halt> {
    let mut point = Point { s: start.values.clone(), ..start.clone() };
    model.data.cone.project(&mut point.s, None)?;
    Ok(run.problem.has_hessians() && model.assess(run.problem, &point).merit <= NEARLY_SOLVED)
}

/// Whether Newton steps alone lead from the point to a minimum.
pub(super) fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let before = run.monitor.history.len().max(1);
    model.sharpen(run.problem, &point)?;
    let mut is_final = false;
    finish::from_start(run, model, point, Budget::new(WARM_STEPS, WARM_SETBACKS))?;
    while let Some((best, quality)) = run.best.clone().filter(|_| run.has_candidate()) {
        let finding = termination::examine(run, model, &best, is_final)?.0;
        if let Some(finding) = finding.filter(|finding| run.judge.accepts(finding.verdict)) {
            if !finding.is_certain && model.curvature.is_known() {
                break;
            }
            run.adopt(&finding);
            return Ok(true);
        }
        if is_final {
            break;
        }
        let steps = WARM_STEPS.saturating_sub(run.monitor.history.len() - before).min(1);
        let lambda = vector::difference(&best.y, &best.s);
        finish::from_multiplier(run, model, best, lambda, Budget::new(steps, 0))?;
        is_final = !(run.best_merit() < quality.merit / 2.0);
    }
    // What Newton steps found, if anything, is no minimum, and must not pass for one later.
    run.best.iter_mut().for_each(|best| best.1.merit = f64::INFINITY);
    Ok(false)
}
