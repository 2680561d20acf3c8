//! Measuring a candidate for a proof.
//!
//! A problem whose solution is merely huge has near-proofs too, so a proof must hold sum by sum,
//! and without the entries that its own error could have made.

use conewton_algebra::vector::{self, dot, largest, sum_pairs};
use conewton_algebra::{ByRows, Sparse};
use conewton_cones::{Cone, Product, psd};

use super::rounding::is_residue;
use crate::reductions::Units;
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// The error at which a certificate is taken at once, and the worst that is ever claimed.
pub(super) const CONVINCING: f64 = 1e-10;
pub(super) const PROVED: f64 = 1e-7;
/// A gain below this share of its terms may have its sign from their rounding.
const SIGNIFICANT: f64 = 1e-13;
/// Multipliers whose pull is below this share of its terms have grown along a near-proof.
const CANCELLED: f64 = 1e-2;
/// On a curved boundary an error e can pay for entries of about sqrt(e). This is the margin on
/// that.
const FRAGILE: f64 = 10.0;

/// Minimise x'Px / 2 + c'x with A x + b in the cone.
pub(crate) struct Conic<'a, M> {
    pub hessian: &'a Sparse,
    pub linear: &'a [f64],
    pub matrix: &'a M,
    pub offset: &'a [f64],
    pub cone: &'a Product,
    /// Those that equilibrated it, unless it is as the caller gave it.
    pub units: Option<&'a Units>,
}

#[derive(Clone)]
pub(crate) struct Certificate {
    /// What it would prove.
    pub status: Status,
    /// Multipliers or a ray.
    pub vector: Vec<f64>,
    /// The error in any units that are at hand, and without the caller's.
    pub(super) error: f64,
    pub(super) own_error: f64,
}

impl Certificate {
    /// Whether it proves its status. In extreme units a sound proof has no digits left in the
    /// caller's, so one that is convincing without them needs none.
    pub fn is_proof(&self) -> bool {
        self.error <= PROVED || self.own_error <= CONVINCING
    }

    /// Whether no further step could make it better.
    pub fn is_convincing(&self) -> bool {
        self.error <= CONVINCING
    }

    /// Whether it falls short of a proof only in the caller's units.
    pub fn is_suggestive(&self) -> bool {
        self.own_error <= PROVED
    }

    pub fn is_better_than(&self, other: &Self) -> bool {
        (!self.is_proof(), self.error) < (!other.is_proof(), other.error)
    }
}

/// What should vanish must be small beside the gain, and beside the terms that cancel in it.
fn ray_error(slip: f64, terms: f64, gain: f64) -> f64 {
    match () {
        _ if !(gain > 0.0 && slip.is_finite()) => f64::INFINITY,
        _ if slip == 0.0 => 0.0,
        _ => slip / gain.min(terms),
    }
}

/// What should vanish in a certificate.
struct Slips {
    /// As [`Certificate`] has them.
    error: f64,
    own_error: f64,
    /// The largest of any one sum, beside its own terms.
    by_sum: f64,
}

impl Slips {
    /// `unit(k)` takes entry k to the caller's units.
    fn new(slip: &[f64], terms: &[f64], unit: impl Fn(usize) -> f64, gains: (f64, f64)) -> Self {
        let unscaled = |v: &[f64]| {
            v.iter().enumerate().map(|(k, v)| v.abs() * unit(k)).fold(0.0, vector::worst)
        };
        let sums = slip.iter().zip(terms).filter(|(slip, _)| **slip != 0.0);
        let by_sum = sums.map(|(slip, terms)| slip.abs() / terms).fold(0.0, vector::worst);
        let own_error = vector::worst(ray_error(largest(slip), largest(terms), gains.0), by_sum);
        let error = vector::worst(own_error, ray_error(unscaled(slip), unscaled(terms), gains.1));
        Self { error, own_error, by_sum }
    }
}

/// -a'b, or zero if rounding could have decided its sign.
fn significant(a: &[f64], b: &[f64]) -> f64 {
    let terms = sum_pairs(a, b, |a, b| (a * b).abs());
    Some(-dot(a, b)).filter(|&gain| gain > SIGNIFICANT * terms).unwrap_or(0.0)
}

impl<M: ByRows> Conic<'_, M> {
    /// A'y, and the size of its terms.
    fn pulls(&self, y: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (mut sums, mut terms) = (vec![0.0; self.linear.len()], vec![0.0; self.linear.len()]);
        for (i, y) in y.iter().enumerate().filter(|(_, y)| **y != 0.0) {
            self.matrix.for_each_in_row(i, |j, a| {
                sums[j] += a * y;
                terms[j] += (a * y).abs();
            });
        }
        (sums, terms)
    }

    /// y in the dual cone, with A'y = 0 and b'y < 0.
    fn infeasibility_slips(&self, y: &[f64]) -> Slips {
        let ((slip, terms), gain) = (self.pulls(y), significant(self.offset, y));
        Slips::new(
            &slip,
            &terms,
            |j| self.units.map_or(1.0, |by| 1.0 / by.columns[j]),
            (gain, gain),
        )
    }

    /// Gives the multiplier of each bound the value that best cancels the rest of its column.
    fn settle_bounds(&self, y: &mut [f64]) {
        let mut slip = self.pulls(y).0;
        for block in self.cone.blocks().iter().filter(|block| block.cone.is_separable()) {
            let least = if block.cone.has_interior() { 0.0 } else { f64::NEG_INFINITY };
            for i in block.rows() {
                if let Some((j, value)) = self.matrix.only_entry(i) {
                    let settled = (y[i] - slip[j] / value).max(least);
                    slip[j] += value * (settled - std::mem::replace(&mut y[i], settled));
                }
            }
        }
    }

    /// A d in the cone, with P d = 0 and c'd < 0. Also returns A d.
    fn unboundedness_slips(&self, ray: &[f64]) -> (Slips, Vec<f64>) {
        let m = self.cone.dim();
        let (mut slip, mut terms) = (vec![0.0; m + ray.len()], vec![0.0; m + ray.len()]);
        for i in 0..m {
            self.matrix.for_each_in_row(i, |j, a| {
                slip[i] -= a * ray[j];
                terms[i] += (a * ray[j]).abs();
            });
        }
        let image = vector::scaled(&slip[..m], -1.0);
        if self.cone.ensure_memory().is_err()
            || self.cone.project_dual(&mut slip[..m], None).is_err()
        {
            slip.fill(f64::INFINITY);
        }
        for block in self.cone.blocks().iter().filter(|block| !block.cone.is_separable()) {
            if block.cone.is_nonsymmetric() {
                let rows = block.rows();
                let stands = |i: usize| image[i].abs() > FRAGILE * PROVED * terms[i];
                let sure: Vec<f64> =
                    rows.clone().map(|i| if stands(i) { image[i] } else { 0.0 }).collect();
                let mut settled = sure.clone();
                block.cone.settle(false, &mut settled);
                for (i, moved) in rows.zip(vector::difference(&sure, &settled)) {
                    slip[i] = vector::worst(slip[i].abs(), moved.abs());
                }
            }
            let size = largest(&terms[block.rows()]);
            terms[block.rows()].fill(size);
        }
        self.hessian.multiply(ray, &mut slip[m..]);
        self.hessian.multiply_magnitudes(ray, &mut terms[m..]);
        let unit = |k: usize| match self.units {
            Some(by) if k < m => 1.0 / by.rows[k],
            Some(by) => 1.0 / (by.columns[k - m] * by.objective),
            None => 1.0,
        };
        let gain = significant(self.linear, ray);
        let gains = (gain, gain / self.units.map_or(1.0, |by| by.objective));
        (Slips::new(&slip, &terms, unit, gains), image)
    }

    /// The rows of `v`, a member of the cone or of its dual, that a relative error of `slip` could
    /// have made: the small ones in each curved block that lies on its boundary.
    fn fragile_rows(&self, v: &[f64], slip: f64) -> Vec<usize> {
        let (slip, mut fragile) = (FRAGILE * slip.max(f64::EPSILON), Vec::new());
        for block in self.cone.blocks().iter().filter(|block| !block.cone.is_separable()) {
            let (v, size) = (&v[block.rows()], largest(&v[block.rows()]));
            let mut add = |i: usize| fragile.extend((v[i] != 0.0).then_some(block.start + i));
            match block.cone {
                Cone::SecondOrder(_) if block.cone.margin(v) <= slip * size => {
                    (1..v.len()).filter(|&i| v[i].abs() < slip.sqrt() * size).for_each(add)
                }
                Cone::Psd(order) => {
                    for k in (0..order).filter(|&k| v[psd::index(k, k)] < slip * size) {
                        (0..order).for_each(|j| add(psd::index(j.min(k), j.max(k))));
                    }
                }
                _ => {}
            }
        }
        fragile
    }

    /// Clears what is fragile in a candidate, whose largest entry is 1, until the rest stands, and
    /// measures that. Its error is taken to be no less than `floor`.
    pub(super) fn harden(&self, status: Status, floor: f64, mut vector: Vec<f64>) -> Certificate {
        let mut slip = floor;
        loop {
            let (slips, fragile) = if status == Status::Infeasible {
                self.settle_bounds(&mut vector);
                let slips = self.infeasibility_slips(&vector);
                slip = slip.max(slips.by_sum.min(PROVED));
                (slips, self.fragile_rows(&vector, slip))
            } else {
                let (slips, image) = self.unboundedness_slips(&vector);
                slip = slip.max(slips.by_sum.min(PROVED));
                let (least, mut held) = (slip.sqrt() * FRAGILE, Vec::new());
                for i in self.fragile_rows(&image, slip) {
                    self.matrix.for_each_in_row(i, |j, a| {
                        held.extend((a * vector[j] != 0.0 && vector[j].abs() < least).then_some(j))
                    });
                }
                (slips, held)
            };
            if fragile.is_empty() {
                let Slips { error, own_error, .. } = slips;
                return Certificate { status, vector, error, own_error };
            }
            fragile.into_iter().for_each(|k| vector[k] = 0.0);
        }
    }

    /// Whether multipliers have grown along a conflict too slight to be proved: they mostly cancel,
    /// and the rows' `violations` all pull against them.
    pub fn hints_at_conflict(&self, y: &[f64], violations: &[f64]) -> bool {
        let ((sums, terms), priced) =
            (self.pulls(y), sum_pairs(y, violations, |y, by| (y * by).abs()));
        largest(&sums) < CANCELLED * largest(&terms)
            && -dot(y, violations) > (1.0 - CANCELLED) * priced
    }

    /// Whether some point may meet every row to the tolerance after all: the weights' gain is
    /// within the digits that data may lack, or is all from constants that may be residues. The
    /// data must be as the caller gave it.
    pub fn is_narrow(&self, y: &[f64], tolerance: f64) -> bool {
        let doubt = |i: usize| {
            let (b, mut slope) = (self.offset[i], 0.0f64);
            self.matrix.for_each_in_row(i, |_, a| slope = slope.max(a.abs()));
            (y[i] * b).abs() * (forgivable(tolerance) + f64::from(is_residue(b, slope, tolerance)))
        };
        -dot(self.offset, y) <= (0..y.len()).filter(|&i| y[i] != 0.0).map(doubt).sum()
    }
}

/// The share of a row's terms by which rows may conflict, and still be solved as well as they
/// allow.
pub(crate) fn forgivable(tolerance: f64) -> f64 {
    (100.0 * tolerance).min(INACCURATE).max(tolerance)
}
