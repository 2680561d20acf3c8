//! What the phases of one solve share: the best point, the best certificate and the record.

use super::certificate::Certificate;
use super::monitor::Monitor;
use crate::model::{Model, Point, Quality};
use crate::statement::measure::INACCURATE;
use crate::statement::{Error, Phase, Problem, Record, Snapshot, Status};

pub(crate) struct Run<'a, 'm> {
    pub problem: &'a Problem,
    pub monitor: &'a mut Monitor<'m>,
    pub tolerance: f64,
    pub best: Option<(Point, Quality)>,
    /// The feasible point with the least objective, which says more than the least error does
    /// when that is large.
    pub lowest: Option<(Point, Quality)>,
    pub certificate: Option<Certificate>,
}

/// How a step was taken, for its record.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub phase: Phase,
    pub length: f64,
    /// mu on the path, and |H| after a Newton step.
    pub level: f64,
}

impl Step {
    pub const START: Self = Self { phase: Phase::Start, length: 0.0, level: f64::NAN };
}

impl<'a, 'm> Run<'a, 'm> {
    pub fn new(problem: &'a Problem, monitor: &'a mut Monitor<'m>, tolerance: f64) -> Self {
        Self { problem, monitor, tolerance, best: None, lowest: None, certificate: None }
    }

    pub fn best_merit(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.1.merit)
    }

    pub fn is_solved(&self) -> bool {
        self.best_merit() <= self.tolerance
    }

    /// Measures the point last differentiated, records it, and keeps it if it is the best.
    pub fn report(
        &mut self,
        model: &mut Model,
        point: &Point,
        step: Step,
    ) -> Result<Quality, Error> {
        let quality = model.assess(self.problem, point, self.tolerance);
        self.keep_if_best(point, quality);
        self.record(model, point, quality, step)?;
        Ok(quality)
    }

    pub fn keep_if_best(&mut self, point: &Point, quality: Quality) {
        if self.best.is_none() || quality.merit < self.best_merit() {
            self.keep(point, quality);
        }
    }

    pub fn keep_if_lowest(&mut self, point: &Point, quality: Quality, violation: f64) {
        let is_lower = self.lowest.as_ref().is_none_or(|kept| point.objective < kept.0.objective);
        if is_lower && quality.scaled.feasibility <= violation {
            self.lowest = Some((point.clone(), quality));
        }
    }

    pub fn keep(&mut self, point: &Point, quality: Quality) {
        match &mut self.best {
            Some((kept, kept_quality)) => {
                kept.copy_from(point);
                *kept_quality = quality;
            }
            None => self.best = Some((point.clone(), quality)),
        }
    }

    pub fn record(
        &mut self,
        model: &Model,
        point: &Point,
        quality: Quality,
        step: Step,
    ) -> Result<(), Error> {
        let mut record = Record::new(
            step.phase,
            model.data.export_objective(point.objective),
            &quality.errors,
            step.length,
        );
        *if step.phase == Phase::Newton { &mut record.residual } else { &mut record.mu } =
            step.level;
        self.monitor.record(record, &|| Snapshot {
            x: model.data.export_x(self.problem, &point.x),
            raw: None,
        })
    }

    /// Tightens the tolerance, if the monitor's judge is not content with the best point.
    pub fn consult(&mut self, model: &Model) -> Result<(), Error> {
        if let (Some(judge), Some((point, quality))) = (&mut self.monitor.judge, &self.best) {
            let solution = model.export(self.problem, point, quality);
            self.tolerance = judge(&solution)?.unwrap_or(self.tolerance);
        }
        Ok(())
    }

    /// The status when no more progress can be made.
    pub fn final_status(&self) -> Status {
        match self.best_merit() {
            merit if merit <= self.tolerance => Status::Optimal,
            merit if merit <= INACCURATE => Status::Inaccurate,
            _ => Status::Stalled,
        }
    }
}
