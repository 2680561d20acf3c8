//! Newton directions of the barrier problem, from the system last factored.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Basis;

use super::barrier::Barrier;
use crate::knob;
use crate::model::Model;

#[derive(Clone)]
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
        let defect = vector::difference(&self.point.values, &self.point.s);
        let (residual, mut target) = (model.residual.clone(), vec![0.0; defect.len()]);
        let predicted = predicted.map(|first| (&first.scaled_s[..], &first.scaled_y[..]));
        self.scaling.target(mu, predicted, &mut target);
        self.direction(model, &residual, &defect, &target)
    }

    /// The derivative of the barrier objective along a direction.
    pub fn slope(&self, model: &Model, direction: &Direction) -> f64 {
        // The scaled mu / s is the target plus the scaled point.
        let mut target = vec![0.0; direction.s.len()];
        self.scaling.target(self.mu, None, &mut target);
        vector::add_scaled(&mut target, 1.0, &self.scaling.point);
        dot(&model.gradient, &direction.x) - dot(&target, &direction.scaled_s)
    }

    /// The share of the way to the boundary that a step may go.
    pub fn fraction(&self) -> f64 {
        if self.is_holding() {
            knob("HFRAC", 0.9)
        } else if self.scaling.operator.frames.is_empty() {
            (1.0 - self.mu).clamp(knob("LFRAC", 0.99), 1.0 - 1e-12)
        } else {
            (1.0 - self.mu).clamp(knob("NFRAC", 0.95), knob("NFRAC2", 0.995))
        }
    }

    /// The longest step allowed along a scaled ds or dy.
    pub fn longest(&self, scaled: &[f64]) -> f64 {
        self.fraction() * self.scaling.longest_step(scaled, 1.0 / self.fraction())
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
        model.solve(operator, &rhs, &mut x, 1e-12 * largest(&rhs));
        let mut y = vector::scaled(&x[n..], -1.0);
        x.truncate(n);
        let scaled_y: Vec<f64> = y.iter().zip(root).map(|(y, root)| y * root).collect();
        let scaled_s = vector::difference(target, &scaled_y);
        operator.leave(&mut y);
        let mut s: Vec<f64> = scaled_s.iter().zip(root).map(|(s, root)| s * root).collect();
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
