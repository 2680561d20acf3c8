//! Symmetric eigendecompositions and singular value decompositions.
//!
//! faer's own divide and conquer solves its secular equations without SIMD and on one thread, which
//! is half of its time, and it cannot leave out eigenvectors. So it serves only small matrices.

mod divide;
mod reduction;
mod secular;

use faer::diag::DiagMut;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{self, ComputeEigenvectors};
use nalgebra::DMatrix;

use crate::dense::{self, View, ViewMut};
use crate::{threads, vector};
use divide::Choice;
use reduction::Reduction;

/// The order from which divide and conquer beats the QR iteration.
const DIVIDE_FROM: usize = 16;

/// Eigenvalues in increasing order, and eigenvectors by columns.
pub struct Eigen {
    pub values: Vec<f64>,
    pub vectors: DMatrix<f64>,
}

impl Eigen {
    /// Decomposes the lower triangle. The eigenvalues are NaN if the matrix is not finite.
    pub fn new(matrix: DMatrix<f64>) -> Self {
        if matrix.nrows() >= DIVIDE_FROM {
            return Self::chosen(matrix, |values| 0..values.len());
        }
        let mut vectors = dense::zeros(matrix.nrows(), matrix.nrows());
        let values = iterate(matrix, Some(dense::view_mut(&mut vectors)));
        Self { values, vectors }
    }

    /// Only the negative eigenvalues or only the others, whichever are fewer.
    pub fn smaller_side(matrix: DMatrix<f64>) -> Self {
        Self::chosen(matrix, |values| {
            let (order, negative) = (values.len(), values.partition_point(|&value| value < 0.0));
            if 2 * negative < order { 0..negative } else { negative..order }
        })
    }

    fn chosen(mut matrix: DMatrix<f64>, choice: Choice) -> Self {
        let order = matrix.nrows();
        let Some(unit) = normalise(&mut matrix) else {
            return Self { values: vec![f64::NAN; order], vectors: dense::zeros(order, order) };
        };
        let mut reduction = Reduction::new(matrix);
        let (mut values, mut vectors) =
            divide::decompose(&mut reduction.diagonal, &reduction.beside, choice);
        reduction.restore(&mut vectors);
        vector::scale(&mut values, unit);
        Self { values, vectors }
    }
}

/// The eigenvalues alone, as in [`Eigen::new`].
pub fn eigenvalues(matrix: DMatrix<f64>) -> Vec<f64> {
    iterate(matrix, None)
}

/// Divides by a power of two, since deflation assumes entries near 1, and returns that. `None` if
/// the matrix is empty or not finite.
fn normalise(matrix: &mut DMatrix<f64>) -> Option<f64> {
    let size = Some(vector::largest(matrix.as_slice())).filter(|size| size.is_finite())?;
    let unit = if size > 1e-300 { size.log2().floor().exp2() } else { 1.0 };
    vector::scale(matrix.as_mut_slice(), 1.0 / unit);
    Some(unit).filter(|_| !matrix.is_empty())
}

/// faer's reduction and QR iteration.
fn iterate(mut matrix: DMatrix<f64>, vectors: Option<ViewMut>) -> Vec<f64> {
    let order = matrix.nrows();
    let mut values = vec![f64::NAN; order];
    let Some(unit) = normalise(&mut matrix) else { return values };
    let wanted = if vectors.is_some() { ComputeEigenvectors::Yes } else { ComputeEigenvectors::No };
    let outcome = threads::run((order as f64).powi(3) / 4.0, |par| {
        let need = evd::self_adjoint_evd_scratch::<f64>(order, wanted, par, Default::default());
        let mut scratch = MemBuffer::new(need);
        let (stack, values) = (MemStack::new(&mut scratch), DiagMut::from_slice_mut(&mut values));
        evd::self_adjoint_evd(dense::view(&matrix), values, vectors, par, stack, Default::default())
    });
    vector::scale(&mut values, if outcome.is_ok() { unit } else { f64::NAN });
    values
}

/// The full decomposition `left diag(values) right'`, with decreasing values.
pub struct Svd {
    pub left: DMatrix<f64>,
    pub values: Vec<f64>,
    pub right: DMatrix<f64>,
}

impl Svd {
    pub fn new(matrix: &DMatrix<f64>) -> Option<Self> {
        use faer::linalg::svd::{self, ComputeSvdVectors::Full};
        let (rows, columns) = matrix.shape();
        let (mut left, mut right) =
            (DMatrix::identity(rows, rows), DMatrix::identity(columns, columns));
        let mut values = vec![0.0; rows.min(columns)];
        if !values.is_empty() {
            let (source, par): (View, _) = (dense::view(matrix), faer::Par::Seq);
            let need = svd::svd_scratch::<f64>(rows, columns, Full, Full, par, Default::default());
            svd::svd(
                source,
                DiagMut::from_slice_mut(&mut values),
                Some(dense::view_mut(&mut left)),
                Some(dense::view_mut(&mut right)),
                par,
                MemStack::new(&mut MemBuffer::new(need)),
                Default::default(),
            )
            .ok()?;
        }
        Some(Self { left, values, right })
    }

    /// The number of singular values that stand above rounding.
    pub fn rank(&self) -> usize {
        let size = self.left.nrows().max(self.right.nrows()) as f64;
        let floor = self.values.first().map_or(0.0, |top| top * size * f64::EPSILON);
        self.values.iter().filter(|&&value| value > floor).count()
    }
}
