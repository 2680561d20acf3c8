//! What a back end is asked for, and what it answers.

use crate::kkt::{Kkt, Shift};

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

pub(crate) trait BackEnd: Send {
    /// Factors the system with `regularisation` added, which refinement later takes out again.
    fn factor(&mut self, kkt: &Kkt, regularisation: Shift) -> Pivots;

    /// Solves in place with the last factor.
    fn solve(&mut self, kkt: &Kkt, rhs: &mut [f64]);

    /// Takes the rows A x into the operator's basis.
    fn enter(&self, kkt: &Kkt, rows: &mut [f64]) {
        kkt.operator.enter(rows);
    }

    /// Takes multipliers out of it, on the rows that A' reads at least.
    fn leave(&self, kkt: &Kkt, rows: &mut [f64]) {
        kkt.operator.leave(rows);
    }

    fn name(&self) -> &'static str;

    fn is_pivoted(&self) -> bool {
        false
    }

    /// Gives up the last factor and pivots from now on, if it does not yet and can afford to.
    fn start_pivoting(&mut self, _: &Kkt) -> bool {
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
