//! What a solve returns.

use super::record::Record;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Optimal,
    Inaccurate,
    Infeasible,
    Unbounded,
    LocallyInfeasible,
    Diverging,
    Stationary,
    Stalled,
    IterationLimit,
    TimeLimit,
    Stopped,
}

impl Status {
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
    pub status: Status,
    pub x: Vec<f64>,
    /// By the rows of [`Problem`](crate::Problem).
    pub multipliers: Vec<f64>,
    pub objective: f64,
    /// The KKT error on the problem as it was given, or with its cones balanced if that took it.
    pub error: f64,
    /// Weights on the rows if infeasible; a ray if unbounded.
    pub certificate: Option<Vec<f64>>,
    /// The unknowns (x, lambda) of Algorithm 1, before projection.
    pub raw: Option<(Vec<f64>, Vec<f64>)>,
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

    pub fn iterations(&self) -> usize {
        self.history.len().saturating_sub(1)
    }
}
