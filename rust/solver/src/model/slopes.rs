//! The first derivatives at one point, and the errors that they show there.

use conewton_algebra::{Matrix, Sparse, memory, vector};

use super::data::Data;
use super::point::{Point, Quality};
use crate::reductions::Units;
use crate::statement::measure::{INACCURATE, Terms};
use crate::statement::problem::{add_gradient, jacobian_of};
use crate::statement::{Error, Problem};

/// The error in the caller's units counts for at most this many times that in the model's. Beyond
/// that it is mostly the units that it measures.
pub(crate) const FURTHEST: f64 = 1e4;

/// A derivative beyond this, a rounding error away from a bound, is infinite on it.
pub(super) const SINGULAR: f64 = 1.0 / f64::EPSILON;

#[derive(Clone)]
pub(crate) struct Slopes {
    /// The point's x, if the derivatives are of functions, and finite.
    pub(super) x: Vec<f64>,
    pub gradient: Vec<f64>,
    /// `None` where the data's own matrix serves. Its pattern only ever grows.
    pub(super) jacobian: Option<Matrix>,
    /// The Lagrangian's gradient and |Dg| |x|, once the point is assessed.
    pub residual: Vec<f64>,
    pub magnitudes: Vec<f64>,
    /// Changes whenever any of those do, and how often they have.
    pub visit: u64,
    visits: u64,
}

impl Slopes {
    pub(super) fn new(data: &Data, has_smooth_rows: bool) -> Self {
        let (m, n) = (data.cone.dim(), data.variables());
        Self {
            x: Vec::new(),
            gradient: vec![0.0; n],
            jacobian: has_smooth_rows.then(|| Sparse::zeros(m, n).into()),
            residual: vec![0.0; n],
            magnitudes: vec![0.0; m],
            visit: 0,
            visits: 0,
        }
    }

    pub(super) fn jacobian<'a>(&'a self, data: &'a Data) -> &'a Matrix {
        self.jacobian.as_ref().unwrap_or(&data.affine)
    }

    /// Differentiates at `x`, and returns whether the derivatives are finite.
    pub(super) fn take_at(
        &mut self,
        data: &Data,
        problem: &Problem,
        x: &[f64],
    ) -> Result<bool, Error> {
        if !self.x.is_empty() && self.x == x {
            return Ok(true);
        }
        self.x.clear();
        self.note_change();
        self.gradient.copy_from_slice(&data.linear);
        data.quadratic.multiply_add(x, &mut self.gradient);
        if problem.is_data() {
            return Ok(vector::is_finite(&self.gradient));
        }
        let argument = data.argument(problem, x);
        if let Some(function) = problem.smooth_objective().filter(|_| data.weight != 0.0) {
            let mut own = vec![0.0; argument.len()];
            add_gradient(function, &argument, data.weight, &mut own)?;
            (0..own.len()).for_each(|j| self.gradient[j] += own[j] * data.units.columns[j]);
        }
        // A fixed variable's slopes only set its multiplier, so they need not exist.
        let is_fixed = |j: usize| {
            problem
                .bounds
                .as_ref()
                .is_some_and(|b| j < problem.variables && b.lower[j] == b.upper[j])
        };
        let read = |j: usize, slope: f64| match slope.abs() <= SINGULAR {
            true => slope,
            false if is_fixed(j) => 0.0,
            false if data.is_on_bound(problem, x, j) => f64::INFINITY,
            false => slope,
        };
        self.gradient.iter_mut().enumerate().for_each(|(j, slope)| *slope = read(j, *slope));
        let mut is_finite = vector::is_finite(&self.gradient);
        if let Some(Matrix::Sparse(jacobian)) = &mut self.jacobian {
            let mut fresh = stacked_jacobian(data, problem, &argument)?;
            if !(vector::largest(fresh.values()) <= SINGULAR) {
                fresh.update(|_, j, slope| read(j, slope));
                is_finite &= vector::is_finite(fresh.values());
            }
            jacobian.absorb(&fresh);
        }
        if is_finite {
            self.x.extend(x);
        }
        Ok(is_finite)
    }

    fn note_change(&mut self) {
        self.visits += 1;
        self.visit = self.visits;
    }

    /// Applies further units. The point must be assessed again.
    pub(super) fn rescale(&mut self, by: &Units) {
        self.note_change();
        if let Some(Matrix::Sparse(matrix)) = &mut self.jacobian {
            matrix.update(|i, j, value| value * by.rows[i] * by.columns[j]);
        }
        for (gradient, unit) in self.gradient.iter_mut().zip(&by.columns) {
            *gradient *= by.objective * unit;
        }
        self.x.iter_mut().zip(&by.columns).for_each(|(x, unit)| *x /= unit);
    }

    /// Takes `other`'s place, but keeps the pattern.
    pub(super) fn return_to(&mut self, mut other: Self) {
        if let (Some(Matrix::Sparse(mut grown)), Some(Matrix::Sparse(values))) =
            (self.jacobian.take(), &other.jacobian)
        {
            grown.absorb(values);
            other.jacobian = Some(grown.into());
        }
        *self = Self { visits: self.visits, ..other };
    }

    /// Sets [`residual`](Self::residual) and [`magnitudes`](Self::magnitudes).
    pub(super) fn take_residual(&mut self, data: &Data, point: &Point) {
        self.note_change();
        let jacobian = self.jacobian.as_ref().unwrap_or(&data.affine);
        self.residual.copy_from_slice(&self.gradient);
        jacobian
            .measure_both((&point.x, &mut self.magnitudes), (-1.0, &point.y, &mut self.residual));
    }

    pub(super) fn terms<'a>(
        &'a self,
        data: &'a Data,
        problem: &Problem,
        point: &'a Point,
    ) -> Terms<'a> {
        Terms {
            cone: &data.cone,
            x: &point.x,
            y: &point.y,
            s: &point.s,
            values: &point.values,
            offset: &data.offset,
            magnitudes: &self.magnitudes,
            objective: point.objective,
            gradient: &self.gradient,
            linear: &data.linear,
            residual: &self.residual,
            is_data: problem.is_data(),
        }
    }

    /// Measures the point last differentiated, and sets [`residual`](Self::residual).
    pub(super) fn assess(&mut self, data: &Data, problem: &Problem, point: &Point) -> Quality {
        self.take_residual(data, point);
        let terms = self.terms(data, problem, point);
        let Units { columns, rows, objective } = &data.units;
        // A lifted variable has no unit of the user's, so it borrows the largest that x has.
        let own = &columns[..problem.variables];
        let lifted = if own.len() < columns.len() {
            vector::largest(own).max(f64::MIN_POSITIVE)
        } else {
            1.0
        };
        let errors = terms.errors(|j| own[j], (own.len(), lifted), |i| rows[i], *objective);
        let is_near = errors.worst() <= 100.0 * INACCURATE;
        if data.is_convex && !is_near {
            return Quality { errors, scaled: errors, merit: errors.worst(), visit: self.visit };
        }
        let scaled = terms.plain_errors();
        let reach = if data.is_convex { f64::INFINITY } else { FURTHEST * scaled.worst() };
        let mut rounding = 0.0;
        // For convex data that is left to the judge, which has those terms at hand.
        if is_near && !data.is_convex && !data.quadratic.values().is_empty() {
            let mut bent = vec![0.0; point.x.len()];
            data.quadratic.multiply_magnitudes(&point.x, &mut bent);
            rounding = terms.gradient_rounding(vector::largest(&bent));
        }
        Quality {
            errors,
            scaled,
            merit: errors.worst().min(reach).max(scaled.worst()).max(rounding),
            visit: self.visit,
        }
    }
}

/// The functions' Jacobians among the rows of the data.
fn stacked_jacobian(data: &Data, problem: &Problem, x: &[f64]) -> Result<Sparse, Error> {
    let (affine, mut stacked) = (data.affine.sparse(), Sparse::new(data.variables()));
    let Units { columns, rows: units, .. } = &data.units;
    let finish_row = |stacked: &mut Sparse| {
        affine.row(stacked.rows()).for_each(|(j, value)| stacked.push(j, value));
        stacked.end_row();
    };
    for (k, function, rows) in problem.smooth_constraints() {
        let given = jacobian_of(function, Some(k), rows.len(), x)?;
        memory::ensure(6.0 * given.stored() as f64)?;
        let (given, own) = (given.sparse(), data.lifting.rows_from(rows.clone()));
        stacked.reserve(affine.rows(), given.values().len() + affine.values().len());
        (stacked.rows()..own.start).for_each(|_| finish_row(&mut stacked));
        for i in own {
            given
                .row(data.lifting.sources[i] - rows.start)
                .for_each(|(j, value)| stacked.push(j, units[i] * value * columns[j]));
            finish_row(&mut stacked);
        }
    }
    stacked.append_rows(&affine, stacked.rows()..affine.rows());
    Ok(stacked)
}
