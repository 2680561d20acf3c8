//! When the nonconvex path asks the judge, and what it does with the answer.

use conewton_algebra::interrupt;

use super::curvature::Escape;
use super::walk::Walk;
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Phase, Status};
use crate::termination::Finding;

/// When a point is refused, the merit must fall to this share before the next is put to the judge.
const TIGHTER: f64 = 1e-2;
/// No point with a larger error in the model's units is worth a Hessian to judge it.
const ROUGHEST: f64 = 1e-2;
/// An objective that is lower by this share is clearly so.
const CLEARLY: f64 = 1e-2;
/// A full step that lowers the objective by this share, yet not clearly, is sliding down a valley.
const SLIDING: f64 = 1e-9;
/// Remedies that take no step are tried at most this often in a row.
const MAX_STANDSTILL: usize = 30;

/// Newton's method needs no more steps than this from so near.
const PURSUIT_STEPS: usize = 8;

pub(super) enum Next {
    End(Status),
    /// The point was no minimum, and has been left.
    Moved,
    GoOn,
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
    let finding = (quality.scaled.worst() <= roughest.max(run.judge.tolerance()))
        .then(|| run.judge.of_functions(run.problem, model, (point, &run.trail), is_final));
    Ok((finding.transpose()?, quality))
}

/// Follows the judge's own Newton steps from a point that it has refused, for as long as they
/// improve its verdict. They are in balanced units, so they mend what the model's units hide from
/// the path. Returns the finding that it accepts, if any.
pub(super) fn pursue(
    run: &mut Run,
    model: &mut Model,
    refused: &Finding,
) -> Result<Option<Finding>, Halt> {
    let (mut next, mut error) = (refused.step.end(model)?, f64::INFINITY);
    for _ in 0..if model.curvature.is_known() { PURSUIT_STEPS } else { 0 } {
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

impl Walk {
    /// Decides whether the solve is over. Unless it is, the model stays at the path's point.
    pub fn judge(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<Next, Halt> {
        let tolerance = run.judge.tolerance();
        self.watch.note(quality.merit, self.path.point.objective, run.aim < tolerance);
        self.drop_beaten(run, quality);
        let is_as_asked = quality.errors.worst() <= INACCURATE;
        let has_stalled = self.standstill > MAX_STANDSTILL
            || self.watch.has_stalled(model, run.aim < tolerance, is_as_asked);
        let is_final = has_stalled || self.watch.is_troubled(&self.path, quality);
        if !(run.has_candidate() || is_final) {
            return Ok(Next::GoOn);
        }
        // Trouble may come from the derivatives alone.
        if !run.has_candidate()
            && model.sharpen(run.problem, &self.path.point)?
            && self.watch.may_retry()
        {
            return self.resume(run, model);
        }
        let is_good = run.best_merit() <= INACCURATE.max(tolerance);
        let best = run.best.as_ref().filter(|_| is_good).map(|best| &best.0);
        let point = best.unwrap_or(&self.path.point).clone();
        let (mut finding, found) = examine(run, model, &point, is_final)?;
        // Where the path's own merit says that there is still work to do, it can do that itself.
        if let Some(refused) =
            finding.as_ref().filter(|finding| is_good && !run.judge.accepts(finding.verdict))
        {
            finding = pursue(run, model, refused)?.or(finding);
        }
        // Rounding is no excuse while the steps show that the objective can still be lowered.
        let is_early = found.errors.worst() > tolerance && self.is_sliding() && !has_stalled;
        match finding {
            Some(finding) if run.judge.accepts(finding.verdict) && !is_early => {
                run.adopt(&finding);
                match finding.is_certain {
                    true => Ok(Next::End(run.status())),
                    false => self.leave_or_accept(run, model, quality, &finding, is_final),
                }
            }
            _ if has_stalled => {
                if let Some(finding) =
                    finding.filter(|found| run.judge.status(found.verdict) != Status::Stalled)
                {
                    run.adopt(&finding);
                }
                Ok(Next::End(run.status()))
            }
            _ => {
                let was_candidate = run.has_candidate();
                // Its merit may have been from other units, or from rougher derivatives.
                if is_good {
                    run.keep(&point, found);
                }
                if run.has_candidate() {
                    self.tighten(run, found.merit);
                }
                if was_candidate {
                    self.watch.allow_finish();
                }
                self.resume(run, model)
            }
        }
    }

    fn tighten(&mut self, run: &mut Run, merit: f64) {
        run.aim = TIGHTER * merit.min(run.aim).max(1e-300);
        self.watch.is_tightened = true;
    }

    fn is_sliding(&self) -> bool {
        let (now, before) = (self.path.point.objective, self.previous.objective);
        let fall = (before - now) / before.abs();
        self.step.length >= 1.0
            && self.path.counts.feeble == 0
            && (SLIDING..CLEARLY).contains(&fall)
    }

    /// A small error does not keep a point in the running once a feasible one is clearly lower.
    fn drop_beaten(&self, run: &mut Run, quality: Quality) {
        let (here, tolerance) = (&self.path.point, run.judge.tolerance());
        let is_beaten = |(best, _): &(Point, Quality)| {
            let pairs = here.y.iter().zip(&here.values);
            let leeway =
                tolerance * pairs.map(|(y, value)| y.abs() * (1.0 + value.abs())).sum::<f64>();
            here.objective < best.objective - CLEARLY * best.objective.abs() - leeway
        };
        if quality.scaled.feasibility <= tolerance && run.best.as_ref().is_some_and(is_beaten) {
            run.keep(here, quality);
        }
    }

    fn resume(&mut self, run: &Run, model: &mut Model) -> Result<Next, Halt> {
        model.differentiate(run.problem, &self.path.point)?;
        model.assess(run.problem, &self.path.point);
        Ok(Next::GoOn)
    }

    /// The verdict on a stationary point stands if no negative curvature leads down from it.
    fn leave_or_accept(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
        finding: &Finding,
        is_final: bool,
    ) -> Result<Next, Halt> {
        let gap = self.path.mu * self.path.degree;
        let is_far = !is_final
            && (quality.merit > INACCURATE.max(run.judge.tolerance()) || gap > finding.allowance);
        let mut escape = self.path.leave_saddle(run.problem, model)?;
        if matches!(escape, Escape::NoCurvature) && model.curvature.is_known() {
            escape = self.path.leave_weak_saddle(finding.units.as_ref(), run.problem, model)?;
        }
        Ok(match escape {
            Escape::Left(escape) => {
                run.monitor.permit_step()?;
                (self.step, run.aim) = (escape, run.judge.tolerance());
                Next::Moved
            }
            _ if interrupt::has_occurred() => Next::End(Status::TimeLimit),
            Escape::Spent(gain) if gain <= finding.allowance => Next::End(run.status()),
            Escape::Blocked | Escape::Spent(_) => Next::End(Status::Stalled),
            // The doubt may come from a constraint that is only weakly active. The barrier can
            // judge that, but only from as close as the Newton steps came, and once its own weight
            // hides no gain.
            Escape::NoCurvature if is_far && model.curvature.is_known() => {
                run.keep(&self.path.point, quality);
                self.watch.postpone_finish(0.0);
                if run.has_candidate() {
                    self.tighten(run, quality.merit);
                }
                Next::GoOn
            }
            Escape::NoCurvature => Next::End(run.status()),
        })
    }
}
