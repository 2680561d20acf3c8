//! The units of a problem that is not known to be convex.
//!
//! Units that were chosen with care know more than one point can show, so they are kept unless
//! they are clearly off.

use std::ops::Range;

use conewton_algebra::Sparse;
use conewton_algebra::vector::{largest, norm};
use conewton_cones::Product;

use super::scales::{Units, share_within_blocks};

/// The largest gradient left to a function at the start. Ipopt's choice, and a mild one, because
/// gradients at the start say little about those at the solution.
const STEEPEST: f64 = 100.0;
/// The share of the square of a common factor that is forgiven.
const COMMON: f64 = 0.6;
/// One variable alone gets a new unit only if it is this many times the leeway off.
const FAR: f64 = 2.0;
/// Nothing is scaled by more than this, either way.
const EXTREME: f64 = 1e60;

impl Units {
    /// The nearest power of two, by which scaling is exact.
    pub fn exact(unit: f64) -> f64 {
        const MANTISSA: u64 = (1 << 52) - 1;
        // Times the root of 2, the exponent alone rounds the logarithm.
        f64::from_bits(
            (unit.clamp(1.0 / EXTREME, EXTREME) * std::f64::consts::SQRT_2).to_bits() & !MANTISSA,
        )
    }

    /// The variables' natural sizes, or `None` if the units given are within `leeway` powers of ten
    /// of them on the whole. `suspicions` bound how far off each can be, and `fit` gives the sizes'
    /// logarithms. Also returns whether all were off, and not just a few.
    pub fn for_variables(
        suspicions: &[f64],
        fit: impl FnOnce() -> Vec<f64>,
        rows: usize,
        leeway: f64,
    ) -> Option<(Self, bool)> {
        // A unit that is off alike for all variables does less harm than units that differ.
        let is_off = |decades: &[f64]| {
            let count = decades.len() as f64;
            let common = decades.iter().sum::<f64>() / count;
            norm(decades).powi(2) / count - COMMON * common * common > leeway * leeway
        };
        let far = FAR * leeway;
        if largest(suspicions) <= far
            && norm(suspicions) <= leeway * (suspicions.len() as f64).sqrt()
        {
            return None;
        }
        let (logs, mut units) = (fit(), Self::ones(suspicions.len(), rows));
        let decades: Vec<f64> =
            logs.iter().zip(suspicions).map(|(log, most)| log.clamp(-most, *most)).collect();
        let are_all_off = is_off(&decades);
        for j in (0..logs.len()).filter(|&j| are_all_off || decades[j].abs() > far) {
            units.columns[j] = Self::exact(10f64.powf(logs[j]));
        }
        units.columns.iter().any(|&unit| unit != 1.0).then_some((units, are_all_off))
    }

    /// Gives each bound the unit of its variable.
    pub fn keep_bounds(&mut self, jacobian: &Sparse, bound_rows: Range<usize>) {
        for i in bound_rows {
            jacobian.single(i).into_iter().for_each(|(j, _)| self.rows[i] = 1.0 / self.columns[j]);
        }
    }

    /// Scales each function by its derivatives at the start. `objective_size` is how steep the
    /// objective is or may become nearby. Unless the units given are `trusted`, every function is
    /// brought to one size.
    pub fn for_functions(
        (objective_slope, objective_size): (f64, f64),
        jacobian: &Sparse,
        values: &[f64],
        cone: &Product,
        trusted: bool,
    ) -> Self {
        // Steep functions are flattened; flat ones are raised, lest a tolerance mean nothing to
        // them.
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
            .map(|(slope, value)| match *slope > 0.0 || !trusted {
                true => STEEPEST * slope.max(value.abs()),
                false => 1.0,
            })
            .collect();
        share_within_blocks(cone, &mut slopes);
        share_within_blocks(cone, &mut sizes);
        let even = |size: f64| if size > 0.0 { Self::exact(1.0 / size) } else { 1.0 };
        let row = |(&slope, size): (&f64, f64)| match trusted {
            true => unit(slope, size),
            false => even(slope.max(size / (STEEPEST * STEEPEST))),
        };
        Self {
            columns: vec![1.0; jacobian.columns()],
            rows: slopes.iter().zip(sizes).map(row).collect(),
            objective: match trusted {
                true => unit(objective_slope, objective_size),
                false => even(objective_size / STEEPEST.sqrt()),
            },
        }
    }
}
