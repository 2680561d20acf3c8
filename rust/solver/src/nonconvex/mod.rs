//! The centred path for problems that are not known to be convex: a primal-dual barrier method
//! with a filter line search, after Wächter and Biegler, carried over to symmetric cones.

mod barrier;
mod curvature;
mod direction;
mod filter;
mod inertia;
mod line_search;
mod relaxation;
mod restoration;
mod schedule;
mod start;
mod trial;
mod watch;

use conewton_algebra::vector::{self, largest};

use crate::auto::{Run, Step};
use crate::finish::{self, Budget};
use crate::measure::INACCURATE;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Phase, Status};
use barrier::Barrier;
use curvature::Escape;
pub(crate) use start::interior_start;
use watch::Watch;

/// Iterates beyond this size, or objective values beyond its square, are diverging.
const HUGE: f64 = 1e18;
/// Iterates that have grown by this factor, and grow still, are no solution whatever their error:
/// a gradient may fade as x runs away, as that of -log x does.
const RUNAWAY: f64 = 1e4;
/// A start with this error and no multipliers is as good as a warm one.
const NEARLY_SOLVED: f64 = 1e-5;

pub(crate) fn solve(
    run: &mut Run,
    model: &mut Model,
    x: &[f64],
    warm: Option<Point>,
) -> Result<Status, Halt> {
    let multipliers = warm.as_ref().map(|point| point.y.clone());
    if let Some(point) = warm
        && resolve(run, model, point)?
    {
        return Ok(Status::Optimal);
    }
    let point = start::point_at(run.problem, model, x)?;
    if multipliers.is_none()
        && is_nearly_solved(run, model, &point)?
        && resolve(run, model, point.clone())?
    {
        return Ok(Status::Optimal);
    }
    let mut path = start::barrier_at(run.problem, model, point, multipliers)?;
    if path.is_matrix != path.is_held {
        run.report(model, &path.point, Step::START)?;
        restoration::seek_interior(run, model, &mut path)?;
    }
    follow(run, model, path)
}

/// Whether a barrier would only push the start away. Without a Hessian it might be a saddle.
fn is_nearly_solved(run: &Run, model: &mut Model, start: &Point) -> Result<bool, Halt> {
    let mut point = Point { s: start.values.clone(), ..start.clone() };
    model.cone.project(&mut point.s, None)?;
    Ok(model.has_exact_hessian()
        && model.assess(run.problem, &point, run.tolerance).merit <= NEARLY_SOLVED)
}

/// Whether Newton steps alone lead from the point to a minimum.
fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let lambda = vector::difference(&point.y, &point.values);
    // A quasi-Newton matrix has first to be learned.
    let budget = if model.has_exact_hessian() { Budget::new(12, 2) } else { Budget::new(30, 6) };
    if !finish::newton_steps(run, model, point, lambda, budget, Some(Step::START))? {
        model.forget_curvature();
        return Ok(false);
    }
    let is_minimum = !model.has_exact_hessian() || curvature::is_minimum(run, model)?;
    if !is_minimum {
        run.best = None;
    }
    Ok(is_minimum)
}

fn follow(run: &mut Run, model: &mut Model, mut path: Barrier) -> Result<Status, Halt> {
    let (problem, start_size) = (run.problem, 1.0 + largest(&path.point.x));
    let (mut watch, mut step, mut previous) = (Watch::new(model), Step::START, path.point.clone());
    loop {
        if step.phase == Phase::Curvature {
            (run.best, watch) = (None, Watch::new(model));
        }
        let mut quality = model.assess(problem, &path.point, run.tolerance);
        run.record(model, &path.point, quality, Step { level: path.mu, ..step })?;
        let size = largest(&path.point.x);
        if size > HUGE * start_size.sqrt() || path.point.objective < -HUGE * HUGE {
            run.keep(&path.point, quality);
            return Ok(Status::Diverging);
        }
        if size > RUNAWAY * start_size && size > 1.1 * largest(&previous.x) {
            quality.merit = quality.merit.max(1.0);
        }
        if run.best.is_none() || quality.merit < run.best_merit() {
            run.keep(&path.point, quality);
        }
        if watch.should_finish(run, model, &path, quality.merit, step) {
            try_finish(run, model, &path.point, &previous)?;
            watch.postpone_finish(quality.merit);
        }
        watch.note(quality.merit, path.point.objective);
        if run.is_solved() || (watch.has_stalled() && run.best_merit() <= INACCURATE) {
            if model.has_exact_hessian() && curvature::is_minimum(run, model)? {
                return Ok(run.final_status());
            }
            let is_far = quality.merit > INACCURATE.max(run.tolerance) && !watch.has_stalled();
            match path.leave_saddle(problem, model)? {
                Escape::Left(escape) => {
                    run.monitor.permit_step()?;
                    step = escape;
                    continue;
                }
                Escape::Blocked => return Ok(Status::Stalled),
                // The doubt may come from a constraint that is only weakly active. The barrier can
                // judge that, but only from as close as the Newton steps came.
                Escape::NoCurvature if is_far && model.has_exact_hessian() => {
                    run.keep(&path.point, quality);
                    watch.postpone_finish(0.0);
                }
                Escape::NoCurvature => return Ok(run.final_status()),
            }
        } else if watch.has_stalled() {
            return Ok(Status::Stalled);
        }

        run.monitor.permit_step()?;
        previous.clone_from(&path.point);
        let floor = least_mu(run, model, &path, quality.merit);
        let taken = match watch.is_adrift(&path, quality) {
            true => None,
            false => path.advance(problem, model, floor)?,
        };
        step = taken.unwrap_or(Step::START);
        if taken.is_none()
            && let Some(status) = restoration::recover(run, model, &mut path)?
        {
            if run.best_merit() > INACCURATE {
                return Ok(status);
            }
            watch.is_stuck = true;
        }
    }
}

/// A mu whose gap meets the tolerance with room to spare, in both the user's units and the model's.
fn least_mu(run: &Run, model: &Model, path: &Barrier, merit: f64) -> f64 {
    let unit = model.export_objective(1.0).recip().min(1.0);
    (unit * run.tolerance / (10.0 * path.degree.max(1.0))).min(1e-3 * merit)
}

/// Takes Newton steps from the path. Unless they solve the problem, the model is left at the
/// path's point.
fn try_finish(
    run: &mut Run,
    model: &mut Model,
    point: &Point,
    previous: &Point,
) -> Result<(), Halt> {
    let lambda = finish::multiplier_from_path(model, point, previous);
    let budget = Budget::new(if run.is_solved() { 1 } else { 8 }, 1);
    finish::newton_steps(run, model, point.clone(), lambda, budget, None)?;
    if !run.is_solved() {
        model.differentiate(run.problem, point)?;
        model.assess(run.problem, point, run.tolerance);
    }
    Ok(())
}
