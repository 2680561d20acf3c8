//! Factoring the barrier problem's system, altered as little as will make its direction useful.

use conewton_algebra::vector::{self, dot, largest};
use conewton_systems::{Pivots, Shift};

use super::barrier::Barrier;
use super::direction::Direction;
use crate::model::Model;
use crate::monitor::Halt;
use crate::{Problem, knob};

/// The first Hessian shift tried, and the range of those that follow.
const FIRST_SHIFT: f64 = 1e-4;
const LEAST_SHIFT: f64 = 1e-20;
const LARGEST_SHIFT: f64 = 1e30;

#[derive(Default)]
pub(super) struct Shifts {
    /// The Hessian's shift at the last step, and the last one that was not zero.
    shift: f64,
    last_shift: f64,
    /// The least shift for the next step. Like a trust region, it answers short steps.
    damping: f64,
    /// Whether the last system needed more than that.
    pub is_convexified: bool,
    /// Whether the equalities have shown themselves to be rank-deficient.
    pub is_degenerate: bool,
    /// The weight of each variable in the shift.
    metric: Vec<f64>,
}

impl Shifts {
    pub fn is_shifted(&self) -> bool {
        self.shift > 0.0
    }
}

impl Barrier {
    /// Factors the system at the point last assessed, with the least shift of the Hessian that
    /// makes the direction one of descent. Returns false if there is none.
    pub fn factor(&mut self, problem: &Problem, model: &mut Model) -> Result<bool, Halt> {
        if !(self.scaling.update(&self.point.s, &self.point.y)
            && model.curve(problem, &self.point)?)
        {
            return Ok(false);
        }
        let violation = largest(&vector::difference(&self.point.values, &self.point.s));
        let residual = largest(&model.residual).max(violation).min(knob("DEGC", 1.0));
        let regularisation = Shift { primal: knob("NPR", 1e-12), dual: knob("NDR", 1e-10) };
        let is_holding = self.is_holding();
        let is_relative = (is_holding || knob("REL", 0.0) > 0.0) && model.add_to_hessian(0.0, &[]);
        let weight = |x: &f64| if is_relative { x.abs().max(1.0).powi(-2) } else { 1.0 };
        self.shifts.metric = self.point.x.iter().map(weight).collect();
        let regularisation = Shift {
            primal: if is_holding { knob("HPR", 1e-30) } else { regularisation.primal },
            ..regularisation
        };
        let (mut shift, mut added) = (self.shifts.damping, 0.0);
        loop {
            let size = if self.shifts.is_degenerate { residual } else { 0.0 };
            let floor = knob("DEGP", 1e-3) * size;
            if is_relative {
                model.add_to_hessian(shift - added, &self.shifts.metric);
                added = shift;
            }
            let both = Shift { primal: floor + (shift - added), dual: knob("DEGD", 1e-2) * size };
            if model.factor(&self.scaling.operator, both, regularisation)? == Pivots::Definite {
                if self.shifts.is_degenerate || !self.has_dependent_rows(model) {
                    break;
                }
                (self.shifts.is_degenerate, shift) = (true, self.shifts.damping);
                continue;
            }
            let last = self.shifts.last_shift;
            shift = match (shift > 0.0, last > 0.0) {
                (true, true) => {
                    (if is_holding { knob("HUP", 4.0) } else { knob("SUP", 8.0) }) * shift
                }
                (true, false) => knob("SUP0", 100.0) * shift,
                (false, true) => (last / knob("SDOWN", 3.0)).max(LEAST_SHIFT).max(floor),
                (false, false) => FIRST_SHIFT.max(floor),
            };
            if shift > LARGEST_SHIFT {
                return Ok(false);
            }
        }
        (self.shifts.shift, self.shifts.is_convexified) = (shift, shift > self.shifts.damping);
        if shift > 0.0 {
            self.shifts.last_shift = shift;
        }
        Ok(true)
    }

    /// The curvature of the system last factored along a direction: the square of Newton's decrement.
    pub fn decrement(&self, model: &Model, direction: &Direction) -> f64 {
        let Direction { x, scaled_s, .. } = direction;
        let own = (dot(x, &model.multiply_hessian(x)) + dot(scaled_s, scaled_s)).abs();
        own.max(self.slope(model, direction).abs())
    }

    /// Sets the next step's damping from how this one went. A line search alone cannot mend a
    /// direction that a nearly singular system has stretched.
    pub fn adapt_damping(
        &mut self,
        direction: &Direction,
        decrement: f64,
        length: f64,
        longest: f64,
    ) {
        let is_holding = self.is_holding();
        let shifts = &mut self.shifts;
        let square: f64 = direction.x.iter().zip(&shifts.metric).map(|(dx, w)| dx * dx * w).sum();
        let curvature = decrement / square;
        let is_short =
            if is_holding { length < knob("LO", 0.3) } else { length < knob("NLO", 0.0) * longest };
        shifts.damping = match () {
            _ if !curvature.is_finite() => 0.0,
            _ if is_short => (knob("LM", 2.0) * shifts.shift)
                .max(if is_holding { knob("LQ", 0.3) } else { knob("NLQ", 1.0) } * curvature),
            _ if !is_holding && shifts.damping == 0.0 => 0.0,
            _ if length < if is_holding { 1.0 } else { longest } => {
                if shifts.damping > 0.0 {
                    shifts.shift
                } else {
                    0.0
                }
            }
            _ if shifts.shift > knob("OFF", 0.02) * curvature => {
                shifts.shift / if is_holding { knob("LD", 4.0) } else { knob("NLD", 10.0) }
            }
            _ => 0.0,
        };
    }

    /// Whether the linearised equalities cannot be met, or only with enormous multipliers.
    fn has_dependent_rows(&self, model: &mut Model) -> bool {
        let (n, m) = (self.point.x.len(), self.point.y.len());
        let (mut rhs, mut solution) = (vec![0.0; n + m], vec![0.0; n + m]);
        let equalities = || (0..m).filter(|&i| self.scaling.root[i] == 0.0);
        equalities().for_each(|i| rhs[n + i] = self.point.values[i]);
        let size = largest(&rhs);
        size > knob("DEPMIN", 1e-10) && {
            model.solve(&self.scaling.operator, &rhs, &mut solution, f64::INFINITY);
            let multiplier = equalities().map(|i| solution[n + i].abs()).fold(0.0, f64::max);
            knob("NDR", 1e-10) * multiplier > knob("DEP", 1e-2) * size
        }
    }
}
