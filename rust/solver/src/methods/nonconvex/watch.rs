//! When to try Newton steps, and whether the path is getting anywhere.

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
/// Progress is an error that falls to this share, or an objective that falls by that one.
const ERROR_FALL: f64 = 0.9;
const OBJECTIVE_FALL: f64 = 1e-4;
/// Steps without progress after which a solve gives up: past its tolerance, near it, and otherwise.
const PATIENCE_PAST: usize = 5;
const PATIENCE_NEAR: usize = 15;
const PATIENCE: usize = 300;
/// The error of quasi-Newton steps falls only on the whole, so they get this many times as long.
const LEARNING: usize = 4;
/// Steps without progress after which an infeasible point goes to restoration.
const ADRIFT: usize = 30;
const INFEASIBLE: f64 = 1e-4;
const MAX_TINY_STEPS: usize = 10;
/// So many steps in a row that neither gain nor go anywhere call for a close look.
const TROUBLE: usize = 2;
/// How often better derivatives are tried as the remedy for trouble.
const MAX_RETRIES: usize = 5;

pub(super) struct Watch {
    finish_below: f64,
    /// The least error and objective at any progress, and the iterations since the last.
    least: f64,
    objective: f64,
    idle: usize,
    /// Whether the last try at a step failed, and whether that is yet to be looked into.
    has_failed: bool,
    is_unexamined: bool,
    /// The idle steps after which the next close look is due.
    look_after: usize,
    retries: usize,
    pub is_stuck: bool,
    pub is_tightened: bool,
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            finish_below: FIRST_FINISH,
            least: f64::INFINITY,
            objective: f64::INFINITY,
            idle: 0,
            has_failed: false,
            is_unexamined: false,
            look_after: TROUBLE,
            retries: 0,
            is_stuck: false,
            is_tightened: false,
        }
    }
}

impl Watch {
    pub fn should_finish(
        &self,
        run: &Run,
        model: &Model,
        path: &Barrier,
        quality: Quality,
        step: Step,
    ) -> bool {
        let below = self.finish_below * if model.curvature.is_known() { 1.0 } else { BACK_OFF };
        let is_due = match run.has_candidate() {
            true => quality.merit > POLISHED,
            false => {
                quality.scaled.worst() <= below && !path.shifts.is_convexified && step.length > 0.5
            }
        };
        // With equalities alone, the path's steps are Newton's already.
        is_due && step.phase == Phase::Path && path.degree > 0.0
    }

    /// Puts off the next finish until the error is well below `merit`.
    pub fn postpone_finish(&mut self, merit: f64) {
        self.finish_below = BACK_OFF * merit;
    }

    /// For when the goal has moved: a finish may be tried soon, and progress counts from here.
    pub fn allow_finish(&mut self) {
        (self.finish_below, self.least) = (self.finish_below / BACK_OFF.sqrt(), f64::INFINITY);
    }

    pub fn rescale(&mut self, objective: f64) {
        (self.objective, self.least) = (objective * self.objective, f64::INFINITY);
    }

    pub fn note(&mut self, merit: f64, objective: f64, is_past_tolerance: bool) {
        self.idle += 1;
        // Once the error is small, a slow slide down a valley is not worth following to its end.
        let is_near = self.least <= INACCURATE && !is_past_tolerance;
        let fall = OBJECTIVE_FALL * objective.abs().max(if is_near { 1.0 } else { merit.min(1.0) });
        let fall = fall.min(10.0 * OBJECTIVE_FALL * objective.abs()).max(f64::MIN_POSITIVE);
        if merit < ERROR_FALL * self.least || objective < self.objective - fall {
            (self.least, self.objective) = (self.least.min(merit), self.objective.min(objective));
            (self.idle, self.look_after, self.has_failed) = (0, TROUBLE, false);
        }
    }

    /// Notes that no step was found from a feasible point, and returns whether that is news.
    pub fn note_failure(&mut self) -> bool {
        self.is_unexamined = !std::mem::replace(&mut self.has_failed, true);
        self.is_unexamined
    }

    /// Whether the point is worth a close look, since steps have stopped getting anywhere. Each
    /// look puts off the next.
    pub fn is_troubled(&mut self, path: &Barrier, quality: Quality) -> bool {
        let is_feeble = path.counts.feeble >= TROUBLE || quality.scaled.worst() <= POLISHED;
        let is_due =
            is_feeble && self.idle >= self.look_after && quality.scaled.feasibility <= INFEASIBLE;
        if is_due {
            self.look_after = 2 * self.idle;
        }
        std::mem::take(&mut self.is_unexamined) || is_due
    }

    /// Whether to go on with better derivatives before judging the point.
    pub fn may_retry(&mut self) -> bool {
        self.retries += 1;
        let is_allowed = self.retries <= MAX_RETRIES;
        if is_allowed {
            self.idle = if self.idle > PATIENCE / 2 { PATIENCE - ADRIFT } else { 0 };
            (self.look_after, self.has_failed, self.is_stuck) = (self.idle + TROUBLE, false, false);
        }
        is_allowed
    }

    /// Whether the steps, though acceptable, lead nowhere.
    pub fn is_adrift(&self, path: &Barrier, quality: Quality) -> bool {
        path.counts.tiny > MAX_TINY_STEPS
            || (self.idle % ADRIFT == ADRIFT - 1
                && quality.scaled.feasibility.max(quality.errors.feasibility.min(quality.merit))
                    > INFEASIBLE)
    }

    /// A point `looks_near` if its error is small in the caller's units.
    pub fn has_stalled(&self, model: &Model, is_past_tolerance: bool, looks_near: bool) -> bool {
        let slowness = if model.curvature.is_known() { 1 } else { LEARNING };
        let patience = match self.least <= INACCURATE {
            true if is_past_tolerance => slowness * PATIENCE_PAST,
            true => slowness * PATIENCE_NEAR,
            false if looks_near => LEARNING * slowness * PATIENCE_NEAR,
            false => PATIENCE,
        };
        self.is_stuck || self.idle > patience
    }
}
