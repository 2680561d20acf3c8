//! Factoring the barrier problem's system, shifted as little as will make its direction useful.

use conewton_algebra::vector::{self, largest};
use conewton_algebra::{Sparse, interrupt};
use conewton_systems::{Pivots, Shift};

use super::barrier::Barrier;
use crate::model::Model;
use crate::run::Halt;
use crate::statement::Problem;

/// Beyond this shift of the Hessian there is no direction to be had.
const LARGEST_SHIFT: f64 = 1e30;
/// What a pivoted factor needs so that no pivot is exactly zero.
const PIVOTED: Shift = Shift { primal: 1e-12, dual: 1e-13 };
/// Without pivoting, the signs of the pivots mean something only with far more.
const UNPIVOTED: Shift = Shift { primal: 1e-8, dual: 1e-11 };
/// Even then a pivot of an equality can swamp the Hessian with rounding and fake an indefinite one.
/// So once that is suspected it gets this much, until refinement has so often failed to remove it.
const STEADY: f64 = 1e-9;
const MAX_UNSTEADYINGS: usize = 2;
/// It can still do so near a solution, where a shift left from earlier steps would slow the last
/// ones. So the first shift tried is no more than the residual, or than this.
const FAINT: f64 = 1e-7;
/// Equalities that need multipliers this large for a unit of change are taken to be dependent, if
/// the rows cancel to this share under them.
const DEPENDENT: f64 = 1e8;
const CANCELLED: f64 = 1e-3;
/// The shifts for such equalities, per unit of residual. They fade as fast as Newton converges.
const DEGENERATE: Shift = Shift { primal: 1e-3, dual: 1e-2 };
/// The dual shift of equalities that are relaxed only to end a jam.
const RELAXED: f64 = 1e-4;
/// The share of the shift that goes to variables in which the Hessian is convex already.
const UNBENT_SHARE: f64 = 1e-3;

/// Many variables among which the Hessian is a nonnegative diagonal: the larger factor of a
/// bilinear term. Shifting the others is enough, and leaves these free to follow them.
fn unbent_variables(hessian: &Sparse) -> Vec<usize> {
    let entries = |j: usize| hessian.row(j).filter(|entry| entry.1 != 0.0);
    let mut chosen: Vec<usize> = (0..hessian.rows()).collect();
    chosen.sort_by_cached_key(|&j| entries(j).count());
    let mut is_chosen = vec![false; chosen.len()];
    chosen.retain(|&j| {
        is_chosen[j] =
            entries(j).all(|(k, value)| if k == j { value > 0.0 } else { !is_chosen[k] });
        is_chosen[j]
    });
    chosen
}

impl Barrier {
    /// Factors the system at the point last assessed, with the least shift of the Hessian that
    /// makes the direction one of descent. Returns false if there is none.
    pub fn factor(&mut self, problem: &Problem, model: &mut Model) -> Result<bool, Halt> {
        // A tether is a term in g(x) like the multiplier's, so it has curvature too.
        let pulled = self.is_holding().then(|| {
            let mut point = self.point.clone();
            vector::add_scaled(&mut point.y, -self.mu, &self.tether);
            point
        });
        Ok(self.scaling.update(&self.point.s, &self.point.y)
            && model.curve(problem, pulled.as_ref().unwrap_or(&self.point))?
            && self.refactor(model)?)
    }

    /// The same, with the Hessian and the scaling as they are.
    pub fn refactor(&mut self, model: &mut Model) -> Result<bool, Halt> {
        self.shifts.miss.set(0.0);
        let violation = largest(&vector::difference(&self.point.values, &self.point.s));
        let residual = largest(&model.slopes.residual).max(violation).min(1.0);
        // The variables of a matrix inequality differ widely in size, so there the shift is relative.
        let is_holding = self.is_holding();
        let weight = |x: &f64| if is_holding { x.abs().max(1.0).powi(-2) } else { 1.0 };
        self.shifts.metric = self.point.x.iter().map(weight).collect();
        if is_holding {
            let unbent = unbent_variables(model.hessian());
            unbent.into_iter().for_each(|j| self.shifts.metric[j] *= UNBENT_SHARE);
        }
        let (mut shift, mut added) = (self.shifts.damping, 0.0);
        loop {
            let size = if self.shifts.is_degenerate { residual } else { 0.0 };
            let least = DEGENERATE.primal * size;
            self.shifts.dual =
                if self.shifts.relaxed_until.is_some() { RELAXED } else { DEGENERATE.dual } * size;
            if is_holding && shift != added {
                model.curvature.add_diagonal(shift - added, &self.shifts.metric);
                added = shift;
            }
            let both = Shift { primal: least + (shift - added), dual: self.shifts.dual };
            let regularisation = self.regularisation(model);
            if model.factor(&self.scaling.operator, both, regularisation)? == Pivots::Definite {
                if self.shifts.is_degenerate || !self.has_dependent_rows(model) {
                    break;
                }
                (self.shifts.is_degenerate, shift) = (true, self.shifts.damping);
                continue;
            }
            let may_steady = !model.system.is_pivoted()
                && self.shifts.unsteadyings < MAX_UNSTEADYINGS
                && self.degree < self.point.y.len() as f64;
            if may_steady && !std::mem::replace(&mut self.shifts.is_steadied, true) {
                continue;
            }
            let may_be_rounding =
                shift == 0.0 && residual < 1.0 && !(is_holding || model.system.is_pivoted());
            let most = if may_be_rounding { residual.max(FAINT) } else { f64::INFINITY };
            shift = self.shifts.next(shift, least, is_holding).min(most);
            if !(shift <= LARGEST_SHIFT) || interrupt::has_occurred() {
                return Ok(false);
            }
        }
        (self.shifts.shift, self.shifts.is_convexified) = (shift, shift > self.shifts.damping);
        if shift > 0.0 {
            self.shifts.last_shift = shift;
        }
        Ok(true)
    }

    /// What is added for stability alone. Unless rows are dependent the dual part is tiny: on a
    /// long chain of equalities refinement could not take more out again.
    fn regularisation(&self, model: &Model) -> Shift {
        // The primal part shrinks as x grows, lest it hold back iterates that should diverge.
        let size = largest(&self.point.x).max(1.0);
        match model.system.is_pivoted() {
            true => Shift { primal: PIVOTED.primal / (size * size), ..PIVOTED },
            false => Shift {
                primal: UNPIVOTED.primal * (1e6 / size).min(1.0).powi(2),
                dual: match (self.shifts.is_steadied, self.shifts.is_degenerate) {
                    (true, _) => STEADY,
                    (false, true) => 10.0 * UNPIVOTED.dual,
                    (false, false) => UNPIVOTED.dual,
                },
            },
        }
    }

    /// Whether the linearised equalities can be met only with enormous multipliers. A start that
    /// meets them already is asked for a random change instead.
    fn has_dependent_rows(&self, model: &mut Model) -> bool {
        let (n, m, values) = (self.point.x.len(), self.point.y.len(), &self.point.values);
        let equalities = || (0..m).filter(|&i| self.is_equality(i));
        let is_met = equalities().all(|i| values[i].abs() <= 1e-10);
        if equalities().next().is_none() || (is_met && !self.recent.is_empty()) {
            return false;
        }
        let (mut rhs, mut solution) = (vec![0.0; n + m], vec![0.0; n + m]);
        let mut random = fastrand::Rng::with_seed(1);
        equalities().for_each(|i| rhs[n + i] = if is_met { random.f64() - 0.5 } else { values[i] });
        model.solve(&self.scaling.operator, &rhs, &mut solution, f64::INFINITY);
        let (mut weights, mut combined) = (vec![0.0; m], vec![0.0; n]);
        equalities().for_each(|i| weights[i] = solution[n + i]);
        // A stiff Hessian needs large multipliers too, but then the rows do not cancel under them.
        largest(&weights) > DEPENDENT * largest(&rhs) && {
            model.jacobian().transpose_multiply_add(1.0, &weights, &mut combined);
            largest(&combined) <= CANCELLED * largest(&weights)
        }
    }
}
