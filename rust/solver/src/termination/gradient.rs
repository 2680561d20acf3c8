//! The second part of the test: each entry of the Lagrangian's gradient vanishes, beside the terms
//! that cancel in it.

use conewton_algebra::ByRows;
use conewton_algebra::vector::worst;
use conewton_cones::Cone;

use super::sizes::{BY_CHANCE, Column, Evidence, Sizes, beyond};
use crate::statement::measure::Terms;

/// What is known of a function's gradient. Either list may be empty.
#[derive(Default)]
pub(super) struct GradientFacts<'a> {
    /// The error of each entry, from differences or noise.
    pub errors: &'a [f64],
    /// The slope at which each variable would gain the objective's variation before it stopped.
    pub slopes_that_matter: &'a [f64],
    /// Whether the Hessian has negative curvature along the active rows.
    pub is_concave: bool,
}

impl<M: ByRows> Evidence<'_, M> {
    /// The terms of one entry, with those that cancel within the objective's own slope.
    fn column_terms(&self, j: usize, column: &Column) -> f64 {
        column.force + column.bent + self.course().map_or(0.0, |course| course.slopes[j])
    }

    /// The largest entry, beside its size.
    pub(super) fn gradient(&self, sizes: &Sizes, facts: &GradientFacts) -> f64 {
        let error = |(j, column): (usize, &Column)| {
            let residual = self.terms.residual[j].abs();
            let noise = column.rounding() + facts.errors.get(j).unwrap_or(&0.0);
            // A slope that steepens downhill is not on its way to vanishing, however faint it is.
            if residual <= noise || (facts.is_concave && column.curvature < 0.0) {
                return beyond(residual, noise, column.force + column.bent);
            }
            let mut further = column.bend + column.typical;
            if self.cost(j) != 0.0 {
                further = further.min(BY_CHANCE * self.column_terms(j, column));
            }
            let least = facts.slopes_that_matter.get(j).unwrap_or(&0.0);
            beyond(residual, noise, (column.force + further).max(*least))
        };
        sizes.columns.iter().enumerate().map(error).fold(0.0, worst)
    }

    /// Each inequality on one variable: its row, its column and its entry.
    pub(super) fn bounds(&self) -> Vec<(usize, usize, f64)> {
        let blocks = self.terms.cone.blocks().iter();
        let orthants = blocks.filter(|block| matches!(block.cone, Cone::Nonnegative(_)));
        let entry = |i: usize| self.jacobian.only_entry(i).map(|(j, a)| (i, j, a));
        orthants.flat_map(|block| block.rows()).filter_map(entry).collect()
    }

    /// How far each variable could go downhill before one of its `bounds` stopped it.
    pub(super) fn runs(&self, bounds: &[(usize, usize, f64)]) -> Vec<f64> {
        let Terms { s, residual, .. } = self.terms;
        let mut runs = vec![f64::INFINITY; residual.len()];
        for &(i, j, a) in bounds.iter().filter(|&&(_, j, a)| a * residual[j] > 0.0) {
            runs[j] = runs[j].min(s[i] / a.abs());
        }
        runs
    }

    /// How far the gradient depends on a bound that is further off than `least_share` of its
    /// variable. The variable is settled only if the multiplier is negligible, or moving onto the
    /// bound would change nothing: x log x has its minimum beside its bound, however near that may
    /// be.
    pub(super) fn unsettled(
        &self,
        bounds: &[(usize, usize, f64)],
        sizes: &Sizes,
        least_share: f64,
    ) -> f64 {
        let Terms { y, values, .. } = self.terms;
        let error = |&(i, j, a): &(usize, usize, f64)| {
            let column = &sizes.columns[j];
            let distance = Some(values[i] / a.abs()).filter(|&by| by > least_share * column.extent);
            let change = (column.curvature * distance.unwrap_or(0.0)).min(a.abs() * y[i]);
            beyond(change, column.rounding(), BY_CHANCE * self.column_terms(j, column))
        };
        bounds.iter().map(error).fold(0.0, worst)
    }
}
