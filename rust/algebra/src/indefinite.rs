//! The dense symmetric indefinite (Bunch-Kaufman) factorisation, with its inertia.

use faer::Par;
use faer::diag::{DiagMut, DiagRef};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::lblt::{factor, solve};
use faer::perm::PermRef;
use nalgebra::DMatrix;

use crate::dense::{column_mut, view, view_mut};
use crate::threads;

/// How many eigenvalues are negative, and whether any is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Inertia {
    pub negative: usize,
    pub singular: bool,
}

pub struct Indefinite {
    factor: DMatrix<f64>,
    subdiagonal: Vec<f64>,
    order: Vec<usize>,
    inverse_order: Vec<usize>,
    scratch: MemBuffer,
}

impl Indefinite {
    /// Factors the lower triangle.
    pub fn new(mut matrix: DMatrix<f64>) -> Self {
        let n = matrix.nrows();
        let (mut subdiagonal, mut order, mut inverse_order) =
            (vec![0.0; n], vec![0; n], vec![0; n]);
        threads::run((n as f64).powi(3) / 6.0, |par| {
            let need = factor::cholesky_in_place_scratch::<usize, f64>(n, par, Default::default());
            factor::cholesky_in_place(
                view_mut(&mut matrix),
                DiagMut::from_slice_mut(&mut subdiagonal),
                &mut order,
                &mut inverse_order,
                par,
                MemStack::new(&mut MemBuffer::new(need)),
                Default::default(),
            );
        });
        let scratch = MemBuffer::new(solve::solve_in_place_scratch::<usize, f64>(n, 1, Par::Seq));
        Self { factor: matrix, subdiagonal, order, inverse_order, scratch }
    }

    /// Reads the signs of the pivots. One no larger than `negligible` counts as zero.
    pub fn inertia(&self, negligible: f64) -> Inertia {
        let mut inertia = Inertia::default();
        let mut count = |value: f64| {
            inertia.negative += usize::from(value < 0.0);
            inertia.singular |= !(value.abs() > negligible && value.is_finite());
        };
        let mut i = 0;
        while i < self.order.len() {
            let (a, b) = (self.factor[(i, i)], self.subdiagonal[i]);
            if b == 0.0 || i + 1 == self.order.len() {
                count(a);
                i += 1;
            } else {
                let c = self.factor[(i + 1, i + 1)];
                let mean = (a + c) / 2.0;
                let outer = mean + ((a - c) / 2.0).hypot(b).copysign(mean);
                count(outer);
                count((a * c - b * b) / outer);
                i += 2;
            }
        }
        inertia
    }

    pub fn solve(&mut self, rhs: &mut [f64]) {
        let factor = view(&self.factor);
        solve::solve_in_place(
            factor,
            factor.diagonal(),
            DiagRef::from_slice(&self.subdiagonal),
            PermRef::new_checked(&self.order, &self.inverse_order, self.order.len()),
            column_mut(rhs),
            Par::Seq,
            MemStack::new(&mut self.scratch),
        );
    }
}
