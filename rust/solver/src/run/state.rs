//! What the phases of one solve share: the best point, its verdict, the best certificate and the
//! record.

use super::monitor::Monitor;
use crate::certificate::Certificate;
use crate::model::{Model, Point, Quality};
use crate::statement::{Error, Phase, Problem, Record, Snapshot, Status};
use crate::termination::{Evidence, Finding, Judge, Scale, Trail, Verdict};

pub(crate) struct Run<'a, 'm> {
    pub problem: &'a Problem,
    pub monitor: &'a mut Monitor<'m>,
    pub judge: Judge,
    /// The merit at which a point is next put to the judge.
    pub aim: f64,
    pub best: Option<(Point, Quality)>,
    /// The judge's on the best point, if it has been asked.
    pub verdict: Verdict,
    /// Whether a point of convex data has been refused. The cheap errors are then known to miss
    /// something, so the verdict becomes part of each point's merit.
    pub is_strict: bool,
    /// The feasible point with the least objective, which says more than the least error does
    /// when that is large.
    pub lowest: Option<(Point, Quality)>,
    pub certificate: Option<Certificate>,
    pub trail: Trail,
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
    pub fn new(problem: &'a Problem, monitor: &'a mut Monitor<'m>, judge: Judge) -> Self {
        Self {
            problem,
            monitor,
            judge,
            aim: judge.tolerance(),
            best: None,
            verdict: Verdict::NONE,
            is_strict: false,
            lowest: None,
            certificate: None,
            trail: Trail::default(),
        }
    }

    pub fn best_merit(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.1.merit)
    }

    /// Whether the best point is worth putting to the judge.
    pub fn has_candidate(&self) -> bool {
        self.best_merit() <= self.aim
    }

    pub fn is_solved(&self) -> bool {
        self.judge.accepts(self.verdict)
    }

    /// The status that the best point has earned.
    pub fn status(&self) -> Status {
        self.judge.status(self.verdict)
    }

    /// Measures the point last differentiated.
    pub fn assess(&mut self, model: &mut Model, point: &Point) -> Result<Quality, Error> {
        let mut quality = model.assess(self.problem, point);
        if self.is_strict && quality.merit <= self.best_merit() {
            quality.merit = quality.merit.max(self.verdict_on(model, point, quality)?.error());
        }
        Ok(quality)
    }

    /// Measures the point last differentiated, records it, and keeps it if it is the best.
    pub fn report(
        &mut self,
        model: &mut Model,
        point: &Point,
        step: Step,
    ) -> Result<Quality, Error> {
        let quality = self.assess(model, point)?;
        self.keep_if_best(point, quality);
        self.record(model, point, quality, step)?;
        Ok(quality)
    }

    pub fn keep_if_best(&mut self, point: &Point, quality: Quality) {
        if self.best.is_none() || quality.merit < self.best_merit() {
            self.keep(point, quality);
        }
    }

    pub fn keep_if_lowest(&mut self, point: &Point, quality: Quality) {
        let is_lower = self.lowest.as_ref().is_none_or(|kept| point.objective < kept.0.objective);
        if is_lower && quality.scaled.feasibility <= self.judge.tolerance() {
            self.lowest = Some((point.clone(), quality));
        }
    }

    pub fn keep(&mut self, point: &Point, quality: Quality) {
        self.verdict = Verdict::NONE;
        match &mut self.best {
            Some((kept, kept_quality)) => {
                kept.copy_from(point);
                *kept_quality = quality;
            }
            None => self.best = Some((point.clone(), quality)),
        }
    }

    /// Keeps a point of functions with the verdict that it has had.
    pub fn adopt(&mut self, finding: &Finding) {
        self.keep(&finding.point, finding.quality);
        self.verdict = finding.verdict;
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

    /// The verdict on the point of convex data that was last assessed.
    fn verdict_on(
        &mut self,
        model: &Model,
        point: &Point,
        quality: Quality,
    ) -> Result<Verdict, Error> {
        match &mut self.monitor.appeal {
            Some(appeal) => appeal(&model.export(self.problem, point, &quality)),
            None => {
                Ok(self.judge.of_data(&self.evidence(model, point), quality.errors.worst(), &[]))
            }
        }
    }

    /// Of the point of convex data that was last assessed.
    pub fn evidence<'e>(
        &self,
        model: &'e Model,
        point: &'e Point,
    ) -> Evidence<'e, conewton_algebra::Matrix> {
        Evidence {
            terms: model.terms(self.problem, point),
            jacobian: model.jacobian(),
            hessian: Some(model.hessian()),
            scale: Scale::Equilibrated,
        }
    }

    /// Puts the best point of convex data to the judge, and returns whether it is a solution. The
    /// model may be left at that point.
    pub fn consult(&mut self, model: &mut Model) -> Result<bool, Error> {
        if let Some((point, mut quality)) = self.best.take_if(|_| !self.verdict.error().is_finite())
        {
            if self.monitor.appeal.is_none() && model.slopes.visit != quality.visit {
                model.differentiate(self.problem, &point)?;
                model.take_residual(&point);
            }
            self.verdict = self.verdict_on(model, &point, quality)?;
            self.is_strict |= quality.merit <= self.aim && !self.is_solved();
            quality.merit = quality.merit.max(self.verdict.error().min(f64::MAX));
            self.best = Some((point, quality));
        }
        Ok(self.is_solved())
    }
}
