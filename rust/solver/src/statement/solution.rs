//! What a solve returns.

use conewton_systems::Used as BackEndUsed;

use super::record::Record;

/// How a solve ended. Every claim is tested on the problem as it was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// A global minimum of convex data, and otherwise a local one.
    Optimal,
    /// No more progress, with a KKT error of at most 1e-6.
    Inaccurate,
    /// No point is feasible, as the [`certificate`](Solution::certificate) proves.
    Infeasible,
    /// The objective falls without end along the [`certificate`](Solution::certificate).
    Unbounded,
    /// The violation has a local minimum above zero. Another start may do better.
    LocallyInfeasible,
    /// The iterates run away, with no proof that the problem is unbounded.
    Diverging,
    /// Algorithm 1 met a stationary point of its merit function that is no solution.
    Stationary,
    /// No more progress. [`Solver::diagnose`](crate::Solver::diagnose) may know why.
    Stalled,
    /// [`max_iterations`](crate::Settings::max_iterations) were taken.
    IterationLimit,
    /// [`time_limit`](crate::Settings::time_limit) ran out.
    TimeLimit,
    /// The [`Observer`](crate::Observer) asked to stop.
    Stopped,
}

impl Status {
    /// The name that Python and the command use, such as `"locally_infeasible"`.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    /// What happened, and what to do about it.
    pub fn message(self) -> &'static str {
        self.describe().1
    }

    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Optimal => ("optimal", "Found a KKT point within the tolerance."),
            Self::Inaccurate => (
                "inaccurate",
                "The tolerance was out of reach, but the KKT error is at most 1e-6. Accept the point, or rescale the problem.",
            ),
            Self::Infeasible => (
                "infeasible",
                "No point satisfies the constraints. The certificate's large entries mark those in conflict.",
            ),
            Self::Unbounded => (
                "unbounded",
                "The objective falls without bound along the certificate. A constraint may be missing.",
            ),
            Self::LocallyInfeasible => (
                "locally_infeasible",
                "The violation of the constraints has a local minimum above zero. Try another start, or check the constraints.",
            ),
            Self::Diverging => (
                "diverging",
                "The iterates grow without bound, so the problem may be unbounded. Try adding bounds.",
            ),
            Self::Stationary => (
                "stationary",
                "Newton steps reached a strongly stationary point of the merit function that is no solution. Try another start, or method=\"auto\".",
            ),
            Self::Stalled => (
                "stalled",
                "No more progress could be made. Check the derivatives and the scaling, or try another start.",
            ),
            Self::IterationLimit => (
                "iteration_limit",
                "The iteration limit was reached. Raise max_iter, or continue with warm_start.",
            ),
            Self::TimeLimit => (
                "time_limit",
                "The time limit was reached. Raise time_limit, or continue with warm_start.",
            ),
            Self::Stopped => ("stopped", "The callback asked to stop."),
        }
    }
}

/// The best point met, whatever the status.
#[derive(Clone, Debug)]
pub struct Solution {
    /// What may be claimed of the point.
    pub status: Status,
    /// The variables.
    pub x: Vec<f64>,
    /// By the rows of [`Problem`](crate::Problem).
    pub multipliers: Vec<f64>,
    /// The value of f at `x`.
    pub objective: f64,
    /// The KKT error on the problem as it was given, or with its cones balanced if that took it.
    pub error: f64,
    /// Weights on the rows if infeasible; a ray if unbounded.
    pub certificate: Option<Vec<f64>>,
    /// The unknowns (x, lambda) of Algorithm 1, before projection.
    pub raw: Option<(Vec<f64>, Vec<f64>)>,
    /// The [name](BackEndUsed::name) of [`back_end_used`](Self::back_end_used), or `"none"`.
    pub back_end: &'static str,
    /// The start, then each iteration.
    pub history: Vec<Record>,
}

impl Solution {
    /// A point whose status is yet to be settled.
    pub(crate) fn at(
        x: Vec<f64>,
        multipliers: Vec<f64>,
        objective: f64,
        error: f64,
        back_end: &'static str,
    ) -> Self {
        Self {
            status: Status::Stalled,
            x,
            multipliers,
            objective,
            error,
            certificate: None,
            raw: None,
            back_end,
            history: Vec::new(),
        }
    }

    /// How its linear systems were solved. `None` if the solve needed none.
    pub fn back_end_used(&self) -> Option<BackEndUsed> {
        BackEndUsed::named(self.back_end)
    }

    /// The number of steps taken.
    pub fn iterations(&self) -> usize {
        self.history.len().saturating_sub(1)
    }
}
