//! Newton steps from products with a Hessian that is too dear to form.
//!
//! The system that is factored holds a quasi-Newton matrix B in the Hessian's place. It
//! preconditions conjugate gradients on the true one, which differs from it only by H - B.

use std::sync::Arc;

use conewton_algebra::vector::{self, add_scaled, dot};
use conewton_algebra::{Sparse, interrupt};

use super::data::Data;
use super::linear::{LinearSystem, Parts};
use super::point::Point;
use crate::statement::problem::whole;
use crate::statement::{Error, Function, Map, Objective, Problem, watch};

/// The most products that one solve takes.
const MAX_STEPS: usize = 200;
/// The share to which they cut what the quasi-Newton step leaves of the true system.
const FORCING: f64 = 0.1;
/// The relative residual of the solves that precondition them, where those are iterative too.
const INNER_ACCURACY: f64 = 1e-3;

/// The Lagrangian's Hessian at one point, in the model's units.
pub(super) struct Products {
    x: Vec<f64>,
    units: Vec<f64>,
    /// Each function that has only products, with its weights and its factor.
    functions: Vec<(Arc<dyn Function>, Vec<f64>, f64)>,
    /// The sum of the other functions' Hessians; and the data's own.
    formed: Sparse,
    quadratic: Sparse,
}

impl Products {
    /// `None` unless some function has products, and every other one has its Hessian.
    pub fn at(data: &Data, problem: &Problem, point: &Point) -> Result<Option<Self>, Error> {
        let (x, y) = (data.argument(problem, &point.x), data.function_multipliers(&point.y));
        let mut functions = Vec::new();
        if let Objective::Smooth(function) = &problem.objective
            && data.weight != 0.0
        {
            functions.push((function.clone(), vec![1.0], data.weight));
        }
        for (constraint, rows) in problem.spans().filter(|(_, rows)| !rows.is_empty()) {
            if let Map::Smooth(function) = &constraint.map {
                functions.push((function.clone(), y[rows].to_vec(), -1.0));
            }
        }
        let (functions, others): (Vec<_>, Vec<_>) =
            functions.into_iter().partition(|found| found.0.has_hessian_products());
        if functions.is_empty() || others.iter().any(|found| !found.0.has_hessian()) {
            return Ok(None);
        }
        let mut formed = Sparse::zeros(x.len(), x.len());
        for (function, weights, factor) in others {
            formed.add(factor, &whole(function.hessian(&x, &weights)?, x.len(), || "hess".into())?);
        }
        let units = data.units.columns[..x.len()].to_vec();
        Ok(Some(Self {
            x: x.to_vec(),
            units,
            functions,
            formed,
            quadratic: data.quadratic.clone(),
        }))
    }

    /// `out += H v`. Returns false if there is no such product.
    fn multiply_add(&self, v: &[f64], out: &mut [f64]) -> bool {
        let own: Vec<f64> = v.iter().zip(&self.units).map(|(v, unit)| v * unit).collect();
        let mut sum = vec![0.0; own.len()];
        self.formed.multiply(&own, &mut sum);
        for (function, weights, factor) in &self.functions {
            match function.hessian_product(&self.x, weights, &own) {
                Ok(product) if product.len() == own.len() => {
                    add_scaled(&mut sum, *factor, &product)
                }
                outcome => {
                    let short = || Error::Invalid("a Hessian product has the wrong length".into());
                    watch::fail(outcome.err().unwrap_or_else(short));
                    return false;
                }
            }
        }
        self.quadratic.multiply_add(v, out);
        (0..own.len()).for_each(|j| out[j] += self.units[j] * sum[j]);
        vector::is_finite(&sum)
    }

    /// Turns the factored system's `solution` for `rhs` into the true one's, unless the Hessian
    /// shows negative curvature.
    pub fn correct(
        &self,
        system: &mut LinearSystem,
        parts: Parts,
        rhs: &[f64],
        solution: &mut [f64],
    ) {
        let (n, first) = (parts.hessian.rows(), solution.to_vec());
        let stand_in = |v: &[f64]| {
            let mut product = vec![0.0; n];
            parts.hessian.multiply(v, &mut product);
            parts.low_rank.iter().for_each(|part| part.multiply_add(v, &mut product));
            product
        };
        let excess = |v: &[f64]| {
            let mut product = vector::scaled(&stand_in(v), -1.0);
            (!interrupt::is_requested() && self.multiply_add(v, &mut product)).then_some(product)
        };
        let energy = dot(&first[..n], &stand_in(&first[..n]));
        let Some(left) = excess(&solution[..n]) else { return };
        let mut residual = vector::scaled(&left, -1.0);
        residual.resize(rhs.len(), 0.0);
        // The direction is the quasi-Newton system's solution for `force`.
        let (mut direction, mut force) = (vec![0.0; rhs.len()], vec![0.0; n]);
        let (mut step, mut last, mut goal) = (vec![0.0; rhs.len()], f64::INFINITY, None);
        for _ in (0..MAX_STEPS).take_while(|_| !interrupt::is_requested()) {
            system.solve(parts, &residual, &mut step, INNER_ACCURACY * vector::largest(&residual));
            let size = dot(&residual[..n], &step[..n]);
            if !(size > FORCING.powi(2) * *goal.get_or_insert(size.min(energy))) {
                break;
            }
            vector::scale(&mut direction, size / last);
            add_scaled(&mut direction, 1.0, &step);
            vector::scale(&mut force, size / last);
            add_scaled(&mut force, 1.0, &residual[..n]);
            let Some(mut image) = excess(&direction[..n]) else { break };
            add_scaled(&mut image, 1.0, &force);
            let curvature = dot(&direction[..n], &image);
            if !(curvature > 0.0) {
                // An indefinite Hessian may have sent the step anywhere.
                solution.copy_from_slice(&first);
                break;
            }
            add_scaled(solution, size / curvature, &direction);
            add_scaled(&mut residual[..n], -size / curvature, &image);
            last = size;
        }
    }
}
