//! The one linear system that every step solves, and the back ends that solve it. Knows no method.
//!
//! ```text
//! [ W + rho I        (B A)'      ] [ dx ]
//! [    B A      -(D + delta I)   ] [  z ]  =  r,        dy = -B' z
//! ```
//!
//! W is the Lagrangian's Hessian and A the constraints' Jacobian. The rows are in the basis B of a
//! cone [`Operator`], where D is diagonal: the scaling of the path, or (I - V) / V for Newton.

mod assembled;
mod dense_store;
mod eliminated;
mod entries;
mod equalities;
mod factored;
mod least_squares;
mod plan;
mod projected;
mod schur;
mod system;

use conewton_algebra::{Matrix, Sparse, dense, vector};
use conewton_cones::Operator;
use nalgebra::DMatrix;

pub use equalities::Equalities;
pub use least_squares::damped_normal_solve;
pub use projected::ProjectedGram;
pub use system::System;

/// The value of D on a row with V = 0, which drops out of the system.
pub const DROPPED: f64 = 1e30;

/// Turns the values of a Jacobian element V into those of D = (I - V) / V.
pub fn newton_weights(element: &mut Operator) {
    element.values.iter_mut().for_each(|v| *v = ((1.0 - *v) / *v).clamp(0.0, DROPPED));
}

/// The parts of the system.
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
    fn weight(&self, row: usize) -> f64 {
        let value = self.operator.values[row];
        if value == 0.0 { self.shift.dual } else { value }
    }
}

/// What the signs of a factor's pivots say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pivots {
    /// The Hessian is positive definite on the directions that the rows allow.
    Definite,
    /// It is not, or rounding has made it look so.
    Indefinite,
    /// A pivot vanished, or the rows are rank-deficient.
    Singular,
}

/// A back end asked for by name.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Choice {
    #[default]
    Auto,
    Dense,
    Sparse,
    Factored,
    Iterative,
}

/// What the caller will ask of a system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Positive semidefinite Hessians only, so that any order of pivots will do.
    Convex,
    /// Indefinite Hessians, whose inertia is needed.
    Nonconvex,
    /// The system exactly as it stands, and the truth if it is singular, where size allows.
    Exact,
}

trait BackEnd: Send {
    /// Factors the system with `regularisation` added, which refinement later takes out again.
    fn factor(&mut self, kkt: &Kkt, regularisation: Shift) -> Pivots;

    /// Solves in place with the last factor.
    fn solve(&mut self, kkt: &Kkt, rhs: &mut [f64]);

    fn name(&self) -> &'static str;

    fn is_pivoted(&self) -> bool {
        false
    }

    /// Whether the last factor is only a preconditioner.
    fn is_approximate(&self) -> bool {
        false
    }

    /// About how many solves cost as much as one factorisation.
    fn solves_per_factorisation(&self) -> f64 {
        0.0
    }
}
