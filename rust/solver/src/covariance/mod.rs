//! The covariance of a fit, within the directions that its active constraints leave free.

mod tangent;

use conewton_algebra::vector::{self, norm};
use conewton_algebra::{Eigen, Sparse, Svd, dense, interrupt, memory, threads};
use nalgebra::DMatrix;

use crate::estimates::gram;
use crate::statement::problem::value_of;
use crate::statement::{Error, Problem, validate};
use tangent::Tangent;

/// Up to so many multiplications J itself is factored. Beyond, J'J is, which has half the digits.
const AFFORDABLE: f64 = 2e9;
/// The rows of J that are made dense at a time, at least.
const PANEL: usize = 256;
/// A singular value counts from this multiple of the Jacobian's likely error on.
const CLEAR: f64 = 10.0;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Covariance {
    /// The inverse of J'J on the free directions: the covariance for residuals of unit variance.
    pub matrix: DMatrix<f64>,
    /// The variables that can move without changing the fit. Their entries mean nothing.
    pub undetermined: Vec<usize>,
    /// The residuals' variance: twice the objective over the degrees of freedom. NaN without any.
    pub variance: f64,
}

/// For a solution of a problem whose objective is a [`LeastSquares`](crate::LeastSquares).
pub fn covariance(problem: &Problem, x: &[f64], multipliers: &[f64]) -> Result<Covariance, Error> {
    let n = problem.variables;
    validate::finite("x", x, n)?;
    validate::finite("multipliers", multipliers, problem.rows())?;
    memory::ensure(8.0 * n as f64 * n as f64)?;
    interrupt::watch(None, || threads::with_limit(None, || estimate(problem, x, multipliers)))
}

fn estimate(problem: &Problem, x: &[f64], multipliers: &[f64]) -> Result<Covariance, Error> {
    let found = problem.smooth_objective().and_then(|own| Some((own, own.estimates()?.fit()?)));
    let (objective, fit) = found
        .ok_or_else(|| Error::Invalid("a covariance needs a LeastSquares objective".into()))?;
    problem.restart_estimates();
    let x = problem.inside_bounds(x.to_vec());
    let (mut jacobian, errors) = fit.weighted_jacobian(&x)?;
    let units = column_units(&jacobian, &errors);
    jacobian.update(|_, j, slope| slope * units[j]);
    let tangent = Tangent::new(problem, (&x, multipliers), &units)?;
    let (m, jacobian) = (jacobian.rows(), tangent.restricted(&jacobian));
    if !vector::is_finite(jacobian.values()) {
        return Err(Error::Invalid("the residual's Jacobian is NaN or infinite at x".into()));
    }
    let (values, vectors, rounding) = spectrum(&jacobian, &tangent)?;
    let doubt: Vec<f64> = tangent.free.iter().map(|&j| errors[j] * units[j]).collect();
    let floor = (CLEAR * norm(&doubt)).max(rounding * vector::largest(&values).max(1.0));
    let rank = values.iter().filter(|&&value| value > floor).count();

    let mut directions = tangent.expanded(vectors);
    // The error turns the null space by at most its share of the least value that counts.
    let turn = values[..rank].last().map_or(0.0, |least| floor / least).max(f64::EPSILON).sqrt();
    let is_loose = |j: &usize| directions.row(*j).columns_range(rank..).norm() > turn.min(1e-3);
    let undetermined = (0..x.len()).filter(is_loose).collect();
    for (k, value) in values[..rank].iter().enumerate() {
        let column = dense::slice_mut(&mut directions, k);
        column.iter_mut().zip(&units).for_each(|(entry, unit)| *entry *= unit / value);
    }
    let cost = value_of(objective, None, 1, &x)?[0];
    Ok(Covariance {
        matrix: dense::gram(dense::view(&directions).subcols(0, rank)),
        undetermined,
        variance: if m > rank { 2.0 * cost / (m - rank) as f64 } else { f64::NAN },
    })
}

/// The units in which each column has length one, so that no variable's own unit decides the rank.
fn column_units(jacobian: &Sparse, errors: &[f64]) -> Vec<f64> {
    let columns = jacobian.transpose();
    let lengths: Vec<f64> = (0..columns.rows()).map(|j| norm(columns.row_values(j))).collect();
    let is_seen = |j: &usize| lengths[*j] > CLEAR * errors[*j] && lengths[*j].is_normal();
    let longest = (0..lengths.len()).filter(is_seen).map(|j| lengths[j]).reduce(f64::max);
    // A column of nothing but error must stay as small as it is.
    let length = |j: usize| if is_seen(&j) { lengths[j] } else { longest.unwrap_or(1.0) };
    (0..lengths.len()).map(|j| 1.0 / length(j)).collect()
}

/// The falling singular values of J on the tangent space, its right singular vectors there, and the
/// share of the largest value that rounding leaves unknown.
fn spectrum(jacobian: &Sparse, tangent: &Tangent) -> Result<(Vec<f64>, DMatrix<f64>, f64), Error> {
    let (m, n) = (jacobian.rows(), jacobian.columns());
    let failure = || Error::Invalid("the decomposition of the residual's Jacobian failed".into());
    if (m + 10 * n) as f64 * (n as f64).powi(2) > AFFORDABLE {
        let product = dense_rows(&gram(jacobian, &vec![1.0; m])?, 0..n);
        let Eigen { values, vectors } =
            Eigen::new(tangent.times(tangent.times(product).transpose()));
        if !vector::is_finite(&values) {
            return Err(failure());
        }
        let order = values.len();
        let vectors = DMatrix::from_fn(order, order, |i, k| vectors[(i, order - 1 - k)]);
        let values = values.iter().rev().map(|value| value.max(0.0).sqrt()).collect();
        return Ok((values, vectors, (n as f64 * f64::EPSILON).sqrt()));
    }
    let (mut triangle, panel) = (DMatrix::zeros(n, n), PANEL.max(2 * n));
    for first in (0..m).step_by(panel).filter(|_| n > 0) {
        let rows = dense_rows(jacobian, first..m.min(first + panel));
        let mut stacked = triangle.resize_vertically(n + rows.nrows(), 0.0);
        stacked.rows_mut(n, rows.nrows()).copy_from(&rows);
        triangle = stacked.qr().unpack_r();
    }
    let Svd { values, right, .. } = Svd::new(&tangent.times(triangle)).ok_or_else(failure)?;
    Ok((values, right, m.max(n) as f64 * f64::EPSILON))
}

fn dense_rows(matrix: &Sparse, rows: std::ops::Range<usize>) -> DMatrix<f64> {
    let mut dense = dense::zeros(rows.len(), matrix.columns());
    rows.enumerate().for_each(|(k, i)| matrix.row(i).for_each(|(j, value)| dense[(k, j)] = value));
    dense
}
