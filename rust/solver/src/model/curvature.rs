//! The Lagrangian's Hessian at one point, or the matrix that stands in for it.

use conewton_algebra::{Matrix, Sparse, vector};
use conewton_systems::LowRank;

use super::data::Data;
use super::point::Point;
use super::quasi_newton::QuasiNewton;
use super::slopes::Slopes;
use crate::statement::{Error, Problem};

pub(crate) struct Curvature {
    /// `None` where the data's own matrix serves. Its pattern only ever grows.
    pub(super) hessian: Option<Sparse>,
    learner: Option<Learner>,
}

/// A quasi-Newton matrix, and the x, gradient and Jacobian that its next step starts from.
struct Learner {
    matrix: QuasiNewton,
    last: Option<(Vec<f64>, Vec<f64>, Matrix)>,
}

impl Curvature {
    pub(super) fn new(data: &Data, problem: &Problem) -> Self {
        let n = data.variables();
        Self {
            hessian: (!problem.is_data()).then(|| Sparse::zeros(n, n)),
            learner: (!problem.has_hessians())
                .then(|| Learner { matrix: QuasiNewton::new(problem.variables), last: None }),
        }
    }

    pub(super) fn hessian<'a>(&'a self, data: &'a Data) -> &'a Sparse {
        self.hessian.as_ref().unwrap_or(&data.quadratic)
    }

    pub(super) fn low_rank(&self) -> Option<&LowRank> {
        self.learner.as_ref().and_then(|learner| learner.matrix.low_rank.as_ref())
    }

    pub fn is_exact(&self) -> bool {
        self.learner.is_none()
    }

    pub fn forget(&mut self) {
        if let Some(learner) = &mut self.learner {
            *learner = Learner { matrix: learner.matrix.restarted(), last: None };
        }
    }

    /// Adds `factor` times a diagonal to the Hessian of a problem with functions, until it is next
    /// evaluated.
    pub fn add_diagonal(&mut self, factor: f64, diagonal: &[f64]) {
        if let Some(hessian) = &mut self.hessian {
            hessian.add(factor, &Sparse::diagonal(diagonal.to_vec()));
        }
    }

    /// Evaluates at a point with these `slopes`, and returns whether the result is finite.
    pub(super) fn take_at(
        &mut self,
        data: &Data,
        problem: &Problem,
        point: &Point,
        slopes: &Slopes,
    ) -> Result<bool, Error> {
        let Some(hessian) = &mut self.hessian else { return Ok(true) };
        let (n, size) = (problem.variables, data.variables());
        let fresh = if let Some(Learner { matrix, last }) = &mut self.learner {
            let jacobian = slopes.jacobian(data);
            let mut gradient = vector::scaled(&slopes.gradient, -1.0);
            data.quadratic.multiply_add(&point.x, &mut gradient);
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
            let (x, y) = (data.argument(problem, &point.x), data.function_multipliers(&point.y));
            let (mut own, units) = (problem.smooth_hessian(&x, data.weight, &y)?, &data.units);
            own.update(|i, j, value| value * (units.columns[i] * units.columns[j]));
            own
        };
        hessian.absorb(&fresh.padded(size, size));
        hessian.add(1.0, &data.quadratic);
        Ok(vector::is_finite(hessian.values()))
    }
}
