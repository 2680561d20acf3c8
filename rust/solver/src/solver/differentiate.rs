//! The derivative of a solution, with what the solver has kept.

use conewton_algebra::{interrupt, threads, vector};

use super::Solver;
use crate::methods::derivative::{Derivative, Known};
use crate::statement::{BackEnd, Error};

impl Solver {
    /// Factors the Jacobian of the projection equations at a solution. A Hessian that is not given
    /// is taken by differences.
    pub fn derivative(&mut self, x: &[f64], multipliers: &[f64]) -> Result<Derivative, Error> {
        let job = || {
            let mut derivative = self.factored_at(x, multipliers, None)?;
            derivative.look_for_kinks()?;
            Ok(derivative)
        };
        interrupt::watch(None, || threads::with_limit(None, job))
    }

    /// One [`Derivative::solve`] at a solution (x, y), for a caller who needs no second there. It
    /// keeps what the next solution's can use, whatever is updated meanwhile.
    pub fn derive(
        &mut self,
        (x, y): (&[f64], &[f64]),
        gradient: &[f64],
        rows: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (n, m) = (self.problem.variables, self.problem.rows());
        let fits = [(x, n), (gradient, n), (y, m), (rows, m)]
            .iter()
            .all(|(v, length)| v.len() == *length && vector::is_finite(v));
        interrupt::watch(None, || {
            if let (true, (problem, Some(small))) = (fits, self.small_program())
                && let Some(changes) = small.derive(problem, (x, y), gradient, rows)
            {
                return Ok(changes);
            }
            let earlier = self.derivative.take().map(|kept| *kept);
            let derivative = Box::new(self.factored_at(x, y, earlier)?);
            self.derivative.insert(derivative).solve(gradient, rows)
        })
    }

    fn factored_at(
        &mut self,
        x: &[f64],
        y: &[f64],
        earlier: Option<Derivative>,
    ) -> Result<Derivative, Error> {
        let Self { problem, workspace, .. } = self;
        problem.restart_estimates();
        let equalities = workspace.factored(problem, BackEnd::Auto, true)?;
        let is_convex = problem.is_data() && workspace.is_known_convex();
        Derivative::new(problem, x, y, Known { is_convex, equalities, earlier })
    }
}
