//! The units of the quadratic program that a problem is at one of its solutions.

use conewton_algebra::Sparse;
use conewton_cones::Product;

use super::scales::{Units, share_within_blocks};

/// A slope that could move its row by no more than this share of its terms is what rounding has
/// left of a zero, and says nothing of a unit.
const RESIDUE: f64 = 1e-12;
/// A solution at the origin shows no variation, so a cost is taken to act over this share of a unit.
const LEAST_TRAVEL: f64 = 1e-3;

/// min dx'W dx / 2 + gradient'dx with A (x + dx) + offset in the cone, and its multipliers.
pub(crate) struct LocalProgram<'a> {
    pub hessian: &'a Sparse,
    pub gradient: &'a [f64],
    pub matrix: &'a Sparse,
    pub offset: &'a [f64],
    pub cone: &'a Product,
    pub x: &'a [f64],
    pub y: &'a [f64],
}

fn invert_sizes(units: &mut [f64], sizes: &[f64]) {
    units.iter_mut().zip(sizes).filter(|(_, size)| **size > 1e-150).for_each(|(u, s)| *u = 1.0 / s);
}

impl LocalProgram<'_> {
    /// Units in which no entry of [W A'; A 0] exceeds 1, and a slack compares with its multiplier.
    /// Both are then about as large as the second result, the root of the objective's variation.
    ///
    /// Equilibrating W with A would let a single x log x near zero set the scale for all.
    pub fn units(&self) -> (Units, f64) {
        let (matrix, n) = (self.matrix, self.x.len());
        let curvatures: Vec<f64> = (0..n).map(|j| self.hessian.get(j, j).abs()).collect();
        let (mut units, size) = self.of_variables(&curvatures);
        self.fit_rows(&mut units);
        // A variable whose entries are all small by now gets a larger unit. A bound says nothing of it.
        let mut sizes: Vec<f64> = curvatures.iter().map(|curvature| curvature.sqrt()).collect();
        for block in self.cone.blocks() {
            let is_bound = |i: usize| block.cone.is_separable() && matrix.single(i).is_some();
            for i in block.rows().filter(|&i| !is_bound(i)) {
                matrix.row(i).for_each(|(j, v)| sizes[j] = sizes[j].max(v.abs() * units.rows[i]));
            }
        }
        invert_sizes(&mut units.columns, &sizes);
        self.fit_rows(&mut units);
        (units, size)
    }

    /// A variable's unit is at least its magnitude, and at most the distance over which its slopes
    /// or its curvature would make up the objective's variation. Between those, the rows decide.
    fn of_variables(&self, curvatures: &[f64]) -> (Units, f64) {
        let Self { gradient, matrix, x, y, .. } = *self;
        let (n, mut terms) = (x.len(), vec![0.0; y.len()]);
        let mut forces: Vec<f64> = gradient.iter().map(|slope| slope.abs()).collect();
        for (i, y) in y.iter().enumerate() {
            matrix.row(i).for_each(|(j, value)| forces[j] += (value * y).abs());
        }
        matrix.multiply_magnitudes(x, &mut terms);
        let most = |of: &dyn Fn(usize) -> f64| (0..n).map(of).fold(0.0, f64::max);
        let shown = most(&|j| x[j].abs() * forces[j].max(curvatures[j] * x[j].abs()));
        let reach = |stake: f64, j: usize| (stake / forces[j]).min((stake / curvatures[j]).sqrt());
        let reaches: Vec<f64> = (0..n).map(|j| reach(shown, j)).collect();
        let mut telling = matrix.clone();
        telling.update(|i, j, a| if a.abs() * reaches[j] < RESIDUE * terms[i] { 0.0 } else { a });
        let flat = Sparse::zeros(n, n);
        let mut units = Units::for_data(&flat, gradient, &telling, self.offset, self.cone);
        let possible =
            most(&|j| gradient[j].abs() * units.columns[j].min(gradient[j].abs() / curvatures[j]));
        let stake = Some(shown.max(LEAST_TRAVEL * possible)).filter(|stake| stake.is_normal());
        let size = stake.unwrap_or(1.0).sqrt();
        for (j, unit) in units.columns.iter_mut().enumerate() {
            *unit = unit.max(x[j].abs()).min(reach(size * size, j)) / size;
        }
        (Units { objective: 1.0, ..units }, size)
    }

    fn fit_rows(&self, units: &mut Units) {
        let terms = |i: usize| self.matrix.row(i).map(|(j, value)| value.abs() * units.columns[j]);
        let mut sizes = Vec::from_iter((0..self.y.len()).map(|i| terms(i).fold(0.0, f64::max)));
        share_within_blocks(self.cone, &mut sizes);
        invert_sizes(&mut units.rows, &sizes);
    }
}
