//! Newton directions of the barrier problem, from the system last factored.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Basis;

use super::barrier::Barrier;
use crate::model::Model;

/// The relative residual to which a direction is refined.
const ACCURACY: f64 = 1e-10;
/// The same where every digit costs Krylov iterations.
const ITERATIVE_ACCURACY: f64 = 1e-5;
/// While mu is free, a large system need only be solved to this share of it.
const FREE_ACCURACY: f64 = 1e-4;

pub(super) struct Direction {
    pub x: Vec<f64>,
    pub s: Vec<f64>,
    pub y: Vec<f64>,
    /// ds and dy in the scaling's coordinates.
    pub scaled_s: Vec<f64>,
    pub scaled_y: Vec<f64>,
}

impl Barrier {
    /// The direction towards the centre for `mu`, with Mehrotra's term for a `predicted` one.
    pub fn towards(&self, model: &mut Model, mu: f64, predicted: Option<&Direction>) -> Direction {
        let mut target = vec![0.0; self.point.y.len()];
        let predicted = predicted.map(|first| (&first.scaled_s[..], &first.scaled_y[..]));
        self.scaling.target(mu, predicted, &mut target);
        self.aimed(model, mu, &target)
    }

    /// The direction for `mu` whose scaled ds + dy is `target`.
    pub fn aimed(&self, model: &mut Model, mu: f64, target: &[f64]) -> Direction {
        let mut defect = self.defect(&self.point);
        for i in (0..defect.len()).filter(|&i| self.is_equality(i)) {
            defect[i] += self.shifts.dual * (self.point.y[i] - self.anchor(i));
        }
        let mut residual = model.slopes.residual.clone();
        model.jacobian().transpose_multiply_add(mu, &self.tether, &mut residual);
        self.direction(model, &residual, &defect, target)
    }

    /// What the dual shift draws an equality's multiplier towards. Far from a minimum that is zero:
    /// dependent rows would let it drift without bound, and swell the Hessian with it.
    pub fn anchor(&self, row: usize) -> f64 {
        if self.shifts.is_convexified { 0.0 } else { self.point.y[row] }
    }

    /// The square of Newton's decrement: twice the gain that the system last factored promises.
    pub fn decrement(&self, model: &Model, direction: &Direction) -> f64 {
        let Direction { x, scaled_s, .. } = direction;
        let curvature = dot(x, &model.multiply_hessian(x)) + dot(scaled_s, scaled_s);
        curvature.abs().max(self.slope(model, direction).abs())
    }

    /// The derivative of the barrier objective along a direction.
    pub fn slope(&self, model: &Model, direction: &Direction) -> f64 {
        // The scaled mu / s is the target plus the scaled point.
        let mut target = vec![0.0; direction.s.len()];
        self.scaling.target(self.mu, None, &mut target);
        vector::add_scaled(&mut target, 1.0, &self.scaling.point);
        dot(&model.slopes.gradient, &direction.x) - dot(&target, &direction.scaled_s)
            + self.mu * dot(&self.tether, &direction.s)
    }

    /// The share of the way to the boundary that a step may go. Curved boundaries need more room.
    pub fn fraction(&self) -> f64 {
        match (self.is_holding(), self.scaling.operator.frames.is_empty()) {
            (true, _) => 0.9,
            (false, false) => (1.0 - self.mu).clamp(0.95, 0.995),
            (false, true) => (1.0 - self.mu).clamp(0.99, 1.0 - 1e-12),
        }
    }

    /// The longest step allowed along a scaled ds.
    pub fn longest(&self, scaled: &[f64]) -> f64 {
        self.fraction() * self.scaling.longest_step(scaled, 1.0 / self.fraction())
    }

    /// The same along a scaled dy.
    pub fn longest_dual(&self, scaled: &[f64]) -> f64 {
        self.fraction() * self.scaling.longest_dual_step(scaled, 1.0 / self.fraction())
    }

    /// The direction that cancels `residual` and `violation`, and for which the scaled ds + dy is
    /// `target`.
    pub fn direction(
        &self,
        model: &mut Model,
        residual: &[f64],
        violation: &[f64],
        target: &[f64],
    ) -> Direction {
        let (n, operator, root) = (residual.len(), &self.scaling.operator, &self.scaling.root);
        let mut rhs = [vector::scaled(residual, -1.0), vector::scaled(violation, -1.0)].concat();
        operator.enter(&mut rhs[n..]);
        (0..root.len()).for_each(|i| rhs[n + i] += root[i] * target[i]);
        let mut x = vec![0.0; rhs.len()];
        let accuracy =
            if model.system.back_end() == "iterative" { ITERATIVE_ACCURACY } else { ACCURACY };
        let is_probing = self.schedule.is_free && model.system.back_end() == "sparse";
        let loose = if is_probing { FREE_ACCURACY * self.mu.min(1.0) } else { 0.0 };
        let left = model.solve(operator, &rhs, &mut x, accuracy.max(loose) * largest(&rhs));
        if accuracy == ACCURACY {
            self.shifts.miss.set(self.shifts.miss.get().max(left / largest(&rhs)));
        }
        let mut y = vector::scaled(&x[n..], -1.0);
        x.truncate(n);
        let scaled_y: Vec<f64> = y.iter().zip(root).map(|(y, root)| y * root).collect();
        let scaled_s = vector::difference(target, &scaled_y);
        operator.leave(&mut y);
        let mut s: Vec<f64> = scaled_s.iter().zip(root).map(|(s, root)| s * root).collect();
        // A matrix block takes ds from the rows themselves: its basis may be badly conditioned.
        let mut moved = None;
        for frame in &operator.frames {
            if let Basis::Congruence(_) = frame.basis {
                let moved = moved.get_or_insert_with(|| {
                    let mut moved = vec![0.0; root.len()];
                    model.jacobian().multiply(&x, &mut moved);
                    moved
                });
                frame.rows.clone().for_each(|i| s[i] = moved[i] + violation[i]);
            } else {
                frame.basis.leave(&mut s[frame.rows.clone()]);
            }
        }
        Direction { x, s, y, scaled_s, scaled_y }
    }
}
