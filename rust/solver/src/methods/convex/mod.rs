//! The centred path for convex data.
//!
//! It is followed first as it stands, which is the faster and the more accurate. If that fails,
//! it is followed in the homogeneous embedding, which also converges when there is no solution.

mod follow;
mod progress;
mod start;
mod step;

use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point};
use crate::run::certificate::PROVED;
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;
use follow::follow;

/// The violation up to which a point shows an unbounded problem to be feasible.
const FEASIBLE: f64 = 1e-8;

pub(crate) fn solve(run: &mut Run, model: &mut Model, warm: Option<Point>) -> Result<Status, Halt> {
    if let Some(point) = warm
        && finish::from_start(run, model, point, Budget::new(12, 4))?
    {
        return Ok(Status::Optimal);
    }
    let mut feasibility = follow(run, model, false)?;
    // A second pass is worth its cost for a missing answer, but not for a last digit. With large
    // PSD blocks rounding sets the accuracy, and it would do so again.
    let enough =
        (10.0 * run.tolerance).max(if model.system.has_schur_matrix() { INACCURATE } else { 0.0 });
    let is_proved = |run: &Run| run.certificate.as_ref().is_some_and(|found| found.error <= PROVED);
    if run.best_merit() > enough && !is_proved(run) {
        run.monitor.permit_step()?;
        feasibility = feasibility.min(follow(run, model, true)?);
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

/// A ray proves a problem unbounded only if it has a feasible point.
fn confirm_feasible(run: &mut Run, model: &mut Model) -> Result<Status, Halt> {
    let mut search = Run::new(run.problem, run.monitor, FEASIBLE);
    let status = solve(&mut search, &mut model.without_objective(run.problem), None)?;
    Ok(match (status, search.certificate) {
        (Status::Optimal | Status::Inaccurate, _) => Status::Unbounded,
        (Status::Infeasible, certificate) => {
            run.certificate = certificate;
            Status::Infeasible
        }
        _ => Status::Diverging,
    })
}
