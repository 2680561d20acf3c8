//! Changes of basis for a PSD block that holds variables in few of its entries.
//!
//! A x is zero elsewhere, and A' reads nothing else, which spares one product of each congruence.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};
use std::ops::Range;

use conewton_algebra::Sparse;
use conewton_algebra::dense::{self, slice, slice_mut, view, view_mut};
use conewton_algebra::vector::{add_scaled, dot};
use conewton_cones::{Basis, psd};

/// One entry in this many, or fewer, is cheaper to visit than the product is to form.
const SPARSE: usize = 10;

/// The entries that hold variables, if they are few.
#[derive(Default)]
pub(crate) struct Support(Option<Vec<(usize, usize)>>);

impl Support {
    pub fn new(jacobian: &Sparse, rows: Range<usize>) -> Self {
        let held = || rows.clone().filter(|&i| !jacobian.row_indices(i).is_empty());
        let is_sparse = SPARSE * held().count() <= rows.len();
        Self(is_sparse.then(|| held().map(|i| psd::entry(i - rows.start)).collect()))
    }

    /// [`Basis::enter`] for a `v` that is zero at the other entries.
    pub fn enter(&self, basis: &Basis, v: &mut [f64]) {
        let (Some(entries), Basis::Congruence(basis)) = (&self.0, basis) else {
            return basis.enter(v);
        };
        let mut turned = basis.forward.transpose();
        let mut half = dense::zeros(turned.nrows(), turned.ncols());
        for &(a, b) in entries {
            let value = v[psd::index(a, b)] * if a == b { 0.5 } else { FRAC_1_SQRT_2 };
            add_scaled(slice_mut(&mut half, a), value, slice(&turned, b));
            add_scaled(slice_mut(&mut half, b), value, slice(&turned, a));
        }
        dense::multiply_upper(view_mut(&mut turned), view(&half), view(&basis.forward));
        psd::svec(&turned, v);
    }

    /// [`Basis::leave`], which may leave the other entries as they were.
    pub fn leave(&self, basis: &Basis, v: &mut [f64]) {
        let (Some(entries), Basis::Congruence(basis)) = (&self.0, basis) else {
            return basis.leave(v);
        };
        let turned = basis.forward.transpose();
        let half = dense::product(view(&psd::smat(v)), view(&turned));
        for &(a, b) in entries {
            let value = dot(slice(&half, a), slice(&turned, b));
            v[psd::index(a, b)] = if a == b { value } else { SQRT_2 * value };
        }
    }
}
