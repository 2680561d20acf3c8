//! When the path asks the judge, and what it does with the answer.

use conewton_algebra::interrupt;
use conewton_algebra::vector::largest;

use super::iterate::Iterate;
use super::iteration::Iteration;
use super::negative_curvature::{self, Curvature};
use super::parameters::{BACK_OFF, FAINT_CURVATURE, FINISH_STEPS, ROUGHEST};
use super::progress::Progress;
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Phase, Status};
use crate::termination::Finding;

pub(super) enum Decision {
    End(Status),
    /// The point was a saddle, and this step has left it.
    Escaped(Step),
    GoOn,
}

/// Decides whether the solve is over.
pub(super) fn decide(
    run: &mut Run,
    at: &mut Iterate,
    (iteration, progress): (&mut Iteration, &mut Progress),
    quality: Quality,
) -> Result<Decision, Halt> {
    let (problem, tolerance) = (run.problem, run.judge.tolerance());
    progress.note(quality, at.point.objective, run.aim < tolerance);
    let has_stalled = progress.has_stalled(at, quality, run.aim < tolerance);
    let is_final = has_stalled || progress.is_troubled(iteration, quality);
    let has_candidate = run.has_candidate();
    if !(has_candidate || is_final) {
        return Ok(Decision::GoOn);
    }
    // Trouble may come from the derivatives alone.
    if !has_candidate && at.model.sharpen(problem, &at.point)? && progress.note_sharpening() {
        at.refresh()?;
        return Ok(Decision::GoOn);
    }
    let best = run.best.as_ref().filter(|best| best.1.merit <= INACCURATE.max(tolerance));
    let (is_good, point) = (best.is_some(), best.map_or(&at.point, |best| &best.0).clone());

    let (mut finding, found) = examine(run, at.model, &point, is_final)?;
    // Where the path's own merit says that there is still work to do, it can do that itself.
    if let Some(refused) =
        finding.as_ref().filter(|it| (is_good || has_stalled) && !run.judge.accepts(it.verdict))
    {
        finding = pursue(run, at.model, refused)?.or(finding);
    }
    let ends = |finding: &Finding| match has_stalled {
        true => run.judge.status(finding.verdict) != Status::Stalled,
        false => run.judge.accepts(finding.verdict),
    };
    let finding = finding.filter(ends);
    finding.iter().for_each(|finding| run.adopt(finding));
    match finding {
        Some(finding) if run.is_solved() && !finding.is_certain => {
            at.refresh()?;
            check_second_order(run, at, (iteration, progress), quality, &finding, is_final)
        }
        _ if has_stalled || finding.is_some() => Ok(Decision::End(run.status())),
        _ => {
            // Its merit may have been from other units, or from rougher derivatives.
            if is_good {
                run.keep(&point, found);
            }
            tighten(run, progress, found.merit);
            // No aim lies below a merit of zero. The wait for progress must then run on, or never end.
            if has_candidate && !run.has_candidate() {
                progress.allow_finish();
            }
            at.refresh()?;
            Ok(Decision::GoOn)
        }
    }
}

/// Asks for a merit well below that of a candidate which will not do.
fn tighten(run: &mut Run, progress: &mut Progress, merit: f64) {
    if run.has_candidate() {
        (run.aim, progress.is_pressed) = (BACK_OFF * merit.min(run.aim).max(1e-300), true);
    }
}

/// The verdict on a stationary point stands if no negative curvature leads down from it.
fn check_second_order(
    run: &mut Run,
    at: &mut Iterate,
    (iteration, progress): (&mut Iteration, &mut Progress),
    quality: Quality,
    finding: &Finding,
    is_final: bool,
) -> Result<Decision, Halt> {
    let mut curvature = negative_curvature::search(at, FAINT_CURVATURE)?;
    if matches!(curvature, Curvature::None) && at.model.curvature.is_known() {
        curvature = negative_curvature::search_faint(at, finding.units.as_ref())?;
    }
    let is_far = quality.merit > INACCURATE.max(run.judge.tolerance())
        || at.barrier.mu * at.barrier.degree > finding.allowance;
    Ok(match curvature {
        _ if interrupt::has_occurred() => Decision::End(Status::TimeLimit),
        Curvature::Descent { point, length, gain } => {
            if iteration.may_escape()
                && let Some(step) = iteration.escape(at, point, length, gain)?
            {
                run.monitor.permit_step()?;
                return Ok(Decision::Escaped(step));
            }
            Decision::End(if gain <= finding.allowance { run.status() } else { Status::Stalled })
        }
        Curvature::Blocked => Decision::End(Status::Stalled),
        // The doubt may come from a constraint that is only weakly active. The barrier can judge
        // that, but only from as close as the Newton steps came, and once its own weight hides no
        // gain.
        Curvature::None if is_far && !is_final && at.model.curvature.is_known() => {
            run.keep(&at.point, quality);
            progress.postpone_finish(0.0);
            tighten(run, progress, quality.merit);
            Decision::GoOn
        }
        Curvature::None => Decision::End(run.status()),
    })
}

/// Puts a point to the judge with the best derivatives to be had, unless it is plainly no solution.
/// Also returns its errors under those derivatives.
pub(super) fn examine(
    run: &Run,
    model: &mut Model,
    point: &Point,
    is_final: bool,
) -> Result<(Option<Finding>, Quality), Halt> {
    model.sharpen(run.problem, point)?;
    model.differentiate(run.problem, point)?;
    let quality = model.assess(run.problem, point);
    let roughest = if is_final { ROUGHEST } else { run.judge.tolerance() };
    // Where the objective has no slope, the judge needs none of the path's multipliers.
    let is_level = largest(&model.slopes.gradient) == 0.0;
    let error = if is_level { quality.scaled.feasibility } else { quality.scaled.worst() };
    let finding = (error <= roughest.max(run.judge.tolerance()))
        .then(|| run.judge.of_functions(run.problem, model, (point, &run.trail), is_final));
    Ok((finding.transpose()?, quality))
}

/// Follows the judge's own Newton steps from a point that it has refused, for as long as they
/// improve its verdict. They are in balanced units, so they mend what the model's units hide from
/// the path. Returns the finding that it accepts, if any.
fn pursue(run: &mut Run, model: &mut Model, refused: &Finding) -> Result<Option<Finding>, Halt> {
    let (mut next, mut error) = (refused.step.end(model)?, f64::INFINITY);
    for _ in 0..if model.curvature.is_known() { FINISH_STEPS } else { 0 } {
        let Some(mut point) = next else { break };
        run.monitor.permit_step()?;
        if !model.visit(run.problem, &mut point)? {
            break;
        }
        let finding = run.judge.of_functions(run.problem, model, (&point, &run.trail), false)?;
        let step = Step { phase: Phase::Newton, length: 1.0, level: f64::NAN };
        run.record(model, &point, finding.quality, step)?;
        if run.judge.accepts(finding.verdict) {
            return Ok(Some(finding));
        }
        if !(finding.verdict.error() < error / 2.0) {
            break;
        }
        (next, error) = (finding.step.end(model)?, finding.verdict.error());
    }
    Ok(None)
}
