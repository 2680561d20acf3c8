//! Factoring the barrier problem's system, shifted as little as will make its direction useful.

use conewton_algebra::interrupt;
use conewton_algebra::vector::{self, largest};
use conewton_systems::{Pivots, Shift};

use super::feasible_mode::shift_weights;
use super::filter_line_search::Accepted;
use super::iterate::{Factor, Iterate};
use super::parameters::*;
use crate::run::Halt;

#[derive(Default)]
pub(super) struct InertiaCorrection {
    /// The last shift of the Hessian that was not zero.
    last_shift: f64,
    /// The least shift for the next step. Like a trust region, it answers short steps.
    proximal: f64,
    /// In feasible mode, the weight of each variable in the shift.
    weights: Option<Vec<f64>>,
    /// Whether an unpivoted factor has been indefinite, and so gets more regularisation.
    suspects_rounding: bool,
    /// How often that has proved more than refinement can remove.
    inexact_solves: usize,
}

impl InertiaCorrection {
    pub fn rescale(&mut self, objective: f64) {
        (self.last_shift, self.proximal) = (objective * self.last_shift, objective * self.proximal);
    }

    /// Evaluates the Hessian and factors the system, with the least shift that makes its direction
    /// one of descent, and a dual one if the rank `is_deficient`. Returns false if there is none.
    pub fn factor(&mut self, at: &mut Iterate, is_deficient: bool) -> Result<bool, Halt> {
        // The damping is a term in g(x) like the multiplier's, so it has curvature too.
        let damped = at.feasible_mode.is_on().then(|| {
            let mut point = at.point.clone();
            vector::add_scaled(&mut point.y, -at.barrier.mu, &at.barrier.damping);
            point
        });
        if !(at.scaling.update(&at.point.s, &at.point.y)
            && at.model.curve(at.problem, damped.as_ref().unwrap_or(&at.point))?)
        {
            return Ok(false);
        }
        self.weights = damped.map(|_| shift_weights(at.model, &at.point.x));
        let residual = largest(&at.model.slopes.residual).max(at.largest_violation()).min(1.0);
        let size = if is_deficient { residual } else { 0.0 };
        let ([least, dual], mut shift, mut added) =
            (STABILISING.map(|by| by * size), self.proximal, 0.0);
        loop {
            if let Some(weights) = self.weights.as_ref().filter(|_| shift != added) {
                at.model.curvature.add_diagonal(shift - added, weights);
                added = shift;
            }
            let both = Shift { primal: least + (shift - added), dual };
            let regularisation = self.regularisation(at);
            if at.model.factor(&at.scaling.operator, both, regularisation)? == Pivots::Definite {
                break;
            }
            let has_equalities = at.barrier.degree < at.point.y.len() as f64;
            let may_be_rounding = has_equalities && !at.model.system.is_pivoted();
            if may_be_rounding
                && self.inexact_solves < INEXACT_SOLVES
                && !std::mem::replace(&mut self.suspects_rounding, true)
            {
                continue;
            }
            let is_first = shift == 0.0;
            shift = match (shift > 0.0, self.last_shift > 0.0) {
                (true, has_served) => shift * SHIFT_GROWTH[usize::from(has_served)],
                (false, true) => (self.last_shift / SHIFT_DECAY).max(SHIFT_RANGE[0]),
                (false, false) => FIRST_SHIFT,
            };
            // Near a solution, a shift left from earlier steps would slow the last ones.
            if may_be_rounding && is_first && residual < 1.0 {
                shift = shift.min(residual.max(FAINT_SHIFT));
            }
            if !(shift <= SHIFT_RANGE[1]) || interrupt::has_occurred() {
                return Ok(false);
            }
        }
        self.last_shift = if shift > 0.0 { shift } else { self.last_shift };
        at.factor = Factor { shift, dual, is_indefinite: shift > self.proximal, inexactness: 0.0 };
        Ok(true)
    }

    /// Answers a solve that refinement could not finish: with less regularisation, or else with a
    /// factor that pivots. Returns whether the system should be factored again.
    pub fn refine(&mut self, at: &mut Iterate) -> bool {
        let had_more = std::mem::take(&mut self.suspects_rounding);
        self.inexact_solves += usize::from(had_more);
        had_more || at.model.start_pivoting(&at.scaling.operator)
    }

    /// What is added for stability alone. The primal part shrinks as x grows, lest it hold back
    /// iterates that should diverge.
    fn regularisation(&self, at: &Iterate) -> Shift {
        let shrunk = PIVOTED[0] / largest(&at.point.x).max(1.0).powi(2);
        match at.model.system.is_pivoted() {
            true => Shift { primal: shrunk, dual: PIVOTED[1] },
            false => Shift {
                primal: UNPIVOTED[0] * (shrunk / PIVOTED[0].powi(2)).min(1.0),
                dual: if self.suspects_rounding { STABLE_DUAL } else { UNPIVOTED[1] },
            },
        }
    }

    /// Sets the next proximal term from how the step along `dx` went. A line search alone cannot
    /// mend a direction that a nearly singular system has stretched.
    pub fn note_step(&mut self, shift: f64, dx: &[f64], step: &Accepted) {
        let weight = |j: usize| self.weights.as_ref().map_or(1.0, |weights| weights[j]);
        let square: f64 = (0..dx.len()).map(|j| dx[j] * dx[j] * weight(j)).sum();
        let curvature = step.decrement / square;
        // In feasible mode a step that the boundary cuts short was too long as well.
        let (full, share) =
            if self.weights.is_some() { (1.0, MATRIX_PROXIMAL) } else { (step.longest, 1.0) };
        self.proximal = match () {
            _ if !curvature.is_finite() => 0.0,
            _ if step.length < SHORT * full => (2.0 * shift).max(share * curvature),
            _ if self.proximal == 0.0 => 0.0,
            _ if step.length < full => shift,
            _ if shift > IDLE_PROXIMAL * curvature => PROXIMAL_DECAY * shift,
            _ => 0.0,
        };
    }
}
