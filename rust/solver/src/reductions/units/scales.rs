//! A change of units, as a reduction.

use conewton_algebra::vector::largest;
use conewton_cones::Product;

use crate::reductions::seam::Reduction;
use crate::statement::{Error, Problem};

/// x = columns * scaled x; scaled row = rows * row; scaled f = objective * f.
#[derive(Clone)]
pub(crate) struct Units {
    pub columns: Vec<f64>,
    pub rows: Vec<f64>,
    pub objective: f64,
}

/// Gives each second-order or PSD block the largest of its rows' sizes: it can take only one scale.
pub(super) fn share_within_blocks(cone: &Product, sizes: &mut [f64]) {
    for block in cone.blocks().iter().filter(|block| !block.cone.is_separable()) {
        let size = largest(&sizes[block.rows()]);
        sizes[block.rows()].fill(size);
    }
}

/// Whether the sizes that are not zero differ by more than `factor`.
pub(super) fn is_uneven(sizes: &[f64], factor: f64) -> bool {
    let sizes = || sizes.iter().copied().filter(|&size| size > 0.0);
    sizes().fold(0.0, f64::max) > factor * sizes().fold(f64::INFINITY, f64::min)
}

impl Units {
    pub fn ones(variables: usize, rows: usize) -> Self {
        Self { columns: vec![1.0; variables], rows: vec![1.0; rows], objective: 1.0 }
    }

    /// The units that undo these. That is exact for powers of two.
    pub fn inverse(&self) -> Self {
        let [columns, rows] =
            [&self.columns, &self.rows].map(|v| v.iter().map(|unit| unit.recip()).collect());
        Self { columns, rows, objective: self.objective.recip() }
    }
}

impl Reduction for Units {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        y: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        Ok((
            x.iter().zip(&self.columns).map(|(x, unit)| x / unit).collect(),
            y.iter().zip(&self.rows).map(|(y, unit)| y * self.objective / unit).collect(),
        ))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        x.iter().zip(&self.columns).map(|(x, unit)| x * unit).collect()
    }

    fn restore_multipliers(&self, _: &Problem, _: &[f64], y: &[f64]) -> Vec<f64> {
        y.iter().zip(&self.rows).map(|(y, unit)| y * unit / self.objective).collect()
    }
}
