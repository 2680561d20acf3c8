//! The barrier problem min f - mu log det s with g(x) = s, and one iteration on it.

use conewton_algebra::vector::{self, add_scaled};
use conewton_cones::{Cone, Scaling};

use super::curvature::Escape;
use super::filter::{Filter, Score};
use super::inertia::Shifts;
use super::schedule::Schedule;
use crate::auto::Step;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Phase, Problem, knob};

const MAX_FRESH_STARTS: usize = 3;
/// Saddles that one solve may leave.
const MAX_ESCAPES: usize = 50;
/// A multiplier stays within this factor of mu over its slack.
const MULTIPLIER_RANGE: f64 = 1e10;

pub(super) struct Barrier {
    pub point: Point,
    pub mu: f64,
    pub scaling: Scaling,
    pub filter: Filter,
    pub shifts: Shifts,
    pub schedule: Schedule,
    /// For each block of the cone: whether it is a nonlinear matrix constraint, and whether it now
    /// holds strictly. From then on its slack is g(x) itself, because iterates that leave such a
    /// set seldom find their way back.
    pub is_matrix: Vec<bool>,
    pub is_held: Vec<bool>,
    /// The rows that are functions.
    pub is_smooth: Vec<bool>,
    /// The value of <s, y> / mu on the central path.
    pub degree: f64,
    /// Whether the last step began near the centre for the mu of the step before.
    pub was_centred: bool,
    pub escapes_left: usize,
    fresh_starts: usize,
}

impl Barrier {
    pub fn new(problem: &Problem, model: &Model, point: Point, mu: f64) -> Self {
        let mut is_smooth = vec![false; point.y.len()];
        model.smooth_rows(problem).for_each(|rows| is_smooth[rows].fill(true));
        let blocks = model.cone.blocks().iter();
        let is_matrix: Vec<bool> = blocks
            .map(|block| matches!(block.cone, Cone::Psd(2..)) && is_smooth[block.start])
            .collect();
        let mut path = Self {
            mu,
            scaling: Scaling::new(model.cone.clone()),
            filter: Filter::new(&point),
            shifts: Shifts::default(),
            schedule: Schedule::new(!is_matrix.contains(&true)),
            is_held: is_matrix.clone(),
            is_matrix,
            is_smooth,
            degree: model.cone.degree() as f64,
            was_centred: false,
            escapes_left: MAX_ESCAPES,
            fresh_starts: 0,
            point: point.clone(),
        };
        path.move_to(model, point);
        path
    }

    pub fn is_holding(&self) -> bool {
        self.is_held.contains(&true)
    }

    /// `None` unless the slack is interior.
    pub fn score(&self, model: &Model, point: &Point) -> Option<Score> {
        Some(Score {
            violation: super::filter::violation(point),
            merit: point.objective + self.mu * model.cone.barrier(&point.s)?,
        })
    }

    /// One iteration from the point last assessed, with mu kept above `floor`. Returns `None` if no
    /// step is acceptable. Either way the model is left differentiated at the current point.
    pub fn advance(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        floor: f64,
    ) -> Result<Option<Step>, Halt> {
        if !self.factor(problem, model)? {
            return Ok(None);
        }
        let mut plan = self.plan(model, floor);
        self.was_centred = plan.was_centred;
        if plan.was_centred
            && self.shifts.is_convexified
            && (!self.is_holding()
                || self.decrement(model, &plan.direction) < knob("HSAD", 1e-2) * self.mu)
            && self.escapes_left > 0
        {
            if let Escape::Left(step) = self.leave_saddle(problem, model)? {
                return Ok(Some(step));
            }
            if !self.factor(problem, model)? {
                return Ok(None);
            }
        }
        let mut length = None;
        if let Some(bold) = plan.corrected.take() {
            length = self.search(problem, model, &bold, 1)?;
        }
        if length.is_none() {
            length = self.search(problem, model, &plan.direction, usize::MAX)?;
        }
        Ok(length.map(|length| Step { phase: Phase::Path, length, level: self.mu }))
    }

    /// Forgets the filter, the multipliers and any quasi-Newton matrix, any of which may be what
    /// blocks the way from a feasible point. Returns false once that has been tried enough.
    pub fn try_afresh(&mut self, model: &mut Model) -> bool {
        self.set_mu(10.0 * self.mu);
        self.schedule.fix();
        self.centre_multipliers(model);
        model.forget_curvature();
        self.fresh_starts += 1;
        self.fresh_starts <= MAX_FRESH_STARTS
    }

    /// Moves to a point, and holds every matrix constraint that is strictly feasible there.
    pub fn move_to(&mut self, model: &Model, point: Point) {
        for (k, block) in model.cone.blocks().iter().enumerate() {
            self.is_held[k] =
                self.is_matrix[k] && point.s[block.rows()] == point.values[block.rows()];
        }
        self.point = point;
    }

    /// Steps the multipliers of the equalities by `length`, and the others by `dual_length`.
    pub fn step_multipliers(&mut self, model: &Model, dy: &[f64], length: f64, dual_length: f64) {
        let (point, mu) = (&mut self.point, self.mu);
        for (k, block) in model.cone.blocks().iter().enumerate() {
            let (y, s) = (&mut point.y[block.rows()], &point.s[block.rows()]);
            let length = if block.cone.has_interior() { dual_length } else { length };
            add_scaled(y, length, &dy[block.rows()]);
            if matches!(block.cone, Cone::Nonnegative(_)) {
                for (y, s) in y.iter_mut().zip(s) {
                    *y = y.max(mu / s / MULTIPLIER_RANGE).min(mu / s * MULTIPLIER_RANGE);
                }
            } else if self.is_held[k] && knob("YMIX", 0.0) > 0.0 {
                let mut inverse = s.to_vec();
                block.cone.invert(&mut inverse);
                vector::scale(y, 1.0 - knob("YMIX", 0.0));
                add_scaled(y, knob("YMIX", 0.0) * mu, &inverse);
            }
        }
    }

    /// Sets the multipliers of the inequalities to mu over their slacks.
    pub fn centre_multipliers(&mut self, model: &Model) {
        for block in model.cone.blocks().iter().filter(|block| block.cone.has_interior()) {
            let y = &mut self.point.y[block.rows()];
            y.copy_from_slice(&self.point.s[block.rows()]);
            block.cone.invert(y);
            vector::scale(y, self.mu);
        }
    }
}
