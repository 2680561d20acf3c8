//! Deciding that a solve of the nonconvex path is over.

use conewton_algebra::interrupt;

use super::curvature::Escape;
use super::prospect::Prospect;
use super::walk::Walk;
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// When a point meets the tolerance too soon, its error must next fall to this share.
const TIGHTER: f64 = 1e-2;
/// Even in noise, no point with a larger error in the model's units is called a solution.
const ROUGHEST: f64 = 1e-2;

/// An objective that is lower by this share is clearly so.
const CLEARLY: f64 = 1e-2;
/// A full step that lowers the objective by this share, yet not clearly, is sliding down a valley.
const SLIDING: f64 = 1e-9;
/// Remedies that take no step are tried at most this often in a row.
const MAX_STANDSTILL: usize = 30;

pub(super) enum Verdict {
    End(Status),
    /// The point was no minimum, and has been left.
    Moved,
    GoOn,
}

/// What a close look at a point finds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Finding {
    Solution,
    /// It would be one, but for negative curvature, or for not knowing the curvature.
    Doubtful,
    Unfinished,
}

/// Looks at a point with the best derivatives to be had, and keeps it if it is a solution. One that
/// `is_final` cannot be improved, and so needs only to be as good as the functions can show.
pub(super) fn examine(
    run: &mut Run,
    model: &mut Model,
    point: &Point,
    (tolerance, scale): (f64, f64),
    is_final: bool,
) -> Result<(Finding, Quality), Halt> {
    let problem = run.problem;
    model.sharpen(problem, point)?;
    model.differentiate(problem, point)?;
    let quality = model.assess(problem, point, run.tolerance);
    let is_met = quality.errors.worst().max(quality.scaled.worst()) <= tolerance;
    let is_near = quality.scaled.feasibility <= tolerance && quality.scaled.worst() <= ROUGHEST;
    if !(is_met || (is_final && is_near)) {
        return Ok((Finding::Unfinished, quality));
    }
    let Some(prospect) = Prospect::at(problem, model, point)? else {
        // With no Hessian there, the gradient is all that can be asked.
        return Ok((if is_met { Finding::Solution } else { Finding::Unfinished }, quality));
    };
    let unit = model.data.units.objective;
    let is_small = prospect.gain <= tolerance * (point.objective.abs() + tolerance.sqrt() * scale);
    let is_settled = prospect.is_settled(tolerance, scale);
    let is_done = match is_met {
        true => is_settled || (is_final && is_small),
        false => {
            is_settled
                && quality.scaled.worst() <= tolerance
                && prospect.is_explained(model, tolerance, 0.0)
                && prospect.is_lowest(problem, model, 0.0)?
        }
    };
    let is_lost = || {
        Ok::<_, Halt>(
            is_final
                && prospect.is_convex
                && prospect.is_lost_in_noise(problem, model, tolerance)?,
        )
    };
    if !((is_done || is_lost()?) && prospect.is_seen(tolerance, unit)) {
        return Ok((Finding::Unfinished, quality));
    }
    let split = model.assess(problem, &prospect.point, run.tolerance);
    let (point, mut kept) = match is_met || quality.errors.worst() <= split.errors.worst() {
        true => (point, quality),
        false => (&prospect.point, split),
    };
    kept.errors.stationarity = kept.errors.stationarity.max(prospect.doubt_as_error(model));
    run.keep(point, kept);
    let is_certain = prospect.is_convex && model.curvature.is_known();
    Ok((if is_certain { Finding::Solution } else { Finding::Doubtful }, quality))
}

impl Walk {
    /// Decides whether the solve is over. Unless it is, the model stays at the path's point.
    pub fn judge(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<Verdict, Halt> {
        self.watch.note(quality.merit, self.path.point.objective, run.tolerance < self.tolerance);
        self.drop_beaten(run, quality);
        let is_as_asked = quality.errors.worst() <= INACCURATE;
        let has_stalled = self.standstill > MAX_STANDSTILL
            || self.watch.has_stalled(model, run.tolerance < self.tolerance, is_as_asked);
        let is_final = has_stalled || self.watch.is_troubled(&self.path, quality);
        if !(run.is_solved() || is_final) {
            return Ok(Verdict::GoOn);
        }
        // Trouble may come from the derivatives alone.
        if !run.is_solved()
            && model.sharpen(run.problem, &self.path.point)?
            && self.watch.may_retry()
        {
            return self.resume(run, model);
        }
        let is_good = run.is_solved() || run.best_merit() <= INACCURATE.max(self.tolerance);
        let best = run.best.as_ref().filter(|_| is_good).map(|best| &best.0);
        let (point, goals) =
            (best.unwrap_or(&self.path.point).clone(), (self.tolerance, self.scale(model)));
        let (mut finding, found) = examine(run, model, &point, goals, is_final)?;
        // Rounding is no excuse while the steps show that the objective can still be lowered.
        if found.errors.worst() > self.tolerance && self.is_sliding() {
            finding = Finding::Unfinished;
        }
        match finding {
            Finding::Solution => Ok(Verdict::End(Status::Optimal)),
            Finding::Doubtful => self.leave_or_accept(run, model, quality, is_final),
            Finding::Unfinished if has_stalled => Ok(Verdict::End(unfinished(run))),
            Finding::Unfinished => {
                if run.is_solved() {
                    run.keep(&point, found);
                    if run.is_solved() {
                        run.tolerance = TIGHTER * found.merit.min(run.tolerance).max(1e-300);
                        self.watch.is_tightened = true;
                    }
                    self.watch.allow_finish();
                }
                self.resume(run, model)
            }
        }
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
        let here = &self.path.point;
        let is_beaten = |(best, _): &(Point, Quality)| {
            let leeway = self.tolerance
                * here
                    .y
                    .iter()
                    .zip(&here.values)
                    .map(|(y, value)| y.abs() * (1.0 + value.abs()))
                    .sum::<f64>();
            here.objective < best.objective - CLEARLY * best.objective.abs() - leeway
        };
        if quality.scaled.feasibility <= self.tolerance && run.best.as_ref().is_some_and(is_beaten)
        {
            run.keep(here, quality);
        }
    }

    fn resume(&mut self, run: &Run, model: &mut Model) -> Result<Verdict, Halt> {
        model.differentiate(run.problem, &self.path.point)?;
        model.assess(run.problem, &self.path.point, run.tolerance);
        Ok(Verdict::GoOn)
    }

    /// A stationary point is a solution if no negative curvature leads down from it.
    fn leave_or_accept(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
        is_final: bool,
    ) -> Result<Verdict, Halt> {
        let is_far = quality.merit > INACCURATE.max(self.tolerance) && !is_final;
        Ok(match self.path.leave_saddle(run.problem, model)? {
            Escape::Left(escape) => {
                run.monitor.permit_step()?;
                (self.step, run.tolerance) = (escape, self.tolerance);
                Verdict::Moved
            }
            _ if interrupt::has_occurred() => Verdict::End(Status::TimeLimit),
            Escape::Blocked => Verdict::End(Status::Stalled),
            // The doubt may come from a constraint that is only weakly active. The barrier can
            // judge that, but only from as close as the Newton steps came.
            Escape::NoCurvature if is_far && model.curvature.is_known() => {
                run.keep(&self.path.point, quality);
                self.watch.postpone_finish(0.0);
                Verdict::GoOn
            }
            Escape::NoCurvature => Verdict::End(Status::Optimal),
        })
    }
}

/// The status of a solve that can do no more, and has no solution to show.
fn unfinished(run: &Run) -> Status {
    let is_close =
        |best: &(Point, Quality)| best.1.errors.worst().max(best.1.scaled.worst()) <= INACCURATE;
    if run.best.as_ref().is_some_and(is_close) { Status::Inaccurate } else { Status::Stalled }
}
