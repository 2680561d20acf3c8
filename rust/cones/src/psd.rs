//! Positive semidefinite matrices, as svec vectors.

use std::f64::consts::SQRT_2;

use conewton_algebra::dense::{self, Cholesky, view};
use conewton_algebra::{Eigen, eigenvalues, krylov, vector};
use nalgebra::DMatrix;

use crate::operator::{Basis, Congruence};
use crate::svec::add_svec;
pub use crate::svec::{congruence, entry, index, order, smat, svec};

/// The steps that estimate a large block's least eigenvalue, and the allowance for their error.
const LANCZOS_STEPS: usize = 20;
const LANCZOS_MARGIN: f64 = 1.003;

pub(crate) fn project(v: &mut [f64], jacobian: Option<(&mut [f64], &mut Basis)>) {
    project_decomposed(Eigen::new(smat(v)), v, jacobian);
}

pub(crate) fn project_decomposed(
    eigen: Eigen,
    v: &mut [f64],
    jacobian: Option<(&mut [f64], &mut Basis)>,
) {
    keep_positive(&eigen, v);
    let Eigen { values, vectors } = eigen;
    let (order, negative) = (values.len(), values.partition_point(|&value| value < 0.0));
    if let Some((weights, Basis::Congruence(basis))) = jacobian {
        weights[..index(0, negative)].fill(0.0);
        for j in negative..order {
            let column = &mut weights[index(0, j)..=index(j, j)];
            column[negative..].fill(1.0);
            for i in 0..negative {
                column[i] = values[j] / (values[j] - values[i]);
            }
        }
        **basis = Congruence { forward: vectors, inverse: None };
    }
}

/// Projects `v`, whose decomposition is given.
pub(crate) fn keep_positive(Eigen { values, vectors }: &Eigen, v: &mut [f64]) {
    let (order, negative) = (values.len(), values.partition_point(|&value| value < 0.0));
    // Sum over the smaller side of the spectrum: the positive part, or v less the negative part.
    // The difference would lose a positive part that is tiny beside v.
    let subtract = 2 * negative < order && -values[0] <= 4.0 * values[order - 1];
    let side = if subtract { 0..negative } else { negative..order };
    if !subtract {
        v.fill(0.0);
    }
    add_magnitudes(vectors.columns_range(side.clone()).into_owned(), &values[side], v);
}

/// Adds `|value| q q'` to `v` for each eigenpair.
pub(crate) fn add_magnitudes(mut vectors: DMatrix<f64>, values: &[f64], v: &mut [f64]) {
    for (k, value) in values.iter().enumerate() {
        vector::scale(dense::slice_mut(&mut vectors, k), value.abs().sqrt());
    }
    let mut part = dense::zeros(vectors.nrows(), vectors.nrows());
    dense::multiply_upper(dense::view_mut(&mut part), view(&vectors), view(&vectors).transpose());
    add_svec(1.0, &part, v);
}

/// Sets G, for which G' S G and G^-1 Y G^-T are the same diagonal matrix, and that matrix as the
/// scaled point. Returns false unless S and Y are positive definite.
pub(crate) fn scale(s: &[f64], y: &[f64], basis: &mut Congruence, point: &mut [f64]) -> bool {
    let Some(cholesky) = Cholesky::new(smat(s)) else { return false };
    let factor = cholesky.clone().into_factor();
    let half = dense::product(view(&smat(y)), view(&factor));
    let Eigen { values, vectors } =
        Eigen::new(dense::product_lower(view(&factor).transpose(), view(&half)));
    if !(values[0] > 0.0) {
        return false;
    }
    let (mut inverse, mut forward) = (dense::product(view(&factor), view(&vectors)), vectors);
    cholesky.backward(dense::view_mut(&mut forward));
    point.fill(0.0);
    for (j, value) in values.iter().enumerate() {
        point[index(j, j)] = value.sqrt();
        vector::scale(dense::slice_mut(&mut forward, j), value.sqrt().sqrt());
        vector::scale(dense::slice_mut(&mut inverse, j), 1.0 / value.sqrt().sqrt());
    }
    *basis = Congruence { forward, inverse: Some(inverse) };
    true
}

fn diagonal(v: &[f64]) -> Vec<f64> {
    (0..order(v.len())).map(|j| v[index(j, j)]).collect()
}

/// `out = point \ (mu I - a o b)` for a diagonal `point`.
pub(crate) fn target(
    point: &[f64],
    mu: f64,
    correction: Option<(&[f64], &[f64])>,
    out: &mut [f64],
) {
    let point = diagonal(point);
    out.fill(0.0);
    if let Some((a, b)) = correction {
        let product = dense::product(view(&smat(a)), view(&smat(b)));
        for j in 0..point.len() {
            for i in 0..j {
                out[index(i, j)] =
                    -SQRT_2 * (product[(i, j)] + product[(j, i)]) / (point[i] + point[j]);
            }
            out[index(j, j)] = -product[(j, j)] / point[j];
        }
    }
    for (j, point) in point.iter().enumerate() {
        out[index(j, j)] += mu / point;
    }
}

/// The inverse of the longest step from the diagonal `point` along `direction` that stays in the
/// cone, or `at_least` if that is more.
pub(crate) fn inverse_step(point: &[f64], direction: &[f64], at_least: f64) -> f64 {
    let roots: Vec<f64> = diagonal(point).iter().map(|point| 1.0 / point.sqrt()).collect();
    let mut relative = smat(direction);
    for j in 0..roots.len() {
        for (entry, root) in dense::slice_mut(&mut relative, j).iter_mut().zip(&roots) {
            *entry *= root * roots[j];
        }
    }
    let is_enough = |shift: f64| {
        let mut shifted = relative.clone();
        (0..roots.len()).for_each(|j| shifted[(j, j)] += shift);
        Cholesky::new(shifted).is_some()
    };
    // A Cholesky factor is far cheaper than eigenvalues. It confirms an estimate for a large
    // block, and clears the many small blocks that do not limit the step.
    let estimate = match roots.len() > 2 * LANCZOS_STEPS {
        true => at_least.max(-LANCZOS_MARGIN * krylov::least_eigenvalue(&relative, LANCZOS_STEPS)),
        false => at_least,
    };
    if let Some(shift) = [estimate, 1.03 * estimate]
        .into_iter()
        .take(if estimate > at_least { 2 } else { 1 })
        .find(|&shift| is_enough(shift))
    {
        return shift;
    }
    vector::worst(-eigenvalues(relative)[0], at_least)
}

/// log det, or `None` unless positive definite.
pub(crate) fn log_determinant(v: &[f64]) -> Option<f64> {
    Some(2.0 * Cholesky::new(smat(v))?.pivots().map(f64::ln).sum::<f64>())
}
