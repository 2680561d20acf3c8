//! Deciding that the convex path has stalled.

use crate::run::Step;
use crate::statement::Phase;
use crate::statement::measure::INACCURATE;

/// The share to which something must fall for that to be progress.
const FALL: f64 = 0.8;
/// The steps allowed without progress: early on, and once the error is small.
const PATIENCE: usize = 12;
const LATE_PATIENCE: usize = 4;
/// This many steps in a row, each shorter than this, mean that the point is jammed.
const JAMMED_STEPS: usize = 5;
const JAMMED_LENGTH: f64 = 0.01;
/// A mu below this has nothing left to gain.
const SPENT_MU: f64 = 1e-20;

pub(super) struct Progress {
    is_embedded: bool,
    /// The least error, mu and distance to a certificate met, and how long ago one last fell.
    least: [f64; 3],
    idle: usize,
    jammed: usize,
}

impl Progress {
    pub fn new(is_embedded: bool) -> Self {
        Self { is_embedded, least: [f64::INFINITY; 3], idle: 0, jammed: 0 }
    }

    /// Notes that a change of units has multiplied mu.
    pub fn rescale(&mut self, factor: f64) {
        self.least[1] *= factor;
    }

    /// Notes that the merit has a new meaning.
    pub fn forget_merit(&mut self) {
        (self.least[0], self.idle) = (f64::INFINITY, 0);
    }

    pub fn has_stalled(&mut self, step: Step, merit: f64, mu: f64, nearness: f64) -> bool {
        // Near the end a falling mu alone is no progress: rounding has taken over the residuals.
        let is_late = self.least[0] <= INACCURATE;
        let unless = |is_idle: bool, value: f64| if is_idle { f64::INFINITY } else { value };
        self.idle += 1;
        for (least, value) in self.least.iter_mut().zip([
            merit,
            unless(is_late || mu < SPENT_MU, mu),
            unless(is_late, nearness),
        ]) {
            if value < FALL * *least {
                (*least, self.idle) = (value, 0);
            }
        }
        // The plain path jams when the solution is far larger than the start, or does not exist.
        // The embedding copes with both.
        self.jammed = if step.phase == Phase::Path && step.length < JAMMED_LENGTH {
            self.jammed + 1
        } else {
            0
        };
        let is_jammed = self.jammed >= JAMMED_STEPS && !self.is_embedded;
        !merit.is_finite()
            || is_jammed
            || self.idle > if is_late { LATE_PATIENCE } else { PATIENCE }
    }
}
