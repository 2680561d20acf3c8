//! Dense equalities of full row rank, with the Cholesky factor L of E E'.

use std::sync::OnceLock;

use conewton_algebra::dense::{self, Cholesky};
use conewton_algebra::vector::largest;
use conewton_algebra::{Matrix, OutOfMemory, RowMajor, interrupt, memory};
use nalgebra::DMatrix;

/// A row this near the span of the rows before it, as a squared sine, leaves too few digits: in
/// double precision, and in single.
const DEPENDENT: f64 = 1e-9;
const ROUGHLY_DEPENDENT: f64 = 1e-2;
/// From this many rows on, E E' in single precision saves more than refinement costs.
const ROUGH_FROM: usize = 800;
const REFINEMENTS: usize = 4;
const ACCURACY: f64 = 1e-11;

pub struct Equalities {
    matrix: Matrix,
    dense: RowMajor,
    /// The first factor and, if that one is rough, an exact one once it is needed.
    first: Cholesky,
    exact: Option<OnceLock<Option<Cholesky>>>,
}

fn factor(gram: DMatrix<f64>, dependent: f64) -> Option<Cholesky> {
    let squares = gram.diagonal();
    Cholesky::new(gram).filter(|_| !interrupt::has_occurred()).filter(|factor| {
        factor.pivots().zip(&squares).all(|(pivot, square)| pivot * pivot > dependent * square)
    })
}

fn exact_factor(dense: &RowMajor) -> Option<Cholesky> {
    factor(dense::product_lower(dense.view(), dense.view().transpose()), DEPENDENT)
}

impl Equalities {
    /// Returns `None` if the rows are dependent, or nearly so, or if interrupted. Set `for_newton`
    /// if Newton steps will follow, and not just [`least_norm`](Self::least_norm).
    pub fn new(dense: &RowMajor, for_newton: bool) -> Result<Option<Self>, OutOfMemory> {
        let rows = dense.view().nrows();
        memory::ensure(2.2 * (rows as f64).powi(2))?;
        let rough = (rows >= ROUGH_FROM && !for_newton)
            .then(|| factor(dense.rough_gram(), ROUGHLY_DEPENDENT))
            .flatten();
        let exact = rough.is_some().then(OnceLock::new);
        let first = rough.or_else(|| exact_factor(dense));
        Ok(first.map(|first| Self {
            matrix: Matrix::Dense(dense.clone()),
            dense: dense.clone(),
            first,
            exact,
        }))
    }

    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    pub(crate) fn gram(&self) -> &Cholesky {
        let Some(exact) = &self.exact else { return &self.first };
        if exact.get().is_none() {
            let room = memory::ensure((self.matrix.shape().0 as f64).powi(2));
            let made = room.ok().and_then(|()| exact_factor(&self.dense));
            if !interrupt::has_occurred() {
                exact.get_or_init(|| made);
            }
        }
        exact.get().and_then(Option::as_ref).unwrap_or(&self.first)
    }

    /// `E v`, for each column.
    pub(crate) fn multiply(&self, v: &DMatrix<f64>) -> DMatrix<f64> {
        self.dense.multiply_columns(v)
    }

    /// For each column of `rhs`: the z with E E' z = rhs, and E' z.
    pub fn least_norm(&self, rhs: &DMatrix<f64>) -> (DMatrix<f64>, DMatrix<f64>) {
        let solve = |gram: &Cholesky, mut z: DMatrix<f64>| {
            gram.forward(dense::view_mut(&mut z));
            gram.backward(dense::view_mut(&mut z));
            let x = self.dense.transpose_multiply_columns(&z);
            (z, x)
        };
        let (mut z, mut x) = solve(&self.first, rhs.clone());
        if self.exact.is_none() {
            return (z, x);
        }
        for _ in 0..REFINEMENTS {
            let residual = rhs - self.multiply(&x);
            let is_small = |k: usize| {
                largest(dense::slice(&residual, k)) <= ACCURACY * largest(dense::slice(rhs, k))
            };
            // The last correction is made too, and gains some five digits more.
            let is_last = (0..rhs.ncols()).all(is_small);
            let (more_z, more_x) = solve(&self.first, residual);
            (z, x) = (z + more_z, x + more_x);
            if is_last {
                return (z, x);
            }
        }
        solve(self.gram(), rhs.clone())
    }
}
