//! Where the nonconvex path starts: the user's point, moved just inside its bounds and cone.

use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Product};
use conewton_systems::{Pivots, Shift};

use super::barrier::Barrier;
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::problem::undefined_start;
use crate::statement::{Error, Problem};

/// How far inside a start is put, relative to the bound's size and to the room between bounds.
pub(super) const PUSH: f64 = 1e-2;
/// Mu at a cold start, and where Newton steps from a warm one have failed.
const FIRST_MU: f64 = 0.1;
const WARM_MU: f64 = 1e-2;
/// With matrix constraints held, the first gap is this share of what the objective may gain.
const GAIN_SHARE: f64 = 0.01;
/// A multiplier starts at 1, or lower if its slack is beyond this, as that of a huge bound is.
const LARGEST_PRODUCT: f64 = 1e3;
/// Least-squares multipliers larger than this come from a poor start, and are not used.
const LARGEST_MULTIPLIER: f64 = 1e3;

/// `given`, or zero, moved inside the problem's `cone` and then its bounds.
pub(crate) fn interior_start(problem: &Problem, given: Option<&[f64]>) -> Result<Vec<f64>, Error> {
    let mut x = given.map_or_else(|| vec![0.0; problem.variables], <[f64]>::to_vec);
    for block in problem.cone.iter().flat_map(Product::blocks) {
        let x = &mut x[block.rows()];
        match block.cone {
            Cone::Zero(_) => x.fill(0.0),
            Cone::Circular { angle, .. } => {
                x[0] = x[0].max((1.0 + PUSH) * vector::norm(&x[1..]) / angle.tan()).max(PUSH)
            }
            _ => push_inside(&block.cone, x),
        }
    }
    if let Some(bounds) = &problem.bounds {
        for ((x, &lower), &upper) in x.iter_mut().zip(&bounds.lower).zip(&bounds.upper) {
            let push = |bound: f64| {
                if bound.is_finite() { PUSH * bound.abs().max(1.0).min(upper - lower) } else { 0.0 }
            };
            *x = x.max(lower + push(lower)).min(upper - push(upper));
        }
    }
    Ok(x)
}

/// Leaves a matrix or second-order block alone if it is clearly interior already.
fn push_inside(cone: &Cone, v: &mut [f64]) {
    if matches!(cone, Cone::Nonnegative(_)) {
        v.iter_mut().for_each(|v| *v = v.max(PUSH));
    } else if cone.has_interior() {
        let (margin, size) = (cone.margin(v), largest(v));
        if !(margin > 1e-9 * size) {
            cone.shift(v, PUSH * size.max(1.0) - margin.min(0.0) * 1.5);
        }
    }
}

/// The point at `x`, evaluated and differentiated, with no multipliers or slacks yet.
pub(super) fn point_at(problem: &Problem, model: &mut Model, x: &[f64]) -> Result<Point, Error> {
    let point = model.data.import(problem, x, &[])?.ok_or_else(undefined_start)?;
    if model.differentiate(problem, &point)? { Ok(point) } else { Err(undefined_start()) }
}

/// The barrier method at that point, with the multipliers of a warm start if there is one.
pub(super) fn barrier_at(
    problem: &Problem,
    model: &mut Model,
    mut point: Point,
    warm: Option<Vec<f64>>,
) -> Result<Barrier, Halt> {
    model.differentiate(problem, &point)?;
    let cone = model.data.cone.clone();
    let mu = if warm.is_some() { WARM_MU } else { FIRST_MU };
    let bound_rows = model.data.bound_rows();
    cone.for_each_factor(|cone, rows| {
        let (s, y) = (&mut point.s[rows.clone()], &mut point.y[rows.clone()]);
        if cone.has_interior() {
            s.copy_from_slice(&point.values[rows.clone()]);
            // A bound's slack stays its true distance, so that the bound holds at every iterate.
            if !(bound_rows.contains(&rows.start) && s[0] > 0.0) {
                // A slack that is tiny beside its row's violation would block every step.
                if matches!(cone, Cone::Nonnegative(_)) {
                    s[0] = s[0].abs();
                }
                push_inside(cone, s);
            }
            y.copy_from_slice(s);
            cone.invert(y);
            match cone {
                Cone::Nonnegative(_) => y[0] = (LARGEST_PRODUCT * y[0]).min(1.0),
                _ => {
                    vector::scale(y, mu);
                    cone.shift(y, (LARGEST_PRODUCT / largest(s)).min(1.0));
                }
            }
        }
    });
    let mut path = Barrier::new(problem, model, point, mu);
    if path.is_holding() && path.is_held == path.is_matrix {
        path.weigh_barrier(model);
    }
    match warm {
        Some(mut y) => {
            cone.project_dual(&mut y, None)?;
            path.centre_multipliers(model);
            vector::add_scaled(&mut path.point.y, 1.0, &y);
        }
        None => path.estimate_multipliers(model)?,
    }
    Ok(path)
}

impl Barrier {
    /// Raises mu until the barrier is a match for what the objective may still gain, so that the
    /// iterates do not crawl along the boundary of a held constraint.
    pub fn weigh_barrier(&mut self, model: &Model) {
        let gain: f64 =
            model.slopes.gradient.iter().zip(&self.point.x).map(|(g, x)| (g * x).abs()).sum();
        self.set_mu(self.mu.max(GAIN_SHARE * gain / self.degree));
        self.centre_multipliers(model);
    }

    /// Sets the equalities' multipliers to those that best cancel the gradient.
    pub fn estimate_multipliers(&mut self, model: &mut Model) -> Result<(), Halt> {
        let cone = model.data.cone.clone();
        let equalities = || {
            cone.blocks()
                .iter()
                .filter(|block| !block.cone.has_interior())
                .flat_map(|block| block.rows())
        };
        equalities().for_each(|i| self.point.y[i] = 0.0);
        if equalities().next().is_none() || !self.scaling.update(&self.point.s, &self.point.y) {
            return Ok(());
        }
        // So large a shift that the Hessian last evaluated, if any, counts for nothing.
        let primal = 1.0 + 1e3 * largest(model.hessian().values());
        if model.factor(
            &self.scaling.operator,
            Shift { primal, dual: 1e-8 / primal },
            Shift::default(),
        )? != Pivots::Definite
        {
            return Ok(());
        }
        let n = self.point.x.len();
        let (mut rhs, mut solution) =
            (vector::scaled(&model.slopes.gradient, -1.0), vec![0.0; n + cone.dim()]);
        model.jacobian().transpose_multiply_add(1.0, &self.point.y, &mut rhs);
        rhs.resize(solution.len(), 0.0);
        model.solve(&self.scaling.operator, &rhs, &mut solution, f64::INFINITY);
        if equalities().all(|i| solution[n + i].abs() <= LARGEST_MULTIPLIER) {
            equalities().for_each(|i| self.point.y[i] = -solution[n + i]);
        }
        Ok(())
    }
}
