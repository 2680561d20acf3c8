//! How accurate the path's solves must be, and what their residuals call for.

use conewton_algebra::vector::largest;

/// A solve may leave a residual of this share of the point's error, and need never do better than
/// the second share of its right-hand side.
pub(super) const ACCURACY: f64 = 1e-5;
pub(super) const ATTAINABLE: f64 = 1e-13;
/// A *miss* is a residual over its tolerance. The regularisation adapts to one beyond the first of
/// these, or beyond the second before refinement. One beyond the third spoils a direction.
const ADAPT_BEYOND: f64 = 3.0;
const TIGHT: f64 = 1e-2;
const SPOILING: f64 = 1e4;
/// The factor by which a miss is taken to grow at each step, and the least that it is taken to be.
const DECAY: f64 = 100.0;
const LEAST_MISS: f64 = 1e-7;

/// The tolerance for a solve. An infinite one stays so, and asks for no refinement.
pub(super) fn attainable(tolerance: f64, rhs: &[f64]) -> f64 {
    if tolerance.is_finite() {
        tolerance.max(ATTAINABLE * largest(rhs)).max(1e-16)
    } else {
        tolerance
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Miss(f64);

impl Miss {
    /// A residual that was not measured counts as none.
    pub fn new(residual: f64, tolerance: f64) -> Self {
        Self(if tolerance.is_finite() { (residual / tolerance).min(f64::MAX) } else { 0.0 })
    }

    pub fn is_met(self) -> bool {
        self.0 <= 1.0
    }

    pub fn spoils(self) -> bool {
        self.0 > SPOILING
    }
}

#[derive(Default)]
pub(super) struct Soundness {
    /// Of the last direction.
    pub miss: Miss,
    /// Before refinement: as last measured, or as it may have grown since.
    unrefined: Option<f64>,
    is_tight: bool,
}

impl Soundness {
    /// Whether this step's direction must be checked. A wide margin at the last check excuses it.
    pub fn is_check_due(&mut self) -> bool {
        self.unrefined = self.unrefined.map(|miss| DECAY * miss).filter(|&miss| miss <= 1.0);
        self.unrefined.is_none()
    }

    pub fn note(&mut self, before: Miss, after: Miss) {
        (self.miss, self.is_tight) = (after, before.0 > TIGHT);
        self.unrefined = Some(before.0.max(LEAST_MISS));
    }

    pub fn take_wish_to_adapt(&mut self) -> bool {
        std::mem::take(&mut self.is_tight) || self.miss.0 > ADAPT_BEYOND
    }
}
