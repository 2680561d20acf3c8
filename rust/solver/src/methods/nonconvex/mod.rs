//! The path for problems that are not known to be convex: Wächter and Biegler's primal-dual barrier
//! method with a filter line search, carried over to symmetric cones. `docs/nonconvex.md` states it.

mod algorithm;
mod barrier;
mod barrier_update;
mod direction;
mod elastic_phase;
mod feasible_mode;
mod filter_line_search;
mod inertia_correction;
mod initial_point;
mod iterate;
mod iteration;
mod multipliers;
mod negative_curvature;
mod parameters;
mod progress;
mod restoration;
mod retry;
mod scaling;
mod second_order_correction;
mod termination;
mod trust_radius;
mod warm_start;

use crate::model::Model;
use crate::run::{Halt, Run};
use crate::statement::{Start, Status};
use scaling::Sizing;

pub(crate) fn solve(run: &mut Run, model: &mut Model, start: &Start) -> Result<Status, Halt> {
    let (problem, mut given, mut warm) = (run.problem, start.x.as_deref(), None);
    if let Some((x, y)) = &start.warm {
        let point = initial_point::warm(problem, model, x, y)?;
        // The path starts there too, unless the functions fail: `x0` may lead to another minimum.
        if point.is_some() || given.is_none() {
            (given, warm, run.trail.is_warm) = (Some(&x[..]), Some((x, y)), true);
        }
        if let Some(point) = point
            && warm_start::resolve(run, model, point)?
        {
            return Ok(run.status());
        }
        run.monitor.permit_step()?;
        (*model, run.best) = (Model::new(problem, model.system.choice)?, None);
    }
    let (point, sizing) = initial_point::cold(problem, model, given, Sizing::Either)?;
    if start.warm.is_none()
        && warm_start::is_nearly_solved(run, model, &point)?
        && warm_start::resolve(run, model, point.clone())?
    {
        return Ok(run.status());
    }
    let warm = warm.map(|(x, y)| model.data.import(problem, x, y)).transpose()?.flatten();
    retry::solve(run, model, (point, sizing), warm.map(|point| point.y), given)
}
