//! Newton directions of the barrier problem, from the system last factored.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Basis;

use super::barrier::defect;
use super::iterate::{Factor, Iterate};
use super::parameters::{
    ACCURACY, ITERATIVE_ACCURACY, POLISHED, TO_BOUNDARY, TO_CURVED_BOUNDARY, TO_MATRIX_BOUNDARY,
};

pub(super) struct Direction {
    pub x: Vec<f64>,
    pub s: Vec<f64>,
    pub y: Vec<f64>,
    /// ds and dy in the scaling's coordinates.
    pub scaled_s: Vec<f64>,
    pub scaled_y: Vec<f64>,
}

impl Iterate<'_> {
    /// The direction towards the centre for `mu`, with Mehrotra's term for a `predicted` one.
    pub fn towards(&mut self, mu: f64, predicted: Option<&Direction>) -> Direction {
        let mut target = vec![0.0; self.point.y.len()];
        let predicted = predicted.map(|first| (&first.scaled_s[..], &first.scaled_y[..]));
        self.scaling.target(mu, predicted, &mut target);
        self.aimed(mu, &target)
    }

    /// The direction for `mu` whose scaled ds + dy is `target`.
    pub fn aimed(&mut self, mu: f64, target: &[f64]) -> Direction {
        let mut residual = self.model.slopes.residual.clone();
        self.model.jacobian().transpose_multiply_add(mu, &self.barrier.damping, &mut residual);
        let (mut defect, Factor { dual, is_indefinite, .. }) = (defect(&self.point), self.factor);
        // Far from a minimum a dual shift draws the multipliers to zero, not to their last values.
        if is_indefinite && dual > 0.0 {
            self.equalities().into_iter().for_each(|i| defect[i] += dual * self.point.y[i]);
        }
        self.direction(&residual, &defect, target)
    }

    /// The direction that cancels `residual` and `violation`, and for which the scaled ds + dy is
    /// `target`.
    pub fn direction(&mut self, residual: &[f64], violation: &[f64], target: &[f64]) -> Direction {
        let (n, operator, root) = (residual.len(), &self.scaling.operator, &self.scaling.root);
        let mut rhs = [vector::scaled(residual, -1.0), vector::scaled(violation, -1.0)].concat();
        operator.enter(&mut rhs[n..]);
        (0..root.len()).for_each(|i| rhs[n + i] += root[i] * target[i]);
        let is_iterative = self.model.system.is_iterative();
        let accuracy = if is_iterative { ITERATIVE_ACCURACY } else { ACCURACY };
        // A row with much room hardly constrains, and the solve weighs its residual down too.
        let rows = rhs[n..].iter().zip(root).map(|(entry, root)| entry.abs() / root.max(1.0));
        let (size, mut x) = (rows.fold(largest(&rhs[..n]), f64::max), vec![0.0; rhs.len()]);
        let left = self.model.solve(operator, &rhs, &mut x, accuracy * size);
        self.factor.inexactness = self.factor.inexactness.max(left / size);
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
                    self.model.jacobian().multiply(&x, &mut moved);
                    moved
                });
                frame.rows.clone().for_each(|i| s[i] = moved[i] + violation[i]);
            } else {
                frame.basis.leave(&mut s[frame.rows.clone()]);
            }
        }
        Direction { x, s, y, scaled_s, scaled_y }
    }

    /// The square of Newton's decrement: twice the gain that the system promises.
    pub fn decrement(&self, direction: &Direction) -> f64 {
        let Direction { x, scaled_s, .. } = direction;
        let curvature = dot(x, &self.model.multiply_hessian(x)) + dot(scaled_s, scaled_s);
        curvature.abs().max(self.slope(direction).abs())
    }

    /// The derivative of the barrier objective along a direction.
    pub fn slope(&self, direction: &Direction) -> f64 {
        // The scaled mu / s is the target plus the scaled point.
        let mut target = vec![0.0; direction.s.len()];
        self.scaling.target(self.barrier.mu, None, &mut target);
        vector::add_scaled(&mut target, 1.0, &self.scaling.point);
        dot(&self.model.slopes.gradient, &direction.x) - dot(&target, &direction.scaled_s)
            + self.barrier.mu * dot(&self.barrier.damping, &direction.s)
    }

    /// The fraction-to-the-boundary rule's share.
    pub fn fraction(&self) -> f64 {
        let ([least, most], share) = (TO_CURVED_BOUNDARY, 1.0 - self.barrier.mu);
        match (self.feasible_mode.is_on(), self.is_polyhedral()) {
            (true, _) => TO_MATRIX_BOUNDARY,
            (false, false) => share.clamp(least, most),
            // Rounding must leave the slack interior.
            (false, true) => share.clamp(TO_BOUNDARY, 1.0 - POLISHED),
        }
    }

    /// The longest primal step that it allows.
    pub fn longest(&self, along: &Direction) -> f64 {
        self.fraction() * self.scaling.longest_step(&along.scaled_s, 1.0 / self.fraction())
    }

    pub fn longest_dual(&self, along: &Direction) -> f64 {
        self.fraction() * self.scaling.longest_dual_step(&along.scaled_y, 1.0 / self.fraction())
    }
}
