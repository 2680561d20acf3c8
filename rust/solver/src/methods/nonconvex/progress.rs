//! Whether the path is getting anywhere, and when to try Newton steps.

use super::iterate::Iterate;
use super::iteration::Iteration;
use super::parameters::*;
use crate::model::Quality;
use crate::run::{Run, Step};
use crate::statement::Phase;
use crate::statement::measure::INACCURATE;

pub(super) struct Progress {
    finish_below: f64,
    /// The least error, objective and violation at any progress, and the iterations since the last.
    least: f64,
    objective: f64,
    violation: f64,
    idle: usize,
    /// The idle steps after which the next close look is due.
    look_after: usize,
    /// The tries at a step that have failed since the last progress, and those looked into.
    failures: usize,
    examined: usize,
    sharpenings: usize,
    /// Whether restoration has found no way on.
    pub is_stuck: bool,
    /// Whether the judge has asked for more digits since the units were last revised.
    pub is_pressed: bool,
}

/// One step that goes nowhere may be chance.
const TROUBLE: usize = 2;

impl Progress {
    pub fn new() -> Self {
        Self {
            finish_below: FIRST_FINISH,
            least: f64::INFINITY,
            objective: f64::INFINITY,
            violation: f64::INFINITY,
            idle: 0,
            look_after: TROUBLE,
            failures: 0,
            examined: 0,
            sharpenings: 0,
            is_stuck: false,
            is_pressed: false,
        }
    }

    pub fn rescale(&mut self, objective: f64) {
        (self.objective, self.least, self.violation) =
            (objective * self.objective, f64::INFINITY, f64::INFINITY);
    }

    pub fn note(&mut self, quality: Quality, objective: f64, is_past_tolerance: bool) {
        let (merit, violation) = (quality.merit, quality.scaled.feasibility);
        self.idle += 1;
        // Once the error is small, a slow slide down a valley is not worth following to its end.
        let is_near = self.least <= INACCURATE && !is_past_tolerance;
        let size = objective.abs().max(if is_near { 1.0 } else { merit.min(1.0) });
        let fall = (OBJECTIVE_FALL * size.min(10.0 * objective.abs())).max(f64::MIN_POSITIVE);
        if merit < ERROR_FALL * self.least
            || objective < self.objective - fall
            || violation < self.violation / 2.0
        {
            self.violation = self.violation.min(violation);
            (self.least, self.objective) = (self.least.min(merit), self.objective.min(objective));
            self.restart_from(0);
        }
    }

    fn restart_from(&mut self, idle: usize) {
        (self.idle, self.look_after, self.failures, self.examined) = (idle, idle + TROUBLE, 0, 0);
    }

    /// Notes that no step was found from a feasible point, and returns whether that is news.
    pub fn note_failure(&mut self) -> bool {
        self.failures += 1;
        self.failures == 1
    }

    /// Whether the point is worth a close look, since steps have stopped getting anywhere. Each
    /// look puts off the next.
    pub fn is_troubled(&mut self, iteration: &Iteration, quality: Quality) -> bool {
        let is_feeble = iteration.feeble_steps >= TROUBLE || quality.scaled.worst() <= POLISHED;
        let is_due = is_feeble
            && self.idle >= self.look_after
            && quality.scaled.feasibility <= NEARLY_FEASIBLE;
        if is_due {
            self.look_after = 2 * self.idle;
        }
        std::mem::replace(&mut self.examined, self.failures) == 0 && self.failures > 0 || is_due
    }

    /// Whether to go on with better derivatives before judging the point. After a long wait they
    /// get only a short one.
    pub fn note_sharpening(&mut self) -> bool {
        self.sharpenings += 1;
        if self.sharpenings <= MAX_SHARPENINGS {
            self.restart_from(if self.idle > PATIENCE[2] / 2 { PATIENCE[2] - ADRIFT } else { 0 });
            self.is_stuck = false;
        }
        self.sharpenings <= MAX_SHARPENINGS
    }

    /// Whether the steps, though acceptable, lead nowhere.
    pub fn is_adrift(&self, iteration: &Iteration, quality: Quality) -> bool {
        let violation =
            quality.scaled.feasibility.max(quality.errors.feasibility.min(quality.merit));
        iteration.tiny_steps > TINY_STEPS
            || (self.idle % ADRIFT == ADRIFT - 1 && violation > NEARLY_FEASIBLE)
    }

    pub fn has_stalled(&self, at: &Iterate, quality: Quality, is_past_tolerance: bool) -> bool {
        let slowness = if at.model.curvature.is_known() { 1 } else { QUASI_NEWTON_PATIENCE };
        let [past, near, far] = PATIENCE;
        let patience = match self.least <= INACCURATE {
            true => slowness * if is_past_tolerance { past } else { near },
            // The error is small in the caller's units only.
            false if quality.errors.worst() <= INACCURATE => {
                slowness * QUASI_NEWTON_PATIENCE * near
            }
            false => far,
        };
        self.is_stuck || self.idle > patience
    }

    /// Whether to try Newton steps from the iterate that `step` led to.
    pub fn should_finish(
        &self,
        run: &Run,
        at: &Iterate,
        iteration: &Iteration,
        quality: Quality,
        step: Step,
    ) -> bool {
        let below = self.finish_below * if at.model.curvature.is_known() { 1.0 } else { BACK_OFF };
        // With equalities alone the path's steps are Newton's already. But those need no values, whose
        // noise can stop a line search.
        let (has_barrier, is_feeble) = (at.barrier.degree > 0.0, iteration.feeble_steps > 0);
        // Gauss-Newton steps converge only linearly, so a finish would run out and be taken again.
        let is_same = !has_barrier && step.length >= 1.0 && at.model.curvature.may_be_partial();
        let is_feeble = is_feeble && !is_same;
        let is_near = quality.scaled.worst() <= below && !at.factor.is_indefinite;
        step.phase == Phase::Path
            && match run.has_candidate() {
                true => has_barrier && quality.merit > POLISHED,
                false => is_near && (is_feeble || (has_barrier && step.length > 0.5)),
            }
    }

    /// Puts off the next finish until the error is well below this.
    pub fn postpone_finish(&mut self, error: f64) {
        self.finish_below = BACK_OFF * error;
    }

    /// For when the goal has moved: a finish may be tried soon, and progress counts from here.
    pub fn allow_finish(&mut self) {
        (self.finish_below, self.least) = (self.finish_below / BACK_OFF.sqrt(), f64::INFINITY);
    }
}
