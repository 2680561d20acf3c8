//! The units of a problem that is not known to be convex.

use conewton_algebra::Sparse;
use conewton_algebra::vector::largest;
use conewton_cones::Product;

use super::scales::{Units, share_within_blocks};

/// The largest gradient left to a function at the start. Ipopt's choice, and a mild one, because
/// gradients at the start say little about those at the solution.
const STEEPEST: f64 = 100.0;
/// No function is scaled by more than this, either way.
const EXTREME: f64 = 1e10;

impl Units {
    /// Scales each function by its derivatives at the start, and leaves the variables alone.
    /// `objective_size` is how steep the objective is or may become nearby.
    pub fn for_functions(
        objective_slope: f64,
        objective_size: f64,
        jacobian: &Sparse,
        values: &[f64],
        cone: &Product,
    ) -> Self {
        // Steep functions are flattened; flat ones are raised, lest a tolerance mean nothing to them.
        let unit = |slope: f64, size: f64| match () {
            _ if slope > STEEPEST => (STEEPEST / slope).max(1.0 / EXTREME),
            _ if size > 0.0 && size < 1.0 => (1.0 / size).min(EXTREME),
            _ => 1.0,
        };
        let mut slopes: Vec<f64> =
            (0..values.len()).map(|i| largest(jacobian.row_values(i))).collect();
        let mut sizes: Vec<f64> = slopes
            .iter()
            .zip(values)
            .map(|(slope, value)| if *slope > 0.0 { 100.0 * slope.max(value.abs()) } else { 1.0 })
            .collect();
        share_within_blocks(cone, &mut slopes);
        share_within_blocks(cone, &mut sizes);
        let rows = slopes.iter().zip(sizes).map(|(&slope, size)| unit(slope, size)).collect();
        Self {
            columns: vec![1.0; jacobian.columns()],
            rows,
            objective: unit(objective_slope, objective_size),
        }
    }
}
