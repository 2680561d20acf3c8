//! `auto`: Newton steps from a warm start, else the centred path, then a Newton finish.

use conewton_algebra::vector;

use crate::certificate::Certificate;
use crate::measure::INACCURATE;
use crate::model::{Model, Point, Quality};
use crate::monitor::{Halt, Monitor};
use crate::{Error, Phase, Problem, Record, Snapshot, Solution, Start, Status, convex, nonconvex};

/// What the phases of one solve share.
pub(crate) struct Run<'a, 'm> {
    pub problem: &'a Problem,
    pub monitor: &'a mut Monitor<'m>,
    pub tolerance: f64,
    pub best: Option<(Point, Quality)>,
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

impl Run<'_, '_> {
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
        if self.best.is_none() || quality.merit < self.best_merit() {
            self.keep(point, quality);
        }
        self.record(model, point, quality, step)?;
        Ok(quality)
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
            model.export_objective(point.objective),
            &quality.errors,
            step.length,
        );
        *if step.phase == Phase::Newton { &mut record.residual } else { &mut record.mu } =
            step.level;
        self.monitor
            .record(record, &|| Snapshot { x: model.export_x(self.problem, &point.x), raw: None })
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

/// `kept` holds the model of convex data from one solve to the next.
pub(crate) fn solve(
    problem: &Problem,
    kept: &mut Option<Model>,
    start: &Start,
    monitor: &mut Monitor,
) -> Result<Solution, Error> {
    let choice = monitor.settings.back_end;
    let given = start.warm.as_ref().map(|warm| &warm.0).or(start.x.as_ref());
    let inside = || nonconvex::interior_start(problem, given.map(Vec::as_slice));
    let mut model = match kept.take().filter(|model| model.choice() == choice) {
        Some(model) => model,
        None => Model::new(problem, &inside, choice)?,
    };
    let warm = start
        .warm
        .as_ref()
        .map_or(Ok(None), |(x, multipliers)| model.import(problem, x, multipliers))?;
    let mut run = Run {
        problem,
        tolerance: monitor.settings.tolerance,
        monitor,
        best: None,
        certificate: None,
    };
    let outcome = match model.is_convex {
        true => convex::solve(&mut run, &mut model, warm),
        false => nonconvex::solve(&mut run, &mut model, &inside()?, warm),
    };
    let status = Halt::settle(outcome)?;

    let (point, quality) = run.best.ok_or_else(crate::problem::undefined_start)?;
    let certificate =
        run.certificate.filter(|certificate| certificate.status == status).map(|certificate| {
            let vector = match status {
                Status::Infeasible => model.export_multipliers(problem, &certificate.vector),
                _ => model.export_direction(problem, &certificate.vector),
            };
            vector::scaled(&vector, 1.0 / vector::largest(&vector))
        });
    let (x, multipliers) =
        (model.export_x(problem, &point.x), model.export_multipliers(problem, &point.y));
    let solution = Solution::at(
        x,
        multipliers,
        model.export_objective(point.objective),
        quality.errors.worst(),
        model.back_end(),
    );
    *kept = Some(model).filter(|model| model.is_convex);
    Ok(Solution { status, certificate, ..solution })
}
