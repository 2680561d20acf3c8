//! The units of convex data: equilibration.

use conewton_algebra::Sparse;
use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Product};

use super::geometric;
use super::scales::{Units, share_within_blocks};

const RUIZ_PASSES: usize = 6;
/// No constant is left larger than this many times the size taken for x.
const DISTANT: f64 = 1e6;

impl Units {
    /// Ruiz's iteration on [P A'; A 0], then one factor each for the right-hand side and the cost.
    pub fn for_data(
        hessian: &Sparse,
        linear: &[f64],
        matrix: &Sparse,
        offset: &[f64],
        cone: &Product,
    ) -> Self {
        let (m, n) = (matrix.rows(), matrix.columns());
        // A bound says nothing about its variable's scale: its row can take any.
        let mut is_bound = vec![false; m];
        for block in cone.blocks().iter().filter(|block| block.cone.is_separable()) {
            block.rows().for_each(|i| is_bound[i] = matrix.single(i).is_some());
        }
        let mut units = geometric::start(hessian, matrix, cone, &is_bound);
        let (mut row_sizes, mut column_sizes) = (vec![0.0; m], vec![0.0; n]);
        let most = |a: f64, b: f64| if b > a { b } else { a };

        // The cost's own unit is arbitrary, so P takes part only at about the size of A.
        let ratio = largest(hessian.values()) / largest(matrix.values());
        let weight =
            if ratio > 0.0 && ratio.is_finite() { ratio.clamp(1e-3, 1e6) / ratio } else { 1.0 };
        for _ in 0..RUIZ_PASSES {
            for j in 0..n {
                column_sizes[j] = weight
                    * hessian
                        .row(j)
                        .fold(0.0, |size, (k, value)| most(size, value.abs() * units.columns[k]));
            }
            for i in (0..m).filter(|&i| !is_bound[i]) {
                let mut size = 0.0;
                for (j, value) in matrix.row(i) {
                    size = most(size, value.abs() * units.columns[j]);
                    column_sizes[j] = most(column_sizes[j], value.abs() * units.rows[i]);
                }
                row_sizes[i] = size;
            }
            share_within_blocks(cone, &mut row_sizes);
            let mut imbalance = 0.0;
            for (units, sizes) in
                [(&mut units.rows, &row_sizes), (&mut units.columns, &column_sizes)]
            {
                for (unit, size) in units.iter_mut().zip(sizes).filter(|(_, size)| **size > 1e-150)
                {
                    imbalance = most(imbalance, (*unit * size - 1.0).abs());
                    *unit = (*unit / size).sqrt();
                }
            }
            if imbalance < 0.3 {
                break;
            }
        }
        for i in (0..m).filter(|&i| is_bound[i]) {
            if let Some((j, value)) = matrix.single(i).filter(|entry| entry.1.abs() > 1e-150) {
                units.rows[i] = 1.0 / (value.abs() * units.columns[j]);
            }
        }
        if hessian.values().is_empty() {
            units.balance_components(linear, matrix, offset, cone);
        }
        let cost = (0..n).map(|j| linear[j].abs() * units.columns[j]).fold(0.0, most);
        let row_size = |j: usize| {
            hessian.row(j).fold(0.0, |size, (k, value)| most(size, value.abs() * units.columns[k]))
                * units.columns[j]
        };
        let curvature = (0..n).map(row_size).sum::<f64>() / n.max(1) as f64;
        let reach = units.fit_offset(offset, cone, if cost > 0.0 { cost / curvature } else { 1.0 });
        let size = (cost * reach).max(curvature * reach * reach);
        units.objective = if size > 1e-150 { 1.0 / size } else { 1.0 };

        units
    }

    /// Brings the constant terms near 1, and shrinks inequalities that are very far from binding.
    /// `free_reach` is how far the objective alone would take x. Returns the size taken for x.
    fn fit_offset(&mut self, offset: &[f64], cone: &Product, free_reach: f64) -> f64 {
        // The rows that x = 0 violates show how large x must be; the others only how large it may
        // be.
        let (mut forcing, mut nearest) = (0.0f64, f64::INFINITY);
        for block in cone.blocks() {
            for i in block.rows() {
                let b = offset[i] * self.rows[i];
                match block.cone {
                    Cone::Nonnegative(_) if b > 0.0 => nearest = nearest.min(b),
                    _ => forcing = forcing.max(b.abs()),
                }
            }
        }
        let room = nearest.min(free_reach);
        let room =
            if room.is_finite() { room.clamp(1e-100, 1e6) } else { forcing.clamp(1e-100, 1.0) };
        // A constant that is only rounding noise forces nothing.
        let size = if forcing > 1e-12 * room.min(1.0) {
            forcing
        } else if room > 1e-100 {
            room
        } else {
            1.0
        };
        let distant = DISTANT * size.max(1.0);
        for i in 0..offset.len() {
            self.rows[i] = self.rows[i].min(distant / offset[i].abs());
        }

        vector::scale(&mut self.columns, size);
        vector::scale(&mut self.rows, 1.0 / size);
        size
    }
}
