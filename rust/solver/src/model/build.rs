//! Making a model from a problem, and bringing it up to date when the data changes.

use std::sync::Arc;

use conewton_algebra::vector::{self, largest};
use conewton_algebra::{Matrix, OutOfMemory, Sparse, SparseLdl, memory};
use conewton_systems::Shift;

use super::linear::FIRST_REGULARISATION;
use super::{Layout, Learner, Model, Units};
use crate::quasi_newton::QuasiNewton;
use crate::{BackEnd, Error, Map, Objective, Problem};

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

fn is_positive_semidefinite(matrix: &Sparse) -> Result<bool, OutOfMemory> {
    let n = matrix.rows();
    let is_dominant = |i: usize| {
        2.0 * matrix.get(i, i) >= matrix.row_values(i).iter().map(|value| value.abs()).sum::<f64>()
    };
    if (0..n).all(is_dominant) {
        return Ok(true);
    }
    memory::ensure(2.0 * matrix.values().len() as f64)?;
    let (mut places, mut values) = (Vec::new(), Vec::new());
    for i in 0..n {
        let slack = (i, CONVEXITY_SLACK * matrix.get(i, i).abs() + 1e-100);
        for (j, value) in matrix.row(i).take_while(|&(j, _)| j <= i).chain([slack]) {
            places.push((i as u32, j as u32));
            values.push(value);
        }
    }
    let inertia = SparseLdl::analyse(n, &places, n, |_| false)?.factor(&values, None);
    Ok(inertia.negative == 0 && !inertia.singular)
}

impl Model {
    /// Functions are scaled by their derivatives at the point that `start` gives.
    pub fn new(
        problem: &Problem,
        start: &dyn Fn() -> Result<Vec<f64>, Error>,
        choice: BackEnd,
    ) -> Result<Self, Error> {
        let stored =
            |map: &Map| if let Map::Affine { matrix, .. } = map { matrix.stored() } else { 0 };
        let entries: usize =
            problem.constraints.iter().map(|constraint| stored(&constraint.map)).sum();
        memory::ensure(6.0 * entries as f64 + 50.0 * (problem.variables + problem.rows()) as f64)?;
        let layout = Arc::new(Layout::new(problem));
        layout.cone.ensure_memory()?;
        let (n, m, is_data) = (layout.columns, layout.sources.len(), problem.is_data());
        let (quadratic, linear) = objective_data(problem, n);
        let mut model = Self {
            units: Units { columns: vec![1.0; n], rows: vec![1.0; m], objective: 1.0 },
            cone: layout.cone.clone(),
            is_convex: is_data && is_positive_semidefinite(&quadratic)?,
            quadratic,
            linear,
            affine: layout.matrix(problem).into(),
            offset: layout.offset(problem),
            weight: 1.0,
            gradient: vec![0.0; n],
            differentiated_at: Vec::new(),
            jacobian: problem.smooth_constraints().next().map(|_| Sparse::zeros(m, n).into()),
            hessian: (!is_data).then(|| Sparse::zeros(n, n)),
            residual: vec![0.0; n],
            magnitudes: vec![0.0; m],
            quasi_newton: (!problem.has_hessians())
                .then(|| Learner { matrix: QuasiNewton::new(problem.variables), last: None }),
            choice,
            system: None,
            shift: Shift::default(),
            regularisation: Shift::both(FIRST_REGULARISATION),
            factored_for: None,
            layout,
        };
        if !(model.layout.stretches.is_empty() && model.layout.lifts.is_empty()) {
            model.rescale(model.units_of_cones(problem.variables));
        }
        let units = match model.is_convex {
            true => Units::for_data(
                &model.quadratic,
                &model.linear,
                &model.affine.sparse(),
                &model.offset,
                &model.cone,
            ),
            false => model.units_at(problem, &start()?)?,
        };
        model.rescale(units);
        Ok(model)
    }

    /// The units that stretch each circular cone to a second-order one, and give each lifted
    /// variable the size of the rows that it meets.
    fn units_of_cones(&self, variables: usize) -> Units {
        let (layout, affine, mut units) = (&self.layout, self.affine.sparse(), self.units.clone());
        for lift in &layout.lifts {
            let entries = layout
                .rows_from(lift.rows.clone())
                .flat_map(|i| affine.row(i))
                .filter(|entry| entry.0 < lift.columns.start);
            let size = entries.map(|(j, value)| value.abs() * units.columns[j]).fold(0.0, f64::max);
            let (size, first) = (
                if size > 1e-150 { size } else { 1.0 },
                layout.own_rows + lift.columns.start - variables,
            );
            units.columns[lift.columns.clone()].fill(size);
            units.rows[layout.rows_from(first..first + lift.columns.len())].fill(1.0 / size);
        }
        layout.stretches.iter().for_each(|&(row, tangent)| units.rows[row] *= tangent);
        units
    }

    fn units_at(&mut self, problem: &Problem, x: &[f64]) -> Result<Units, Error> {
        let mut point = self.origin();
        point.x[..x.len()].copy_from_slice(x);
        if !(self.evaluate(problem, &mut point)? && self.differentiate(problem, &point)?) {
            return Err(crate::problem::undefined_start());
        }
        // A small gradient means a flat objective only if its value and curvature are small too.
        let (slope, reach) = (largest(&self.gradient), largest(x).max(1.0));
        // Its value says nothing if it is but the sum of many small terms, as an integral is.
        let explained = reach * self.gradient.iter().map(|entry| entry.abs()).sum::<f64>();
        let mut size = slope.max((point.objective.abs() - explained) / reach);
        if size < 1.0 {
            size = match self.has_exact_hessian() && self.curve(problem, &point)? {
                true => size.max(largest(self.hessian().values()) * reach),
                false if size < 1e-3 && point.objective.abs() < 100.0 * slope * slope => 1.0,
                false => size,
            };
        }
        Ok(Units::for_functions(slope, size, &self.jacobian().sparse(), &point.values, &self.cone))
    }

    /// Applies further units to the data and to the derivatives held.
    fn rescale(&mut self, by: Units) {
        let Units { columns, rows, objective } = &by;
        self.quadratic.update(|i, j, value| value * (objective * (columns[i] * columns[j])));
        for matrix in [Some(&mut self.affine), self.jacobian.as_mut()] {
            if let Some(Matrix::Sparse(matrix)) = matrix {
                matrix.update(|i, j, value| value * rows[i] * columns[j]);
            }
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
        vector::scale(&mut self.gradient, *objective);
        self.weight *= objective;
        self.units.objective *= objective;
    }

    /// The model for a convex problem's new data, or `None` if it must be built afresh.
    pub fn updated(
        mut self,
        problem: &Problem,
        new_hessian: bool,
        new_matrix: bool,
    ) -> Option<Self> {
        let (layout, Objective::Quadratic { linear, .. }) =
            (Layout::new(problem), &problem.objective)
        else {
            return None;
        };
        let ends = |layout: &Layout| {
            layout
                .cone
                .blocks()
                .iter()
                .map(|block| (block.end, block.cone.has_interior()))
                .collect::<Vec<_>>()
        };
        if layout.sources != self.layout.sources || ends(&layout) != ends(&self.layout) {
            return None;
        }
        let Units { columns, rows, objective } = &self.units;
        let sizes = |model: &Self| {
            [
                largest(&model.linear).max(largest(model.quadratic.values())),
                largest(&model.offset),
                model.affine.largest(),
            ]
        };
        let before = sizes(&self);
        self.offset = layout.offset(problem).iter().zip(rows).map(|(b, unit)| b * unit).collect();
        self.linear
            .iter_mut()
            .zip(linear)
            .zip(columns)
            .for_each(|((scaled, c), unit)| *scaled = c * unit * objective);
        let mut grew = false;
        if new_hessian {
            let mut quadratic = objective_data(problem, layout.columns).0;
            is_positive_semidefinite(&quadratic).ok().filter(|&is_convex| is_convex)?;
            quadratic.update(|i, j, value| value * (objective * (columns[i] * columns[j])));
            grew |= self.quadratic.absorb(&quadratic);
        }
        if let (true, Matrix::Sparse(affine)) = (new_matrix, &mut self.affine) {
            let mut matrix = layout.matrix(problem);
            matrix.update(|i, j, value| value * rows[i] * columns[j]);
            grew |= affine.absorb(&matrix);
        }
        if new_hessian || new_matrix {
            self.factored_for = None;
        }
        if grew {
            self.system = None;
        }
        before
            .into_iter()
            .zip(sizes(&self))
            .all(|(old, new)| old <= DRIFT * new && new <= DRIFT * old)
            .then_some(self)
    }

    /// A model of the same rows with other data, for a problem that serves this one.
    pub(super) fn derived(
        &self,
        quadratic: Sparse,
        linear: Vec<f64>,
        affine: Sparse,
        cone: Arc<conewton_cones::Product>,
    ) -> Self {
        let (m, n) = (affine.rows(), affine.columns());
        let padded = |values: &[f64], length: usize, fill: f64| {
            values.iter().copied().chain(std::iter::repeat(fill)).take(length).collect::<Vec<_>>()
        };
        Self {
            layout: self.layout.clone(),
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
            gradient: vec![0.0; n],
            differentiated_at: Vec::new(),
            jacobian: self.jacobian.as_ref().map(|_| Sparse::zeros(m, n).into()),
            hessian: self.hessian.as_ref().map(|_| Sparse::zeros(n, n)),
            residual: vec![0.0; n],
            magnitudes: vec![0.0; m],
            quasi_newton: self
                .quasi_newton
                .as_ref()
                .map(|learner| Learner { matrix: learner.matrix.restarted(), last: None }),
            choice: self.choice,
            system: None,
            shift: Shift::default(),
            regularisation: Shift::both(FIRST_REGULARISATION),
            factored_for: None,
        }
    }

    /// The problem of finding any feasible point.
    pub fn without_objective(&self) -> Self {
        let n = self.variables();
        self.derived(
            Sparse::zeros(n, n),
            vec![0.0; n],
            self.affine.sparse().into_owned(),
            self.cone.clone(),
        )
    }
}
