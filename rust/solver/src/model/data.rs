//! The reduced data: the problem lifted and in the model's units. No point changes it.

use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_algebra::{Matrix, OutOfMemory, Sparse, SparseLdl, dense, memory};
use conewton_cones::Product;

use super::point::Point;
use crate::reductions::{Lifting, Reduction, Units};
use crate::statement::problem::value_of;
use crate::statement::{Error, Map, Objective, Problem};

/// P counts as positive semidefinite if it is so after its diagonal grows by this share.
const CONVEXITY_SLACK: f64 = 1e-9;
/// Units are kept through an update unless the cost or the constants change size by this factor.
const DRIFT: f64 = 100.0;

fn objective_data(problem: &Problem, size: usize) -> (Sparse, Vec<f64>) {
    let Objective::Quadratic { hessian, linear, .. } = &problem.objective else {
        return (Sparse::zeros(size, size), vec![0.0; size]);
    };
    let mut linear = linear.clone();
    linear.resize(size, 0.0);
    (hessian.clone().padded(size, size), linear)
}

pub(crate) fn is_positive_semidefinite(matrix: &Sparse) -> Result<bool, OutOfMemory> {
    let n = matrix.rows();
    let is_dominant = |i: usize| {
        2.0 * matrix.get(i, i) >= matrix.row_values(i).iter().map(|value| value.abs()).sum::<f64>()
    };
    if (0..n).all(is_dominant) {
        return Ok(true);
    }
    memory::ensure(4.0 * matrix.values().len() as f64)?;
    let slack = |i: usize| CONVEXITY_SLACK * matrix.get(i, i).abs() + 1e-100;
    if 4 * matrix.values().len() >= n * n {
        let mut whole = dense::zeros(n, n);
        for i in 0..n {
            matrix.row(i).for_each(|(j, value)| whole[(j, i)] = value);
            whole[(i, i)] += slack(i);
        }
        return Ok(dense::Cholesky::new(whole).is_some());
    }
    let (mut places, mut values) = (Vec::new(), Vec::new());
    for i in 0..n {
        for (j, value) in matrix.row(i).take_while(|&(j, _)| j <= i).chain([(i, slack(i))]) {
            places.push((i as u32, j as u32));
            values.push(value);
        }
    }
    let inertia = SparseLdl::analyse(n, &places, n, |_| false)?.factor(&values, None);
    Ok(inertia.negative == 0 && !inertia.singular)
}

pub(crate) struct Data {
    pub(super) lifting: Arc<Lifting>,
    pub units: Units,
    pub cone: Arc<Product>,
    /// x'Px/2 + c'x and A x + b. The problem's functions are added to them.
    pub quadratic: Sparse,
    pub linear: Vec<f64>,
    pub(super) affine: Matrix,
    pub offset: Vec<f64>,
    /// The factor on an objective that is a function.
    pub(super) weight: f64,
    pub is_convex: bool,
}

impl Data {
    /// Convex data is equilibrated here. Functions are scaled later, once there is a point.
    pub fn new(problem: &Problem) -> Result<Self, Error> {
        let stored =
            |map: &Map| if let Map::Affine { matrix, .. } = map { matrix.stored() } else { 0 };
        let entries: usize =
            problem.constraints.iter().map(|constraint| stored(&constraint.map)).sum();
        memory::ensure(6.0 * entries as f64 + 50.0 * (problem.variables + problem.rows()) as f64)?;
        let lifting = Arc::new(Lifting::new(problem));
        lifting.cone.ensure_memory()?;
        let (n, m) = (lifting.columns, lifting.sources.len());
        let (quadratic, linear) = objective_data(problem, n);
        let mut data = Self {
            units: Units::ones(n, m),
            cone: lifting.cone.clone(),
            is_convex: problem.is_data() && is_positive_semidefinite(&quadratic)?,
            quadratic,
            linear,
            affine: lifting.matrix(problem).into(),
            offset: lifting.offset(problem),
            weight: 1.0,
            lifting,
        };
        if !(data.lifting.stretches.is_empty() && data.lifting.lifts.is_empty()) {
            data.rescale(&data.units_of_cones(problem.variables));
        }
        if data.is_convex {
            let Self { quadratic, linear, affine, offset, cone, .. } = &data;
            let units = Units::for_data(quadratic, linear, &affine.sparse(), offset, cone);
            data.rescale(&units);
        }
        Ok(data)
    }

    /// The units that stretch each circular cone to a second-order one, and give each lifted
    /// variable the size of the rows that it meets.
    fn units_of_cones(&self, variables: usize) -> Units {
        let (lifting, affine, mut units) =
            (&self.lifting, self.affine.sparse(), self.units.clone());
        for lift in &lifting.lifts {
            let entries = lifting
                .rows_from(lift.rows.clone())
                .flat_map(|i| affine.row(i))
                .filter(|entry| entry.0 < lift.columns.start);
            let size = entries.map(|(j, value)| value.abs() * units.columns[j]).fold(0.0, f64::max);
            let (size, first) = (
                if size > 1e-150 { size } else { 1.0 },
                lifting.own_rows + lift.columns.start - variables,
            );
            units.columns[lift.columns.clone()].fill(size);
            units.rows[lifting.rows_from(first..first + lift.columns.len())].fill(1.0 / size);
        }
        lifting.stretches.iter().for_each(|&(row, tangent)| units.rows[row] *= tangent);
        units
    }

    /// Applies further units.
    pub(super) fn rescale(&mut self, by: &Units) {
        let Units { columns, rows, objective } = by;
        self.quadratic.update(|i, j, value| value * (objective * (columns[i] * columns[j])));
        if let Matrix::Sparse(matrix) = &mut self.affine {
            matrix.update(|i, j, value| value * rows[i] * columns[j]);
        }
        for (target, units) in [
            (&mut self.linear, columns),
            (&mut self.units.columns, columns),
            (&mut self.offset, rows),
            (&mut self.units.rows, rows),
        ] {
            target.iter_mut().zip(units).for_each(|(target, unit)| *target *= unit);
        }
        vector::scale(&mut self.linear, *objective);
        self.weight *= objective;
        self.units.objective *= objective;
    }

    /// Takes a convex problem's new data. `None` if it must be built afresh.
    pub fn update(&mut self, problem: &Problem, new_hessian: bool, new_matrix: bool) -> Option<()> {
        let (lifting, Objective::Quadratic { linear, .. }) =
            (Lifting::new(problem), &problem.objective)
        else {
            return None;
        };
        let ends = |lifting: &Lifting| {
            lifting
                .cone
                .blocks()
                .iter()
                .map(|block| (block.end, block.cone.has_interior()))
                .collect::<Vec<_>>()
        };
        if lifting.sources != self.lifting.sources || ends(&lifting) != ends(&self.lifting) {
            return None;
        }
        let Units { columns, rows, objective } = &self.units;
        let sizes = |data: &Self| {
            [
                largest(&data.linear).max(largest(data.quadratic.values())),
                largest(&data.offset),
                data.affine.largest(),
            ]
        };
        let before = sizes(self);
        self.offset = lifting.offset(problem).iter().zip(rows).map(|(b, unit)| b * unit).collect();
        self.linear
            .iter_mut()
            .zip(linear)
            .zip(columns)
            .for_each(|((scaled, c), unit)| *scaled = c * unit * objective);
        if new_hessian {
            let mut quadratic = objective_data(problem, lifting.columns).0;
            is_positive_semidefinite(&quadratic).ok().filter(|&is_convex| is_convex)?;
            quadratic.update(|i, j, value| value * (objective * (columns[i] * columns[j])));
            self.quadratic.absorb(&quadratic);
        }
        if let (true, Matrix::Sparse(affine)) = (new_matrix, &mut self.affine) {
            let mut matrix = lifting.matrix(problem);
            matrix.update(|i, j, value| value * rows[i] * columns[j]);
            affine.absorb(&matrix);
        }
        before
            .into_iter()
            .zip(sizes(self))
            .all(|(old, new)| old <= DRIFT * new && new <= DRIFT * old)
            .then_some(())
    }

    /// Other data on the same rows, with no function in the objective, for a problem that serves
    /// this one.
    pub(super) fn derived(
        &self,
        quadratic: Sparse,
        linear: Vec<f64>,
        affine: Sparse,
        cone: Arc<Product>,
    ) -> Self {
        let (m, n) = (affine.rows(), affine.columns());
        let padded = |values: &[f64], length: usize, fill: f64| {
            values.iter().copied().chain(std::iter::repeat(fill)).take(length).collect::<Vec<_>>()
        };
        Self {
            lifting: self.lifting.clone(),
            units: Units {
                columns: padded(&self.units.columns, n, 1.0),
                rows: padded(&self.units.rows, m, 1.0),
                objective: 1.0,
            },
            cone,
            quadratic,
            linear,
            affine: affine.into(),
            offset: padded(&self.offset, m, 0.0),
            weight: 0.0,
            is_convex: self.is_convex,
        }
    }

    /// Whether a system planned for `other` would serve this data too.
    pub(super) fn has_shape_of(&self, other: &Self) -> bool {
        let ends = |data: &Self| {
            data.cone
                .blocks()
                .iter()
                .map(|block| (block.end, block.cone.has_interior()))
                .collect::<Vec<_>>()
        };
        self.lifting.sources == other.lifting.sources
            && ends(self) == ends(other)
            && self.affine.sparse().same_pattern(&other.affine.sparse())
            && self.quadratic.same_pattern(&other.quadratic)
    }

    pub fn variables(&self) -> usize {
        self.linear.len()
    }

    pub fn origin(&self) -> Point {
        let rows = vec![0.0; self.cone.dim()];
        Point {
            x: vec![0.0; self.variables()],
            y: rows.clone(),
            s: rows.clone(),
            values: rows,
            objective: 0.0,
        }
    }

    pub fn has_matrices(&self) -> bool {
        self.lifting.has_matrices
    }

    /// The rows of each constraint that is a function.
    pub fn smooth_rows<'a>(&'a self, problem: &'a Problem) -> impl Iterator<Item = Range<usize>> {
        problem.smooth_constraints().map(|(_, _, rows)| self.lifting.rows_from(rows))
    }

    /// The rows of the bounds.
    pub fn bound_rows(&self) -> Range<usize> {
        self.lifting.rows_from(self.lifting.bounds_start..self.lifting.own_rows)
    }

    /// Where the problem's functions are called for the model's `x`: strictly within the bounds.
    pub(super) fn argument(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        problem.inside_bounds(self.units.restore_x(problem, &x[..problem.variables]))
    }

    /// Whether the model's variable `j` lies on a bound at `x`.
    pub(super) fn is_on_bound(&self, problem: &Problem, x: &[f64], j: usize) -> bool {
        let (bounds, unit) =
            (problem.bounds.as_ref().filter(|_| j < problem.variables), self.units.columns[j]);
        bounds
            .is_some_and(|bounds| x[j] <= bounds.lower[j] / unit || x[j] >= bounds.upper[j] / unit)
    }

    /// The multipliers of the constraints, in their own rows and units.
    pub(super) fn function_multipliers(&self, y: &[f64]) -> Vec<f64> {
        let mut own = vec![0.0; self.lifting.cone_start];
        for i in self.lifting.rows_from(0..own.len()) {
            own[self.lifting.sources[i]] = self.units.rows[i] * y[i];
        }
        own
    }

    /// Sets the point's objective and values, and returns whether they are finite. Functions are
    /// called only within the bounds, so x may be moved there.
    pub fn evaluate(&self, problem: &Problem, point: &mut Point) -> Result<bool, Error> {
        if !vector::is_finite(&point.x) {
            point.objective = f64::NAN;
            return Ok(false);
        }
        if !problem.is_data() {
            self.clamp(problem, &mut point.x);
        }
        self.set_rows(point);
        point.objective =
            dot(&self.linear, &point.x) + self.quadratic.quadratic_form(&point.x) / 2.0;
        if !problem.is_data() {
            self.add_functions(problem, point)?;
        }
        Ok(point.objective.is_finite() && vector::is_finite(&point.values))
    }

    fn clamp(&self, problem: &Problem, x: &mut [f64]) {
        if let Some(bounds) = &problem.bounds {
            for (j, unit) in self.units.columns.iter().enumerate().take(problem.variables) {
                x[j] = x[j].clamp(bounds.lower[j] / unit, bounds.upper[j] / unit);
            }
        }
    }

    /// The same for the values alone, at an x that is finite.
    pub fn evaluate_rows(&self, problem: &Problem, point: &mut Point) -> Result<(), Error> {
        self.clamp(problem, &mut point.x);
        self.set_rows(point);
        self.add_rows(problem, &self.argument(problem, &point.x), point)
    }

    /// Sets the point's values to A x + b.
    pub(super) fn set_rows(&self, point: &mut Point) {
        self.affine.multiply(&point.x, &mut point.values);
        add_scaled(&mut point.values, 1.0, &self.offset);
    }

    fn add_functions(&self, problem: &Problem, point: &mut Point) -> Result<(), Error> {
        let x = self.argument(problem, &point.x);
        if let Some(function) = problem.smooth_objective().filter(|_| self.weight != 0.0) {
            point.objective += self.weight * value_of(function, None, 1, &x)?[0];
        }
        if point.objective.is_finite() { self.add_rows(problem, &x, point) } else { Ok(()) }
    }

    fn add_rows(&self, problem: &Problem, x: &[f64], point: &mut Point) -> Result<(), Error> {
        for (k, function, rows) in problem.smooth_constraints() {
            let value = value_of(function, Some(k), rows.len(), x)?;
            for i in self.lifting.rows_from(rows.clone()) {
                point.values[i] += self.units.rows[i] * value[self.lifting.sources[i] - rows.start];
            }
        }
        Ok(())
    }
}
