//! The multipliers: their estimates at a new start, and their step.

use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_cones::Cone;
use conewton_systems::{Pivots, Shift};

use super::direction::Direction;
use super::iterate::Iterate;
use super::parameters::{LARGEST_MULTIPLIER, MULTIPLIER_RANGE, UNPIVOTED};
use crate::run::Halt;

impl Iterate<'_> {
    /// Whether one of an equality is so many times the gradient.
    pub fn multipliers_exceed(&self, factor: f64) -> bool {
        let most = factor * (1.0 + largest(&self.model.slopes.gradient));
        let mut blocks = self.model.data.cone.blocks().iter();
        blocks
            .any(|block| !block.cone.has_interior() && largest(&self.point.y[block.rows()]) > most)
    }

    pub fn reset_multipliers(&mut self) -> Result<(), Halt> {
        self.centre_multipliers();
        self.estimate_multipliers()
    }

    /// Sets those of the inequalities to mu over their slacks.
    pub fn centre_multipliers(&mut self) {
        for block in self.model.data.cone.blocks().iter().filter(|b| b.cone.has_interior()) {
            let y = &mut self.point.y[block.rows()];
            y.copy_from_slice(&self.point.s[block.rows()]);
            block.cone.invert(y);
            vector::scale(y, self.barrier.mu);
        }
    }

    /// Sets those of the equalities to the ones that best cancel the gradient, unless they are large.
    pub fn estimate_multipliers(&mut self) -> Result<(), Halt> {
        let equalities = self.equalities();
        let Self { model, point, scaling, .. } = self;
        equalities.iter().for_each(|&i| point.y[i] = 0.0);
        if equalities.is_empty() || !scaling.update(&point.s, &point.y) {
            return Ok(());
        }
        // So large a shift that the Hessian last evaluated, if any, counts for nothing.
        let primal = 1.0 + LARGEST_MULTIPLIER * largest(model.hessian().values());
        let shift = Shift { primal, dual: UNPIVOTED[0] / primal };
        if model.factor(&scaling.operator, shift, Shift::default())? != Pivots::Definite {
            return Ok(());
        }
        let (n, mut rhs) = (point.x.len(), vector::scaled(&model.slopes.gradient, -1.0));
        model.jacobian().transpose_multiply_add(1.0, &point.y, &mut rhs);
        rhs.resize(n + point.y.len(), 0.0);
        let mut solution = vec![0.0; rhs.len()];
        model.solve(&scaling.operator, &rhs, &mut solution, f64::INFINITY);
        if equalities.iter().all(|i| solution[n + i].abs() <= LARGEST_MULTIPLIER) {
            equalities.into_iter().for_each(|i| point.y[i] = -solution[n + i]);
        }
        Ok(())
    }

    /// Steps them all, once x has moved by `primal`. The inequalities' move by `dual`.
    pub fn step_multipliers(&mut self, along: &Direction, primal: f64, dual: f64) {
        let (length, mu) = (self.length_for_equalities(&along.y, primal, dual), self.barrier.mu);
        for block in self.model.data.cone.blocks() {
            let (y, s) = (&mut self.point.y[block.rows()], &self.point.s[block.rows()]);
            let length = if block.cone.has_interior() { dual } else { length };
            add_scaled(y, length, &along.y[block.rows()]);
            if matches!(block.cone, Cone::Nonnegative(_)) {
                for (y, s) in y.iter_mut().zip(s) {
                    *y = y.max(mu / s / MULTIPLIER_RANGE).min(mu / s * MULTIPLIER_RANGE);
                }
            }
        }
    }

    /// The length, between the primal and the dual one, that leaves the least dual residual. Where
    /// the two differ, the equalities must cancel much of what the other multipliers add.
    fn length_for_equalities(&self, dy: &[f64], primal: f64, dual: f64) -> f64 {
        let has_both = self.barrier.degree > 0.0 && self.barrier.degree < dy.len() as f64;
        if primal == dual || !has_both || !self.is_polyhedral() {
            return primal;
        }
        let (model, mut y, mut along) = (&self.model, self.point.y.clone(), vec![0.0; dy.len()]);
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
}
