//! The eigenvalues and eigenvectors of a diagonal matrix plus z z'.
//!
//! The eigenvalues are the roots of 1 + sum z_i^2 / (d_i - x). Each is held as a shift from the
//! nearer pole, so that its distance to every pole has all its digits.

use pulp::{Arch, Simd, WithSimd};

use super::reduction::ROWS;
use crate::threads;
use crate::vector::{self, vectorised};

/// Convergence is quadratic, so after a relative change this small only rounding is left.
const SETTLED: f64 = 1e-9;
/// Enough for bisection alone.
const MAX_STEPS: usize = 200;
/// What a root costs for each pole, in the multiplications of a product.
const POLE_WORK: usize = 40;

pub(super) struct Secular {
    /// The distinct d in increasing order, and then padding.
    poles: Vec<f64>,
    /// For each root, its pole and its shift.
    roots: Vec<(f64, f64)>,
    /// The z for which those roots are exact, after Gu and Eisenstat. The vectors are then
    /// orthogonal however close the roots are.
    weights: Vec<f64>,
}

/// The sums over the poles below a point and over those above, and their derivatives.
struct Sums<'a> {
    poles: &'a [f64],
    squares: &'a [f64],
    at: (f64, f64),
}

impl WithSimd for Sums<'_> {
    type Output = [f64; 4];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f64; 4] {
        let (zero, one) = (simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let (pole, shift) = (simd.splat_f64s(self.at.0), simd.splat_f64s(self.at.1));
        let [mut below, mut above, mut below_slope, mut above_slope] = [zero; 4];
        for (&d, &square) in
            S::as_simd_f64s(self.poles).0.iter().zip(S::as_simd_f64s(self.squares).0)
        {
            let inverse = simd.div_f64s(one, simd.sub_f64s(simd.sub_f64s(d, pole), shift));
            let term = simd.mul_f64s(square, inverse);
            let (low, high) = (simd.min_f64s(term, zero), simd.max_f64s(term, zero));
            (below, above) = (simd.add_f64s(below, low), simd.add_f64s(above, high));
            below_slope = simd.mul_add_e_f64s(low, inverse, below_slope);
            above_slope = simd.mul_add_e_f64s(high, inverse, above_slope);
        }
        [
            simd.reduce_sum_f64s(below),
            simd.reduce_sum_f64s(above),
            simd.reduce_sum_f64s(below_slope),
            simd.reduce_sum_f64s(above_slope),
        ]
    }
}

/// The root of `constant - near / x + far / (gap - x)` that lies between 0 and `gap`, or else the
/// one beyond 0.
fn two_poles(constant: f64, near: f64, far: f64, gap: f64, is_between: bool) -> f64 {
    let (sum, product) = (constant * gap + near + far, near * gap);
    let root = (sum * sum - 4.0 * constant * product).abs().sqrt();
    let root = if is_between { root } else { -root };
    if (sum > 0.0) == is_between {
        2.0 * product / (sum + root)
    } else {
        (sum - root) / (2.0 * constant)
    }
}

/// Root `j` of `count`, by Li's "middle way" within a bracket.
fn find_root(poles: &[f64], squares: &[f64], j: usize, count: usize) -> (f64, f64) {
    let arch = Arch::new();
    let sums = |pole: f64, shift: f64| arch.dispatch(Sums { poles, squares, at: (pole, shift) });
    if count == 1 {
        return (poles[0], squares[0]);
    }
    let is_between = j + 1 < count;
    let half =
        if is_between { poles[j + 1] - poles[j] } else { 2.0 * squares.iter().sum::<f64>() } / 2.0;
    let [below, above, ..] = sums(poles[j], half);
    let value = 1.0 + below + above;
    let (near, far, mut shift) = match () {
        _ if !is_between => (j, j - 1, half),
        _ if value >= 0.0 => (j, j + 1, half),
        _ => (j + 1, j, -half),
    };
    let (pole, gap) = (poles[near], poles[far] - poles[near]);
    let (mut low, mut high) = (shift.min(0.0), shift.max(0.0));
    // The first guess takes all but the two nearest poles for a constant.
    let constant = value + squares[near] / shift - squares[far] / (gap - shift);
    let mut next = two_poles(constant, squares[near], squares[far], gap, is_between);
    for _ in 0..MAX_STEPS {
        shift = if low <= next && next <= high && next != 0.0 { next } else { (low + high) / 2.0 };
        let [below, above, below_slope, above_slope] = sums(pole, shift);
        let value = 1.0 + below + above;
        if !(value.abs() > 4.0 * f64::EPSILON * (1.0 - below + above)) {
            break;
        }
        *if value < 0.0 { &mut low } else { &mut high } = shift;
        let (own, other) = match () {
            _ if !is_between => {
                let own = squares[near] / (shift * shift);
                (own, (below_slope - own).max(0.0))
            }
            _ if shift > 0.0 => (below_slope, above_slope),
            _ => (above_slope, below_slope),
        };
        let rest = gap - shift;
        let constant = value + own * shift - other * rest;
        next = two_poles(constant, own * shift * shift, other * rest * rest, gap, is_between);
        if (next - shift).abs() <= SETTLED * shift.abs() {
            return (pole, next);
        }
        // An end of the bracket has been tried.
        next = if next == low || next == high { f64::NAN } else { next };
    }
    (pole, shift)
}

impl Secular {
    /// No entry of `z` may be negligible, nor any distance between the increasing `poles`.
    pub fn new(mut poles: Vec<f64>, z: &[f64]) -> Self {
        let (count, mut squares) = (z.len(), Vec::from_iter(z.iter().map(|z| z * z)));
        poles.resize(count.next_multiple_of(ROWS), f64::MAX.sqrt());
        squares.resize(poles.len(), 0.0);
        let mut roots = vec![(0.0, 0.0); count];
        threads::for_chunks((POLE_WORK * count * count) as f64, &mut roots, 32, |chunk, roots| {
            for (j, root) in (32 * chunk..).zip(roots) {
                *root = find_root(&poles, &squares, j, count);
            }
        });
        let mut weights = vec![1.0; poles.len()];
        vectorised(
            #[inline(always)]
            || {
                for (j, &(pole, shift)) in roots.iter().enumerate() {
                    let (own, kept) = (poles[j], weights[j]);
                    for (weight, d) in weights.iter_mut().zip(&poles) {
                        *weight *= (pole - d + shift) / (own - d);
                    }
                    weights[j] = kept * (pole - own + shift);
                }
            },
        );
        weights.truncate(count);
        weights
            .iter_mut()
            .zip(z)
            .for_each(|(weight, &z)| *weight = weight.abs().sqrt().copysign(z));
        weights.resize(poles.len(), 0.0);
        Self { poles, roots, weights }
    }

    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.roots.iter().map(|(pole, shift)| pole + shift)
    }

    /// Sets `out` to eigenvector `j` with some padding, and returns its length.
    pub fn vector(&self, j: usize, out: &mut Vec<f64>) -> f64 {
        let (pole, shift) = self.roots[j];
        out.resize(self.poles.len(), 0.0);
        vectorised(
            #[inline(always)]
            || {
                for ((out, d), weight) in out.iter_mut().zip(&self.poles).zip(&self.weights) {
                    *out = weight / (d - pole - shift);
                }
            },
        );
        vector::norm(out)
    }
}
