//! Functions of a symmetric matrix's eigenvalues. The matrix is its upper triangle, by columns.

use conewton::DMatrix;
use conewton_algebra::{Eigen, eigenvalues};
use conewton_cones::svec;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Spectral {
    /// Counted from the least.
    Eigenvalue(usize),
    /// The nuclear norm of A, which has this many rows, from the matrix [0, A; A', 0].
    Nuclear(usize),
}

pub(crate) fn matrix(triangle: &[f64]) -> DMatrix<f64> {
    let order = svec::order(triangle.len());
    DMatrix::from_fn(order, order, |i, j| triangle[svec::index(i.min(j), i.max(j))])
}

impl Spectral {
    /// The eigenvalues whose sum it is.
    fn summed(self, order: usize) -> std::ops::Range<usize> {
        match self {
            Self::Eigenvalue(index) => index..index + 1,
            Self::Nuclear(rows) => rows.max(order - rows)..order,
        }
    }

    pub fn value(self, triangle: &[f64]) -> f64 {
        let values = eigenvalues(matrix(triangle));
        values[self.summed(values.len())].iter().sum()
    }

    /// The derivative by each entry of the triangle.
    pub fn slopes(self, triangle: &[f64], out: &mut [f64]) {
        let Eigen { values, vectors } = Eigen::new(matrix(triangle));
        for (place, slope) in out.iter_mut().enumerate() {
            let (i, j) = svec::entry(place);
            let products = self.summed(values.len()).map(|k| vectors[(i, k)] * vectors[(j, k)]);
            *slope = products.sum::<f64>() * if i == j { 1.0 } else { 2.0 };
        }
    }
}
