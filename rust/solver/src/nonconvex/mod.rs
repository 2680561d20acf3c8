//! The centred path for problems that are not known to be convex: a primal-dual barrier method
//! with a filter line search, after Wächter and Biegler, carried over to symmetric cones.

mod barrier;
mod curvature;
mod direction;
mod filter;
mod inertia;
mod line_search;
mod relaxation;
mod restoration;
mod schedule;
mod start;

use conewton_algebra::vector::{self, largest};

use crate::auto::{Run, Step};
use crate::finish::{self, Budget};
use crate::measure::INACCURATE;
use crate::model::{Model, Point, Quality};
use crate::monitor::Halt;
use crate::{Phase, Status, knob};
use barrier::Barrier;
use curvature::Escape;
pub(crate) use start::interior_start;

/// Iterates beyond this size, or objective values beyond its square, are diverging.
const HUGE: f64 = 1e18;

pub(crate) fn solve(
    run: &mut Run,
    model: &mut Model,
    x: &[f64],
    warm: Option<Point>,
) -> Result<Status, Halt> {
    let mut mu = knob("MU0", 0.1);
    if let Some(point) = warm {
        if resolve(run, model, point)? {
            return Ok(Status::Optimal);
        }
        mu = knob("MUW", 1e-2);
    }
    let mut path = start::barrier_at(run, model, x, mu)?;
    if path.is_matrix != path.is_held {
        run.report(model, &path.point, Step::START)?;
        restoration::seek_interior(run, model, &mut path)?;
    }
    follow(run, model, path)
}

/// Whether Newton steps alone lead from a warm start to a minimum.
fn resolve(run: &mut Run, model: &mut Model, point: Point) -> Result<bool, Halt> {
    let lambda = vector::difference(&point.y, &point.values);
    let budget = Budget::new(
        if model.has_exact_hessian() { 12 } else { 30 },
        if model.has_exact_hessian() { 2 } else { knob("WSB", 6.0) as usize },
    );
    if !finish::newton_steps(run, model, point, lambda, budget, Some(Step::START))? {
        model.forget_curvature();
        return Ok(false);
    }
    let is_minimum = !model.has_exact_hessian() || curvature::is_minimum(run, model)?;
    if !is_minimum {
        // It stays the best point only until the path has any.
        run.best = None;
    }
    Ok(is_minimum)
}

fn follow(run: &mut Run, model: &mut Model, mut path: Barrier) -> Result<Status, Halt> {
    let (problem, start_size) = (run.problem, 1.0 + largest(&path.point.x));
    let (mut watch, mut step, mut previous) = (Watch::new(), Step::START, path.point.clone());
    loop {
        let mut quality = model.assess(problem, &path.point, run.tolerance);
        run.record(model, &path.point, quality, Step { level: path.mu, ..step })?;
        let size = largest(&path.point.x);
        if size > HUGE * start_size.sqrt() || path.point.objective < -HUGE * HUGE {
            run.keep(&path.point, quality);
            return Ok(Status::Diverging);
        }
        // A gradient that fades as x runs away, as that of -log x does, marks no solution.
        if size > 1e4 * start_size && size > 1.1 * largest(&previous.x) {
            quality.merit = quality.merit.max(1.0);
        }
        if run.best.is_none() || quality.merit < run.best_merit() {
            run.keep(&path.point, quality);
        }
        if watch.should_finish(run, model, &path, quality, step) {
            try_finish(run, model, &path.point, &previous)?;
            watch.finish_below = quality.merit * knob("NBACK", 1e-2);
        }
        watch.note(quality.merit, path.point.objective);
        if run.is_solved() || (watch.has_stalled() && run.best_merit() <= INACCURATE) {
            if model.has_exact_hessian() && curvature::is_minimum(run, model)? {
                return Ok(run.final_status());
            }
            match path.leave_saddle(problem, model)? {
                Escape::Left(escape) => {
                    run.monitor.permit_step()?;
                    (run.best, watch, step) = (None, Watch::new(), escape);
                    continue;
                }
                Escape::Blocked => return Ok(Status::Stalled),
                // The doubt may be a constraint that is only weakly active, which the barrier
                // can judge, but only from as close as the Newton steps came.
                Escape::NoCurvature
                    if model.has_exact_hessian()
                        && quality.merit > INACCURATE
                        && !watch.has_stalled() =>
                {
                    run.keep(&path.point, quality);
                    watch.finish_below = 0.0;
                }
                Escape::NoCurvature => return Ok(run.final_status()),
            }
        } else if watch.has_stalled() {
            return Ok(Status::Stalled);
        }

        run.monitor.permit_step()?;
        previous.clone_from(&path.point);
        let scale = model.export_objective(1.0).recip().min(1.0);
        let floor =
            (scale * run.tolerance / (10.0 * path.degree.max(1.0))).min(1e-3 * quality.merit);
        step = path.advance(problem, model, floor)?.unwrap_or(Step::START);
        match step.phase {
            Phase::Curvature => (run.best, watch) = (None, Watch::new()),
            Phase::Start => match restoration::recover(run, model, &mut path)? {
                Some(status) if run.best_merit() > INACCURATE => return Ok(status),
                Some(_) => watch.is_stuck = true,
                None => {}
            },
            _ => {}
        }
    }
}

/// Takes Newton steps from the path. Unless they solve the problem, the model is left at the
/// path's point.
fn try_finish(
    run: &mut Run,
    model: &mut Model,
    point: &Point,
    previous: &Point,
) -> Result<(), Halt> {
    let lambda = finish::multiplier_from_path(model, point, previous);
    let budget = Budget::new(if run.is_solved() { 1 } else { 8 }, knob("FSB", 0.0) as usize);
    finish::newton_steps(run, model, point.clone(), lambda, budget, None)?;
    if !run.is_solved() {
        model.differentiate(run.problem, point)?;
        model.assess(run.problem, point, run.tolerance);
    }
    Ok(())
}

/// What the main loop remembers from one iteration to the next.
struct Watch {
    /// The error below which the next Newton finish is tried.
    finish_below: f64,
    /// The least error met, the objective at the last progress, and the iterations since then.
    least: f64,
    objective: f64,
    idle: usize,
    is_stuck: bool,
}

impl Watch {
    fn new() -> Self {
        let finish_below = knob("NFIN", 1e-3);
        Self {
            finish_below,
            least: f64::INFINITY,
            objective: f64::INFINITY,
            idle: 0,
            is_stuck: false,
        }
    }

    fn should_finish(
        &self,
        run: &Run,
        model: &Model,
        path: &Barrier,
        quality: Quality,
        step: Step,
    ) -> bool {
        let below = if model.has_exact_hessian() {
            self.finish_below
        } else {
            knob("QFIN", 1e-2) * self.finish_below
        };
        let is_due = match run.is_solved() {
            true => quality.merit > 1e-12,
            false => quality.merit <= below && !path.shifts.is_convexified && step.length > 0.5,
        };
        is_due && step.phase == Phase::Path && path.degree > 0.0
    }

    fn note(&mut self, merit: f64, objective: f64) {
        self.idle += 1;
        if merit < 0.9 * self.least || objective < self.objective - 1e-4 * (1.0 + objective.abs()) {
            (self.least, self.objective, self.idle) =
                (self.least.min(merit), self.objective.min(objective), 0);
        }
    }

    fn has_stalled(&self) -> bool {
        self.is_stuck || self.idle > if self.least <= INACCURATE { 15 } else { 300 }
    }
}
