//! What can be asked of a result: the conflict among its rows, or a fit's covariance.

use conewton::{Covariance, Error, Poll};

use super::{Lifted, Outcome, Solver, lift};

impl Solver {
    /// As [`conewton::conflict`], for an outcome of this problem with its present data.
    pub fn conflict(&mut self, outcome: &Outcome, poll: Option<Poll>) -> Result<Vec<usize>, Error> {
        self.refresh()?;
        let (Some((restated, solver)), Some(found)) = (&self.restated, &outcome.restated) else {
            return conewton::conflict(self.problem(), &outcome.solution, poll);
        };
        let own = conewton::conflict(solver.problem(), found, poll)?;
        let own = own.into_iter().map(|i| &restated.rows[i]).filter(|row| row.weight != 0.0);
        let mut rows: Vec<usize> = own.filter_map(|row| row.given).collect();
        rows.sort_unstable();
        rows.dedup();
        Ok(rows)
    }

    /// As [`conewton::covariance`]. A kink that holds the solution counts as an active constraint.
    pub fn covariance(
        &mut self,
        (x, y): (&[f64], &[f64]),
        lifted: Option<Lifted>,
    ) -> Result<Covariance, Error> {
        self.refresh()?;
        let given = self.given.problem();
        let Some((restated, solver)) = self.restated.as_ref().filter(|own| own.0.is_lifted) else {
            return conewton::covariance(given, x, y);
        };
        let (point, y) = lift(restated, given, x, y, lifted)?.ok_or_else(|| {
            Error::Invalid("the result lacks the multipliers of this problem's kinks".into())
        })?;
        // The restated objective may have been expanded into data, which has no residuals.
        let mut problem = solver.problem().clone();
        if let Some(function) = &restated.pieces[0].function {
            problem.objective = conewton::Objective::Smooth(function.clone());
        }
        let (mut found, n) = (conewton::covariance(&problem, &point, &y)?, given.variables);
        found.matrix = found.matrix.view((0, 0), (n, n)).into();
        found.undetermined.retain(|&j| j < n);
        Ok(found)
    }
}
