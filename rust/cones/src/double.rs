//! A Hermitian matrix A + iB as a vector, and as its double, the real matrix [[A, -B], [B, A]].
//!
//! The vector is svec(A), and then sqrt 2 times the entries of B above the diagonal, by columns.

use std::f64::consts::FRAC_1_SQRT_2;

use conewton_algebra::dense::View;

use crate::svec::{self, index};

/// The entry (i, j) behind each coordinate, and whether it is the imaginary part.
pub(crate) fn entries(order: usize) -> impl Iterator<Item = (usize, usize, bool)> {
    let real = (0..order).flat_map(|j| (0..=j).map(move |i| (i, j, false)));
    real.chain((0..order).flat_map(|j| (0..j).map(move |i| (i, j, true))))
}

/// For each coordinate, its two places in the svec of the double and its weights there. This map
/// keeps inner products, and its transpose takes the real cone onto the Hermitian one.
pub fn places(order: usize) -> impl Iterator<Item = [(usize, f64); 2]> {
    entries(order).map(move |(i, j, is_imaginary)| match is_imaginary {
        false => [(index(i, j), FRAC_1_SQRT_2), (index(order + i, order + j), FRAC_1_SQRT_2)],
        true => [(index(j, order + i), FRAC_1_SQRT_2), (index(i, order + j), -FRAC_1_SQRT_2)],
    })
}

/// Changes `v` by changing its double.
pub(crate) fn through_double(v: &mut [f64], change: impl FnOnce(&mut [f64])) {
    let order = v.len().isqrt();
    let mut double = vec![0.0; index(0, 2 * order)];
    for (places, v) in places(order).zip(&*v) {
        places.into_iter().for_each(|(place, weight)| double[place] = weight * v);
    }
    change(&mut double);
    for (places, v) in places(order).zip(v) {
        *v = places.into_iter().map(|(place, weight)| weight * double[place]).sum();
    }
}

/// X becomes U* X U, given the double of U.
pub(crate) fn congruence(unitary: View, v: &mut [f64]) {
    through_double(v, |double| svec::congruence(unitary, double));
}
