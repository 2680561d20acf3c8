//! Following the path from the start, and once more in another way if that fails.

use super::algorithm::follow;
use super::initial_point;
use super::parameters::{OTHER_UNITS, SAME_OBJECTIVE};
use super::scaling::Sizing;
use crate::model::{Model, Point};
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// `point` is the caller's start `given`, in the units of `sizing`.
pub(super) fn solve(
    run: &mut Run,
    model: &mut Model,
    (point, sizing): (Point, Sizing),
    multipliers: Option<Vec<f64>>,
    given: Option<&[f64]>,
) -> Result<Status, Halt> {
    let (problem, first_units, is_warm) =
        (run.problem, model.data.units.columns.clone(), multipliers.is_some());
    let status =
        follow(run, &mut initial_point::iterate(problem, model, point, multipliers)?, true)?;
    // Iterates that run away while feasible are not the path's own doing.
    if !(matches!(status, Status::Stalled | Status::LocallyInfeasible)
        || (status == Status::Diverging && !has_been_feasible(run)))
    {
        return Ok(status);
    }
    let other = if sizing == Sizing::Given { Sizing::Natural } else { Sizing::Given };
    let mut fresh = Model::new(problem, model.system.choice)?;
    let (point, _) = initial_point::cold(problem, &mut fresh, given, other)?;
    let ratios = fresh.data.units.columns.iter().zip(&first_units).map(|(a, b)| (a / b).max(b / a));
    let ratio = ratios.fold(1.0, f64::max);
    // Newton's steps depend little on the units, so in like ones mu must follow another rule. But
    // restoration has its own mu, and what it has found owes nothing to the path's.
    let is_other = is_warm || ratio > if problem.has_hessians() { OTHER_UNITS } else { 1.0 };
    if status == Status::LocallyInfeasible && !is_other {
        return Ok(status);
    }
    run.monitor.note_restart();
    let mut again = Run::new(problem, run.monitor, run.judge);
    let outcome = initial_point::iterate(problem, &mut fresh, point, None)
        .and_then(|mut at| follow(&mut again, &mut at, is_other));
    let lowest = |kept: &Option<(Point, _)>, model: &Model| {
        kept.as_ref().map_or(f64::INFINITY, |kept| model.data.export_objective(kept.0.objective))
    };
    let (before, after) = (lowest(&run.lowest, model), lowest(&again.lowest, &fresh));
    let is_better = match outcome {
        Ok(Status::Optimal | Status::Inaccurate) => true,
        Ok(Status::Diverging) => false,
        _ if status == Status::LocallyInfeasible && has_been_feasible(&again) => true,
        _ => after + SAME_OBJECTIVE * after.abs() < before,
    };
    if is_better {
        (run.best, run.lowest, *model) = (again.best, again.lowest, fresh);
        return outcome;
    }
    match outcome {
        // A limit that cuts this attempt short takes nothing from what the first one found.
        Ok(_) | Err(Halt::Status(Status::IterationLimit)) => Ok(status),
        halt => halt,
    }
}

fn has_been_feasible(run: &Run) -> bool {
    run.lowest.is_some()
        || run.best.as_ref().is_some_and(|best| best.1.scaled.feasibility <= INACCURATE)
}
