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
