//! The third part of the test: what is left to gain is small beside the objective's variation. Its
//! value would not do, since a constant or a shift of the origin can make that anything.

use conewton_algebra::ByRows;
use conewton_algebra::vector::dot;
use conewton_cones::Cone;

use super::sizes::{CANCELLING, Evidence, LEAST_SHARE, ROUNDING, Sizes, beyond};
use crate::statement::measure::Terms;

/// What the first derivatives show of it.
pub(super) struct Gain {
    /// The products y s.
    pub gap: f64,
    /// What the objective would change by if the rows held exactly.
    pub priced: f64,
    /// What rounding may leave of those two.
    pub rounding: f64,
    /// The gradient's residual times the distance that it could act over, beside the same for its
    /// terms.
    pub drift: f64,
    /// How much the objective varies over the variables' sizes; and the same no further than its
    /// curvature lets them go.
    pub variation: f64,
    pub near_variation: f64,
}

impl<M: ByRows> Evidence<'_, M> {
    pub(super) fn gain(&self, sizes: &Sizes, tolerance: f64) -> Gain {
        let Terms { cone, x, y, s, values, gradient, residual, .. } = self.terms;
        let (mut gap, mut priced) = (0.0, 0.0);
        for block in cone.blocks().iter().filter(|block| !matches!(block.cone, Cone::Free(_))) {
            gap += dot(&y[block.rows()], &s[block.rows()]).abs();
            priced += block.rows().map(|i| y[i] * (values[i] - s[i])).sum::<f64>();
        }
        let [mut variation, mut near, mut most, mut left, mut bending] = [0.0; 5];
        for (j, column) in sizes.columns.iter().enumerate() {
            let length = column.size.min(x[j].abs().max(LEAST_SHARE * column.extent));
            let is_stiff = column.curvature * length > column.force;
            let reach = if is_stiff { column.force / column.curvature } else { length };
            variation += column.force * length;
            near += column.force * reach;
            most += gradient[j].abs() * column.extent;
            left += (residual[j].abs() - column.rounding()).max(0.0) * reach;
            bending += column.bend * column.size;
        }
        // Where no row holds the minimum of data, an error of the tolerance in x would cost this.
        let least = if self.course().is_some() { 0.0 } else { tolerance * bending };
        let terms = self.terms.gap_rounding() / f64::EPSILON;
        Gain {
            gap,
            priced: priced.abs(),
            rounding: ROUNDING * terms.min(CANCELLING * sizes.stake),
            drift: beyond(left, ROUNDING * terms, near + least),
            variation: variation.min(most) + least,
            near_variation: near.min(most) + least,
        }
    }
}
