//! Following the path from the start, and again in other ways if that fails.

use super::follow::follow;
use super::origin::{self, Sizing};
use super::restoration;
use super::start::{self, Manner};
use crate::model::{Model, Point};
use crate::run::{Halt, Run, Step};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// Objectives that differ by this share are the same.
const SAME: f64 = 1e-6;
/// Two failed attempts whose objectives differ by this share have met the same obstacle.
const ALIKE: f64 = 1e-4;

/// `point` is the caller's start `given`, in the units of `sizing`.
pub(super) fn solve(
    run: &mut Run,
    model: &mut Model,
    (point, sizing): (Point, Sizing),
    multipliers: Option<Vec<f64>>,
    given: Option<&[f64]>,
) -> Result<Status, Halt> {
    let tried = multipliers.is_none().then(|| model.data.units.columns.clone());
    let mut status = attempt(run, model, point, multipliers, Manner::Bold)?;
    let other = if sizing == Sizing::Given { Sizing::Natural } else { Sizing::Given };
    let mut is_confirmed = false;
    if is_worth_another(run, status) {
        let fresh = restart(run, model, given, other)?;
        // In the same units it would take the same steps.
        if tried.is_none_or(|units| units != fresh.0.data.units.columns) {
            (status, is_confirmed) = attempt_anew(run, model, status, fresh, Manner::Bold)?;
        }
    }
    // Restoration has its own mu, so what it has found owes nothing to the path's.
    if is_worth_another(run, status) && status != Status::LocallyInfeasible && !is_confirmed {
        let fresh = restart(run, model, given, sizing)?;
        (status, _) = attempt_anew(run, model, status, fresh, Manner::Steady)?;
    }
    Ok(status)
}

/// A new model in the units of `sizing`, and the start in it.
fn restart(
    run: &Run,
    model: &Model,
    given: Option<&[f64]>,
    sizing: Sizing,
) -> Result<(Model, Point), Halt> {
    let mut fresh = Model::new(run.problem, model.system.choice)?;
    run.problem.restart_estimates();
    let (point, _) = origin::cold_point(run.problem, &mut fresh, given, sizing)?;
    Ok((fresh, point))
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
    run.aim = run.judge.tolerance();
    follow(run, model, path)
}

/// Whether a failure may be the path's own doing. Iterates that run away while feasible are not.
fn is_worth_another(run: &Run, status: Status) -> bool {
    let is_feasible = run.best.as_ref().is_some_and(|best| best.1.scaled.feasibility <= INACCURATE);
    matches!(status, Status::Stalled | Status::LocallyInfeasible)
        || (status == Status::Diverging && !is_feasible)
}

/// Follows the path from the start again, in another way. The run and the model are left with
/// whichever attempt did better. Also returns whether both ended on the same feasible value, as
/// they do at a kink or in noise, where no further attempt can help.
fn attempt_anew(
    run: &mut Run,
    model: &mut Model,
    status: Status,
    (mut fresh, point): (Model, Point),
    manner: Manner,
) -> Result<(Status, bool), Halt> {
    let problem = run.problem;
    let lowest = |run: &Run, model: &Model| {
        run.lowest.as_ref().map(|kept| model.data.export_objective(kept.0.objective))
    };
    let before = lowest(run, model);
    run.monitor.note_restart();
    let mut again = Run::new(problem, run.monitor, run.judge);
    let outcome = attempt(&mut again, &mut fresh, point, None, manner);
    let after = lowest(&again, &fresh);
    let agree = |share: f64| {
        before.zip(after).is_some_and(|(a, b)| (a - b).abs() <= share * a.abs().max(b.abs()))
    };
    let is_lower =
        after.is_some_and(|after| before.is_none_or(|before| after < before)) && !agree(SAME);
    let is_solved = matches!(outcome, Ok(Status::Optimal | Status::Inaccurate));
    let is_better = is_solved || (is_lower && !matches!(outcome, Ok(Status::Diverging)));
    if is_better {
        (run.best, run.lowest, *model) = (again.best, again.lowest, fresh);
    }
    match outcome {
        Ok(status) if is_better => Ok((status, false)),
        Ok(_) => Ok((status, agree(ALIKE) && !problem.has_hessians())),
        // A limit that cuts this attempt short takes nothing from what the first one found.
        Err(Halt::Status(Status::IterationLimit)) if !is_better => Ok((status, true)),
        Err(halt) => Err(halt),
    }
}
