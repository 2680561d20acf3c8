//! The Lagrangian's Hessian at one point: given, measured by differences, or learned from steps.

use conewton_algebra::{Matrix, Sparse, vector};
use conewton_systems::LowRank;

use super::constant::Constancy;
use super::data::Data;
use super::dense_rows;
use super::first_derivatives::{FirstDerivatives, SINGULAR};
use super::krylov::Products;
use super::point::Point;
use super::quasi_newton::QuasiNewton;
use crate::reductions::Units;
use crate::statement::problem::whole;
use crate::statement::{Error, Fit, FitCurvature, Function, Problem};

/// In Jacobians: a Hessian that is worth measuring at every step of a large problem, where learning
/// is slow, and one that is worth it at the end or in trouble.
const CHEAP: usize = 12;
const LARGE: usize = 100;
const AFFORDABLE: usize = 60;
/// Learning gives way to measuring after this many steps for each Jacobian of that cost, and a few.
const PATIENCE: usize = 3;
const LEAST_PATIENCE: usize = 20;
/// Gauss-Newton steps serve while the misfit falls by this share, or their curvature is this right.
const FALLING: f64 = 0.02;
const RIGHT: f64 = 0.2;
/// Differences of a given Jacobian take no variable to be smaller than this, in the model's units.
const LEAST_SIZE: f64 = 0.1;

pub(crate) struct HessianModel {
    /// `None` where the data's own matrix serves. Its pattern only ever grows.
    pub(super) hessian: Option<Sparse>,
    /// `None` while the Hessian is given or measured.
    learner: Option<QuasiNewton>,
    learned_steps: usize,
    /// The dense rows of a fit, together with the learner's own low-rank part.
    dense_rows: Option<LowRank>,
    /// The true Hessian, where the learned one only preconditions it.
    pub(super) products: Option<Products>,
    /// The Jacobians that it costs to measure the objective's Hessian and the constraints'.
    costs: Option<[usize; 2]>,
    /// Whether the constraints' Hessian is known while the objective's is learned.
    knows_rows: bool,
    /// Whether a sum of squares has its Gauss-Newton matrix alone, and whether that may not be.
    is_gauss_newton: bool,
    is_whole_wanted: bool,
    /// The point before this one.
    last: Option<Last>,
    constancy: Option<Constancy>,
}

struct Last {
    x: Vec<f64>,
    objective: f64,
    /// Of the objective, less its data.
    gradient: Vec<f64>,
    jacobian: Option<Matrix>,
}

impl HessianModel {
    pub(super) fn new(data: &Data, problem: &Problem) -> Self {
        let n = data.variables();
        Self {
            hessian: (!problem.is_data()).then(|| Sparse::zeros(n, n)),
            learner: (!problem.has_hessians()).then(|| QuasiNewton::new(problem.variables)),
            learned_steps: 0,
            dense_rows: None,
            products: None,
            costs: None,
            knows_rows: false,
            is_gauss_newton: false,
            is_whole_wanted: false,
            last: None,
            constancy: None,
        }
    }

    pub(super) fn hessian<'a>(&'a self, data: &'a Data) -> &'a Sparse {
        self.hessian.as_ref().unwrap_or(&data.quadratic)
    }

    pub(super) fn low_rank(&self) -> Option<&LowRank> {
        self.dense_rows.as_ref().or(self.learned_low_rank())
    }

    fn learned_low_rank(&self) -> Option<&LowRank> {
        self.learner.as_ref().and_then(|learner| learner.low_rank.as_ref())
    }

    /// Whether the Hessian is given or measured, as against learned.
    pub fn is_known(&self) -> bool {
        self.learner.is_none()
    }

    /// Whether it is a fit's that may still be the Gauss-Newton matrix alone.
    pub fn may_be_partial(&self) -> bool {
        self.is_gauss_newton && !self.is_whole_wanted
    }

    /// From now on gives the whole Hessian, if it can be afforded. Returns whether that is a
    /// change.
    pub fn insist(&mut self) -> bool {
        let Some([objective, rows]) = self.costs.map(|costs| costs.map(|cost| cost <= AFFORDABLE))
        else {
            self.is_whole_wanted = true;
            return false;
        };
        let was_partial = self.is_gauss_newton && objective && !self.is_whole_wanted;
        self.is_whole_wanted = true;
        self.learner.take_if(|_| rows && (objective || self.is_gauss_newton)).is_some()
            || was_partial
    }

    /// Adds `factor` times a diagonal to the Hessian of a problem with functions, until it is next
    /// evaluated.
    pub fn add_diagonal(&mut self, factor: f64, diagonal: &[f64]) {
        if let Some(hessian) = &mut self.hessian {
            hessian.add(factor, &Sparse::diagonal(diagonal.to_vec()));
        }
    }

    pub(super) fn rescale(&mut self, by: &Units) {
        (self.last, self.products) = (None, None);
        self.learner.iter_mut().for_each(|learner| learner.rescale(&by.columns, by.objective));
        self.dense_rows.iter_mut().for_each(|part| dense_rows::rescale(part, by));
        if let Some(hessian) = &mut self.hessian {
            hessian.update(|i, j, value| value * (by.objective * (by.columns[i] * by.columns[j])));
        }
    }

    fn costs(&mut self, data: &Data, problem: &Problem, x: &[f64]) -> Result<[usize; 2], Error> {
        if let Some(costs) = self.costs {
            return Ok(costs);
        }
        let cost = |function: &dyn Function| match function.estimates() {
            _ if function.has_hessian() => Ok(0),
            estimates => estimates.map_or(Ok(usize::MAX), |estimates| estimates.hessian_cost(x)),
        };
        let mut costs = [objective_of(data, problem).map_or(Ok(0), cost)?, 0];
        for (_, function, _) in problem.smooth_constraints() {
            costs[1] = costs[1].max(cost(function)?);
        }
        let cheap = if problem.variables >= LARGE { CHEAP } else { 0 };
        let is_fit = fit_of(data, problem).is_some();
        if (is_fit && costs[1] <= AFFORDABLE) || costs[0].max(costs[1]) <= cheap {
            self.learner = None;
        }
        self.knows_rows = costs[1] <= cheap && problem.smooth_constraints().next().is_some();
        (self.costs, self.is_gauss_newton) = (Some(costs), is_fit);
        if self.is_whole_wanted {
            self.insist();
        }
        Ok(costs)
    }

    /// The Hessian of the objective alone, or its Gauss-Newton part, unless it would be dear.
    pub(super) fn of_objective(
        &mut self,
        data: &Data,
        problem: &Problem,
        point: &Point,
    ) -> Result<Option<Sparse>, Error> {
        let (x, size) = (data.argument(problem, &point.x), data.variables());
        let Some(function) = objective_of(data, problem) else {
            return Ok(Some(data.quadratic.clone()));
        };
        let own = match fit_of(data, problem) {
            Some(fit) => dense_rows::with_their_diagonal(fit.gauss_newton(&x)?),
            None if self.costs(data, problem, &x)?[0] > AFFORDABLE / 2 => return Ok(None),
            None => hessian_of(function, None, &x, &[1.0], &sizes(data, problem, point))?,
        };
        Ok(Some(in_units(data, own, data.weight).padded(size, size)))
    }

    /// Evaluates at a point with these `slopes`, and returns whether the result is finite.
    pub(super) fn take_at(
        &mut self,
        data: &Data,
        problem: &Problem,
        point: &Point,
        slopes: &FirstDerivatives,
    ) -> Result<bool, Error> {
        if self.hessian.is_none() {
            return Ok(true);
        }
        let (x, size) = (data.argument(problem, &point.x), data.variables());
        let costs = self.costs(data, problem, &x)?;
        let cost = costs[0].max(costs[1]);
        if cost <= AFFORDABLE && self.learned_steps >= LEAST_PATIENCE + PATIENCE * cost {
            self.learner = None;
        }
        let mut gradient = vector::scaled(&point.x, -1.0);
        let fit = fit_of(data, problem);
        if fit.is_some() || self.learner.is_some() {
            data.quadratic.multiply(&vector::scaled(&point.x, -1.0), &mut gradient);
            vector::add_scaled(&mut gradient, 1.0, &slopes.gradient);
        }
        let may_be_whole = costs[0] <= AFFORDABLE && self.is_known();
        let fit = fit.map(|fit| {
            if !(may_be_whole && self.is_whole_wanted) {
                let partial = fit_in_units(data, fit.gauss_newton(&x)?);
                let bend = fit.last_bend().map(|bend| data.weight * bend);
                if !(may_be_whole && self.fails((bend, &partial), point, &gradient)) {
                    return Ok(partial);
                }
            }
            fit.whole_curvature(&x, &sizes(data, problem, point)).map(|own| fit_in_units(data, own))
        });
        let fit = fit.transpose()?;
        let mut fresh = match &mut self.learner {
            Some(learner) => {
                if let Some(last) = self.last.as_ref().filter(|last| last.x != point.x) {
                    let mut change = vector::difference(&gradient, &last.gradient);
                    fit.iter().for_each(|_| change.fill(0.0));
                    if let Some(before) = &last.jacobian {
                        slopes.jacobian(data).transpose_multiply_add(-1.0, &point.y, &mut change);
                        before.transpose_multiply_add(1.0, &point.y, &mut change);
                    }
                    change.truncate(x.len());
                    learner.update(&vector::difference(&point.x[..x.len()], &last.x), change, size);
                    self.learned_steps += 1;
                }
                let mut sum = learner.matrix();
                if self.knows_rows {
                    sum.add(1.0, &in_units(data, rows_hessian(data, problem, point, &x)?, 1.0));
                }
                sum
            }
            None => {
                let mut sum = rows_hessian(data, problem, point, &x)?;
                if let Some(function) = objective_of(data, problem).filter(|_| fit.is_none()) {
                    let given =
                        || hessian_of(function, None, &x, &[1.0], &sizes(data, problem, point));
                    let gradient = (0..x.len())
                        .map(|j| slopes.gradient[j] / (data.weight * data.units.columns[j]));
                    match function.has_hessian() && x.len() >= LARGE {
                        true => sum.add(data.weight, self.recalled(&x, gradient.collect(), given)?),
                        false => sum.add(data.weight, &given()?),
                    };
                }
                in_units(data, sum, 1.0)
            }
        };
        if self.is_gauss_newton || self.learner.is_some() {
            let jacobian =
                slopes.jacobian.clone().filter(|_| self.learner.is_some() && !self.knows_rows);
            self.last =
                Some(Last { x: point.x.clone(), objective: point.objective, gradient, jacobian });
        }
        fit.iter().for_each(|fit| _ = fresh.add(1.0, &fit.matrix));
        if !(vector::largest(fresh.values()) <= SINGULAR) {
            // The bound holds such a variable, as it holds x under a cost of x^1.5.
            let is_held = |j: usize| data.is_on_bound(problem, &point.x, j);
            fresh.update(|i, j, value| {
                if !(value.abs() <= SINGULAR) && (is_held(i) || is_held(j)) { 0.0 } else { value }
            });
        }
        if !vector::is_finite(fresh.values()) && !problem.has_hessians() && self.is_known() {
            // Differences have left the function's domain.
            self.learner = Some(QuasiNewton::new(problem.variables));
            self.knows_rows = false;
            (self.learned_steps, fresh) = (0, Sparse::diagonal(vec![1.0; x.len()]));
        }
        let rows = fit.as_ref().map(|fit| &fit.rows).filter(|rows| rows.rows() > 0);
        self.dense_rows = rows
            .map(|rows| dense_rows::low_rank(rows, &mut fresh, self.learned_low_rank(), size))
            .transpose()?;
        self.products = None;
        if self.learner.is_some() && fit.is_none() {
            self.products = Products::at(data, problem, point)?;
        }
        let Some(hessian) = &mut self.hessian else { return Ok(true) };
        hessian.absorb(&fresh.padded(size, size));
        hessian.add(1.0, &data.quadratic);
        Ok(vector::is_finite(hessian.values()))
    }

    /// The objective's Hessian: the last one while that proves right, and else the one `given`.
    fn recalled(
        &mut self,
        x: &[f64],
        gradient: Vec<f64>,
        given: impl FnOnce() -> Result<Sparse, Error>,
    ) -> Result<&Sparse, Error> {
        // Gradients vouch only for the directions taken, so a solution is judged on a fresh one.
        let kept = match self.constancy.take() {
            Some(kept) if !self.is_whole_wanted && kept.holds_at(x, &gradient) => kept,
            before => Constancy::new(before, given()?, x, gradient),
        };
        Ok(&self.constancy.insert(kept).hessian)
    }

    /// Whether the last step shows the residuals' own curvature to matter.
    fn fails(
        &self,
        (bend, partial): (Option<f64>, &FitCurvature),
        point: &Point,
        gradient: &[f64],
    ) -> bool {
        let Some(last) = &self.last else { return false };
        let step = vector::difference(&point.x, &last.x);
        let assumed = dense_rows::quadratic_form(partial, &step);
        let expected = bend.unwrap_or(assumed);
        let found = vector::dot(&step, &vector::difference(gradient, &last.gradient));
        // The share missed is the rate of convergence, and a large Hessian costs several steps.
        let cost = self.costs.filter(|_| step.len() >= LARGE).map_or(1, |costs| costs[0].max(1));
        point.objective > (1.0 - FALLING) * last.objective
            && (found - expected).abs() > RIGHT.powf(1.0 / cost as f64) * assumed
    }
}

fn objective_of<'a>(data: &Data, problem: &'a Problem) -> Option<&'a dyn Function> {
    problem.smooth_objective().filter(|_| data.weight != 0.0)
}

fn fit_of<'a>(data: &Data, problem: &'a Problem) -> Option<&'a dyn Fit> {
    objective_of(data, problem)?.estimates()?.fit()
}

fn fit_in_units(data: &Data, FitCurvature { matrix, mut rows }: FitCurvature) -> FitCurvature {
    rows.update(|_, j, value| value * data.weight.sqrt() * data.units.columns[j]);
    FitCurvature { matrix: in_units(data, matrix, data.weight), rows }
}

fn in_units(data: &Data, mut own: Sparse, factor: f64) -> Sparse {
    let columns = &data.units.columns;
    own.update(|i, j, value| value * (factor * (columns[i] * columns[j])));
    own
}

fn sizes(data: &Data, problem: &Problem, point: &Point) -> Vec<f64> {
    let size = |j: usize| point.x[j].abs().max(LEAST_SIZE) * data.units.columns[j];
    (0..problem.variables).map(size).collect()
}

/// The Hessian of constraint `index`, or of the objective for `None`, given or measured.
fn hessian_of(
    function: &dyn Function,
    index: Option<usize>,
    x: &[f64],
    weights: &[f64],
    sizes: &[f64],
) -> Result<Sparse, Error> {
    match function.estimates().filter(|_| !function.has_hessian()) {
        Some(estimates) => estimates.measure_hessian(x, weights, sizes),
        None => whole(function.hessian(x, weights)?, x.len(), || {
            index.map_or("hess".into(), |k| format!("constraints[{k}].hess"))
        }),
    }
}

/// The constraints' share of the Lagrangian's Hessian, in the problem's own variables.
fn rows_hessian(data: &Data, problem: &Problem, point: &Point, x: &[f64]) -> Result<Sparse, Error> {
    let (y, sizes) = (data.function_multipliers(&point.y), sizes(data, problem, point));
    let mut sum = Sparse::zeros(x.len(), x.len());
    for (k, function, rows) in problem.smooth_constraints() {
        sum.add(-1.0, &hessian_of(function, Some(k), x, &y[rows], &sizes)?);
    }
    Ok(sum)
}
