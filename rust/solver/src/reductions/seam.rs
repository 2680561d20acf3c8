//! What every reduction does, beside stating the reduced problem.

use crate::statement::{Error, Problem};

/// "Restoring" goes from the reduced problem to the one before it. `problem` is the one that the
/// reduction, or the chain that it is part of, was made from.
pub(crate) trait Reduction {
    /// A start or a warm start in the reduced problem's terms.
    fn reduce_point(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error>;

    fn restore_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64>;

    /// The multipliers that go with the reduced `x`.
    fn restore_multipliers(&self, problem: &Problem, x: &[f64], multipliers: &[f64]) -> Vec<f64>;

    /// A proof of unboundedness. The default serves a reduction that is linear in x.
    fn restore_ray(&self, problem: &Problem, ray: &[f64]) -> Vec<f64> {
        self.restore_x(problem, ray)
    }

    /// A proof of infeasibility. The default serves a reduction that is linear in the multipliers.
    fn restore_weights(&self, problem: &Problem, weights: &[f64]) -> Vec<f64> {
        self.restore_multipliers(problem, &[], weights)
    }

    /// The objective's value, constants included. Few reductions change it.
    fn restore_objective(&self, objective: f64) -> f64 {
        objective
    }
}

/// One reduction, then another.
impl<A: Reduction, B: Reduction> Reduction for (&A, &B) {
    fn reduce_point(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (x, multipliers) = self.0.reduce_point(problem, x, multipliers)?;
        self.1.reduce_point(problem, &x, &multipliers)
    }

    fn restore_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        self.0.restore_x(problem, &self.1.restore_x(problem, x))
    }

    fn restore_multipliers(&self, problem: &Problem, x: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let between = self.1.restore_multipliers(problem, x, multipliers);
        self.0.restore_multipliers(problem, &self.1.restore_x(problem, x), &between)
    }

    fn restore_ray(&self, problem: &Problem, ray: &[f64]) -> Vec<f64> {
        self.0.restore_ray(problem, &self.1.restore_ray(problem, ray))
    }

    fn restore_weights(&self, problem: &Problem, weights: &[f64]) -> Vec<f64> {
        self.0.restore_weights(problem, &self.1.restore_weights(problem, weights))
    }
}

/// Any number of reductions, in the order that they were applied.
#[derive(Default)]
pub(crate) struct Chain(Vec<Box<dyn Reduction + Send + Sync>>);

impl Chain {
    /// Takes a reduction, and hands on what it made.
    pub fn push<T>(&mut self, (reduction, made): (impl Reduction + Send + Sync + 'static, T)) -> T {
        self.0.push(Box::new(reduction));
        made
    }

    /// Both halves of a point, in one pass.
    pub fn restore_point(&self, problem: &Problem, x: &[f64], y: &[f64]) -> (Vec<f64>, Vec<f64>) {
        self.0.iter().rev().fold((x.to_vec(), y.to_vec()), |(x, y), link| {
            (link.restore_x(problem, &x), link.restore_multipliers(problem, &x, &y))
        })
    }
}

impl Reduction for Chain {
    fn reduce_point(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let first = (x.to_vec(), multipliers.to_vec());
        self.0.iter().try_fold(first, |(x, y), link| link.reduce_point(problem, &x, &y))
    }

    fn restore_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        self.0.iter().rev().fold(x.to_vec(), |x, link| link.restore_x(problem, &x))
    }

    fn restore_multipliers(&self, problem: &Problem, x: &[f64], multipliers: &[f64]) -> Vec<f64> {
        self.restore_point(problem, x, multipliers).1
    }

    fn restore_ray(&self, problem: &Problem, ray: &[f64]) -> Vec<f64> {
        self.0.iter().rev().fold(ray.to_vec(), |ray, link| link.restore_ray(problem, &ray))
    }

    fn restore_weights(&self, problem: &Problem, weights: &[f64]) -> Vec<f64> {
        self.0.iter().rev().fold(weights.to_vec(), |y, link| link.restore_weights(problem, &y))
    }

    fn restore_objective(&self, objective: f64) -> f64 {
        self.0.iter().rev().fold(objective, |objective, link| link.restore_objective(objective))
    }
}
