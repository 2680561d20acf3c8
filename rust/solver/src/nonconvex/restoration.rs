//! The two uses of the elastic problem: restoration, when no step is acceptable, and a first phase
//! that seeks the interior of nonlinear matrix constraints.

use conewton_algebra::vector::{self, largest};

use super::barrier::Barrier;
use super::filter::violation;
use super::relaxation::{LEAST_MU, Progress, Relaxation};
use crate::auto::Run;
use crate::measure::INACCURATE;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Status, knob};

/// The price of a unit of violation, beside the pull towards the point where restoration began.
const PENALTY: f64 = 1e3;
const MAX_STEPS: usize = 500;

fn largest_violation(point: &Point) -> f64 {
    largest(&vector::difference(&point.values, &point.s))
}

fn resume(run: &Run, model: &mut Model, path: &mut Barrier, point: Point) -> Result<(), Halt> {
    path.move_to(model, point);
    path.centre_multipliers(model);
    path.schedule.fix();
    model.differentiate(run.problem, &path.point)?;
    path.estimate_multipliers(model)
}

/// Finds a less violated point that the filter admits, or else the status to end with.
pub(super) fn recover(
    run: &mut Run,
    model: &mut Model,
    path: &mut Barrier,
) -> Result<Option<Status>, Halt> {
    let Some(here) = path.score(model, &path.point) else { return Ok(Some(Status::Stalled)) };
    if here.violation <= 1e-2 * run.tolerance.min(1e-8) * (1.0 + largest(&path.point.values)) {
        return Ok((!path.try_afresh(model)).then_some(Status::Stalled));
    }
    path.filter.add(here);
    let mu = path.mu.max(largest_violation(&path.point));
    let Some(mut relaxation) = Relaxation::new(run, model, path, mu, PENALTY, 0.0)? else {
        return Ok(Some(Status::Stalled));
    };
    let mut progress = Progress::Failed;
    for _ in 0..MAX_STEPS {
        progress = relaxation.step(run, model, LEAST_MU, relaxation.inner.mu.sqrt())?;
        if progress != Progress::Moved {
            break;
        }
        if path.score(model, &relaxation.outer).is_some_and(|score| {
            score.violation <= knob("RKAPPA", 0.9) * here.violation && path.filter.admits(score)
        }) {
            resume(run, model, path, relaxation.outer)?;
            return Ok(None);
        }
    }
    resume(run, model, path, relaxation.outer)?;
    let quality = model.assess(run.problem, &path.point, run.tolerance);
    if quality.errors.feasibility.min(violation(&path.point)) <= INACCURATE / 10.0 {
        // Feasible, so it is only the filter that stands in the way.
        return Ok((!path.try_afresh(model)).then_some(Status::Stalled));
    }
    if progress == Progress::Converged
        && run.best.as_ref().is_none_or(|best| best.1.errors.feasibility > INACCURATE)
    {
        run.keep(&path.point, quality);
        return Ok(Some(Status::LocallyInfeasible));
    }
    Ok(Some(Status::Stalled))
}

/// Looks for a point where every nonlinear matrix constraint holds strictly, before the objective
/// can draw the iterates away. If there is none to be found, the path starts as it would have.
pub(super) fn seek_interior(
    run: &mut Run,
    model: &mut Model,
    path: &mut Barrier,
) -> Result<(), Halt> {
    let is_inside = |model: &Model, point: &Point| {
        let mut matrices = model.cone.blocks().iter().zip(&path.is_matrix).filter(|pair| *pair.1);
        matrices.all(|(block, _)| point.s[block.rows()] == point.values[block.rows()])
    };
    let first_mu = knob("P1MU", 0.1) * largest_violation(&path.point);
    for attempt in 0..knob("P1N", 4.0) as i32 {
        let scale = knob("P1UP", 30.0).powi(attempt);
        let (mu, radius) = (
            first_mu * scale.powf(knob("P1MP", 1.0)),
            knob("P1R", 100.0) * scale.powf(knob("P1RP", 1.0)),
        );
        let Some(mut relaxation) =
            Relaxation::new(run, model, path, mu, 1.0, knob("P1D", 1.0) * scale)?
        else {
            break;
        };
        relaxation.inner.schedule.strictness = knob("P1S", 0.1);
        let floor = if attempt == 0 { knob("P1F0", 1e-3) } else { knob("P1F", 1e-2) } * mu;
        for _ in 0..knob("P1STEPS", 100.0) as usize {
            let was_lowest = relaxation.inner.mu <= floor;
            let attraction = relaxation.inner.mu / radius.powi(2);
            if relaxation.step(run, model, floor, attraction)? != Progress::Moved {
                break;
            }
            if is_inside(model, &relaxation.outer) {
                model.differentiate(run.problem, &relaxation.outer)?;
                path.move_to(model, relaxation.outer);
                path.weigh_barrier(model);
                return path.estimate_multipliers(model);
            }
            if was_lowest && relaxation.inner.was_centred {
                break;
            }
        }
    }
    model.differentiate(run.problem, &path.point)?;
    Ok(())
}
