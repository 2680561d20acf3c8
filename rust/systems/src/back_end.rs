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

/// The way to solve linear systems that a caller asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[warn(missing_docs)]
pub enum Choice {
    /// Whichever suits the problem's size and structure.
    #[default]
    Auto,
    /// A dense factorisation.
    Dense,
    /// A sparse LDL', with one ordering for all steps.
    Sparse,
    /// Updates of one factor, for dense equalities and a circular or second-order cone on x.
    Factored,
    /// Krylov iterations, for large semidefinite blocks.
    Iterative,
}

impl Choice {
    /// Every choice, as for a list of options.
    pub const ALL: &[Self] =
        &[Self::Auto, Self::Dense, Self::Sparse, Self::Factored, Self::Iterative];

    /// The name by which Python and the command ask for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Dense => Used::Dense.name(),
            Self::Sparse => Used::Sparse.name(),
            Self::Factored => Used::Factored.name(),
            Self::Iterative => Used::Iterative.name(),
        }
    }
}

/// The way that linear systems were solved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[warn(missing_docs)]
pub enum Used {
    /// By a dense factorisation.
    Dense,
    /// By a sparse one.
    Sparse,
    /// By updates of the equalities' factor.
    Factored,
    /// By condensing semidefinite blocks into a Schur matrix, which only the structure selects.
    Schur,
    /// By Krylov iterations.
    Iterative,
}

impl Used {
    /// The variant's name in lower case, as results report it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dense => "dense",
            Self::Sparse => "sparse",
            Self::Factored => "factored",
            Self::Schur => "schur",
            Self::Iterative => "iterative",
        }
    }

    /// The back end that has this [`name`](Self::name), if any has.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Dense, Self::Sparse, Self::Factored, Self::Schur, Self::Iterative]
            .into_iter()
            .find(|used| used.name() == name)
    }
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

    fn kind(&self) -> Used;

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
