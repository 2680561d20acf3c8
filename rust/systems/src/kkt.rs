//! The parts of the system.

use conewton_algebra::{Matrix, Sparse, dense, vector};
use conewton_cones::Operator;
use nalgebra::DMatrix;

/// The value of D on a row with V = 0, which drops out of the system.
pub const DROPPED: f64 = 1e30;

/// Turns the values of a Jacobian element V into those of D = (I - V) / V.
pub fn newton_weights(element: &mut Operator) {
    element.values.iter_mut().for_each(|v| *v = ((1.0 - *v) / *v).clamp(0.0, DROPPED));
}

#[derive(Clone, Copy)]
pub struct Kkt<'a> {
    /// Whole and symmetric.
    pub hessian: &'a Sparse,
    pub low_rank: Option<&'a LowRank>,
    pub jacobian: &'a Matrix,
    pub operator: &'a Operator,
    /// Part of the system to be solved. Its dual half applies only to rows with D = 0.
    pub shift: Shift,
}

/// rho and delta.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shift {
    pub primal: f64,
    pub dual: f64,
}

impl Shift {
    pub fn both(amount: f64) -> Self {
        Self { primal: amount, dual: amount }
    }
}

/// An addition `vectors diag(signs) vectors'` to the Hessian, that leaves it positive definite.
pub struct LowRank {
    pub vectors: DMatrix<f64>,
    pub signs: Vec<f64>,
}

impl LowRank {
    /// `out += vectors diag(signs) vectors' v`.
    pub fn multiply_add(&self, v: &[f64], out: &mut [f64]) {
        for (k, sign) in self.signs.iter().enumerate() {
            let column = &dense::slice(&self.vectors, k)[..v.len()];
            vector::add_scaled(out, sign * vector::dot(column, v), column);
        }
    }
}

impl Kkt<'_> {
    /// D + delta on a row.
    #[inline]
    pub(crate) fn weight(&self, row: usize) -> f64 {
        self.shifted(self.operator.values[row])
    }

    /// The same for a value of D.
    #[inline]
    pub(crate) fn shifted(&self, value: f64) -> f64 {
        if value == 0.0 { self.shift.dual } else { value }
    }
}
