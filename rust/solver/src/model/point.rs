//! A point of the model, and how good it is.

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
}

#[derive(Clone, Copy)]
pub(crate) struct Quality {
    /// On the problem as it was given.
    pub errors: Errors,
    /// The worse of that and, once it matters, the error on the scaled problem.
    pub merit: f64,
}
