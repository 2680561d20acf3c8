//! A point of the model, and how good it is.

use crate::reductions::Units;
use crate::statement::measure::Errors;

/// A primal-dual point, with the values of the functions there.
#[derive(Clone)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// The slack: in the cone, and equal to `values` once feasible.
    pub s: Vec<f64>,
    pub values: Vec<f64>,
    pub objective: f64,
}

impl Point {
    /// A copy that allocates nothing.
    pub fn copy_from(&mut self, other: &Point) {
        self.x.copy_from_slice(&other.x);
        self.y.copy_from_slice(&other.y);
        self.s.copy_from_slice(&other.s);
        self.values.copy_from_slice(&other.values);
        self.objective = other.objective;
    }

    /// The same point in further units.
    pub fn rescale(&mut self, by: &Units) {
        self.x.iter_mut().zip(&by.columns).for_each(|(x, unit)| *x /= unit);
        for (i, unit) in by.rows.iter().enumerate() {
            self.y[i] *= by.objective / unit;
            self.s[i] *= unit;
            self.values[i] *= unit;
        }
        self.objective *= by.objective;
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Quality {
    /// On the problem as it was given.
    pub errors: Errors,
    /// In the model's units. Convex data gets them only once they matter.
    pub scaled: Errors,
    /// What the methods drive down: the worse of the two, as far as that is in reach.
    pub merit: f64,
    /// Which [`FirstDerivatives::visit`](super::first_derivatives::FirstDerivatives::visit) measured it.
    pub visit: u64,
}
