//! The centred path for problems that are not known to be convex: a primal-dual barrier method
//! with a filter line search, after Wächter and Biegler, carried over to symmetric cones.

mod barrier;
mod curvature;
mod direction;
mod filter;
mod follow;
mod inertia;
mod iteration;
mod line_search;
mod plan;
mod relaxation;
mod restoration;
mod schedule;
mod shifts;
mod start;
mod trial;
mod watch;

use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::{Halt, Run, Step};
use crate::statement::Status;
use follow::follow;
pub(crate) use start::interior_start;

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
    model.data.cone.project(&mut point.s, None)?;
    Ok(model.curvature.is_exact()
        && model.assess(run.problem, &point, run.tolerance).merit <= NEARLY_SOLVED)
}

/// Whether Newton steps alone lead from the point to a minimum.
fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    // A quasi-Newton matrix has first to be learned.
    let budget = if model.curvature.is_exact() { Budget::new(12, 2) } else { Budget::new(30, 6) };
    if !finish::from_start(run, model, point, budget)? {
        model.curvature.forget();
        return Ok(false);
    }
    let is_minimum = !model.curvature.is_exact() || curvature::is_minimum(run, model)?;
    if !is_minimum {
        run.best = None;
    }
    Ok(is_minimum)
}
