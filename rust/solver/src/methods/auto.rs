//! `auto`: Newton steps from a warm start, else the centred path, then a Newton finish.

use conewton_algebra::{interrupt, vector};

use super::{convex, nonconvex};
use crate::model::Model;
use crate::reductions::Reduction;
use crate::run::{Halt, Monitor, Run};
use crate::statement::problem::undefined_start;
use crate::statement::watch::permit_call;
use crate::statement::{Error, Problem, Solution, Start, Status};

/// Above this, a smaller error says less of a point than a lower objective does.
const FAR: f64 = 1e-3;

/// `kept` holds the model from one solve to the next.
pub(crate) fn solve(
    problem: &Problem,
    kept: &mut Option<Model>,
    start: &Start,
    monitor: &mut Monitor,
) -> Result<Solution, Error> {
    let (choice, judge) = (monitor.settings.back_end, monitor.judge());
    let mut model = match kept.take().filter(|model| model.system.choice == choice) {
        Some(model) if model.data.is_convex => model,
        // A cold solve owes nothing to an earlier one, not even its rounding.
        Some(model) if start.warm.is_some() => model.renewed(problem)?,
        _ => Model::new(problem, choice)?,
    };
    let mut run = Run::new(problem, monitor, judge);
    let outcome = if model.data.is_convex {
        let import =
            |(x, multipliers): &(Vec<f64>, Vec<f64>)| model.data.import(problem, x, multipliers);
        let warm = start.warm.as_ref().map_or(Ok(None), import)?;
        convex::solve(&mut run, &mut model, warm)
    } else {
        nonconvex::solve(&mut run, &mut model, start)
    };
    let solution = conclude(run, &model, Halt::settle(outcome)?)?;
    // An interrupted set-up may have left the system unusable.
    *kept = Some(model).filter(|_| !interrupt::has_occurred());
    Ok(solution)
}

/// Whether the lowest feasible point serves better than that of least error. It does when that
/// error is large, or covers a violation and the whole difference between the two objectives.
fn prefers_lowest(run: &Run) -> bool {
    let (Some((best, quality)), Some((lowest, _))) = (&run.best, &run.lowest) else { return false };
    let is_as_low =
        lowest.objective - best.objective <= quality.merit * (1.0 + best.objective.abs());
    quality.merit > FAR || (quality.scaled.feasibility > run.judge.tolerance() && is_as_low)
}

/// The best point of a run, and its certificate, in the problem's own terms.
fn conclude(run: Run, model: &Model, status: Status) -> Result<Solution, Error> {
    let (problem, reductions) = (run.problem, model.data.reductions());
    let is_failure = matches!(
        status,
        Status::Stalled | Status::IterationLimit | Status::TimeLimit | Status::Stopped
    );
    if run.best.is_none() {
        permit_call()?;
    }
    let takes_lowest = is_failure && prefers_lowest(&run);
    let (point, quality) =
        run.lowest.filter(|_| takes_lowest).or(run.best).ok_or_else(undefined_start)?;
    let certificate = run.certificate.filter(|found| found.status == status).map(|found| {
        let vector = match status {
            Status::Infeasible => reductions.restore_weights(problem, &found.vector),
            _ => reductions.restore_ray(problem, &found.vector),
        };
        vector::scaled(&vector, 1.0 / vector::largest(&vector))
    });
    Ok(Solution { status, certificate, ..model.export(problem, &point, &quality) })
}
