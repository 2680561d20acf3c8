//! Solving a problem with Hermitian cones by way of its real form.
//!
//! The real blocks' multipliers are not unique, which makes the projection equations singular. So
//! Algorithm 1 and the derivative take the cones as they were given.

use super::Solver;
use crate::reductions::{Embedding, Reduction};
use crate::statement::{Error, Observer, Record, Settings, Snapshot, Solution, Start, Status};

impl Solver {
    pub(super) fn solve_embedded(
        &mut self,
        settings: &Settings,
        start: &Start,
        mut observer: Option<&mut Observer>,
    ) -> Result<Solution, Error> {
        let problem = &self.problem;
        let (embedding, real) = &mut **match &mut self.embedded {
            Some(kept) => kept,
            none => {
                let (embedding, real) = Embedding::new(problem)?;
                none.insert(Box::new((embedding, Self::new(real)?)))
            }
        };
        (real.may_presolve, real.poll) = (self.may_presolve, self.poll.clone());
        let warm = start.warm.as_ref().map(|(x, y)| embedding.reduce_point(problem, x, y));
        let x = start.x.as_ref().map(|x| embedding.reduce_x(x));
        let start = Start { x, warm: warm.transpose()?, raw_multiplier: None };
        let mut relay = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            let given = || Snapshot { x: embedding.restore_x(problem, &snapshot().x), raw: None };
            observer.as_mut().map_or(Ok(false), |observer| observer(record, &given))
        };
        let found = real.solve(settings, &start, Some(&mut relay))?;
        (self.report, self.deadline) = (real.report.take(), real.deadline);
        Ok(Solution {
            x: embedding.restore_x(problem, &found.x),
            multipliers: embedding.restore_multipliers(problem, &found.x, &found.multipliers),
            certificate: found.certificate.as_ref().map(|vector| match found.status {
                Status::Infeasible => embedding.restore_weights(problem, vector),
                _ => embedding.restore_ray(problem, vector),
            }),
            ..found
        })
    }
}
