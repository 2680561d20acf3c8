//! One pass along the convex path.

use conewton_algebra::vector;

use super::growth::Growth;
use super::progress::Progress;
use super::start;
use super::step::Path;
use crate::certificate::{self, Conic};
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Point, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Phase, Status};

const MAX_STEPS: usize = 200;
const MAX_RETREATS: usize = 2;
/// A point this near a certificate is examined as one.
const SUSPICIOUS: f64 = 1e-6;
/// A Newton finish is first tried below this error, once Mehrotra's sigma shows the path to be
/// straight. After a failure the error must fall a hundredfold.
const FINISH_BELOW: f64 = 1e-4;
const STRAIGHT: f64 = 1e-2;
/// With no more variables and rows than this, steps take microseconds, so the finish goes on to
/// full precision whatever the tolerance.
const SMALL: usize = 100;
const FULL_PRECISION: f64 = 1e-14;
/// With an exponential or power cone the first Newton step seldom beats the path, but the second
/// does. It is tried if the first came within this factor.
const SECOND_CHANCE: f64 = 1e2;
/// A larger problem that is solved gets a finish unless its error is below this already.
const POLISHED: f64 = 1e-10;

/// Follows the path until it solves the problem, yields a certificate or stalls.
///
/// The plain path lets the units grow. The embedding, taken if there is no `growth`, diverges by
/// design and leaves them alone.
pub(super) fn follow(
    run: &mut Run,
    model: &mut Model,
    mut growth: Option<&mut Growth>,
) -> Result<(), Halt> {
    let mut pass = Pass::new(model, growth.is_none())?;
    for _ in 0..MAX_STEPS {
        growth.iter_mut().for_each(|growth| pass.fit_units(run, model, growth));
        let Quality { merit, scaled, .. } = pass.measure(run, model)?;
        let nearness = examine(run, model, &pass.path.point);
        if is_convinced(run) {
            return Ok(());
        }
        let is_stalled = pass.progress.has_stalled(pass.step, merit, pass.path.level(), nearness);
        if is_stalled || model.data.cone.degree() == 0 {
            pass.examine_drift(run, model);
        }
        pass.try_finish(run, model, merit)?;
        let was_strict = run.is_strict;
        if run.has_candidate() {
            if run.consult(model)? {
                break;
            }
            pass.resume(run, model, was_strict)?;
        }
        if is_stalled && run.is_strict == was_strict {
            break;
        }
        run.monitor.permit_step()?;
        if !pass.advance(model, merit.min(scaled.worst()))? {
            break;
        }
    }
    finish_from_best(run, model)
}

/// The path, and what the loop remembers of it.
struct Pass {
    path: Path,
    /// The step that led to the path's point, and the point before it.
    step: Step,
    previous: Point,

    progress: Progress,
    retreats: usize,
    finish_below: f64,
}

impl Pass {
    fn new(model: &mut Model, homogeneous: bool) -> Result<Self, Halt> {
        let first = start::centred_point(model)?;
        Ok(Self {
            previous: first.clone(),

            path: Path::new(model, first, homogeneous),
            step: Step::START,
            progress: Progress::new(homogeneous),
            retreats: 0,
            finish_below: FINISH_BELOW,
        })
    }

    fn fit_units(&mut self, run: &mut Run, model: &mut Model, growth: &mut Growth) {
        let points = [&mut self.path.point, &mut self.previous];
        self.progress.rescale(growth.follow(run, model, points));
    }

    /// Comes back to the path's point, after the judge has refused the best one.
    fn resume(&mut self, run: &Run, model: &mut Model, was_strict: bool) -> Result<(), Halt> {
        model.differentiate(run.problem, &self.path.point)?;
        model.take_residual(&self.path.point);
        if !was_strict {
            self.progress.forget_merit();
            self.finish_below = FINISH_BELOW;
        }
        Ok(())
    }

    /// Evaluates and reports the point, and returns its error.
    fn measure(&mut self, run: &mut Run, model: &mut Model) -> Result<Quality, Halt> {
        model.visit(run.problem, &mut self.path.point)?;
        let step = Step { level: self.path.mu(), ..self.step };
        Ok(run.report(model, &self.path.point, step)?)
    }

    /// Where x drifts off at a steady pace, its steps show the ray long before x does.
    fn examine_drift(&self, run: &mut Run, model: &Model) {
        if self.step.phase == Phase::Path && !run.has_candidate() {
            let x = vector::difference(&self.path.point.x, &self.previous.x);
            keep_better(run, model, Status::Unbounded, &x);
        }
    }

    fn try_finish(&mut self, run: &mut Run, model: &mut Model, merit: f64) -> Result<(), Halt> {
        let is_converging = merit <= self.finish_below && self.path.centring <= STRAIGHT;
        let budget = finish_budget(run, model, is_converging);
        if let Some(budget) = budget.filter(|_| self.step.phase == Phase::Path)
            && !finish::is_premature(model, &self.path.point, &self.previous)
        {
            finish::from_path(run, model, &self.path.point, &self.previous, budget)?;
            self.finish_below = merit / 100.0;
        }
        Ok(())
    }

    /// Steps along the path or, if rounding allows none, a little back. Returns false if it cannot.
    /// The solves are in the model's units, so `merit` should be too.
    fn advance(&mut self, model: &mut Model, merit: f64) -> Result<bool, Halt> {
        if let Some(length) = self.path.step(model, merit, &mut self.previous)? {
            self.step = Step { phase: Phase::Path, length, level: f64::NAN };
            return Ok(true);
        }
        (self.retreats, self.step) = (self.retreats + 1, Step::START);
        Ok(self.retreats <= MAX_RETREATS && self.path.retreat(&self.previous))
    }
}

fn is_convinced(run: &Run) -> bool {
    run.certificate.as_ref().is_some_and(|found| found.is_convincing()) && !run.has_candidate()
}

/// A last try, once the path has stalled near a solution.
fn finish_from_best(run: &mut Run, model: &mut Model) -> Result<(), Halt> {
    let is_near = !run.is_solved() && run.best_merit() <= 10.0 * FINISH_BELOW;
    if let Some((best, _)) = run.best.as_ref().filter(|_| is_near).cloned() {
        let lambda = vector::difference(&best.y, &best.s);
        let budget = Budget::new(8, usize::from(!model.system.has_schur_matrix()));
        finish::from_multiplier(run, model, best, lambda, budget)?;
    }
    if run.best.as_ref().is_some_and(|best| best.1.errors.worst() <= INACCURATE.max(run.aim)) {
        run.consult(model)?;
    }
    Ok(())
}

/// The Newton steps worth trying from the path now, if any. Even a point that meets a loose
/// tolerance gets some: they make complementarity exact, and the next warm start needs that.
fn finish_budget(run: &Run, model: &Model, is_converging: bool) -> Option<Budget> {
    let is_small = model.data.variables() + model.data.cone.dim() <= SMALL;
    let is_rough = run.best_merit() > if is_small { FULL_PRECISION } else { POLISHED };
    let is_due = if run.has_candidate() {
        is_rough && !model.system.has_schur_matrix()
    } else {
        is_converging
    };
    is_due.then(|| {
        let budget = match is_small {
            true => {
                Budget { goal: FULL_PRECISION, ..Budget::new(6, usize::from(run.has_candidate())) }
            }
            false => Budget::new(5, 0),
        };
        match budget.setbacks > 0 || model.data.cone.is_symmetric() {
            true => budget,
            false => Budget { setbacks: 1, worst_setback: SECOND_CHANCE, ..budget },
        }
    })
}

/// Keeps the best certificate in the point last assessed, and returns how near it is to one.
fn examine(run: &mut Run, model: &Model, point: &Point) -> f64 {
    let (to_infeasible, to_unbounded) = certificate::nearness(model, point);
    for (status, nearness, source) in
        [(Status::Infeasible, to_infeasible, &point.y), (Status::Unbounded, to_unbounded, &point.x)]
    {
        if nearness <= SUSPICIOUS {
            keep_better(run, model, status, source);
        }
    }
    to_infeasible.min(to_unbounded)
}

fn keep_better(run: &mut Run, model: &Model, status: Status, source: &[f64]) {
    let found = Conic::of_model(model).extract(status, source);
    if run.certificate.as_ref().is_none_or(|kept| found.is_better_than(kept)) {
        run.certificate = Some(found);
    }
}
