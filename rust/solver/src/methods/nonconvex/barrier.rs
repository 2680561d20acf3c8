//! The barrier problem: minimise f + mu (damping's - log det s) subject to g(x) = s.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Cone;

use super::parameters::DAMPING_LENGTH;
use crate::model::{Model, Point};

pub(super) struct Barrier {
    pub mu: f64,
    /// The value of <s, y> / mu on the central path.
    pub degree: f64,
    /// The gradient of a faint linear term, without which the barrier would push a slack that
    /// nothing else bounds to infinity.
    pub damping: Vec<f64>,
}

/// What the filter compares: a point's violation and its barrier objective.
#[derive(Clone, Copy)]
pub(super) struct Score {
    pub violation: f64,
    pub objective: f64,
}

/// g(x) - s.
pub(super) fn defect(point: &Point) -> Vec<f64> {
    vector::difference(&point.values, &point.s)
}

/// Its 1-norm.
pub(super) fn violation(point: &Point) -> f64 {
    point.values.iter().zip(&point.s).map(|(value, s)| (value - s).abs()).sum()
}

impl Barrier {
    /// A slack that starts beyond the damping's length is that of a huge bound, and is not damped.
    /// Nor are matrix blocks if some are nonlinear: they may need variables of any size to hold.
    pub fn new(model: &Model, start: &Point, mu: f64, has_nonlinear_matrix: bool) -> Self {
        let length = DAMPING_LENGTH * largest(&start.x).max(1.0);
        let mut damping = vec![0.0; start.s.len()];
        model.data.cone.for_each_factor(|cone, rows| {
            let is_spared = has_nonlinear_matrix && matches!(cone, Cone::Psd(_));
            if largest(&start.s[rows.clone()]) < length && !is_spared {
                cone.shift(&mut damping[rows], 1.0 / length);
            }
        });
        Self { mu, degree: model.data.cone.degree() as f64, damping }
    }

    /// Stops damping the slacks that are so far out that the objective must be pulling them.
    pub fn release(&mut self, point: &Point) {
        let pairs = self.damping.iter_mut().zip(&point.s);
        pairs.filter(|(damping, s)| **damping * *s > DAMPING_LENGTH).for_each(|pair| *pair.0 = 0.0);
    }

    /// `None` unless the slack is interior.
    pub fn score(&self, model: &Model, point: &Point) -> Option<Score> {
        let terms = model.data.cone.barrier(&point.s)? + dot(&self.damping, &point.s);
        Some(Score { violation: violation(point), objective: point.objective + self.mu * terms })
    }
}
