//! The parts of the model, side by side.

use conewton_algebra::vector::{self, dot};
use conewton_algebra::{Matrix, OutOfMemory, Sparse};
use conewton_cones::{Cone, Operator, Product};
use conewton_systems::{Pivots, Shift};

use super::curvature::Curvature;
use super::data::Data;
use super::linear::{LinearSystem, Parts};
use super::point::{Point, Quality};
use super::slopes::Slopes;
use crate::reductions::{Reduction, Units};
use crate::statement::measure::Terms;
use crate::statement::{BackEnd, Error, Problem, Solution};

pub(crate) struct Model {
    /// Always valid.
    pub data: Data,
    /// Of the point last given to [`differentiate`](Self::differentiate).
    pub slopes: Slopes,
    /// Of the point last given to [`curve`](Self::curve).
    pub curvature: Curvature,
    /// Its factor is of the derivatives as they were at [`factor`](Self::factor).
    pub system: LinearSystem,
    /// What a reduction took out of the objective. The gap must be small beside the whole of it
    /// too.
    pub omitted: f64,
}

impl Model {
    pub fn new(problem: &Problem, choice: BackEnd) -> Result<Self, Error> {
        Ok(Self::around(Data::new(problem)?, problem, choice))
    }

    pub(super) fn around(data: Data, problem: &Problem, choice: BackEnd) -> Self {
        Self {
            slopes: Slopes::new(&data, problem.smooth_constraints().next().is_some()),
            curvature: Curvature::new(&data, problem),
            system: LinearSystem::new(choice, data.is_convex),
            omitted: 0.0,
            data,
        }
    }

    /// Applies further units to the data and to the derivatives held.
    pub fn rescale(&mut self, by: &Units) {
        self.data.rescale(by);
        self.slopes.rescale(by);
        self.curvature.rescale(by);
    }

    /// Runs a job in further units, which are powers of two, and comes back to the present ones.
    pub fn in_units<R>(&mut self, by: &Units, job: impl FnOnce(&mut Self) -> R) -> R {
        self.rescale(by);
        let result = job(self);
        self.rescale(&by.inverse());
        result
    }

    /// Makes estimated derivatives as good as they can be near a point, and returns whether that
    /// changed them. If so the point must be differentiated again.
    pub fn sharpen(&mut self, problem: &Problem, point: &Point) -> Result<bool, Error> {
        let (x, mut has_changed) = (self.data.argument(problem, &point.x), false);
        for (estimates, _) in problem.estimates() {
            has_changed |= estimates.sharpen(&x)?;
        }
        if has_changed {
            self.slopes.x.clear();
        }
        Ok(self.curvature.insist() || has_changed)
    }

    /// The likely error of each entry of the Lagrangian's gradient, from finite differences.
    pub fn doubt(&self, problem: &Problem, point: &Point) -> Result<Vec<f64>, Error> {
        let (x, y) =
            (self.data.argument(problem, &point.x), self.data.function_multipliers(&point.y));
        let doubt = problem.doubt(&x, self.data.weight, &y)?;
        let scaled = doubt.iter().chain(std::iter::repeat(&0.0)).zip(&self.data.units.columns);
        Ok(scaled.map(|(doubt, unit)| doubt * unit).collect())
    }

    /// A fresh model of a nonconvex problem. It keeps this one's patterns and their ordering if the
    /// data has the same shape.
    pub fn renewed(self, problem: &Problem) -> Result<Self, Error> {
        let mut fresh = Self::new(problem, self.system.choice)?;
        if fresh.data.has_shape_of(&self.data) && !fresh.data.is_convex {
            (fresh.slopes.jacobian, fresh.curvature.hessian) =
                (self.slopes.jacobian, self.curvature.hessian);
            fresh.curvature.hessian.iter_mut().for_each(|hessian| hessian.values_mut().fill(0.0));
            fresh.system = self.system;
        }
        Ok(fresh)
    }

    /// The model for new data, or `None` if it must be built afresh. A nonconvex one only waits to
    /// be [`renewed`](Self::renewed).
    pub fn updated(
        mut self,
        problem: &Problem,
        new_hessian: bool,
        new_matrix: bool,
    ) -> Option<Self> {
        if self.data.is_convex {
            self.data.update(problem, new_hessian, new_matrix)?;
        }
        if new_hessian || new_matrix {
            self.system.factored_for = None;
        }
        Some(self)
    }

    /// The problem of finding any feasible point.
    pub fn without_objective(&self, problem: &Problem) -> Self {
        let (n, Data { affine, cone, .. }) = (self.data.variables(), &self.data);
        let rows = affine.sparse().into_owned();
        let mut data = self.data.derived(Sparse::zeros(n, n), vec![0.0; n], rows, cone.clone());
        data.is_convex = true;
        Self::around(data, problem, self.system.choice)
    }

    /// The problem of finding a ray: min c'd with A d in the cone, P d = 0 and c'd >= -1.
    pub fn of_rays(&self, problem: &Problem) -> Self {
        let (n, Data { affine, quadratic, linear, cone, .. }) = (self.data.variables(), &self.data);
        let (mut rows, mut cone) = (affine.sparse().into_owned(), Product::clone(cone));
        for i in (0..n).filter(|&i| !quadratic.row_indices(i).is_empty()) {
            rows.append_rows(quadratic, i..i + 1);
            cone.push(Cone::Zero(1));
        }
        (0..n).filter(|&j| linear[j] != 0.0).for_each(|j| rows.push(j, linear[j]));
        rows.end_row();
        cone.push(Cone::Nonnegative(1));
        let mut data = self.data.derived(Sparse::zeros(n, n), linear.clone(), rows, cone.into());
        data.offset.fill(0.0);
        data.offset[data.cone.dim() - 1] = 1.0;
        Self::around(data, problem, self.system.choice)
    }

    pub fn jacobian(&self) -> &Matrix {
        self.slopes.jacobian(&self.data)
    }

    pub fn hessian(&self) -> &Sparse {
        self.curvature.hessian(&self.data)
    }

    /// What a shift of the Hessian is measured against.
    pub fn hessian_size(&self) -> f64 {
        vector::largest(self.hessian().values()).max(1e-2)
    }

    /// The product with the Hessian, or with the quasi-Newton matrix that stands in for it.
    pub fn multiply_hessian(&self, v: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; v.len()];
        self.hessian().multiply(v, &mut product);
        self.curvature.low_rank().iter().for_each(|part| part.multiply_add(v, &mut product));
        product
    }

    /// Sets the gradient and the Jacobian, and returns whether they are finite.
    pub fn differentiate(&mut self, problem: &Problem, point: &Point) -> Result<bool, Error> {
        self.slopes.take_at(&self.data, problem, &point.x)
    }

    /// Evaluates a point and differentiates there. Returns whether all is finite.
    pub fn visit(&mut self, problem: &Problem, point: &mut Point) -> Result<bool, Error> {
        if !problem.is_data() {
            return Ok(self.data.evaluate(problem, point)? && self.differentiate(problem, point)?);
        }
        // The gradient holds the one product with P that the objective needs.
        let is_finite = self.differentiate(problem, point)?;
        self.data.set_rows(point);
        point.objective =
            (dot(&self.slopes.gradient, &point.x) + dot(&self.data.linear, &point.x)) / 2.0;
        Ok(is_finite && point.objective.is_finite() && vector::is_finite(&point.values))
    }

    /// Sets the Hessian at the point last differentiated, and returns whether it is finite.
    pub fn curve(&mut self, problem: &Problem, point: &Point) -> Result<bool, Error> {
        self.curvature.take_at(&self.data, problem, point, &self.slopes)
    }

    /// Measures the point last differentiated, and sets the Lagrangian's gradient.
    pub fn assess(&mut self, problem: &Problem, point: &Point) -> Quality {
        let mut quality = self.slopes.assess(&self.data, problem, point);
        if self.omitted != 0.0 {
            let own = self.data.export_objective(point.objective);
            quality.errors.complementarity *=
                ((1.0 + own.abs()) / (1.0 + (own + self.omitted).abs())).max(1.0);
            quality.merit = quality.merit.max(quality.errors.complementarity);
        }
        quality
    }

    /// Sets the Lagrangian's gradient at the point last differentiated, and measures nothing.
    pub fn take_residual(&mut self, point: &Point) {
        self.slopes.take_residual(&self.data, point);
    }

    /// The terms of the KKT conditions at the point last assessed.
    pub fn terms<'a>(&'a self, problem: &Problem, point: &'a Point) -> Terms<'a> {
        self.slopes.terms(&self.data, problem, point)
    }

    /// A point in the problem's own terms.
    pub fn export(&self, problem: &Problem, point: &Point, quality: &Quality) -> Solution {
        Solution::at(
            self.data.export_x(problem, &point.x),
            self.data.reductions().restore_multipliers(problem, &point.x, &point.y),
            self.data.export_objective(point.objective),
            quality.errors.worst(),
            self.system.back_end(),
        )
    }

    /// Runs a job that visits other points, and comes back to the present slopes.
    pub fn excursion<R>(&mut self, job: impl FnOnce(&mut Self) -> R) -> R {
        let here = self.slopes.clone();
        let result = job(self);
        self.slopes.return_to(here);
        result
    }

    /// The Lagrangian's gradient at another point, if it is finite. The model stays as it is.
    pub fn lagrangian_gradient(
        &self,
        problem: &Problem,
        point: &mut Point,
    ) -> Result<Option<Vec<f64>>, Error> {
        let mut there = self.slopes.clone();
        if !(self.data.evaluate(problem, point)? && there.take_at(&self.data, problem, &point.x)?) {
            return Ok(None);
        }
        there.take_residual(&self.data, point);
        Ok(Some(there.residual))
    }

    fn parts<'a>(&'a mut self, operator: &'a Operator) -> (&'a mut LinearSystem, Parts<'a>) {
        let parts = Parts {
            hessian: self.curvature.hessian(&self.data),
            low_rank: self.curvature.low_rank(),
            jacobian: self.slopes.jacobian(&self.data),
            cone: &self.data.cone,
            operator,
        };
        (&mut self.system, parts)
    }

    /// Factors the system with `shift` as part of it, and `regularisation` only for stability.
    pub fn factor(
        &mut self,
        operator: &Operator,
        shift: Shift,
        regularisation: Shift,
    ) -> Result<Pivots, OutOfMemory> {
        let (system, parts) = self.parts(operator);
        system.factor(parts, shift, regularisation)
    }

    /// Has a sparse factor choose its pivots from now on. If that is a change, the system must be
    /// factored again.
    pub fn start_pivoting(&mut self, operator: &Operator) -> bool {
        let (system, parts) = self.parts(operator);
        system.start_pivoting(parts)
    }

    /// Factors a convex system with `multiple` times its regularisation, and no less than `least`.
    /// Returns false if it is singular however far that is raised.
    pub fn factor_convex(
        &mut self,
        operator: &Operator,
        multiple: f64,
        least: f64,
    ) -> Result<bool, OutOfMemory> {
        let (system, parts) = self.parts(operator);
        system.factor_convex(parts, multiple, least)
    }

    pub fn reset_regularisation(&mut self) {
        self.system.reset_regularisation(self.data.has_matrices());
    }

    /// Refines a solution that [`solve`](Self::solve) left as it came.
    pub fn refine(
        &mut self,
        operator: &Operator,
        rhs: &[f64],
        solution: &mut [f64],
        tolerance: f64,
    ) -> f64 {
        let (system, parts) = self.parts(operator);
        system.with_factor(parts, |system, kkt| system.refine(kkt, rhs, solution, tolerance))
    }

    /// Solves with the last factor, refining to `tolerance`, and returns the residual left.
    pub fn solve(
        &mut self,
        operator: &Operator,
        rhs: &[f64],
        solution: &mut [f64],
        tolerance: f64,
    ) -> f64 {
        let products = self.curvature.products.take();
        let (system, parts) = self.parts(operator);
        let left = system.solve(parts, rhs, solution, tolerance);
        if let Some(products) = products.as_ref().filter(|_| tolerance.is_finite()) {
            products.correct(system, parts, rhs, solution);
        }
        self.curvature.products = products;
        left
    }
}
