//! Finding a log determinant in the objective.
//!
//! Modelling tools write log det X as the sum of t_i <= log Z_ii, for an upper triangular Z with
//! [diag(Z), Z; Z', X] in a PSD cone of twice the order. As a term on X alone it is smooth, and a
//! decomposition costs an eighth.

use std::f64::consts::SQRT_2;

use conewton_algebra::dense::{self, view};
use conewton_algebra::{Sparse, vector};
use conewton_cones::{Block, Cone, psd};

use super::composite::Iterate;
use crate::reductions::Program;

pub(super) struct Determinant {
    /// The first row of the block, and the order of X.
    pub start: usize,
    pub order: usize,
    /// The objective has -`weight` log det X.
    pub weight: f64,
    /// The variables of Z, in svec order.
    triangle: Vec<usize>,
    /// For each t, its variable and the first row of its exponential cone.
    pub logarithms: Vec<(usize, usize)>,
}

impl Determinant {
    /// `columns` is the transpose of the program's matrix.
    pub fn find(program: &Program, columns: &Sparse, block: &Block) -> Option<Self> {
        let Cone::Psd(double) = block.cone else { return None };
        let order = Some(double / 2).filter(|_| double % 2 == 0)?;
        let Program { matrix, offset, linear, hessian, cone, .. } = program;
        let is_constant = |i: usize, value| matrix.row_indices(i).is_empty() && offset[i] == value;
        // The variable that a row is, if that is in so many rows and has no curvature.
        let variable = |i: usize, entry: f64, uses: usize| {
            let (j, value) = matrix.single(i).filter(|_| offset[i] == 0.0)?;
            let is_plain = (value - entry).abs() <= 4.0 * f64::EPSILON
                && columns.row_indices(j).len() == uses
                && hessian.row_indices(j).is_empty();
            is_plain.then_some(j)
        };
        let row = |i: usize, j: usize| block.start + psd::index(i, j);
        let (mut triangle, mut logarithms) = (Vec::new(), Vec::new());
        for j in 0..order {
            for i in 0..j {
                (is_constant(row(i, j), 0.0) && is_constant(row(j, order + i), 0.0))
                    .then_some(())?;
                triangle.push(variable(row(i, order + j), SQRT_2, 1)?);
            }
            let z = variable(row(j, order + j), SQRT_2, 3)?;
            let last = columns.row(z).map(|(i, _)| i).find(|i| !block.rows().contains(i))?;
            let own = &cone.blocks()[cone.blocks().partition_point(|block| block.end <= last)];
            let fits = matches!(own.cone, Cone::Exponential)
                && [row(j, j), own.start + 2].map(|i| variable(i, 1.0, 3)) == [Some(z); 2]
                && is_constant(own.start + 1, 1.0);
            logarithms.push((variable(own.start, 1.0, 1).filter(|_| fits)?, own.start));
            triangle.push(z);
        }
        let weight = -linear[logarithms.first()?.0];
        let is_even = weight > 0.0
            && logarithms.iter().all(|&(t, _)| linear[t] == -weight)
            && triangle.iter().all(|&z| linear[z] == 0.0);
        is_even.then_some(Self { start: block.start, order, weight, triangle, logarithms })
    }

    /// The variables that go.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.triangle.iter().copied().chain(self.logarithms.iter().map(|found| found.0))
    }

    /// The rows of X.
    pub fn corner(&self) -> impl Iterator<Item = usize> {
        let (order, start) = (self.order, self.start);
        (order..2 * order).flat_map(move |j| (order..=j).map(move |i| start + psd::index(i, j)))
    }

    /// Fills in a point that has the slack X and the multiplier Y in the corner. With X = L L', Z is
    /// diag(L) L', and the block's multiplier is [B; -I] Y [B; -I]' for B = diag(L)^-1 L'.
    pub fn restore(&self, Iterate { x, y, s }: &mut Iterate) {
        let (order, row) = (self.order, |i: usize, j: usize| self.start + psd::index(i, j));
        let of_corner = |v: &[f64]| psd::smat(&self.corner().map(|i| v[i]).collect::<Vec<_>>());
        // Otherwise Z stays zero, and the point is far from stationary.
        let Some(factor) = dense::Cholesky::new(of_corner(s)) else { return };
        let mut unit = factor.into_factor();
        let roots: Vec<f64> = unit.diagonal().iter().copied().collect();
        (0..order).for_each(|j| vector::scale(dense::slice_mut(&mut unit, j), 1.0 / roots[j]));
        let side = dense::product(view(&unit).transpose(), view(&of_corner(y)));
        let top = dense::product(view(&side), view(&unit));
        for j in 0..order {
            for i in 0..order {
                y[row(i, order + j)] = -SQRT_2 * side[(i, j)];
            }
            for i in 0..=j {
                let z = roots[i] * roots[i] * unit[(j, i)];
                (x[self.triangle[psd::index(i, j)]], s[row(i, order + j)]) = (z, SQRT_2 * z);
                y[row(i, j)] = if i == j { top[(j, j)] } else { SQRT_2 * top[(i, j)] };
            }
            let (z, (t, first)) = (roots[j] * roots[j], self.logarithms[j]);
            (x[t], s[row(j, j)]) = (z.ln(), z);
            s[first..first + 3].copy_from_slice(&[x[t], 1.0, z]);
            y[first..first + 3].copy_from_slice(&[-1.0, x[t] - 1.0, 1.0 / z]);
            vector::scale(&mut y[first..first + 3], self.weight);
        }
    }
}
