//! The slacks, the multipliers and mu with which the nonconvex path starts.

use conewton_algebra::vector::{self, largest};
use conewton_cones::Cone;
use conewton_systems::{Pivots, Shift};

use super::barrier::Barrier;
use super::origin::push_inside;
use super::schedule::Schedule;
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::Problem;

/// Mu at a cold start, and where Newton steps from a warm one have failed.
const FIRST_MU: f64 = 0.1;
const WARM_MU: f64 = 1e-2;
/// With matrix constraints held, the first gap is this share of what the objective may gain.
const GAIN_SHARE: f64 = 0.01;
/// The eigenvalue, beside a held start's largest entry, at which the barrier stops pushing. Left
/// to itself it inflates one factor of a bilinear term, and the other can then hardly move.
const MATRIX_TETHER: f64 = 0.1;
/// A multiplier starts at 1, or lower if its slack is beyond this, as that of a huge bound is.
const LARGEST_PRODUCT: f64 = 1e3;
/// Least-squares multipliers larger than this come from a poor start, and are not used.
const LARGEST_MULTIPLIER: f64 = 1e3;
/// Multipliers that leave only this share of the gradient are refined, in so many passes in all.
const CANCELLED: f64 = 1e-5;
const MOST_PASSES: usize = 2;

/// The ways to follow the path. They fail on different problems.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Manner {
    /// Mu adapts at each step, and equalities that jam are relaxed.
    Bold,
    /// Mu only ever falls, in units that never change.
    Steady,
}

/// The barrier method at a point, with the multipliers of a warm start if there is one.
pub(super) fn barrier_at(
    problem: &Problem,
    model: &mut Model,
    mut point: Point,
    warm: Option<Vec<f64>>,
    manner: Manner,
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
    path.may_relax = manner == Manner::Bold;
    if manner == Manner::Steady {
        path.schedule = Schedule::steady();
    }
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
        for block in model.data.cone.blocks().iter().filter(|b| matches!(b.cone, Cone::Psd(_))) {
            let length = MATRIX_TETHER * largest(&self.point.s[block.rows()]);
            self.tether[block.rows()].fill(0.0);
            block.cone.shift(&mut self.tether[block.rows()], 1.0 / length);
        }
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
        let (mut solution, mut first) = (vec![0.0; n + cone.dim()], f64::INFINITY);
        // The shift leaves a residual of its own, which matters only if the start is a solution.
        for _ in 0..MOST_PASSES {
            let mut rhs = vector::scaled(&model.slopes.gradient, -1.0);
            model.jacobian().transpose_multiply_add(1.0, &self.point.y, &mut rhs);
            if largest(&rhs) > CANCELLED * first {
                break;
            }
            first = if first.is_finite() { first } else { largest(&rhs) };
            rhs.resize(solution.len(), 0.0);
            model.solve(&self.scaling.operator, &rhs, &mut solution, f64::INFINITY);
            if !equalities().all(|i| solution[n + i].abs() <= LARGEST_MULTIPLIER) {
                break;
            }
            equalities().for_each(|i| self.point.y[i] -= solution[n + i]);
        }
        Ok(())
    }
}
