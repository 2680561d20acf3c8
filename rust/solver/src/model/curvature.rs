//! What the nonconvex path asks of the Hessian beyond its evaluation.

use conewton_algebra::{Sparse, vector};

use super::{Model, Point};
use crate::problem::{add_gradient, jacobian_of};
use crate::{Error, Problem};

impl Model {
    /// Adds `factor` times a diagonal to the Hessian of a problem with functions, until it is next
    /// evaluated.
    pub fn add_to_hessian(&mut self, factor: f64, diagonal: &[f64]) {
        if let Some(hessian) = &mut self.hessian
            && hessian.add(factor, &Sparse::diagonal(diagonal.to_vec()))
        {
            self.system = None;
        }
    }

    /// The product with the Hessian, or with the quasi-Newton matrix that stands in for it.
    pub fn multiply_hessian(&self, v: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; v.len()];
        self.hessian().multiply(v, &mut product);
        let low_rank = self.quasi_newton.iter().flat_map(|learner| &learner.matrix.low_rank);
        low_rank.for_each(|low_rank| low_rank.multiply_add(v, &mut product));
        product
    }

    /// The Lagrangian's gradient at another point, if it is finite. The model's own derivatives
    /// and its factor stay as they are.
    pub fn lagrangian_gradient(
        &self,
        problem: &Problem,
        point: &mut Point,
    ) -> Result<Option<Vec<f64>>, Error> {
        if !self.evaluate(problem, point)? {
            return Ok(None);
        }
        let (mut gradient, x) = (self.linear.clone(), &point.x[..problem.variables]);
        self.quadratic.multiply_add(&point.x, &mut gradient);
        self.affine.transpose_multiply_add(-1.0, &point.y, &mut gradient);
        if let Some(function) = problem.smooth_objective().filter(|_| self.weight != 0.0) {
            add_gradient(function, x, self.weight, &mut gradient)?;
        }
        let y = self.function_multipliers(&point.y);
        for (k, function, rows) in problem.smooth_constraints() {
            let jacobian = jacobian_of(function, Some(k), rows.len(), x)?;
            jacobian.transpose_multiply_add(-1.0, &y[rows], &mut gradient[..x.len()]);
        }
        Ok(vector::is_finite(&gradient).then_some(gradient))
    }

    /// The multipliers of the constraints, in their own rows and units.
    pub(super) fn function_multipliers(&self, y: &[f64]) -> Vec<f64> {
        let mut own = vec![0.0; self.layout.cone_start];
        for i in self.layout.rows_from(0..own.len()) {
            own[self.layout.sources[i]] = self.units.rows[i] * y[i];
        }
        own
    }
}
