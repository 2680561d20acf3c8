//! The main loop of the nonconvex path.

use conewton_algebra::interrupt;
use conewton_algebra::vector::largest;

use super::barrier::Barrier;
use super::curvature::{self, Escape};
use super::restoration;
use super::watch::Watch;
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Phase, Status};

/// Iterates beyond this size, or objective values beyond its square, are diverging.
const HUGE: f64 = 1e18;
/// Iterates that have grown by this factor, and grow still, are no solution whatever their error:
/// a gradient may fade as x runs away, as that of -log x does.
const RUNAWAY: f64 = 1e4;

pub(super) fn follow(run: &mut Run, model: &mut Model, path: Barrier) -> Result<Status, Halt> {
    let mut walk = Walk::new(model, path);
    loop {
        let Some(quality) = walk.measure(run, model)? else { return Ok(Status::Diverging) };
        walk.try_finish(run, model, quality.merit)?;
        match walk.judge(run, model, quality)? {
            Verdict::End(status) => return Ok(status),
            Verdict::Moved => continue,
            Verdict::GoOn => run.monitor.permit_step()?,
        }
        if !walk.advance(run, model, quality)?
            && let Some(status) = walk.recover(run, model)?
        {
            return Ok(status);
        }
    }
}

enum Verdict {
    End(Status),
    /// The point was no minimum, and has been left.
    Moved,
    GoOn,
}

/// The path, and what the loop remembers of it.
struct Walk {
    path: Barrier,
    /// The step that led to the path's point, and the point before it.
    step: Step,
    previous: Point,
    watch: Watch,
    start_size: f64,
}

impl Walk {
    fn new(model: &Model, path: Barrier) -> Self {
        Self {
            step: Step::START,
            previous: path.point.clone(),
            watch: Watch::new(model),
            start_size: 1.0 + largest(&path.point.x),
            path,
        }
    }

    /// Reports the point, and returns its quality unless the iterates diverge.
    fn measure(&mut self, run: &mut Run, model: &mut Model) -> Result<Option<Quality>, Halt> {
        if self.step.phase == Phase::Curvature {
            (run.best, self.watch) = (None, Watch::new(model));
        }
        let (point, size) = (&self.path.point, largest(&self.path.point.x));
        let mut quality = model.assess(run.problem, point, run.tolerance);
        run.record(model, point, quality, Step { level: self.path.mu, ..self.step })?;
        if size > HUGE * self.start_size.sqrt() || point.objective < -HUGE * HUGE {
            run.keep(point, quality);
            return Ok(None);
        }
        if size > RUNAWAY * self.start_size && size > 1.1 * largest(&self.previous.x) {
            quality.merit = quality.merit.max(1.0);
        }
        run.keep_if_best(point, quality);
        Ok(Some(quality))
    }

    fn try_finish(&mut self, run: &mut Run, model: &mut Model, merit: f64) -> Result<(), Halt> {
        if self.watch.should_finish(run, model, &self.path, merit, self.step) {
            let budget = Budget::new(if run.is_solved() { 1 } else { 8 }, 1);
            finish::from_path(run, model, &self.path.point, &self.previous, budget)?;
            self.watch.postpone_finish(merit);
        }
        Ok(())
    }

    /// Decides whether the solve is over.
    fn judge(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<Verdict, Halt> {
        let Self { path, watch, .. } = self;
        watch.note(quality.merit, path.point.objective);
        if !(run.is_solved() || (watch.has_stalled() && run.best_merit() <= INACCURATE)) {
            return Ok(if watch.has_stalled() {
                Verdict::End(Status::Stalled)
            } else {
                Verdict::GoOn
            });
        }
        if model.curvature.is_exact() && curvature::is_minimum(run, model)? {
            return Ok(Verdict::End(run.final_status()));
        }
        let is_far = quality.merit > INACCURATE.max(run.tolerance) && !watch.has_stalled();
        Ok(match path.leave_saddle(run.problem, model)? {
            Escape::Left(escape) => {
                run.monitor.permit_step()?;
                self.step = escape;
                Verdict::Moved
            }
            _ if interrupt::has_occurred() => Verdict::End(Status::TimeLimit),
            Escape::Blocked => Verdict::End(Status::Stalled),
            // The doubt may come from a constraint that is only weakly active. The barrier can
            // judge that, but only from as close as the Newton steps came.
            Escape::NoCurvature if is_far && model.curvature.is_exact() => {
                run.keep(&path.point, quality);
                watch.postpone_finish(0.0);
                Verdict::GoOn
            }
            Escape::NoCurvature => Verdict::End(run.final_status()),
        })
    }

    /// Takes a step along the path, and returns whether there was one to take.
    fn advance(&mut self, run: &Run, model: &mut Model, quality: Quality) -> Result<bool, Halt> {
        self.previous.copy_from(&self.path.point);
        let floor = least_mu(run, model, &self.path, quality.merit);
        let taken = match self.watch.is_adrift(&self.path, quality) {
            true => None,
            false => self.path.advance(run.problem, model, floor)?,
        };
        self.step = taken.unwrap_or(Step::START);
        Ok(taken.is_some())
    }

    /// Finds a point to go on from, or else the status to end with.
    fn recover(&mut self, run: &mut Run, model: &mut Model) -> Result<Option<Status>, Halt> {
        run.monitor.permit_step()?;
        let status = restoration::recover(run, model, &mut self.path)?;
        self.watch.is_stuck |= status.is_some();
        Ok(status.filter(|_| run.best_merit() > INACCURATE))
    }
}

/// A mu whose gap meets the tolerance with room to spare, in both the user's units and the model's.
fn least_mu(run: &Run, model: &Model, path: &Barrier, merit: f64) -> f64 {
    let unit = model.data.export_objective(1.0).recip().min(1.0);
    (unit * run.tolerance / (10.0 * path.degree.max(1.0))).min(1e-3 * merit)
}
