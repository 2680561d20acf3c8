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
    let (problem, mut given, mut warm) = (run.problem, start.x.as_deref(), None);
    if let Some((x, y)) = &start.warm {
        problem.restart_estimates();
        let point = origin::warm_point(problem, model, x, y)?;
        // The path starts there too, unless the functions fail: `x0` may lead to another minimum.
        if point.is_some() || given.is_none() {
            (given, warm, run.trail.is_warm) = (Some(&x[..]), Some((x, y)), true);
        }
        if let Some(point) = point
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
    let warm = warm.map(|(x, y)| model.data.import(problem, x, y)).transpose()?.flatten();
    attempts::solve(run, model, (point, sizing), warm.map(|point| point.y), given)
}
