//! The method's own measure of a point. It steers by that, and leaves the verdict to the judge.

use conewton_algebra::vector::{self, norm};

use super::composite::{Composite, Iterate};

/// The units balance slacks and multipliers, so a side that vanishes counts for this share of the
/// other.
const LEAST_SIDE: f64 = 1e-3;

/// The lengths that a point's two residuals are measured against. Neither grows with a shift of
/// the origin.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub slacks: f64,
    pub multipliers: f64,
}

/// The relative residuals of A x + b = s and of P x + c = A'y.
#[derive(Clone, Copy)]
pub(super) struct Residuals {
    pub rows: f64,
    pub gradient: f64,
}

impl Residuals {
    pub fn worst(self) -> f64 {
        vector::worst(self.rows, self.gradient)
    }
}

impl Sizes {
    pub fn at(form: &Composite, point: &Iterate) -> Self {
        let (slacks, multipliers) = form.sizes(point);
        let multipliers = multipliers.max(norm(&form.slope(&point.x)));
        let least = (LEAST_SIDE * slacks.max(multipliers)).max(f64::MIN_POSITIVE);
        Self { slacks: slacks.max(least), multipliers: multipliers.max(least) }
    }

    pub fn residuals(self, form: &Composite, point: &Iterate) -> Residuals {
        let mut gradient = form.slope(&point.x);
        form.matrix.transpose_multiply_add(-1.0, &point.y, &mut gradient);
        Residuals {
            rows: norm(&form.violations(point)) / self.slacks,
            gradient: norm(&gradient) / self.multipliers,
        }
    }
}
