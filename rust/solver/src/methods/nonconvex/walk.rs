//! The path, and what the main loop remembers of it.

use conewton_algebra::vector::{self, largest};

use super::barrier::Barrier;
use super::watch::Watch;
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::Phase;

/// Iterates beyond this size, or objective values beyond its square, are diverging.
const HUGE: f64 = 1e18;
/// Iterates that have grown by this factor, and grow still, are no solution whatever their error:
/// a gradient may fade as x runs away, as that of -log x does.
const RUNAWAY: f64 = 1e4;

/// The steps with a shift after which the units are first fitted again.
const FIRST_REFIT: usize = 10;

pub(super) struct Walk {
    pub path: Barrier,
    /// The step that led to the path's point, and the point before it.
    pub step: Step,
    pub previous: Point,
    pub watch: Watch,
    /// How the units of the variables and of the objective have changed since the start.
    growth: Vec<f64>,
    rise: f64,
    start_size: f64,
    /// The steps that needed a shift, and after how many the units are fitted again.
    shifted_steps: usize,
    refit_after: usize,
    /// The passes of the loop since it last took a step.
    pub standstill: usize,
}

impl Walk {
    pub fn new(path: Barrier) -> Self {
        Self {
            step: Step::START,
            previous: path.point.clone(),
            watch: Watch::default(),
            growth: vec![1.0; path.point.x.len()],
            rise: 1.0,
            shifted_steps: 0,
            refit_after: FIRST_REFIT,
            standstill: 0,
            start_size: 1.0 + largest(&path.point.x),
            path,
        }
    }

    /// The size of x in the units of the start.
    fn size(&self, point: &Point) -> f64 {
        point.x.iter().zip(&self.growth).map(|(x, unit)| (x * unit).abs()).fold(0.0, vector::worst)
    }

    /// Reports the point, and returns its quality unless the iterates diverge.
    pub fn measure(&mut self, run: &mut Run, model: &mut Model) -> Result<Option<Quality>, Halt> {
        if self.step.phase == Phase::Curvature {
            (run.best, self.watch) = (None, Watch::default());
        }
        self.standstill = if self.step.phase == Phase::Start { self.standstill + 1 } else { 0 };
        let (point, size) = (&self.path.point, self.size(&self.path.point));
        let mut quality = model.assess(run.problem, point);
        let level = model.data.export_objective(self.path.mu);
        run.record(model, point, quality, Step { level, ..self.step })?;
        if size > HUGE * self.start_size.sqrt()
            || point.objective < -HUGE * HUGE * self.rise.max(model.data.units.objective)
        {
            run.keep(point, quality);
            return Ok(None);
        }
        if size > RUNAWAY * self.start_size && size > 1.1 * self.size(&self.previous) {
            quality.merit = quality.merit.max(1.0);
        }
        run.keep_if_best(point, quality);
        run.keep_if_lowest(point, quality);
        run.trail.note(model, point);
        Ok(Some(quality))
    }

    /// Changes the units if they no longer suit the point, which stays assessed.
    pub fn revise_units(&mut self, run: &mut Run, model: &mut Model, may_rise: bool) {
        let is_pressed = std::mem::take(&mut self.watch.is_tightened);
        // A shift that will not go away often stands in for the right units.
        self.shifted_steps +=
            usize::from(self.path.shifts.is_shifted() || self.path.shifts.is_degenerate);
        let is_due = self.shifted_steps >= self.refit_after
            && model.curvature.is_known()
            && !self.path.is_holding();
        if is_due {
            self.refit_after *= 3;
        }
        let refitted = is_due.then(|| model.refitted_units(&self.path.point)).flatten();
        let Some(by) = refitted.or_else(|| {
            model.revised_units(
                &self.path.point,
                may_rise || is_pressed,
                is_pressed,
                run.problem.has_hessians(),
            )
        }) else {
            return;
        };
        model.rescale(&by);
        self.path.rescale(&by);
        self.previous.rescale(&by);
        [&mut run.best, &mut run.lowest].into_iter().flatten().for_each(|kept| kept.0.rescale(&by));
        self.growth.iter_mut().zip(&by.columns).for_each(|(growth, by)| *growth *= by);
        self.rise *= by.objective;
        self.watch.rescale(by.objective);
        let quality = model.assess(run.problem, &self.path.point);
        // Errors in other units cannot be compared with those to come.
        if run.best_merit() > run.judge.tolerance() {
            run.keep(&self.path.point, quality);
        }
    }
}
