//! The main loop of the nonconvex path.

use super::barrier::Barrier;
use super::restoration;
use super::verdict::Next;
use super::walk::Walk;
use crate::methods::finish::{self, Budget};
use crate::model::{Model, Quality};
use crate::run::{Halt, Run, Step};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

pub(super) fn follow(run: &mut Run, model: &mut Model, path: Barrier) -> Result<Status, Halt> {
    let mut walk = Walk::new(path);
    loop {
        let Some(quality) = walk.measure(run, model)? else { return Ok(Status::Diverging) };
        walk.try_finish(run, model, quality)?;
        match walk.judge(run, model, quality)? {
            Next::End(status) => return Ok(status),
            Next::Moved => continue,
            Next::GoOn => run.monitor.permit_step()?,
        }
        if !walk.advance(run, model, quality)?
            && let Some(status) = walk.recover(run, model, quality)?
        {
            return Ok(status);
        }
    }
}

impl Walk {
    fn try_finish(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<(), Halt> {
        if self.watch.should_finish(run, model, &self.path, quality, self.step) {
            let budget = Budget::new(if run.has_candidate() { 1 } else { 8 }, 1);
            finish::from_path(run, model, &self.path.point, &self.previous, budget)?;
            self.watch.postpone_finish(quality.scaled.worst());
        }
        Ok(())
    }

    /// Takes a step along the path, and returns whether there was one to take.
    fn advance(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<bool, Halt> {
        if run.monitor.history.len() > 1 && !self.path.schedule.is_steady {
            let may_rise = quality.errors.worst() > run.judge.tolerance();
            self.revise_units(run, model, may_rise);
        }
        self.previous.copy_from(&self.path.point);
        let floor = least_mu(run, model, &self.path, quality.merit);
        let taken = match self.watch.is_adrift(&self.path, quality) {
            true => None,
            false => self.path.advance(run.problem, model, floor)?,
        };
        self.step = taken.unwrap_or(Step::START);
        Ok(taken.is_some())
    }

    /// Finds a point to go on from, or else the status to end with.
    fn recover(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        quality: Quality,
    ) -> Result<Option<Status>, Halt> {
        run.monitor.permit_step()?;
        // A feasible point with no way on may be as good as the functions can show.
        if quality.scaled.feasibility <= run.judge.tolerance() && self.watch.note_failure() {
            return Ok(None);
        }
        let status = restoration::recover(run, model, &mut self.path)?;
        self.watch.is_stuck |= status.is_some();
        Ok(status.filter(|&status| status != Status::Stalled && run.best_merit() > INACCURATE))
    }
}

/// A mu whose gap meets the tolerance with room to spare, in both the user's units and the model's.
fn least_mu(run: &Run, model: &Model, path: &Barrier, merit: f64) -> f64 {
    let unit = model.data.units.objective.clamp(1e-4, 1.0);
    (unit * run.aim / (10.0 * path.degree.max(1.0))).min(1e-3 * merit)
}
