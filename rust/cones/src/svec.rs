//! Symmetric matrices as svec vectors: the upper triangle by columns, with the entries off the
//! diagonal times sqrt 2.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

use conewton_algebra::dense::{self, View, view};
use conewton_algebra::vector::add_scaled;
use nalgebra::DMatrix;

/// The order of the matrix that has `dim` svec entries.
#[inline]
pub fn order(dim: usize) -> usize {
    (2 * dim).isqrt()
}

/// Where entry (i, j), with i <= j, lies in an svec vector.
#[inline]
pub fn index(i: usize, j: usize) -> usize {
    j * (j + 1) / 2 + i
}

/// The entry (i, j), with i <= j, at a place in an svec vector.
#[inline]
pub fn entry(place: usize) -> (usize, usize) {
    let j = ((8 * place + 1).isqrt() - 1) / 2;
    (place - index(0, j), j)
}

pub fn smat(v: &[f64]) -> DMatrix<f64> {
    let order = order(v.len());
    let mut matrix = dense::zeros(order, order);
    smat_into(v, &mut matrix);
    matrix
}

pub(crate) fn smat_into(v: &[f64], matrix: &mut DMatrix<f64>) {
    for j in 0..matrix.nrows() {
        let column = dense::slice_mut(matrix, j);
        for (target, value) in column.iter_mut().zip(&v[index(0, j)..index(j, j)]) {
            *target = value * FRAC_1_SQRT_2;
        }
        column[j] = v[index(j, j)];
    }
    dense::mirror_upper(matrix);
}

/// Reads the upper triangle.
pub fn svec(matrix: &DMatrix<f64>, out: &mut [f64]) {
    for j in 0..matrix.nrows() {
        let column = dense::slice(matrix, j);
        for (target, value) in out[index(0, j)..index(j, j)].iter_mut().zip(column) {
            *target = value * SQRT_2;
        }
        out[index(j, j)] = column[j];
    }
}

/// `out += factor svec(matrix)`.
pub(crate) fn add_svec(factor: f64, matrix: &DMatrix<f64>, out: &mut [f64]) {
    for j in 0..matrix.nrows() {
        let column = dense::slice(matrix, j);
        add_scaled(&mut out[index(0, j)..index(j, j)], factor * SQRT_2, column);
        out[index(j, j)] += factor * column[j];
    }
}

/// `v = svec(G' smat(v) G)`.
pub fn congruence(g: View, v: &mut [f64]) {
    let mut matrix = smat(v);
    let half = dense::product(view(&matrix), g);
    dense::multiply_upper(dense::view_mut(&mut matrix), g.transpose(), view(&half));
    svec(&matrix, v);
}
