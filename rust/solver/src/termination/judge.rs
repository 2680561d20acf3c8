//! The judge: it holds the tolerance, weighs the three parts of the test, and names the status.

use conewton_algebra::vector::{largest, sum_pairs, worst};
use conewton_algebra::{ByRows, Sparse};

use super::gradient::GradientFacts;
use super::rows::RowFacts;
use super::sizes::{Evidence, Scale, beyond};
use crate::statement::Status;
use crate::statement::measure::{Errors, INACCURATE, Terms};

/// A point is not even `inaccurate` unless its rows and its gain pass at this tolerance.
pub(super) const ROUGH: f64 = 1e-4;

#[derive(Clone, Copy)]
pub(crate) struct Judge {
    tolerance: f64,
}

/// What the judge makes of a point. No other module can make one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    /// The least tolerance at which it would pass.
    error: f64,
    /// Whether it keeps the promise of `inaccurate`.
    is_close: bool,
}

/// The three parts of the test, each as the least tolerance at which it would pass.
#[derive(Clone, Copy, Default)]
pub(super) struct Parts {
    pub rows: f64,
    pub gradient: f64,
    pub gain: f64,
}

impl Parts {
    pub fn worst(self) -> f64 {
        worst(self.rows, worst(self.gradient, self.gain))
    }
}

impl Verdict {
    /// For a point that has not been put to the judge.
    pub const NONE: Self = Self { error: f64::INFINITY, is_close: false };

    /// From the test's own parts and the `reported` error, of which `demanded` must meet the
    /// tolerance too.
    pub(super) fn new(own: Parts, reported: f64, demanded: f64) -> Self {
        let error = worst(own.worst(), demanded);
        // An error in the gradient costs the objective only its square.
        let is_rough = worst(own.rows, own.gain) <= ROUGH && own.gradient.powi(2) <= INACCURATE;
        Self {
            error: if error.is_nan() { f64::INFINITY } else { error },
            is_close: is_rough && reported <= INACCURATE,
        }
    }

    /// For a point that has no better claim than its reported error.
    pub(super) fn by_report(reported: f64) -> Self {
        Self::new(Parts::default(), reported, reported)
    }

    pub fn error(self) -> f64 {
        self.error
    }
}

impl Judge {
    pub fn new(tolerance: f64) -> Self {
        Self { tolerance }
    }

    pub fn tolerance(self) -> f64 {
        self.tolerance
    }

    pub fn accepts(self, verdict: Verdict) -> bool {
        verdict.error() <= self.tolerance
    }

    /// The status of a solve that can go no further than a point with this verdict.
    pub fn status(self, verdict: Verdict) -> Status {
        match () {
            _ if self.accepts(verdict) => Status::Optimal,
            _ if verdict.is_close => Status::Inaccurate,
            _ => Status::Stalled,
        }
    }

    /// The verdict on a point of convex data, where the duality gap bounds what is left to gain.
    /// The `reported` error can ask for more digits than the test does, and excuses none. Each
    /// row's constant is `uncertain` by so much, if that list is not empty.
    pub fn of_data<M: ByRows>(
        self,
        evidence: &Evidence<M>,
        reported: f64,
        uncertain: &[f64],
    ) -> Verdict {
        let sizes = evidence.sizes(self.tolerance);
        let facts = RowFacts { errors: uncertain.to_vec(), ..RowFacts::default() };
        let mut own =
            Parts { rows: evidence.rows(&sizes, &facts, self.tolerance), ..Parts::default() };
        // Where a convex objective has no slope, every feasible point is a minimum.
        if largest(evidence.terms.gradient) != 0.0 {
            let gain = evidence.gain(&sizes, self.tolerance);
            let rounding =
                gain.rounding + sum_pairs(uncertain, evidence.terms.y, |by, y| by * y.abs());
            let gap = beyond(gain.gap, rounding, gain.near_variation);
            own.gradient = evidence.gradient(&sizes, &GradientFacts::default());
            own.gain = worst(worst(gap, gain.drift), beyond(gain.priced, rounding, gain.variation));
        }
        let bent = sizes.columns.iter().map(|column| column.bent).fold(0.0, worst);
        let reported = worst(reported, evidence.terms.gradient_rounding(bent));
        Verdict::new(own, reported, reported)
    }

    /// The errors and the verdict for a point of data as the caller gave it. The test is spared
    /// where the errors rule out `optimal` and, if the point `is_final`, `inaccurate` too.
    pub fn of_given<M: ByRows>(
        self,
        terms: Terms,
        (jacobian, hessian): (&M, &Sparse),
        uncertain: &[f64],
        is_final: bool,
    ) -> (Errors, Verdict) {
        let errors = terms.plain_errors();
        let (reported, scale) = (errors.worst(), Scale::Largest);
        if reported <= self.tolerance || (is_final && reported <= INACCURATE) {
            let evidence = Evidence { terms, jacobian, hessian: Some(hessian), scale };
            return (errors, self.of_data(&evidence, reported, uncertain));
        }
        (errors, Verdict { is_close: false, ..Verdict::by_report(reported) })
    }

    /// The verdict on an iterate of Algorithm 1, which stops on the norm of its equations. That has
    /// units, so half of its digits must also show in the rows' and the gradient's own terms. Each
    /// entry of the gradient is uncertain by its `doubt`.
    pub fn of_root<M: ByRows>(self, evidence: &Evidence<M>, norm: f64, doubt: &[f64]) -> Verdict {
        let sizes = evidence.sizes(self.tolerance.sqrt());
        let rows = evidence.rows(&sizes, &RowFacts::default(), self.tolerance);
        let mut own = Parts { rows: rows.powi(2), ..Parts::default() };
        let facts = GradientFacts { errors: doubt, ..GradientFacts::default() };
        if largest(evidence.terms.gradient) != 0.0 {
            own.gradient = evidence.gradient(&sizes, &facts).powi(2);
        }
        Verdict::new(own, worst(norm, own.worst()), norm)
    }
}
