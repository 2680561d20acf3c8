//! Restoration: when no step is acceptable, the same barrier method lowers the violation alone.
//! It is also the first phase, which seeks the interior of nonlinear matrix constraints.

use conewton_algebra::vector::{self, largest};

use super::direction::Barrier;
use super::line_search::violation;
use crate::auto::{Run, Step};
use crate::model::{Elastic, Model, Point};
use crate::monitor::Halt;
use crate::{Phase, Status, knob};

/// The price of a unit of violation, beside the pull towards the point where restoration began.
const PENALTY: f64 = 1e3;
const MAX_STEPS: usize = 500;

enum Outcome {
    Reached(Point),
    /// The violation has a local minimum at this point, or could be lowered no further.
    Converged(Point),
    Failed(Point),
}

/// Runs the barrier method on the elastic problem until `is_done` likes the outer point.
fn relax(
    run: &mut Run,
    model: &mut Model,
    path: &Barrier,
    mu: f64,
    first_phase: bool,
    is_done: &dyn Fn(&Model, &mut Point) -> bool,
) -> Result<Outcome, Halt> {
    let (problem, mut outer) = (run.problem, path.point.clone());
    let held: Vec<usize> = model
        .cone
        .blocks()
        .iter()
        .zip(&path.is_held)
        .filter(|(_, is_held)| **is_held)
        .map(|(block, _)| block.start)
        .collect();
    let first_variable_row = model.first_variable_row();
    let is_soft = |cone: &conewton_cones::Cone, rows: std::ops::Range<usize>| {
        let holds = cone.has_interior()
            && largest(&vector::difference(&outer.values[rows.clone()], &outer.s[rows.clone()]))
                <= 1e-12 * largest(&outer.s[rows.clone()]);
        !(held.contains(&rows.start)
            || (holds && !path.is_smooth[rows.start])
            || (rows.start >= first_variable_row && model.bound_rows().contains(&rows.start)))
    };
    let mut elastic = Elastic::new(
        model,
        &outer.x,
        if first_phase { knob("P1PEN", 1.0) } else { PENALTY },
        is_soft,
    );
    let attraction = |mu: f64| if first_phase { knob("P1ATT", 1e-4) * mu } else { mu.sqrt() };
    elastic.set_attraction(attraction(mu));
    let mut point = elastic.start(&outer, mu);
    if !(elastic.model.evaluate(problem, &mut point)?
        && elastic.model.differentiate(problem, &point)?)
    {
        return Ok(Outcome::Failed(outer));
    }
    for block in elastic.model.cone.blocks().iter().filter(|block| {
        block.cone.barrier(&point.values[block.rows()]).is_some() && block.cone.has_interior()
    }) {
        point.s[block.rows()].copy_from_slice(&point.values[block.rows()]);
    }
    let mut inner = Barrier::new(problem, &elastic.model, point, mu);
    inner.centre_multipliers(&elastic.model);

    let mut escapes = 0;
    for _ in 0..MAX_STEPS {
        run.monitor.permit_step()?;
        let quality = elastic.model.assess(problem, &inner.point, 1e-8);
        let is_converged =
            inner.mu <= 1e-7 && inner.distance_to_centre(&elastic.model, 0.0) <= 1e-6;
        let (before, mut length) = (inner.mu, None);
        if (inner.lower_mu(&elastic.model, 1e-9, quality.merit) && inner.is_shifted()
            || is_converged)
            && escapes < 10
        {
            length = inner.leave_saddle(problem, &mut elastic.model)?;
            escapes += usize::from(length.is_some());
        }
        if is_converged && length.is_none() {
            return Ok(Outcome::Converged(outer));
        }
        if inner.mu != before {
            elastic.set_attraction(attraction(inner.mu));
            elastic.model.evaluate(problem, &mut inner.point)?;
            elastic.model.differentiate(problem, &inner.point)?;
            elastic.model.assess(problem, &inner.point, 1e-8);
        }
        let Some(length) = length
            .map_or_else(|| inner.step(problem, &mut elastic.model), |length| Ok(Some(length)))?
        else {
            return Ok(if quality.merit <= 1e-4 {
                Outcome::Converged(outer)
            } else {
                Outcome::Failed(outer)
            });
        };

        let mut trial = outer.clone();
        trial.x.copy_from_slice(&inner.point.x[..outer.x.len()]);
        trial.s.copy_from_slice(&inner.point.s[..outer.s.len()]);
        let is_defined =
            model.evaluate(problem, &mut trial)? && model.differentiate(problem, &trial)?;
        if is_defined {
            outer = trial;
        }
        let is_done = is_defined && is_done(model, &mut outer);
        let quality = model.assess(problem, &outer, run.tolerance);
        run.record(
            model,
            &outer,
            quality,
            Step { phase: Phase::Restoration, length, level: inner.mu },
        )?;
        if is_done {
            return Ok(Outcome::Reached(outer));
        }
    }
    Ok(Outcome::Failed(outer))
}

/// Makes each slack its row's value wherever that is interior.
fn adopt_values(model: &Model, point: &mut Point) {
    model.cone.for_each_factor(|cone, rows| {
        let mut room = point.values[rows.clone()].to_vec();
        vector::add_scaled(&mut room, -0.01, &point.s[rows.clone()]);
        if cone.has_interior() && cone.barrier(&room).is_some() {
            point.s[rows.clone()].copy_from_slice(&point.values[rows]);
        }
    });
}

fn resume(run: &Run, model: &mut Model, path: &mut Barrier, point: Point) -> Result<(), Halt> {
    path.move_to(model, point);
    path.centre_multipliers(model);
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
        return Ok(if path.try_afresh(model) { None } else { Some(Status::Stalled) });
    }
    path.filter.add(here);
    let is_done = |model: &Model, point: &mut Point| {
        adopt_values(model, point);
        path.score(model, point).is_some_and(|score| {
            score.violation <= knob("RKAPPA", 0.9) * here.violation && path.filter.admits(score)
        })
    };
    let mu = path.mu.max(largest(&vector::difference(&path.point.values, &path.point.s)));
    let (point, status) = match relax(run, model, path, mu, false, &is_done)? {
        Outcome::Reached(point) => (point, None),
        Outcome::Converged(point) => (point, Some(Status::LocallyInfeasible)),
        Outcome::Failed(point) => (point, Some(Status::Stalled)),
    };
    resume(run, model, path, point)?;
    let quality = model.assess(run.problem, &path.point, run.tolerance);
    if status.is_some() && (quality.errors.feasibility <= 1e-7 || violation(&path.point) <= 1e-7) {
        // Feasible, so it is only the filter that stands in the way.
        return Ok(if path.try_afresh(model) { None } else { Some(Status::Stalled) });
    }
    if status == Some(Status::LocallyInfeasible)
        && run.best.as_ref().is_none_or(|best| best.1.errors.feasibility > 1e-6)
    {
        run.keep(&path.point, quality);
        return Ok(status);
    }
    Ok(status.map(|_| Status::Stalled))
}

/// Looks for a point where every nonlinear matrix constraint holds strictly, before the objective
/// can draw the iterates away. If there is none to be found, the path starts as it would have.
pub(super) fn seek_interior(
    run: &mut Run,
    model: &mut Model,
    path: &mut Barrier,
) -> Result<Option<Status>, Halt> {
    if path.is_matrix == path.is_held {
        return Ok(None);
    }
    run.report(model, &path.point, Step::START)?;
    let is_done = |model: &Model, point: &mut Point| {
        adopt_values(model, point);
        model.cone.blocks().iter().zip(&path.is_matrix).all(|(block, &is_matrix)| {
            !is_matrix || point.s[block.rows()] == point.values[block.rows()]
        })
    };
    let mu = knob("P1MU", 1.0) * largest(&vector::difference(&path.point.values, &path.point.s));
    match relax(run, model, path, mu, true, &is_done)? {
        Outcome::Reached(point) => resume(run, model, path, point)?,
        _ => drop(model.differentiate(run.problem, &path.point)?),
    }
    Ok(None)
}
