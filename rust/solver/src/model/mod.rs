//! The problem as `auto` sees it: lifted, equilibrated, and with its linear system.

mod build;
mod curvature;
mod elastic;
mod layout;
mod linear;
mod transfer;
mod units;

use std::sync::Arc;

use conewton_algebra::vector::{self, add_scaled, dot};
use conewton_algebra::{Matrix, Sparse};
use conewton_cones::Product;
use conewton_systems::{Shift, System};

use crate::finish::Factored;
use crate::measure::{Errors, INACCURATE, Terms};
use crate::problem::{add_gradient, jacobian_of, value_of};
use crate::quasi_newton::QuasiNewton;
use crate::{BackEnd, Error, Objective, Problem};
pub(crate) use elastic::{Elastic, Softness};
use layout::Layout;
use units::Units;

/// A primal-dual point, with the values of the functions there.
#[derive(Clone)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// The slack: in the cone, and equal to `values` once feasible.
    pub s: Vec<f64>,
    pub values: Vec<f64>,
    pub objective: f64,
}

impl Point {
    /// A copy that allocates nothing.
    pub fn copy_from(&mut self, other: &Point) {
        self.x.copy_from_slice(&other.x);
        self.y.copy_from_slice(&other.y);
        self.s.copy_from_slice(&other.s);
        self.values.copy_from_slice(&other.values);
        self.objective = other.objective;
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Quality {
    /// On the problem as it was given.
    pub errors: Errors,
    /// The worse of that and, once it matters, the error on the scaled problem.
    pub merit: f64,
}

pub(crate) struct Model {
    layout: Arc<Layout>,
    units: Units,
    pub cone: Arc<Product>,
    /// The data: x'Px/2 + c'x and A x + b. The problem's functions are added to them.
    pub quadratic: Sparse,
    pub linear: Vec<f64>,
    affine: Matrix,
    pub offset: Vec<f64>,
    /// The factor on an objective that is a function.
    weight: f64,
    pub is_convex: bool,
    /// The derivatives at the last point differentiated. The matrices are `None` for data.
    pub gradient: Vec<f64>,
    jacobian: Option<Matrix>,
    hessian: Option<Sparse>,
    /// That point, if the derivatives are of functions, and finite.
    differentiated_at: Vec<f64>,
    /// The Lagrangian's gradient at the last point assessed.
    pub residual: Vec<f64>,
    magnitudes: Vec<f64>,
    quasi_newton: Option<Learner>,
    choice: BackEnd,
    /// `None` until it is needed, and again whenever a pattern grows.
    system: Option<System>,
    shift: Shift,
    /// What is added to a convex system to keep its factorisation stable.
    regularisation: Shift,
    /// The Newton system that was last factored, while that factor is valid.
    pub factored_for: Option<Factored>,
}

/// A quasi-Newton matrix, and the x, gradient and Jacobian that its next step starts from.
struct Learner {
    matrix: QuasiNewton,
    last: Option<(Vec<f64>, Vec<f64>, Matrix)>,
}

impl Model {
    pub fn variables(&self) -> usize {
        self.linear.len()
    }

    pub fn jacobian(&self) -> &Matrix {
        self.jacobian.as_ref().unwrap_or(&self.affine)
    }

    pub fn hessian(&self) -> &Sparse {
        self.hessian.as_ref().unwrap_or(&self.quadratic)
    }

    pub fn has_exact_hessian(&self) -> bool {
        self.quasi_newton.is_none()
    }

    pub fn forget_curvature(&mut self) {
        if let Some(learner) = &mut self.quasi_newton {
            *learner = Learner { matrix: learner.matrix.restarted(), last: None };
        }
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

    /// The rows of each constraint that is a function.
    pub fn smooth_rows<'a>(
        &'a self,
        problem: &'a Problem,
    ) -> impl Iterator<Item = std::ops::Range<usize>> + 'a {
        problem.smooth_constraints().map(|(_, _, rows)| self.layout.rows_from(rows))
    }

    /// Sets the point's objective and values, and returns whether they are finite. Functions are
    /// called only within the bounds, so x may be moved there.
    pub fn evaluate(&self, problem: &Problem, point: &mut Point) -> Result<bool, Error> {
        if !vector::is_finite(&point.x) {
            point.objective = f64::NAN;
            return Ok(false);
        }
        if let Some(bounds) = problem.bounds.as_ref().filter(|_| self.hessian.is_some()) {
            bounds.clamp(&mut point.x);
        }
        self.affine.multiply(&point.x, &mut point.values);
        add_scaled(&mut point.values, 1.0, &self.offset);
        point.objective =
            dot(&self.linear, &point.x) + self.quadratic.quadratic_form(&point.x) / 2.0;
        let x = &point.x[..problem.variables];
        if let Some(function) = problem.smooth_objective().filter(|_| self.weight != 0.0) {
            point.objective += self.weight * value_of(function, None, 1, x)?[0];
        }
        for (k, function, rows) in
            problem.smooth_constraints().take_while(|_| point.objective.is_finite())
        {
            let value = value_of(function, Some(k), rows.len(), x)?;
            for i in self.layout.rows_from(rows.clone()) {
                point.values[i] += self.units.rows[i] * value[self.layout.sources[i] - rows.start];
            }
        }
        Ok(point.objective.is_finite() && vector::is_finite(&point.values))
    }

    /// Sets the gradient and the Jacobian, and returns whether they are finite.
    pub fn differentiate(&mut self, problem: &Problem, point: &Point) -> Result<bool, Error> {
        if !self.differentiated_at.is_empty() && self.differentiated_at == point.x {
            return Ok(true);
        }
        self.differentiated_at.clear();
        self.gradient.copy_from_slice(&self.linear);
        self.quadratic.multiply_add(&point.x, &mut self.gradient);
        let x = &point.x[..problem.variables];
        if let Some(function) = problem.smooth_objective().filter(|_| self.weight != 0.0) {
            add_gradient(function, x, self.weight, &mut self.gradient)?;
        }
        let mut is_finite = vector::is_finite(&self.gradient);
        if let Some(Matrix::Sparse(jacobian)) = &mut self.jacobian {
            let (affine, mut fresh) = (self.affine.sparse(), Sparse::new(point.x.len()));
            let finish_row = |fresh: &mut Sparse| {
                affine.row(fresh.rows()).for_each(|(j, value)| fresh.push(j, value));
                fresh.end_row();
            };
            for (k, function, rows) in problem.smooth_constraints() {
                let given = jacobian_of(function, Some(k), rows.len(), x)?;
                conewton_algebra::memory::ensure(6.0 * given.stored() as f64)?;
                let (given, own) = (given.sparse(), self.layout.rows_from(rows.clone()));
                (fresh.rows()..own.start).for_each(|_| finish_row(&mut fresh));
                for i in own {
                    given
                        .row(self.layout.sources[i] - rows.start)
                        .for_each(|(j, value)| fresh.push(j, self.units.rows[i] * value));
                    finish_row(&mut fresh);
                }
            }
            (fresh.rows()..affine.rows()).for_each(|_| finish_row(&mut fresh));
            is_finite &= vector::is_finite(fresh.values());
            if jacobian.absorb(&fresh) {
                self.system = None;
            }
        }
        if is_finite && self.hessian.is_some() {
            self.differentiated_at.extend(&point.x);
        }
        Ok(is_finite)
    }

    /// Sets the Hessian at the point last differentiated, and returns whether it is finite.
    pub fn curve(&mut self, problem: &Problem, point: &Point) -> Result<bool, Error> {
        if self.hessian.is_none() {
            return Ok(true);
        }
        let (n, size) = (problem.variables, self.variables());
        let fresh = if let Some(Learner { matrix, last }) = &mut self.quasi_newton {
            let jacobian = self.jacobian.as_ref().unwrap_or(&self.affine);
            let mut gradient = vector::scaled(&self.gradient, -1.0);
            self.quadratic.multiply_add(&point.x, &mut gradient);
            vector::scale(&mut gradient, -1.0);
            if let Some((last_x, last_gradient, last_jacobian)) = last.take() {
                let mut change = vector::difference(&gradient, &last_gradient);
                jacobian.transpose_multiply_add(-1.0, &point.y, &mut change);
                last_jacobian.transpose_multiply_add(1.0, &point.y, &mut change);
                change.truncate(n);
                matrix.update(&vector::difference(&point.x[..n], &last_x), change, size);
            }
            *last = Some((point.x.clone(), gradient, jacobian.clone()));
            matrix.matrix()
        } else {
            let y = self.function_multipliers(&point.y);
            problem.smooth_hessian(&point.x[..n], self.weight, &y)?
        };
        let Some(hessian) = &mut self.hessian else { return Ok(true) };
        if hessian.absorb(&fresh.padded(size, size)) | hessian.add(1.0, &self.quadratic) {
            self.system = None;
        }
        Ok(vector::is_finite(hessian.values()))
    }

    /// Measures the point last differentiated, and sets [`residual`](Self::residual).
    pub fn assess(&mut self, problem: &Problem, point: &Point, tolerance: f64) -> Quality {
        let jacobian = self.jacobian.as_ref().unwrap_or(&self.affine);
        self.residual.copy_from_slice(&self.gradient);
        jacobian.transpose_multiply_add(-1.0, &point.y, &mut self.residual);
        jacobian.multiply_magnitudes(&point.x, &mut self.magnitudes);
        let terms = Terms {
            cone: &self.cone,
            x: &point.x,
            y: &point.y,
            s: &point.s,
            values: &point.values,
            offset: &self.offset,
            magnitudes: &self.magnitudes,
            objective: point.objective,
            gradient: &self.gradient,
            linear: &self.linear,
            residual: &self.residual,
            is_data: self.hessian.is_none()
                && matches!(problem.objective, Objective::Quadratic { .. }),
        };
        let Units { columns, rows, objective } = &self.units;
        // A lifted variable has no unit of the user's, so it borrows the largest that x has.
        let own = &columns[..problem.variables];
        let lifted = if own.len() < columns.len() {
            vector::largest(own).max(f64::MIN_POSITIVE)
        } else {
            1.0
        };
        let errors = terms.errors(
            |j| 1.0 / (own.get(j).unwrap_or(&lifted) * objective),
            |i| 1.0 / rows[i],
            1.0 / objective,
        );
        if errors.worst() > 100.0 * tolerance.max(INACCURATE) {
            return Quality { errors, merit: errors.worst() };
        }
        Quality {
            errors,
            merit: errors
                .worst()
                .max(terms.plain_errors().worst())
                .max(self.gradient_rounding(&point.x)),
        }
    }

    /// The relative rounding error of P x + c. With a huge x it can cancel a gradient by chance.
    fn gradient_rounding(&self, x: &[f64]) -> f64 {
        if self.quadratic.values().is_empty() {
            return 0.0;
        }
        let mut terms = vec![0.0; x.len()];
        self.quadratic.multiply_magnitudes(x, &mut terms);
        f64::EPSILON / 2.0 * vector::largest(&terms)
            / (1.0 + vector::largest(&self.linear).max(vector::largest(&self.gradient)))
    }
}
