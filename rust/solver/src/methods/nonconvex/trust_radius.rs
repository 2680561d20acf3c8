//! A bound on each step. Without Hessians it starts short, since a long step with a guessed
//! curvature lands a curve fit on a plateau, where nothing leads back.

use conewton_algebra::vector::{self, largest};

use super::parameters::{FEEBLE, FIRST_RADIUS, LONG_MOVE, MAX_PLATEAUS, VANISHED, WIDEST_RADIUS};
use crate::model::Point;
use crate::statement::Problem;

pub(super) struct TrustRadius {
    radius: f64,
    plateaus: usize,
}

impl TrustRadius {
    pub fn new(problem: &Problem) -> Self {
        let radius = if problem.has_hessians() { WIDEST_RADIUS } else { FIRST_RADIUS };
        Self { radius, plateaus: 0 }
    }

    /// The largest change of a variable, beside its size or, at the widest, that of all x.
    pub fn extent(&self, x: &[f64], dx: &[f64]) -> f64 {
        if self.radius >= WIDEST_RADIUS {
            return largest(dx) / (1.0 + largest(x));
        }
        dx.iter().zip(x).map(|(dx, x)| dx.abs() / x.abs().max(1.0)).fold(0.0, f64::max)
    }

    /// The longest step along a direction of this extent.
    pub fn longest(&self, extent: f64) -> f64 {
        self.radius / extent
    }

    /// Doubles the radius if a step of this extent, accepted at the first trial, came near it.
    pub fn note_success(&mut self, extent: f64) {
        if 2.0 * extent >= self.radius {
            self.radius = (2.0 * self.radius).min(WIDEST_RADIUS);
        }
    }

    pub fn watches_plateaus(&self) -> bool {
        self.radius < WIDEST_RADIUS && self.plateaus < MAX_PLATEAUS
    }

    /// Whether a long step with this `slope` has left the objective without a slope in some
    /// variable, as when a peak is moved off its data. If so the radius shrinks. Each point comes
    /// with its gradient.
    pub fn refuses(&mut self, from: (&Point, &[f64]), to: (&Point, &[f64]), slope: f64) -> bool {
        let (x, dx) = (&from.0.x, vector::difference(&to.0.x, &from.0.x));
        let has_vanished = |j: usize| {
            to.1[j].abs() < VANISHED * from.1[j].abs() && dx[j].abs() > LONG_MOVE * x[j].abs()
        };
        // The minimum of a quadratic has no slope either.
        let miss = to.0.objective - from.0.objective - slope / 2.0;
        let is_plateau = miss.abs() > FEEBLE * slope.abs() && (0..x.len()).any(has_vanished);
        if is_plateau {
            (self.plateaus, self.radius) =
                (self.plateaus + 1, self.radius.min(self.extent(x, &dx)) / 4.0);
        }
        is_plateau
    }
}
