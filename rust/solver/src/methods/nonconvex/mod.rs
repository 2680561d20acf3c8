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
mod origin;
mod plan;
mod prospect;
mod relaxation;
mod restoration;
mod schedule;
mod shifts;
mod start;
mod trial;
mod verdict;
mod walk;
mod watch;

use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Start, Status};
use follow::follow;
use origin::Sizing;
use start::Manner;
use verdict::Finding;

/// A start with this error and no multipliers is as good as a warm one.
const NEARLY_SOLVED: f64 = 1e-5;
/// The Newton steps that a warm start gets, and so the most that it can waste.
const WARM_STEPS: usize = 10;

pub(crate) fn solve(run: &mut Run, model: &mut Model, start: &Start) -> Result<Status, Halt> {
    let (problem, mut given, mut multipliers) = (run.problem, start.x.as_deref(), None);
    if let Some((x, y)) = &start.warm {
        problem.restart_estimates();
        if let Some(point) = origin::warm_point(problem, model, x, y)?
            && resolve(run, model, point)?
        {
            return Ok(Status::Optimal);
        }
        // Where Newton steps had no Hessian, their failure says little against the point.
        if given.is_none_or(|given| given == x) || !model.curvature.is_known() {
            (given, multipliers) = (Some(&x[..]), Some((x, y)));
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
        return Ok(Status::Optimal);
    }
    let warm = multipliers.map(|(x, y)| model.data.import(problem, x, y)).transpose()?.flatten();
    let mut status = attempt(run, model, point, warm.map(|point| point.y), Manner::Bold)?;
    let other = if sizing == Sizing::Given { Sizing::Natural } else { Sizing::Given };
    for (sizing, manner) in
        [(other, Manner::Bold), (sizing, Manner::Steady), (sizing, Manner::Deep)]
    {
        if is_worth_another(run, status) && crate::statement::tune("RETRY", 1.0) > 0.0 {
            status = attempt_anew(run, model, status, given, (sizing, manner))?;
        }
    }
    Ok(status)
}

fn attempt(
    run: &mut Run,
    model: &mut Model,
    point: Point,
    multipliers: Option<Vec<f64>>,
    manner: Manner,
) -> Result<Status, Halt> {
    let mut path = start::barrier_at(run.problem, model, point, multipliers, manner)?;
    if path.is_matrix != path.is_held {
        run.report(model, &path.point, Step::START)?;
        restoration::seek_interior(run, model, &mut path)?;
    }
    let tolerance = run.tolerance;
    let outcome = follow(run, model, path);
    run.tolerance = tolerance;
    outcome
}

/// Whether a failure may be the path's own doing. Iterates that run away while feasible are not.
fn is_worth_another(run: &Run, status: Status) -> bool {
    let is_feasible = run.best.as_ref().is_some_and(|best| best.1.scaled.feasibility <= INACCURATE);
    matches!(status, Status::Stalled | Status::LocallyInfeasible)
        || (status == Status::Diverging && !is_feasible)
}

/// Follows the path from the start again, in another way. The run and the model are left with
/// whichever attempt did better.
fn attempt_anew(
    run: &mut Run,
    model: &mut Model,
    status: Status,
    given: Option<&[f64]>,
    (sizing, manner): (Sizing, Manner),
) -> Result<Status, Halt> {
    let (problem, mut fresh) = (run.problem, Model::new(run.problem, model.system.choice)?);
    problem.restart_estimates();
    let (point, _) = origin::cold_point(problem, &mut fresh, given, sizing)?;
    let mut again = Run::new(problem, run.monitor, run.tolerance);
    let outcome = attempt(&mut again, &mut fresh, point, None, manner);
    let has_found_room = run.lowest.is_none() && again.lowest.is_some();
    if !(matches!(outcome, Ok(Status::Optimal | Status::Inaccurate)) || has_found_room) {
        // A limit that cuts this attempt short takes nothing from what the first one found.
        return match outcome {
            Ok(_) | Err(Halt::Status(Status::IterationLimit)) => Ok(status),
            halt => halt,
        };
    }
    (run.best, run.lowest, *model) = (again.best, again.lowest, fresh);
    outcome
}

/// Whether a barrier would only push the start away. Without a Hessian it might be a saddle.
fn is_nearly_solved(run: &Run, model: &mut Model, start: &Point) -> Result<bool, Halt> {
    let mut point = Point { s: start.values.clone(), ..start.clone() };
    model.data.cone.project(&mut point.s, None)?;
    Ok(run.problem.has_hessians()
        && model.assess(run.problem, &point, run.tolerance).merit <= NEARLY_SOLVED)
}

/// Whether Newton steps alone lead from the point to a minimum.
fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let (tolerance, before) = (run.tolerance, run.monitor.history.len().max(1));
    let goals = (tolerance, model.data.units.objective.min(1.0));
    model.sharpen(run.problem, &point)?;
    let mut has_reached = finish::from_start(run, model, point, Budget::new(WARM_STEPS, 3))?;
    for is_final in [false, true] {
        let Some((best, _)) = run.best.clone().filter(|_| has_reached) else { break };
        match verdict::examine(run, model, &best, goals, is_final)?.0 {
            Finding::Solution => return Ok(true),
            Finding::Doubtful if !model.curvature.is_known() => return Ok(true),
            Finding::Doubtful => break,
            Finding::Unfinished => {
                let steps = WARM_STEPS.saturating_sub(run.monitor.history.len() - before);
                let lambda = conewton_algebra::vector::difference(&best.y, &best.s);
                let budget =
                    Budget { goal: 0.0, ..Budget::new(if is_final { 0 } else { steps }, 0) };
                has_reached =
                    finish::from_multiplier(run, model, best, lambda, budget)? || run.is_solved();
            }
        }
    }
    // What Newton steps found, if anything, is no minimum, and must not pass for one later.
    run.best.iter_mut().for_each(|best| best.1.merit = f64::INFINITY);
    Ok(false)
}
