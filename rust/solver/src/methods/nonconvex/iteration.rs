//! One iteration on the barrier problem.

use conewton_algebra::vector::{dot, largest};
use conewton_cones::Cone;

use super::barrier::{Barrier, TETHER, WIDEST};
use super::curvature::Escape;
use crate::model::Model;
use crate::run::{Halt, Step};
use crate::statement::{Phase, Problem};

/// Multipliers this large beside the gradient suggest a feasible set with no interior.
const EXPLODING: f64 = 1e6;
/// With a block held, a saddle is suspected only once the decrement is this small beside mu.
const AT_REST: f64 = 1e-2;
/// Curvature says little at a point more violated than this.
const NEARLY_FEASIBLE: f64 = 1e-2;

/// So many blocked steps in a row are a jam, as are multipliers so large beside the gradient that
/// they bend the Hessian. It is over once the violation has fallen to that share.
const JAMMED: usize = 3;
const SWOLLEN: f64 = 1e4;
const RELIEVED: f64 = 1e-2;
/// Below this violation, short steps have other causes.
const JAMMED_VIOLATION: f64 = 1e-3;
/// A measured Hessian that is indefinite for so many steps may be so by its errors alone.
const BENT: usize = 15;
/// Beside the gradient, the multiplier of an equality that has lost all meaning.
const INFLATED: f64 = 1e10;
/// A smaller one has too, if the Hessian has been indefinite for so many steps. Rows that are
/// nearly dependent then swell it with a curvature that they cancel themselves, and the steps
/// crawl.
const BENDING: f64 = 1e3;
const BENDING_STEPS: usize = 3;
/// A relative residual that spoils a direction.
const INEXACT: f64 = 1e-3;
/// How often a step's system is damped to bring it within the radius.
const MAX_DAMPINGS: usize = 6;

impl Barrier {
    /// One iteration from the point last assessed, with mu kept above `floor`. Returns `None` if no
    /// step is acceptable. Either way the model is left differentiated at the current point.
    pub fn advance(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        floor: f64,
    ) -> Result<Option<Step>, Halt> {
        self.deflate_multipliers(problem, model);
        if self.may_relax {
            self.relax_if_jammed(problem, model);
        }
        if !self.factor(problem, model)? {
            return Ok(None);
        }
        self.counts.bent = if self.shifts.is_convexified { self.counts.bent + 1 } else { 0 };
        if self.counts.bent == BENT && !problem.has_hessians() {
            model.curvature.forget(problem);
            return if self.factor(problem, model)? {
                self.step(problem, model, floor)
            } else {
                Ok(None)
            };
        }
        self.step(problem, model, floor)
    }

    /// The same, once the system is factored.
    fn step(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        floor: f64,
    ) -> Result<Option<Step>, Halt> {
        let is_exploding =
            largest(&self.point.y) > EXPLODING * (1.0 + largest(&model.slopes.gradient));
        if (self.shifts.is_degenerate && self.shifts.relaxed_until.is_none()) || is_exploding {
            self.ease(model);
        }
        // A slack so far beyond its tether is being pulled by the objective.
        for (tether, s) in self.tether.iter_mut().zip(&self.point.s) {
            if *tether * s > TETHER {
                *tether = 0.0;
            }
        }
        if !self.confine(model)? {
            return Ok(None);
        }
        let mut plan = self.plan(model, floor);
        if self.shifts.is_steadied && self.shifts.miss.get() > INEXACT {
            (self.shifts.is_steadied, self.shifts.unsteadyings) =
                (false, self.shifts.unsteadyings + 1);
            if !self.factor(problem, model)? {
                return Ok(None);
            }
            plan = self.plan(model, floor);
        }
        self.was_centred = plan.was_centred;
        let may_be_saddle = plan.was_centred
            && self.shifts.is_convexified
            && largest(&self.defect(&self.point)) <= NEARLY_FEASIBLE
            && (!self.is_holding() || self.decrement(model, &plan.direction) < AT_REST * self.mu);
        if may_be_saddle && self.escapes_left > 0 {
            if let Escape::Left(step) = self.leave_saddle(problem, model)? {
                return Ok(Some(step));
            }
            if !self.factor(problem, model)? {
                return Ok(None);
            }
        }
        let mut length = None;
        if let Some(corrected) = &plan.corrected {
            length = self.search(problem, model, corrected, false)?;
        }
        if length.is_none() {
            length = self.search(problem, model, &plan.direction, true)?;
        }
        Ok(length.map(|length| Step { phase: Phase::Path, length, level: self.mu }))
    }

    /// Multipliers that have grown past all meaning hide every error. Dependent rows let them.
    fn deflate_multipliers(&mut self, problem: &Problem, model: &mut Model) {
        if self.is_inflated(model) && !self.shifts.is_degenerate {
            self.shifts.is_degenerate = true;
            self.point.y.fill(0.0);
            self.centre_multipliers(model);
            model.assess(problem, &self.point);
        }
    }

    fn is_inflated(&self, model: &Model) -> bool {
        let equalities = model.data.cone.blocks().iter().filter(|block| !block.cone.has_interior());
        let most = |v: &[f64]| {
            equalities.clone().map(|block| largest(&v[block.rows()])).fold(0.0, f64::max)
        };
        // Far from feasible, large multipliers are those of a jam, which passes.
        let is_bending =
            self.counts.bent >= BENDING_STEPS && most(&self.point.values) <= NEARLY_FEASIBLE;
        let limit = if is_bending { BENDING } else { INFLATED };
        most(&self.point.y) > limit * (1.0 + largest(&model.slopes.gradient))
    }

    /// Where the linearised equalities cannot be met within the bounds, steps shrink and
    /// multipliers swell without end. For a while the equalities are then met only in the
    /// least-squares sense.
    fn relax_if_jammed(&mut self, problem: &Problem, model: &mut Model) {
        let equalities = model.data.cone.blocks().iter().filter(|block| !block.cone.has_interior());
        let rows: Vec<usize> = equalities.flat_map(|block| block.rows()).collect();
        let most = |v: &[f64]| rows.iter().map(|&i| v[i].abs()).fold(0.0, f64::max);
        let (violation, shifts) = (most(&self.point.values), &mut self.shifts);
        if shifts
            .relaxed_until
            .take_if(|goal| violation <= *goal && self.counts.blocked == 0)
            .is_some()
        {
            shifts.is_degenerate = false;
        }
        let is_swollen = shifts.is_convexified
            && most(&self.point.y) > SWOLLEN * (1.0 + largest(&model.slopes.gradient));
        let is_jammed = self.counts.blocked >= JAMMED;
        if (is_jammed || is_swollen) && violation > JAMMED_VIOLATION && !shifts.is_degenerate {
            (shifts.is_degenerate, shifts.relaxed_until) = (true, Some(RELIEVED * violation));
            rows.iter().for_each(|&i| self.point.y[i] = 0.0);
            self.filter.clear();
            self.counts.blocked = 0;
            model.assess(problem, &self.point);
        }
    }

    /// Damps the system until its step is about as short as the radius. Cutting the step short
    /// would keep its direction, which the least certain curvature sets.
    fn confine(&mut self, model: &mut Model) -> Result<bool, Halt> {
        let is_confined = self.radius < WIDEST && model.curvature.is_known() && !self.is_holding();
        let mut last = f64::INFINITY;
        for _ in 0..if is_confined { MAX_DAMPINGS } else { 0 } {
            let direction = self.towards(model, self.mu, None);
            let excess = self.extent(&direction.x) / self.radius;
            // What the constraints force, no damping shortens.
            if !(excess > 1.5 && excess < 0.8 * last) {
                break;
            }
            let curvature = self.decrement(model, &direction) / dot(&direction.x, &direction.x);
            (self.shifts.damping, last) = (self.shifts.shift + (excess - 1.0) * curvature, excess);
            if !self.refactor(model)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// From now on lets each scalar inequality among the constraints be violated by mu. The barrier
    /// problem then has a centre even if the feasible set has no interior.
    fn ease(&mut self, model: &Model) {
        if self.eased.is_empty() {
            let (blocks, end) = (model.data.cone.blocks().iter(), model.data.constraint_rows());
            let orthants = blocks.filter(|block| matches!(block.cone, Cone::Nonnegative(_)));
            self.eased = orthants.flat_map(|block| block.rows()).filter(|&i| i < end).collect();
            self.filter.clear();
        }
    }
}
