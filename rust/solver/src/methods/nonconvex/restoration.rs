//! The two uses of the elastic problem: restoration, when no step is acceptable, and a first phase
//! that seeks the interior of nonlinear matrix constraints.

use conewton_algebra::vector::{self, largest};

use super::barrier::{Barrier, held_at};
use super::relaxation::{LEAST_MU, Progress, Relaxation};
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::run::Run;
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// The price of a unit of violation, beside the pull towards the point where restoration began.
const PENALTY: f64 = 1e3;
const MAX_STEPS: usize = 500;
/// The share of the violation at which restoration ends.
const RESTORED: f64 = 0.9;
/// The share at which it ends whatever the filter says, and how often, so that it cannot cycle.
const AMPLY_RESTORED: f64 = 1e-3;
const MAX_AMNESTIES: usize = 5;
/// The first phase's attempts. The violation has local minima, and which one is met depends on all
/// three of these: the scale, by which held blocks are kept deeper; the first mu, beside the
/// violation at that scale; and how far x may roam before the start's pull matches the barrier's.
const ATTEMPTS: [(f64, f64, f64); 7] = [
    (1.0, 0.03, 1e3),
    (30.0, 0.03, 1e3),
    (1.0, 1e-3, 1e3),
    (900.0, 0.03, 1e3),
    (27e3, 0.3, 1e3),
    (30.0, 0.03, 10.0),
    (27e3, 0.03, 1e3),
];
const ATTEMPT_STEPS: usize = 150;
/// An attempt's last mu, beside its first.
const LAST_MU: f64 = 0.01;
/// The way inside is often a long, nearly flat valley, so an attempt is slow to call a point
/// centred.
const LENIENCY: f64 = 0.1;

fn largest_violation(point: &Point) -> f64 {
    largest(&vector::difference(&point.values, &point.s))
}

fn resume(run: &Run, model: &mut Model, path: &mut Barrier, point: Point) -> Result<(), Halt> {
    path.move_to(model, point);
    path.centre_multipliers(model);
    path.schedule.fix();
    path.counts.tiny = 0;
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
    if here.violation <= 1e-2 * run.aim.min(1e-8) * (1.0 + largest(&path.point.values)) {
        return Ok((!path.try_afresh(run.problem, model)).then_some(Status::Stalled));
    }
    path.filter.add(here);
    let mu = path.mu.max(largest_violation(&path.point));
    let Some(mut relaxation) = Relaxation::new(run, model, path, mu, PENALTY, 0.0)? else {
        return Ok(Some(Status::Stalled));
    };
    // Each must beat the last, or the path could undo them for ever.
    let goal = RESTORED * here.violation.min(path.restored);
    let mut progress = Progress::Failed;
    for _ in 0..MAX_STEPS {
        progress = relaxation.step(run, model, LEAST_MU, relaxation.inner.mu.sqrt())?;
        if progress != Progress::Moved {
            break;
        }
        let Some(score) = path.score(model, &relaxation.outer) else { continue };
        // An old entry from a feasible point must not bar the way back for good.
        if score.violation <= AMPLY_RESTORED * here.violation
            && !path.filter.admits(score)
            && path.counts.amnesties < MAX_AMNESTIES
        {
            path.counts.amnesties += 1;
            path.filter.clear();
        }
        if score.violation <= goal && path.filter.admits(score) {
            path.restored = score.violation;
            resume(run, model, path, relaxation.outer)?;
            return Ok(None);
        }
    }
    resume(run, model, path, relaxation.outer)?;
    let quality = model.assess(run.problem, &path.point);
    if quality.scaled.feasibility.min(path.violation(&path.point)) <= INACCURATE / 10.0 {
        // Feasible, so it is only the filter that stands in the way.
        return Ok((!path.try_afresh(run.problem, model)).then_some(Status::Stalled));
    }
    if progress == Progress::Converged
        && run.best.as_ref().is_none_or(|best| best.1.scaled.feasibility > INACCURATE)
    {
        run.keep(&path.point, quality);
        return Ok(Some(Status::LocallyInfeasible));
    }
    Ok(Some(Status::Stalled))
}

/// Looks for a point where every nonlinear matrix constraint holds strictly, before the objective
/// can draw the iterates away. If there is none to be found, the path starts as it would have.
///
/// The blocks that hold already are kept deep inside, by each attempt's scale. Otherwise the
/// cheapest way to lower a bilinear constraint's violation is to let one factor collapse.
pub(super) fn seek_interior(
    run: &mut Run,
    model: &mut Model,
    path: &mut Barrier,
) -> Result<(), Halt> {
    for (scale, first_mu, radius) in ATTEMPTS {
        let mu = first_mu * scale * largest_violation(&path.point);
        let Some(mut relaxation) = Relaxation::new(run, model, path, mu, 1.0, scale)? else {
            break;
        };
        relaxation.inner.schedule.leniency = LENIENCY;
        for _ in 0..ATTEMPT_STEPS {
            let was_lowest = relaxation.inner.mu <= LAST_MU * mu;
            let attraction = relaxation.inner.mu / (radius * scale).powi(2);
            if relaxation.step(run, model, LAST_MU * mu, attraction)? != Progress::Moved {
                break;
            }
            if held_at(model, &path.is_matrix, &relaxation.outer) == path.is_matrix {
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
