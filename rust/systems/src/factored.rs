//! The factored back end, for dense equalities E x = b with x in one circular cone.
//!
//! Eliminating x leaves a multiple of E E' plus rank two. E E' is factored once, and a step then
//! costs a few products with E.

use std::sync::Arc;

use conewton_algebra::dense::{self, view};
use conewton_algebra::vector::{self, add_scaled, dot};

use nalgebra::{DMatrix, Matrix2, Vector2};

use crate::back_end::{BackEnd, Pivots, Used};
use crate::equalities::Equalities;
use crate::kkt::{DROPPED, Kkt, Shift};

pub(crate) struct Factored {
    equalities: Arc<Equalities>,
    /// The Hessian is this multiple of the identity.
    curvature: f64,
    /// (Hessian + D^-1)^-1 away from the first two basis vectors.
    bulk: f64,
    /// Those two vectors u, and L^-1 E u.
    axes: DMatrix<f64>,
    images: DMatrix<f64>,
    inverse_capacitance: Matrix2<f64>,
}

impl Factored {
    pub fn new(equalities: Arc<Equalities>) -> Self {
        let (axes, images) = (dense::zeros(0, 0), dense::zeros(0, 0));
        Self {
            equalities,
            curvature: 0.0,
            bulk: 0.0,
            axes,
            images,
            inverse_capacitance: Matrix2::zeros(),
        }
    }
}

impl BackEnd for Factored {
    fn factor(&mut self, kkt: &Kkt, _: Shift) -> Pivots {
        let (rows, columns) = self.equalities.matrix().shape();
        self.curvature = kkt.hessian.get(0, 0) + kkt.shift.primal;
        let gain = |k: usize| 1.0 / (self.curvature + 1.0 / kkt.operator.values[rows + k]);
        self.bulk = gain(2);
        // Inside the cone nothing holds x in the null space of E; inside the polar nothing moves it.
        if !(self.bulk > 0.0 && self.bulk < DROPPED / 2.0) {
            return Pivots::Singular;
        }
        self.axes = DMatrix::identity(columns, 2);
        (0..2)
            .for_each(|k| kkt.operator.frames[0].basis.leave(dense::slice_mut(&mut self.axes, k)));
        self.images = self.equalities.multiply(&self.axes);
        self.equalities.gram().forward(dense::view_mut(&mut self.images));
        let overlaps = self.images.tr_mul(&self.images);
        let excess = |k: usize| (self.bulk / (gain(k) - self.bulk)).min(DROPPED);
        let capacitance =
            Matrix2::from_fn(|i, j| overlaps[(i, j)] + if i == j { excess(i) } else { 0.0 });
        match capacitance.try_inverse().filter(|inverse| vector::is_finite(inverse.as_slice())) {
            Some(inverse) => self.inverse_capacitance = inverse,
            None => return Pivots::Singular,
        }
        Pivots::Definite
    }

    fn solve(&mut self, kkt: &Kkt, rhs: &mut [f64]) {
        let (matrix, gram) = (self.equalities.matrix(), self.equalities.gram());
        let ((rows, columns), basis) = (matrix.shape(), &kkt.operator.frames[0].basis);
        let (force, rest) = rhs.split_at_mut(columns);
        let (z, own) = rest.split_at_mut(rows);
        let weights = &kkt.operator.values[rows..];

        // x = bulk (force - E'z + axes t) + offset, where t makes up the two odd eigenvalues.
        let mut x: Vec<f64> =
            own.iter().zip(weights).map(|(own, d)| own / (1.0 + self.curvature * d)).collect();
        basis.leave(&mut x);
        add_scaled(&mut x, self.bulk, force);
        let mut reached = vec![0.0; rows];
        matrix.multiply(&x, &mut reached);
        z.iter_mut().zip(reached).for_each(|(z, reached)| *z = (reached - *z) / self.bulk);
        gram.forward(dense::column_mut(z));
        let along = Vector2::from_fn(|k, _| {
            dot(dense::slice(&self.axes, k), force) - dot(dense::slice(&self.images, k), z)
        });
        let t = self.inverse_capacitance * along;
        dense::multiply_add(
            dense::column_mut(z),
            1.0,
            view(&self.images),
            dense::column(t.as_slice()),
        );
        gram.backward(dense::column_mut(z));

        let mut pull = vec![0.0; columns];
        matrix.transpose_multiply_add(-1.0, z, &mut pull);
        add_scaled(&mut x, self.bulk, &pull);
        dense::multiply_add(
            dense::column_mut(&mut x),
            self.bulk,
            view(&self.axes),
            dense::column(t.as_slice()),
        );
        add_scaled(&mut pull, 1.0, force);
        basis.enter(&mut pull);
        for ((own, pull), &d) in own.iter_mut().zip(pull).zip(weights) {
            *own = if d >= DROPPED {
                0.0
            } else {
                (pull - self.curvature * *own) / (1.0 + self.curvature * d)
            };
        }
        force.copy_from_slice(&x);
    }

    fn kind(&self) -> Used {
        Used::Factored
    }
}
