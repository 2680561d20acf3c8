//! The centred path for convex data.
//!
//! It is followed first as it stands, which is the faster and the more accurate. If that fails,
//! it is followed in the homogeneous embedding, which also converges when there is no solution.
//! If that fails too, each kind of proof is sought by itself.

mod follow;
mod growth;
mod progress;
mod soundness;
mod start;
mod step;

use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::certificate::{self, CONVINCING, PROVED};
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;
use follow::follow;
use growth::Growth;

/// The violation up to which a point shows an unbounded problem to be feasible.
const FEASIBLE: f64 = 1e-8;
/// A solve that ends above this error may have had no solution to find.
const FAR: f64 = 1e-4;

pub(crate) fn solve(run: &mut Run, model: &mut Model, warm: Option<Point>) -> Result<Status, Halt> {
    if let Some(point) = warm
        && finish::from_start(run, model, point, Budget::new(12, 4))?
    {
        return Ok(Status::Optimal);
    }
    match by_path(run, model)? {
        status @ (Status::Stalled | Status::Diverging | Status::LocallyInfeasible)
            if run.best_merit() > FAR =>
        {
            Ok(seek_proof(run, model)?.unwrap_or(status))
        }
        status => Ok(status),
    }
}

fn by_path(run: &mut Run, model: &mut Model) -> Result<Status, Halt> {
    let mut growth = Growth::default();
    let passes = follow_twice(run, model, &mut growth);
    let has_grown = growth.undo(run, model);
    let mut feasibility = passes?;
    // A point that diverges has no size to follow, and its ray may show only in the first units.
    if has_grown && run.best_merit() > INACCURATE && !is_proved(run) {
        run.monitor.permit_step()?;
        feasibility = feasibility.min(follow_twice(run, model, &mut Growth::forbidden())?);
    }
    let Some(found) = run.certificate.as_ref().filter(|_| !run.is_solved()) else {
        return Ok(run.final_status());
    };
    Ok(match (found.status, run.final_status()) {
        (Status::Unbounded, _) if is_proved(run) && feasibility > FEASIBLE => {
            confirm_feasible(run, model)?
        }
        (status, _) if is_proved(run) => status,
        // In extreme units a sound proof may have no digits left in the problem's own.
        (Status::Infeasible, Status::Stalled) if found.scaled_error <= PROVED => {
            Status::LocallyInfeasible
        }
        (_, Status::Stalled) if found.scaled_error <= PROVED => Status::Diverging,
        (_, status) => status,
    })
}

/// The plain path, and then the embedding in the units that it has found. Like the next, it returns
/// the least violation of the constraints that it met.
fn follow_twice(run: &mut Run, model: &mut Model, growth: &mut Growth) -> Result<f64, Halt> {
    // What a judge asks for beyond the tolerance is worth further steps, but not another pass.
    let tolerance = run.tolerance;
    let plain = follow(run, model, Some(growth));
    run.tolerance = tolerance;
    let least = plain?.min(embed_if_due(run, model)?);
    run.tolerance = tolerance;
    Ok(least)
}

/// Another pass is worth its cost for a missing answer, but not for a last digit. With large PSD
/// blocks rounding sets the accuracy, and it would do so again.
fn embed_if_due(run: &mut Run, model: &mut Model) -> Result<f64, Halt> {
    let enough =
        (10.0 * run.tolerance).max(if model.system.has_schur_matrix() { INACCURATE } else { 0.0 });
    if run.best_merit() <= enough || is_proved(run) {
        return Ok(f64::INFINITY);
    }
    run.monitor.permit_step()?;
    follow(run, model, None)
}

fn is_proved(run: &Run) -> bool {
    run.certificate.as_ref().is_some_and(|found| found.error <= PROVED)
}

/// The embedding nears a proof only slowly under a quadratic objective, or if there are proofs of
/// both kinds. A problem that asks for one kind alone has neither trouble.
fn seek_proof(run: &mut Run, model: &Model) -> Result<Option<Status>, Halt> {
    if model.data.linear.iter().chain(model.data.quadratic.values()).all(|&entry| entry == 0.0) {
        return Ok(None);
    }
    match find_feasible(run, model)? {
        Status::Infeasible => return Ok(Some(Status::Infeasible)),
        Status::Optimal | Status::Inaccurate => {}
        _ => return Ok(None),
    }
    let mut search = Run::new(run.problem, run.monitor, CONVINCING);
    follow(&mut search, &mut model.of_rays(run.problem), Some(&mut Growth::forbidden()))?;
    // The least cost is -1 if there is a ray, and otherwise zero.
    let ray = search.best.filter(|best| best.0.objective < -0.5);
    let found = ray.map(|(ray, _)| certificate::extract(model, &ray, Status::Unbounded));
    Ok(found.filter(|found| found.error <= PROVED).map(|found| {
        run.certificate = Some(found);
        Status::Unbounded
    }))
}

/// A ray proves a problem unbounded only if it has a feasible point.
fn confirm_feasible(run: &mut Run, model: &Model) -> Result<Status, Halt> {
    Ok(match find_feasible(run, model)? {
        Status::Optimal | Status::Inaccurate => Status::Unbounded,
        Status::Infeasible => Status::Infeasible,
        _ => Status::Diverging,
    })
}

/// Solves for any feasible point of data, whose objective need not be convex. If there is none, the
/// run gets the proof.
pub(crate) fn find_feasible(run: &mut Run, model: &Model) -> Result<Status, Halt> {
    run.monitor.judge = None;
    let mut search = Run::new(run.problem, run.monitor, FEASIBLE);
    let status = by_path(&mut search, &mut model.without_objective(run.problem))?;
    if status == Status::Infeasible {
        run.certificate = search.certificate;
    }
    Ok(status)
}
