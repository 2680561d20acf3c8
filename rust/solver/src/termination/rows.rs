//! The first part of the test: each row holds, beside its own terms. This is the componentwise
//! backward error of Oettli and Prager.

use conewton_algebra::ByRows;
use conewton_algebra::vector::{largest, worst};
use conewton_cones::Cone;

use super::sizes::{BY_CHANCE, Evidence, LEAST_SHARE, ROUNDING, Sizes, beyond};
use crate::statement::measure::Terms;

/// What is known of the rows, beside their data. Either list may be short, or empty.
#[derive(Default)]
pub(super) struct RowFacts {
    /// The noise or the uncertainty in each.
    pub errors: Vec<f64>,
    /// Whether each is a function that is not known to vanish with its variables.
    pub has_constant: Vec<bool>,
}

impl<M: ByRows> Evidence<'_, M> {
    /// The largest violation of a row or a block, beside its size. One that is surely below
    /// `enough` is not worked out.
    pub(super) fn rows(&self, sizes: &Sizes, facts: &RowFacts, enough: f64) -> f64 {
        let Terms { cone, values, magnitudes, .. } = self.terms;
        let (mut error, negligible) = (0.0, ROUNDING.max(enough * LEAST_SHARE));
        for block in cone.blocks().iter().filter(|block| !matches!(block.cone, Cone::Free(_))) {
            if block.cone.is_separable() {
                let is_equality = !block.cone.has_interior();
                let violation = |i: usize| if is_equality { values[i].abs() } else { -values[i] };
                for i in block.rows().filter(|&i| !(violation(i) <= negligible * magnitudes[i])) {
                    let (size, noise) = self.size_and_noise(i, sizes, facts);
                    error = worst(error, beyond(violation(i), noise, size));
                }
                continue;
            }
            let violation = self.terms.block_violation(block);
            if !(violation <= negligible * largest(&magnitudes[block.rows()])) {
                let rows = block.rows().map(|i| self.size_and_noise(i, sizes, facts));
                let own = (largest(&values[block.rows()]), 0.0f64);
                let (size, noise) = rows.fold(own, |a, b| (a.0.max(b.0), a.1.max(b.1)));
                error = worst(error, beyond(violation, noise, size));
            }
        }
        error
    }

    fn size_and_noise(&self, i: usize, sizes: &Sizes, facts: &RowFacts) -> (f64, f64) {
        let (mut size, mut extent, constant) = (0.0, 0.0, self.terms.offset[i].abs());
        self.jacobian.for_each_in_row(i, |j, a| {
            size += a.abs() * sizes.columns[j].size;
            extent += a.abs() * sizes.columns[j].extent;
        });
        let terms = self.terms.magnitudes[i] + constant;
        let noise = ROUNDING * terms + facts.errors.get(i).unwrap_or(&0.0);
        let own = (size + constant.min(size)).min(BY_CHANCE * terms);
        // The slopes of a function may vanish with its variables, but it has had other values.
        let seen = self.course().map(|course| course.values[i]);
        match (constant != 0.0 || facts.has_constant.get(i) == Some(&true), seen) {
            (false, _) => (size.max(seen.unwrap_or(0.0)), noise + ROUNDING * extent),
            (true, Some(seen)) => (own.max(seen.min(terms)), noise),
            (true, None) => (own, noise + ROUNDING * extent),
        }
    }
}
