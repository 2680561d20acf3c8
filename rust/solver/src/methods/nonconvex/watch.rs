//! What the main loop remembers: when to try Newton steps, and whether the path is getting anywhere.

use super::barrier::Barrier;
use crate::model::{Model, Quality};
use crate::run::{Run, Step};
use crate::statement::Phase;
use crate::statement::measure::INACCURATE;

/// The error at which Newton steps are first tried, and how much further it must fall before the
/// next try, or before the first with a quasi-Newton matrix.
const FIRST_FINISH: f64 = 1e-3;
const BACK_OFF: f64 = 1e-2;
/// A solved point is polished by one Newton step unless its error is below this.
const POLISHED: f64 = 1e-12;
/// Steps without progress after which a solve gives up: when nearly solved, and otherwise.
const PATIENCE_NEAR: usize = 15;
const PATIENCE: usize = 300;
/// Steps without progress after which an infeasible point goes to restoration.
const ADRIFT: usize = 30;
const INFEASIBLE: f64 = 1e-4;
const MAX_TINY_STEPS: usize = 10;

pub(super) struct Watch {
    finish_below: f64,
    /// The least error and objective at any progress, and the iterations since the last.
    least: f64,
    objective: f64,
    idle: usize,
    patience_near: usize,
    pub is_stuck: bool,
}

impl Watch {
    pub fn new(model: &Model) -> Self {
        // The error of quasi-Newton steps falls only on the whole.
        let patience_near = PATIENCE_NEAR * if model.curvature.is_exact() { 1 } else { 4 };
        let (least, objective) = (f64::INFINITY, f64::INFINITY);
        Self {
            finish_below: FIRST_FINISH,
            least,
            objective,
            idle: 0,
            patience_near,
            is_stuck: false,
        }
    }

    pub fn should_finish(
        &self,
        run: &Run,
        model: &Model,
        path: &Barrier,
        merit: f64,
        step: Step,
    ) -> bool {
        let below = self.finish_below * if model.curvature.is_exact() { 1.0 } else { BACK_OFF };
        let is_due = match run.is_solved() {
            true => merit > POLISHED,
            false => merit <= below && !path.shifts.is_convexified && step.length > 0.5,
        };
        // With equalities alone, the path's steps are Newton's already.
        is_due && step.phase == Phase::Path && path.degree > 0.0
    }

    /// Puts off the next finish until the error is well below `merit`.
    pub fn postpone_finish(&mut self, merit: f64) {
        self.finish_below = BACK_OFF * merit;
    }

    pub fn note(&mut self, merit: f64, objective: f64) {
        self.idle += 1;
        if merit < 0.9 * self.least || objective < self.objective - 1e-4 * (1.0 + objective.abs()) {
            (self.least, self.objective) = (self.least.min(merit), self.objective.min(objective));
            self.idle = 0;
        }
    }

    /// Whether the steps, though acceptable, lead nowhere.
    pub fn is_adrift(&self, path: &Barrier, quality: Quality) -> bool {
        path.tiny_steps > MAX_TINY_STEPS
            || (self.idle % ADRIFT == ADRIFT - 1 && quality.errors.feasibility > INFEASIBLE)
    }

    pub fn has_stalled(&self) -> bool {
        self.is_stuck
            || self.idle > if self.least <= INACCURATE { self.patience_near } else { PATIENCE }
    }
}
