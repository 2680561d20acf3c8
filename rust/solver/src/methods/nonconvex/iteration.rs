//! One iteration on a barrier problem: the given one, or restoration's.

use super::barrier::{Score, violation};
use super::barrier_update::BarrierUpdate;
use super::filter_line_search::FilterLineSearch;
use super::inertia_correction::InertiaCorrection;
use super::iterate::Iterate;
use super::negative_curvature::{self, Curvature};
use super::parameters::*;
use super::rank_deficiency::RankDeficiency;
use crate::model::Point;
use crate::reductions::Units;
use crate::run::{Halt, Step};
use crate::statement::Phase;

pub(super) struct Iteration {
    pub update: BarrierUpdate,
    inertia: InertiaCorrection,
    pub line_search: FilterLineSearch,
    rank: RankDeficiency,
    /// Whether there is a restoration to turn to, and whether the steps have jammed before.
    pub has_restoration: bool,
    has_jammed: bool,
    escapes: usize,
    /// The latest steps in a row that were tiny, and feeble, as the line search says.
    pub tiny_steps: usize,
    pub feeble_steps: usize,
    /// The same for steps that the boundary cut very short.
    blocked_steps: usize,
}

impl Iteration {
    pub fn new(at: &Iterate, may_adapt: bool) -> Self {
        Self {
            update: BarrierUpdate::new(may_adapt && !at.feasible_mode.has_blocks()),
            inertia: InertiaCorrection::default(),
            line_search: FilterLineSearch::new(at),
            rank: RankDeficiency::default(),

            has_restoration: false,
            has_jammed: false,
            escapes: 0,
            tiny_steps: 0,
            feeble_steps: 0,
            blocked_steps: 0,
        }
    }

    /// Follows an iterate into further units.
    pub fn rescale(&mut self, at: &Iterate, by: &Units) {
        self.update.forget();
        self.inertia.rescale(by.objective);
        self.line_search.reset(at);
    }

    /// Steps from an iterate that has been assessed, with mu kept above `floor`. Returns `None` if
    /// no step is acceptable.
    pub fn step(&mut self, at: &mut Iterate, floor: f64) -> Result<Option<Step>, Halt> {
        at.barrier.release(&at.point);
        if self.is_jammed(at) {
            // A dual shift lowers the violation's 2-norm, which has fewer local minima than the 1-norm of
            // restoration. So it gets the first try.
            if std::mem::replace(&mut self.has_jammed, true) {
                return Ok(None);
            }
            self.blocked_steps = 0;
            self.line_search.clear();
            self.rank.suspect(at)?;
        }
        self.rank.check_multipliers(at)?;
        if !self.inertia.factor(at, self.rank.is_deficient())? {
            return Ok(None);
        }
        if self.rank.finds_dependence(at) {
            return self.step(at, floor);
        }
        let (direction, corrected) = self.update.update(at, floor);
        if at.factor.inexactness > INEXACT && self.inertia.refine(at) {
            return self.step(at, floor);
        }
        self.line_search.follow(at.barrier.mu);
        let may_be_saddle = self.update.was_centred
            && at.factor.is_indefinite
            && at.largest_violation() <= ROUGHEST
            && (!at.feasible_mode.is_on() || at.decrement(&direction) < BACK_OFF * at.barrier.mu);
        if may_be_saddle && self.may_escape() {
            if let Curvature::Descent { point, length, gain } =
                negative_curvature::search(at, FAINT_CURVATURE)?
                && let Some(step) = self.escape(at, point, length, gain)?
            {
                return Ok(Some(step));
            }
            if !self.inertia.factor(at, self.rank.is_deficient())? {
                return Ok(None);
            }
        }

        let before = violation(&at.point);
        for (along, may_backtrack) in
            corrected.iter().map(|found| (found, false)).chain([(&direction, true)])
        {
            if let Some(step) = self.line_search.search(at, along, may_backtrack)? {
                self.rank.note_step(at, step.length, before);
                self.update.note_step(step.length);
                self.inertia.note_step(at.factor.shift, &along.x, &step);
                self.tiny_steps = if step.is_tiny { self.tiny_steps + 1 } else { 0 };
                self.feeble_steps = if step.is_feeble { self.feeble_steps + 1 } else { 0 };
                self.blocked_steps =
                    if step.longest < BLOCKED { self.blocked_steps + 1 } else { 0 };
                return Ok(Some(Step {
                    phase: Phase::Path,
                    length: step.length,
                    level: at.barrier.mu,
                }));
            }
        }
        Ok(None)
    }

    /// Whether the linearised constraints cannot be met within the bounds. Steps then shrink and
    /// multipliers swell without end, as in Wächter and Biegler's counterexample.
    fn is_jammed(&self, at: &Iterate) -> bool {
        self.has_restoration
            && self.blocked_steps >= JAMMED_STEPS
            && at.multipliers_exceed(SWOLLEN)
            && at.largest_violation() > JAMMED_VIOLATION
    }

    /// Goes on from a point that restoration has found.
    pub fn resume(&mut self, at: &mut Iterate) -> Result<(), Halt> {
        self.update.interrupt();
        (self.tiny_steps, self.blocked_steps) = (0, 0);

        at.factor.is_indefinite = false;
        self.rank.drop_suspicion();
        at.reset_multipliers()
    }

    pub fn may_escape(&self) -> bool {
        self.escapes < MAX_ESCAPES
    }

    /// Moves from a saddle to a lower point, and has the filter bar the way back.
    pub fn escape(
        &mut self,
        at: &mut Iterate,
        point: Point,
        length: f64,
        gain: f64,
    ) -> Result<Option<Step>, Halt> {
        let Some(saddle) = at.score(&at.point) else { return Ok(None) };
        if !at.move_to(point)? {
            return Ok(None);
        }
        self.escapes += 1;
        self.update.interrupt();
        self.update.forget();
        self.line_search.clear();
        self.line_search.bar(Score {
            violation: violation(&at.point).min(saddle.violation),
            objective: saddle.objective - gain / 2.0,
        });
        Ok(Some(Step { phase: Phase::Curvature, length, level: at.barrier.mu }))
    }
}
