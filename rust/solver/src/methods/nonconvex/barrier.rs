//! The barrier problem min f - mu log det s with g(x) = s, and where the method stands on it.

use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_cones::{Cone, Scaling};

use super::filter::{Filter, Score};
use super::schedule::Schedule;
use super::shifts::Shifts;
use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Problem;

const MAX_FRESH_STARTS: usize = 3;
/// A long first step with a guessed curvature lands a curve fit on a plateau, where nothing leads back.
const FIRST_RADIUS: f64 = 0.5;
/// No step multiplies the size of x by more than this.
pub(super) const WIDEST: f64 = 1e4;
/// The most by which an eased row may be violated, however large mu is.
const MOST_EASE: f64 = 1e-2;
/// Saddles that one solve may leave.
const MAX_ESCAPES: usize = 50;
/// A multiplier stays within this factor of mu over its slack.
const MULTIPLIER_RANGE: f64 = 1e10;
/// The slack, beside the size of the start, at which the barrier stops pushing.
pub(super) const TETHER: f64 = 1e3;

#[derive(Default)]
pub(super) struct Counts {
    /// The steps in a row that were too short to change anything; that promised no gain which could
    /// show, or had to be cut very short; that the boundary cut very short; and whose Hessian was
    /// indefinite.
    pub tiny: usize,
    pub feeble: usize,
    pub blocked: usize,
    pub bent: usize,
    /// The steps refused for landing on a plateau, and the times that restoration overruled the filter.
    pub plateaus: usize,
    pub amnesties: usize,
}

pub(super) struct Barrier {
    pub point: Point,
    pub mu: f64,
    pub scaling: Scaling,
    pub filter: Filter,
    pub shifts: Shifts,
    pub schedule: Schedule,
    /// For each block of the cone: whether it is a nonlinear matrix constraint, and whether it now
    /// holds strictly. From then on it is *held*: its slack is g(x) itself, because iterates that
    /// leave such a set seldom find their way back.
    pub is_matrix: Vec<bool>,
    pub is_held: Vec<bool>,
    /// The rows that are functions.
    pub is_smooth: Vec<bool>,
    /// The gradient of a faint linear term in the barrier, which alone would push a slack that
    /// nothing else bounds to infinity.
    pub tether: Vec<f64>,
    /// The value of <s, y> / mu on the central path.
    pub degree: f64,
    /// Whether the last step began near the centre for the mu of the step before.
    pub was_centred: bool,
    pub escapes_left: usize,
    pub counts: Counts,
    /// Whether equalities are relaxed when the steps jam, before restoration is tried.
    pub may_relax: bool,
    /// The most that a step may change a variable, beside its size.
    pub radius: f64,
    /// The objective and the violation at the last few points, the latest first.
    pub recent: Vec<(f64, f64)>,
    /// The rows that may be violated by mu, up to a limit.
    pub eased: Vec<usize>,
    /// The violation at which the last restoration ended, until the path has halved it.
    pub restored: f64,
    fresh_starts: usize,
}

impl Barrier {
    pub fn new(problem: &Problem, model: &Model, point: Point, mu: f64) -> Self {
        let mut is_smooth = vec![false; point.y.len()];
        model.data.smooth_rows(problem).for_each(|rows| is_smooth[rows].fill(true));
        let blocks = model.data.cone.blocks().iter();
        let is_matrix: Vec<bool> = blocks
            .map(|block| matches!(block.cone, Cone::Psd(2..)) && is_smooth[block.start])
            .collect();
        let violation = point.values.iter().zip(&point.s).map(|(value, s)| (value - s).abs());
        Self {
            mu,
            scaling: Scaling::new(model.data.cone.clone()),
            filter: Filter::new(violation.sum()),
            shifts: Shifts::default(),
            schedule: Schedule::new(!is_matrix.contains(&true)),
            is_held: held_at(model, &is_matrix, &point),
            tether: tether(model, &point, is_matrix.contains(&true)),
            is_matrix,
            is_smooth,
            degree: model.data.cone.degree() as f64,
            was_centred: false,
            escapes_left: MAX_ESCAPES,
            counts: Counts::default(),
            may_relax: false,
            radius: if problem.has_hessians() { WIDEST } else { FIRST_RADIUS },
            recent: Vec::new(),
            eased: Vec::new(),
            restored: f64::INFINITY,
            fresh_starts: 0,
            point,
        }
    }

    pub fn set_mu(&mut self, mu: f64) {
        (self.mu, self.schedule.short_steps, self.schedule.stay) = (mu, 0, None);
        self.filter.clear();
    }

    /// The same state in further units.
    pub fn rescale(&mut self, by: &Units) {
        self.point.rescale(by);
        self.tether.iter_mut().zip(&by.rows).for_each(|(tether, unit)| *tether /= unit);
        self.mu *= by.objective;
        self.filter = Filter::new(self.violation(&self.point));
        self.shifts.rescale(by.objective);
        self.schedule.forget();
        self.recent.clear();
        self.restored = f64::INFINITY;
    }

    pub fn is_holding(&self) -> bool {
        self.is_held.contains(&true)
    }

    /// Whether a row is an equality. Valid once the scaling is set.
    pub fn is_equality(&self, row: usize) -> bool {
        self.scaling.root[row] == 0.0
    }

    /// g(x) - s, but for what the eased rows are allowed.
    pub fn defect(&self, point: &Point) -> Vec<f64> {
        let mut defect = vector::difference(&point.values, &point.s);
        self.eased.iter().for_each(|&i| defect[i] += self.mu.min(MOST_EASE));
        defect
    }

    pub fn violation(&self, point: &Point) -> f64 {
        self.defect(point).iter().map(|defect| defect.abs()).sum()
    }

    /// `None` unless the slack is interior.
    pub fn score(&self, model: &Model, point: &Point) -> Option<Score> {
        Some(Score {
            violation: self.violation(point),
            merit: point.objective
                + self.mu * (model.data.cone.barrier(&point.s)? + dot(&self.tether, &point.s)),
        })
    }

    /// Forgets the filter, the multipliers and any quasi-Newton matrix, any of which may be what
    /// blocks the way from a feasible point. Returns false once that has been tried enough.
    pub fn try_afresh(&mut self, problem: &Problem, model: &mut Model) -> bool {
        self.set_mu(10.0 * self.mu);
        self.schedule.fix();
        self.centre_multipliers(model);
        model.curvature.forget(problem);
        (self.fresh_starts, self.counts.tiny) = (self.fresh_starts + 1, 0);
        self.fresh_starts <= MAX_FRESH_STARTS
    }

    /// Moves to a point, and holds every matrix constraint that is strictly feasible there.
    pub fn move_to(&mut self, model: &Model, point: Point) {
        self.is_held = held_at(model, &self.is_matrix, &point);
        self.point = point;
    }

    /// Steps the multipliers, once x has moved by `length` and the model is differentiated there.
    pub fn step_multipliers(&mut self, model: &Model, dy: &[f64], length: f64, dual_length: f64) {
        let length = self.length_for_equalities(model, dy, length, dual_length);
        let (point, mu) = (&mut self.point, self.mu);
        for block in model.data.cone.blocks() {
            let (y, s) = (&mut point.y[block.rows()], &point.s[block.rows()]);
            let length = if block.cone.has_interior() { dual_length } else { length };
            add_scaled(y, length, &dy[block.rows()]);
            if matches!(block.cone, Cone::Nonnegative(_)) {
                for (y, s) in y.iter_mut().zip(s) {
                    *y = y.max(mu / s / MULTIPLIER_RANGE).min(mu / s * MULTIPLIER_RANGE);
                }
            }
        }
    }

    /// The length, between the primal and the dual one, that leaves the least dual residual. Where
    /// the two differ, the equalities must cancel much of what the other multipliers add.
    fn length_for_equalities(&self, model: &Model, dy: &[f64], primal: f64, dual: f64) -> f64 {
        let has_both = self.degree > 0.0 && self.degree < dy.len() as f64;
        if primal == dual || !has_both || !self.scaling.operator.frames.is_empty() {
            return primal;
        }
        let (mut y, mut along) = (self.point.y.clone(), vec![0.0; dy.len()]);
        for (block, rows) in model.data.cone.blocks().iter().map(|block| (block, block.rows())) {
            match block.cone.has_interior() {
                true => add_scaled(&mut y[rows.clone()], dual, &dy[rows]),
                false => along[rows.clone()].copy_from_slice(&dy[rows]),
            }
        }
        let (mut left, mut change) = (model.slopes.gradient.clone(), vec![0.0; self.point.x.len()]);
        model.jacobian().transpose_multiply_add(-1.0, &y, &mut left);
        model.jacobian().transpose_multiply_add(1.0, &along, &mut change);
        let best = dot(&left, &change) / dot(&change, &change);
        if best.is_finite() { best.max(primal.min(dual)).min(primal.max(dual)) } else { primal }
    }

    /// Sets the multipliers of the inequalities to mu over their slacks.
    pub fn centre_multipliers(&mut self, model: &Model) {
        for block in model.data.cone.blocks().iter().filter(|block| block.cone.has_interior()) {
            let y = &mut self.point.y[block.rows()];
            y.copy_from_slice(&self.point.s[block.rows()]);
            block.cone.invert(y);
            vector::scale(y, self.mu);
        }
    }
}

/// Which of the matrix blocks have their values for slacks.
pub(super) fn held_at(model: &Model, is_matrix: &[bool], point: &Point) -> Vec<bool> {
    let blocks = model.data.cone.blocks().iter().zip(is_matrix);
    blocks
        .map(|(block, &is_matrix)| is_matrix && point.s[block.rows()] == point.values[block.rows()])
        .collect()
}

/// A slack that starts beyond the tether's length has none: it is that of a huge bound. Nor has a
/// matrix block beside a nonlinear one, which may need variables of any size to hold at all.
fn tether(model: &Model, start: &Point, has_matrix: bool) -> Vec<f64> {
    let (length, mut tether) = (TETHER * largest(&start.x).max(1.0), vec![0.0; start.s.len()]);
    model.data.cone.for_each_factor(|cone, rows| {
        if largest(&start.s[rows.clone()]) < length && !(has_matrix && matches!(cone, Cone::Psd(_)))
        {
            cone.shift(&mut tether[rows], 1.0 / length);
        }
    });
    tether
}
