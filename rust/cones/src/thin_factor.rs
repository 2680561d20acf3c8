//! A dense factor on the directions in which a [`Spectrum`]'s Jacobian V is not the identity.
//!
//! With Q the r negative eigenvectors, those are T U = U Q' + Q U'. For weights E in [0, 1) and the
//! diagonal G = I - E, Woodbury's identity gives (V + E / G)^-1 = G + G T K^-1 T' G, where
//! K = T' E T + 2 S U diag(1 / |value|), and S is the projection. K has the order times r unknowns,
//! and each of its entries is a product of three numbers.

use conewton_algebra::dense::{self, Cholesky, View, slice, slice_mut, view, view_mut};
use conewton_algebra::{Eigen, vector};
use nalgebra::DMatrix;

use crate::psd::{add_magnitudes, index, smat, svec};
use crate::spectrum::Spectrum;

/// K is singular where U only turns Q in itself. T removes what this shift makes of that.
const SHIFT: f64 = 1e-12;

pub struct ThinFactor {
    thin: DMatrix<f64>,
    factor: Cholesky,
}

/// `out = T' v`.
fn gather(thin: &DMatrix<f64>, v: &[f64], out: &mut [f64]) {
    out.copy_from_slice(dense::product(view(&smat(v)), view(thin)).as_slice());
    vector::scale(out, 2.0);
}

impl ThinFactor {
    /// The order of K, if the negative side is the smaller and there is no barrier.
    pub fn unknowns(spectrum: &Spectrum) -> Option<usize> {
        let values = &spectrum.eigen.as_ref().filter(|_| spectrum.barrier == 0.0)?.values;
        let rank = values.partition_point(|&value| value < 0.0);
        (rank > 0 && 2 * rank < values.len()).then_some(rank * values.len())
    }

    /// Factors K + T' B C^-1 B' T. `weights` is E in svec order, `border(k)` is a column of B, and
    /// `corner` is the factor of C. `None` if rounding defeats it.
    pub fn new(
        spectrum: &Spectrum,
        weights: &[f64],
        border: impl Fn(usize) -> Vec<f64>,
        corner: &Cholesky,
    ) -> Option<Self> {
        let (size, Eigen { values, vectors }) =
            (Self::unknowns(spectrum)?, spectrum.eigen.as_ref()?);
        let (order, rank) = (values.len(), size / values.len());
        let (thin, mut projection) =
            (vectors.columns_range(..rank).into_owned(), vec![0.0; weights.len()]);
        add_magnitudes(
            vectors.columns_range(rank..).into_owned(),
            &values[rank..],
            &mut projection,
        );
        let projection = smat(&projection);
        let weights =
            DMatrix::from_fn(order, order, |i, j| 2.0 * weights[index(i.min(j), i.max(j))]);

        let mut matrix = dense::zeros(size, size);
        for (column, (b, j)) in (0..rank).flat_map(|b| (0..order).map(move |j| (b, j))).enumerate()
        {
            let own = slice(&weights, j).iter().zip(slice(&thin, b));
            let weighted: Vec<f64> = own.map(|(weight, q)| weight * q).collect();
            for (a, part) in slice_mut(&mut matrix, column).chunks_mut(order).enumerate().skip(b) {
                vector::add_scaled(part, thin[(j, a)], &weighted);
                part[j] += vector::dot(&weighted, slice(&thin, a));
                if a == b {
                    vector::add_scaled(part, -2.0 / values[b], slice(&projection, j));
                    part[j] += SHIFT * (1.0 + part[j]);
                }
            }
        }
        let mut sides = dense::zeros(size, corner.pivots().count());
        (0..sides.ncols()).for_each(|k| gather(&thin, &border(k), slice_mut(&mut sides, k)));
        corner.forward(view_mut(&mut sides).transpose_mut());
        dense::multiply_add_lower(view_mut(&mut matrix), view(&sides), view(&sides).transpose());
        Some(Self { thin, factor: Cholesky::new(matrix)? })
    }

    /// `v = T K^-1 T' v`.
    pub fn apply(&self, v: &mut [f64]) {
        let mut u = vec![0.0; self.thin.len()];
        gather(&self.thin, v, &mut u);
        self.factor.solve(&mut u);
        let u = View::from_column_major_slice(&u, self.thin.nrows(), self.thin.ncols());
        let half = dense::product(u, view(&self.thin).transpose());
        svec(&(half.transpose() + half), v);
    }
}
