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

use conewton_algebra::vector;

use crate::certificate::{Certificate, Conic};
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;
use crate::termination::Judge;
use follow::follow;
use growth::Growth;

/// The tolerance at which a point shows an unbounded problem to be feasible.
const FEASIBLE: f64 = 1e-8;
/// The tolerance of the search for a ray.
const RAY: f64 = 1e-10;
/// A solve that ends above this error may have had no solution to find.
const FAR: f64 = 1e-4;

pub(crate) fn solve(run: &mut Run, model: &mut Model, warm: Option<Point>) -> Result<Status, Halt> {
    if let Some(point) = warm
        && resolve(run, model, point)?
    {
        return Ok(run.status());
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

/// Whether Newton steps alone lead from a warm start to a solution.
fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let budget = Budget::new(12, 4);
    if !finish::from_start(run, model, point, budget)? || run.consult(model)? {
        return Ok(run.is_solved());
    }
    let Some((best, _)) = run.best.clone() else { return Ok(false) };
    let lambda = vector::difference(&best.y, &best.s);
    Ok(finish::from_multiplier(run, model, best, lambda, budget)? && run.consult(model)?)
}

fn by_path(run: &mut Run, model: &mut Model) -> Result<Status, Halt> {
    let mut growth = Growth::default();
    let passes = follow_twice(run, model, &mut growth);
    let has_grown = growth.undo(run, model);
    passes?;
    // A point that diverges has no size to follow, and its ray may show only in the first units.
    if has_grown && run.best_merit() > INACCURATE && !is_proved(run) {
        run.monitor.permit_step()?;
        follow_twice(run, model, &mut Growth::forbidden())?;
    }
    let Some(found) = run.certificate.as_ref().filter(|_| !run.is_solved()) else {
        return Ok(run.status());
    };
    Ok(match (found.status, run.status()) {
        (Status::Unbounded, _) if is_proved(run) => confirm_feasible(run, model)?,
        (status, _) if is_proved(run) => status,
        (Status::Infeasible, Status::Stalled) if found.is_suggestive() => Status::LocallyInfeasible,
        (_, Status::Stalled) if found.is_suggestive() => Status::Diverging,
        (_, status) => status,
    })
}

/// The plain path, and then the embedding in the units that it has found.
fn follow_twice(run: &mut Run, model: &mut Model, growth: &mut Growth) -> Result<(), Halt> {
    follow(run, model, Some(growth))?;
    embed_if_due(run, model)
}

/// Another pass is worth its cost for a missing answer, but not for a last digit. With large PSD
/// blocks rounding sets the accuracy, and it would do so again.
fn embed_if_due(run: &mut Run, model: &mut Model) -> Result<(), Halt> {
    let is_rounding = model.system.has_schur_matrix() || run.is_strict;
    let enough = (10.0 * run.aim).max(if is_rounding { INACCURATE } else { 0.0 });
    if run.best_merit() <= enough || is_proved(run) {
        return Ok(());
    }
    run.monitor.permit_step()?;
    follow(run, model, None)
}

fn is_proved(run: &Run) -> bool {
    run.certificate.as_ref().is_some_and(Certificate::is_proof)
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
    let mut search = Run::new(run.problem, run.monitor, Judge::new(RAY));
    follow(&mut search, &mut model.of_rays(run.problem), Some(&mut Growth::forbidden()))?;
    // The least cost is -1 if there is a ray, and otherwise zero.
    let ray = search.best.filter(|best| best.0.objective < -0.5);
    let found = ray.map(|(ray, _)| Conic::of_model(model).extract(Status::Unbounded, &ray.x));
    Ok(found.filter(Certificate::is_proof).map(|found| {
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

/// Solves for any feasible point. If there is none, the run gets the proof.
fn find_feasible(run: &mut Run, model: &Model) -> Result<Status, Halt> {
    run.monitor.appeal = None;
    let mut search = Run::new(run.problem, run.monitor, Judge::new(FEASIBLE));
    let status = by_path(&mut search, &mut model.without_objective(run.problem))?;
    if status == Status::Infeasible {
        run.certificate = search.certificate;
    }
    Ok(status)
}
