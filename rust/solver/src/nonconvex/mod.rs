//! The centred path for problems that are not known to be convex: a primal-dual barrier method
//! with a filter line search, after Wächter and Biegler, carried over to symmetric cones.

mod curvature;
mod direction;
mod line_search;
mod restoration;
mod start;

use conewton_algebra::vector::{self, largest};

use crate::auto::{Run, Step};
use crate::finish::{self, Budget};
use crate::measure::INACCURATE;
use crate::model::{Model, Point, Quality};
use crate::monitor::Halt;
use crate::{Phase, Status, knob};
use direction::Barrier;
pub(crate) use start::interior_start;

/// Iterates or objective values beyond this size are diverging.
const HUGE: f64 = 1e18;
/// Saddles that one solve may leave.
const MAX_ESCAPES: usize = 50;

pub(crate) fn solve(
    run: &mut Run,
    model: &mut Model,
    x: &[f64],
    warm: Option<Point>,
) -> Result<Status, Halt> {
    let mut mu = knob("MU0", 0.1);
    if let Some(point) = warm {
        let lambda = vector::difference(&point.y, &point.values);
        if finish::newton_steps(
            run,
            model,
            point,
            lambda,
            Budget::new(12, 2),
            Some(Step::START),
        )? {
            if curvature::is_minimum(run, model)? {
                return Ok(Status::Optimal);
            }
            run.best = None;
        }
        mu = 1e-2;
    }
    let mut path = start::barrier_at(run, model, x, mu)?;
    if let Some(status) = restoration::seek_interior(run, model, &mut path)? {
        return Ok(status);
    }
    let mut watch = Watch {
        finish_below: knob("NFIN", 1e-3),
        escapes: 0,
        idle: 0,
        least: f64::INFINITY,
        start_size: 1.0 + largest(x),
    };
    let (mut step, mut previous) = (Step::START, path.point.clone());
    loop {
        let mut quality = model.assess(run.problem, &path.point, run.tolerance);
        run.record(model, &path.point, quality, Step { level: path.mu, ..step })?;
        if largest(&path.point.x) > HUGE * watch.start_size.sqrt()
            || path.point.objective < -HUGE * HUGE
        {
            run.keep(&path.point, quality);
            return Ok(Status::Diverging);
        }
        // A gradient that fades as x runs away, as that of -log x does, marks no solution.
        let size = largest(&path.point.x);
        if size > 1e4 * watch.start_size && size > 1.1 * largest(&previous.x) {
            quality.merit = quality.merit.max(1.0);
        }
        if run.best.is_none() || quality.merit < run.best_merit() {
            run.keep(&path.point, quality);
        }
        if watch.should_finish(run, &path, quality, step) && model.has_exact_hessian() {
            try_finish(run, model, &path.point, &previous)?;
            watch.finish_below = quality.merit * knob("NBACK", 1e-2);
        }
        let has_stalled = watch.has_stalled(quality.merit);
        if run.is_solved() || (has_stalled && run.best_merit() <= INACCURATE) {
            if watch.escapes == MAX_ESCAPES || curvature::is_minimum(run, model)? {
                return Ok(run.final_status());
            }
            run.monitor.permit_step()?;
            let Some(length) = path.leave_saddle(run.problem, model)? else {
                return Ok(run.final_status());
            };
            (run.best, step) = (None, watch.escaped(length));
            continue;
        }
        if has_stalled {
            return Ok(Status::Stalled);
        }

        run.monitor.permit_step()?;
        previous.clone_from(&path.point);
        if path.lower_mu(model, run.tolerance, quality.merit)
            && path.is_shifted()
            && watch.escapes < MAX_ESCAPES
            && let Some(length) = path.leave_saddle(run.problem, model)?
        {
            (run.best, step) = (None, watch.escaped(length));
            continue;
        }
        step = match path.step(run.problem, model)? {
            Some(length) => Step { phase: Phase::Path, length, level: f64::NAN },
            None => match restoration::recover(run, model, &mut path)? {
                Some(status) if run.best_merit() > INACCURATE => return Ok(status),
                Some(_) => {
                    watch.idle = usize::MAX - 1;
                    Step::START
                }
                None => Step::START,
            },
        };
    }
}

/// Takes Newton steps from the path, and leaves the model at the path's point whatever they do.
fn try_finish(
    run: &mut Run,
    model: &mut Model,
    point: &Point,
    previous: &Point,
) -> Result<(), Halt> {
    let was_solved = run.is_solved();
    let lambda = finish::multiplier_from_path(model, point, previous);
    match finish::newton_steps(
        run,
        model,
        point.clone(),
        lambda,
        Budget::new(if was_solved { 1 } else { 8 }, 0),
        None,
    ) {
        Err(Halt::Status(_)) if was_solved => {}
        outcome => drop(outcome?),
    }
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
    escapes: usize,
    /// The least error met, and the iterations since it last fell.
    least: f64,
    idle: usize,
    start_size: f64,
}

impl Watch {
    fn should_finish(&self, run: &Run, path: &Barrier, quality: Quality, step: Step) -> bool {
        let is_due = if run.is_solved() {
            quality.merit > 1e-12
        } else {
            quality.merit <= self.finish_below && !path.is_shifted() && step.length > 0.5
        };
        is_due && step.phase == Phase::Path && path.has_inequalities()
    }

    fn has_stalled(&mut self, merit: f64) -> bool {
        self.idle += 1;
        if merit < 0.9 * self.least && self.idle != usize::MAX {
            (self.least, self.idle) = (merit, 0);
        }
        self.idle > if self.least <= INACCURATE { 15 } else { 1000 }
    }

    fn escaped(&mut self, length: f64) -> Step {
        (self.escapes, self.least, self.idle, self.finish_below) =
            (self.escapes + 1, f64::INFINITY, 0, knob("NFIN", 1e-3));
        Step { phase: Phase::Curvature, length, level: f64::NAN }
    }
}
