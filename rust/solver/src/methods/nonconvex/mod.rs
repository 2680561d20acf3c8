//! The centred path for problems that are not known to be convex: a primal-dual barrier method
//! with a filter line search, after Wächter and Biegler, carried over to symmetric cones.

mod attempts;
mod barrier;
mod curvature;
mod direction;
mod filter;
mod follow;
mod inertia;
mod iteration;
mod line_search;
mod origin;
mod plan;

mod relaxation;
mod restoration;
mod schedule;
mod shifts;
mod start;
mod trial;
mod verdict;
mod walk;
mod warm;
mod watch;

use crate::model::Model;
use crate::run::{Halt, Run};
use crate::statement::{Start, Status};

use origin::Sizing;
use warm::{is_nearly_solved, resolve};

pub(crate) fn solve(run: &mut Run, model: &mut Model, start: &Start) -> Result<Status, Halt> {
    // The path starts at a warm point too: `x0` may lead to another minimum, far from the last.
    let (problem, given) =
        (run.problem, start.warm.as_ref().map(|warm| &warm.0[..]).or(start.x.as_deref()));
    run.trail.is_warm = start.warm.is_some();
    if let Some((x, y)) = &start.warm {
        problem.restart_estimates();
        if let Some(point) = origin::warm_point(problem, model, x, y)?
            && resolve(run, model, point)?
        {
            return Ok(run.status());
        }
        run.monitor.permit_step()?;
        (*model, run.best) = (Model::new(problem, model.system.choice)?, None);
    }
    problem.restart_estimates();
    let (point, sizing) = origin::cold_point(problem, model, given, Sizing::Either)?;
    if start.warm.is_none()
        && is_nearly_solved(run, model, &point)?
        && resolve(run, model, point.clone())?
    {
        return Ok(run.status());
    }
    let import = |(x, y): &(Vec<f64>, Vec<f64>)| model.data.import(problem, x, y);
    let warm = start.warm.as_ref().map_or(Ok(None), import)?;
    attempts::solve(run, model, (point, sizing), warm.map(|point| point.y), given)
}
