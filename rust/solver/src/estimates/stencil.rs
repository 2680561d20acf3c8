//! Differences along a group of variables at once, always within the bounds.

use conewton_algebra::{Sparse, vector};

use crate::statement::problem::HAIR;
use crate::statement::watch::permit_call;
use crate::statement::{Error, Function};

/// A function, and the box in which it may be called.
#[derive(Clone, Copy)]
pub(super) struct Probe<'a> {
    pub function: &'a dyn Function,
    pub rows: usize,
    pub lower: &'a [f64],
    pub upper: &'a [f64],
}

/// First and second derivatives, for the entries of a group's columns in turn.
#[derive(Clone)]
pub(super) struct Sample {
    pub slopes: Vec<f64>,
    pub curvatures: Vec<f64>,
    /// A bound on each entry's rounding, where its value does not show that, and otherwise zero.
    pub grains: Vec<f64>,
    /// Whether the values moved, yet would all fit in single precision.
    pub is_single: bool,
}

/// The size of a variable, unless it is zero or on a bound there.
pub(super) fn magnitude(x: f64) -> Option<f64> {
    Some(x.abs()).filter(|&size| size > HAIR)
}

/// Changes that have this many times fewer digits than their steps have lost them to rounding.
const COARSER: f64 = 1024.0;

/// The largest power of two of which both numbers are multiples.
fn grain(numbers: [f64; 2]) -> f64 {
    let lowest_bit = |v: f64| {
        let zeros = (v.to_bits() | 1 << 52).trailing_zeros();
        if zeros == 52 { v } else { v - f64::from_bits(v.to_bits() ^ 1 << zeros) }
    };
    numbers
        .map(|v| if v == 0.0 { f64::INFINITY } else { lowest_bit(v.abs()) })
        .into_iter()
        .fold(f64::INFINITY, f64::min)
}

/// A value such as exp(x) - 1 near zero is rounded like its terms. Its slopes from two steps may
/// then agree exactly and both be wrong, but its changes are whole multiples of that rounding.
fn hidden_rounding(changes: [f64; 2], steps: [f64; 2]) -> f64 {
    let (rounding, step) = (grain(changes), vector::largest(&steps));
    let is_coarse = rounding * step > COARSER * grain(steps) * vector::largest(&changes);
    if is_coarse && rounding.is_finite() { rounding } else { 0.0 }
}

impl Probe<'_> {
    pub fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        permit_call()?;
        let (value, rows) = (self.function.value(x)?, self.rows);
        match value.len() {
            length if length == rows => Ok(value),
            length => Err(Error::Invalid(format!("a function gave {rows} values, then {length}"))),
        }
    }

    /// The longest step for which there is room, on both sides or twice on one.
    pub fn room(&self, x: &[f64], j: usize) -> f64 {
        let (below, above) = (x[j] - self.lower[j], self.upper[j] - x[j]);
        below.min(above).max(below.max(above) / 2.0)
    }

    /// `x` with each variable of `moves` moved by its amount.
    pub fn moved(&self, x: &[f64], moves: impl Iterator<Item = (usize, f64)>) -> Vec<f64> {
        let mut point = x.to_vec();
        moves.for_each(|(j, by)| point[j] = (x[j] + by).clamp(self.lower[j], self.upper[j]));
        point
    }

    /// A move of about `share` of each variable's size, in no special direction, within the bounds.
    pub fn jitter(&self, x: &[f64], share: f64, random: &mut fastrand::Rng) -> Vec<f64> {
        let by = |j: usize| {
            let size = magnitude(x[j]).unwrap_or(1.0);
            let amount = (share * size).min(self.room(x, j) / 2.0) * (0.5 + random.f64() / 2.0);
            let may_fall = x[j] - self.lower[j] > 2.0 * amount;
            let may_rise = self.upper[j] - x[j] > 2.0 * amount;
            if may_rise && (!may_fall || random.bool()) { amount } else { -amount }
        };
        (0..x.len()).map(by).collect()
    }

    /// Central differences, or one-sided ones where a bound or a NaN is in the way. Row j of
    /// `columns` lists the rows that variable j enters, and `centre` is the value at `x`.
    pub fn sample(
        &self,
        (x, centre): (&[f64], &[f64]),
        columns: &Sparse,
        group: &[usize],
        steps: &[f64],
    ) -> Result<Sample, Error> {
        let offsets = |(&j, &step): (&usize, &f64)| {
            let (below, above) = (x[j] - self.lower[j], self.upper[j] - x[j]);
            match step.min(self.room(x, j)) {
                step if step <= below.min(above) => [step, -step],
                step if above > below => [step, 2.0 * step],
                step => [-step, -2.0 * step],
            }
        };
        let mut offsets: Vec<[f64; 2]> = group.iter().zip(steps).map(offsets).collect();
        let call = |offsets: &[[f64; 2]], side: usize| {
            let point = self.moved(x, group.iter().zip(offsets).map(|(&j, by)| (j, by[side])));
            let value = if point == x { centre.to_vec() } else { self.value(&point)? };
            Ok::<_, Error>((point, value))
        };
        let mut ends = [call(&offsets, 0)?, call(&offsets, 1)?];
        if !ends.iter().all(|end| vector::is_finite(&end.1)) {
            for (&j, offsets) in group.iter().zip(&mut offsets) {
                let is_defined =
                    |side: &usize| columns.row(j).all(|(i, _)| ends[*side].1[i].is_finite());
                if let [side] = (0..2).filter(is_defined).collect::<Vec<_>>()[..] {
                    *offsets = [offsets[side] / 2.0, offsets[side]];
                }
            }
            ends = [call(&offsets, 0)?, call(&offsets, 1)?];
        }
        let [(near, first), (far, second)] = &ends;
        let fits = |v: &[f64]| v.iter().all(|&v| f64::from(v as f32) == v);
        let is_single = (first != centre || second != centre) && fits(first) && fits(second);
        let mut sample =
            Sample { slopes: Vec::new(), curvatures: Vec::new(), grains: Vec::new(), is_single };
        for &j in group {
            let (a, b) = (near[j] - x[j], far[j] - x[j]);
            for (i, _) in columns.row(j) {
                let (to_a, to_b) = ((first[i] - centre[i]) / a, (second[i] - centre[i]) / b);
                let is_stuck = a == 0.0 || b == 0.0 || a == b;
                sample.slopes.push(if is_stuck { 0.0 } else { (to_a * b - to_b * a) / (b - a) });
                sample.curvatures.push(if is_stuck { 0.0 } else { 2.0 * (to_b - to_a) / (b - a) });
                let changes = [first[i] - centre[i], second[i] - centre[i]];
                sample.grains.push(if is_stuck { 0.0 } else { hidden_rounding(changes, [a, b]) });
            }
        }
        Ok(sample)
    }
}
