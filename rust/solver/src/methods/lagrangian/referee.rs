//! Putting the method's points to the judge, and deciding when it must stop.

use conewton_algebra::vector::largest;
use conewton_algebra::{Sparse, interrupt};

use super::composite::Iterate;
use super::restatement::Restatement;
use super::work::PathWork;
use crate::certificate::Conic;
use crate::reductions::{Program, Reduction, Stacking};
use crate::run::{Halt, Measured, Monitor};
use crate::statement::{Error, Phase, Problem, Record, Snapshot, Solution, Status};

/// The share of the path's work that may be spent before any digit is gained, and with all of them.
/// It grows as the square of the digits, so little is lost where the method never gets going.
const FIRST_SHARE: f64 = 0.05;
const LAST_SHARE: f64 = 1.5;
/// The iterations that are kept for the path, if the limit allows as many again.
const PATH_ITERATIONS: usize = 50;
/// A point may be on a ray if the error has not halved in so many iterations. It is then tried as a
/// proof whenever it has doubled.
const STUCK: usize = 5;

/// What led to a point.
pub(super) enum Step {
    Start,
    Sweeps,
    /// With the length of the subproblem's gradient.
    Newton {
        length: f64,
        residual: f64,
    },
}

/// Why the method ends.
pub(super) enum End {
    With(Box<Solution>),
    /// A solution with a ray, which proves it unbounded only if there is a feasible point.
    Ray(Box<Solution>),
    /// It makes too little progress.
    Slow,
    Error(Error),
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The problem, and the way back to it from the composite form.
pub(super) struct Given<'a> {
    pub problem: &'a Problem,
    pub stacking: Stacking,
    pub program: Program,
    pub restatement: Restatement,
}

pub(super) struct Referee<'a, 'm> {
    given: &'a Given<'a>,
    monitor: &'a mut Monitor<'m>,
    /// The work of the path, if that can take over.
    path: Option<f64>,
    best: Option<Measured>,
    /// The least of the method's own errors.
    least: f64,
    work: f64,
    /// The largest entry that x has had.
    reach: f64,
    /// The judge's error when that last halved, and the iterations since.
    halved: (f64, usize),
    /// The sizes of the multipliers and of x when each was last tried as a proof.
    tried: [f64; 2],
}

impl<'a, 'm> Referee<'a, 'm> {
    pub fn new(given: &'a Given<'a>, monitor: &'a mut Monitor<'m>, path: &PathWork) -> Self {
        let path = path.fits_in_memory().then_some(path.work);
        let (halved, tried) = ((f64::INFINITY, 0), [0.0; 2]);
        Self { given, monitor, path, best: None, least: 1.0, work: 0.0, reach: 0.0, halved, tried }
    }

    pub fn tolerance(&self) -> f64 {
        self.monitor.settings.tolerance
    }

    /// The method's own error at which the judge is usually content.
    pub fn goal(&self) -> f64 {
        0.1 * self.tolerance().min(0.1)
    }

    fn measure(&self, point: &Iterate) -> Measured {
        let Given { problem, stacking, program, restatement } = self.given;
        let Iterate { x, y, s } = restatement.restore(program, point);
        let data = (&program.matrix, &program.hessian);
        let (objective, (errors, verdict)) = program.with_terms(&x, &y, &s, |terms| {
            (terms.objective, self.monitor.judge().of_given(terms, data, &[], true))
        });
        let y = stacking.restore_multipliers(problem, &x, &y);
        let x = stacking.restore_x(problem, &x);
        Measured {
            solution: Solution::at(x, y, objective, errors.worst(), "iterative"),
            errors,
            verdict,
        }
    }

    /// Measures a point, or the origin with its multipliers if x has all but vanished and that does
    /// better. No residual is small beside terms that vanish with it, unless both are zero.
    fn measure_or_origin(&mut self, point: &Iterate) -> Measured {
        let (found, size) = (self.measure(point), largest(&point.x));
        self.reach = self.reach.max(size);
        if !(size < self.tolerance() * self.reach) {
            return found;
        }
        let mut point = Iterate { x: vec![0.0; point.x.len()], ..point.clone() };
        if largest(&point.s) < self.tolerance() * self.reach {
            point.s.fill(0.0);
        }
        let origin = self.measure(&point);
        if origin.verdict.error() < found.verdict.error() { origin } else { found }
    }

    /// Records a point, in the form's first units. Ends the method if it is a solution, or if a
    /// limit forbids another step.
    pub fn report(&mut self, point: Iterate, step: Step) -> Result<(), End> {
        let (phase, length, residual) = match step {
            Step::Start => (Phase::Start, 0.0, f64::NAN),
            Step::Sweeps => (Phase::Regularized, 1.0, f64::NAN),
            Step::Newton { length, residual } => (Phase::Newton, length, residual),
        };
        // An interrupted kernel may have left the point outside its cones.
        let is_sound = !interrupt::has_occurred();
        if is_sound || self.best.is_none() {
            let mut found = interrupt::watch(None, || self.measure_or_origin(&point));
            let Measured { solution, errors, .. } = &found;
            let record =
                Record { residual, ..Record::new(phase, solution.objective, errors, length) };
            self.monitor.record(record, &|| Snapshot { x: solution.x.clone(), raw: None })?;
            if is_sound && self.monitor.accepts(&mut found)? {
                return Err(End::With(Box::new(found.concluded(self.monitor.judge()))));
            }
            let (error, (old, since)) = (found.verdict.error(), self.halved);
            self.halved = if 2.0 * error < old { (error, 0) } else { (old, since + 1) };
            // Only points near the end get the whole test, so verdicts do not rank them with the rest.
            let judge = self.monitor.judge();
            let rank = |Measured { verdict, errors, .. }: &Measured| {
                (judge.status(*verdict) == Status::Stalled, errors.worst().min(f64::MAX))
            };
            self.best.take_if(|best| rank(&found) <= rank(best));
            self.best.get_or_insert(found);
        }
        if self.halved.1 >= STUCK {
            self.seek_proof(&point)?;
        }
        let Err(halt) = self.monitor.permit_step() else { return Ok(()) };
        let status = Halt::settle(Err(halt))?;
        Err(self
            .best
            .take()
            .map_or(End::Slow, |best| End::With(Box::new(Solution { status, ..best.solution }))))
    }

    /// Adds `work`, and ends the method if it has spent more than an `error` so small has earned.
    pub fn charge(&mut self, work: f64, error: f64) -> Result<(), End> {
        (self.work, self.least) = (self.work + work, self.least.min(error));
        let done = (self.least.ln() / self.goal().ln()).min(1.0);
        let share = FIRST_SHARE + LAST_SHARE * done * done;
        let (used, limit) = (self.monitor.history.len(), self.monitor.settings.iteration_limit());
        let is_short = limit >= 2 * PATH_ITERATIONS && used + PATH_ITERATIONS > limit;
        let is_late = self.path.is_some_and(|path| is_short || self.work > share * path);
        if is_late || !error.is_finite() { Err(End::Slow) } else { Ok(()) }
    }

    /// Ends the method if a point that diverges holds a proof.
    fn seek_proof(&mut self, point: &Iterate) -> Result<(), End> {
        let Given { problem, stacking, program, restatement } = self.given;
        let Program { hessian, linear, matrix, offset, cone, .. } = program;
        let conic = Conic { hessian, linear, matrix, offset, cone, units: None };
        let kinds = [(Status::Infeasible, &point.y), (Status::Unbounded, &point.x)];
        for ((status, side), tried) in kinds.into_iter().zip(&mut self.tried) {
            if !(largest(side) > 2.0 * *tried) {
                continue;
            }
            *tried = largest(side);
            let (Iterate { x, y, .. }, is_ray) =
                (restatement.restore(program, point), status == Status::Unbounded);
            let found = conic.extract(status, if is_ray { &x } else { &y });
            if let Some(best) =
                self.best.take_if(|_| found.is_proof() && !interrupt::has_occurred())
            {
                let vector = if is_ray {
                    found.vector
                } else {
                    stacking.restore_weights(problem, &found.vector)
                };
                let solution =
                    Box::new(Solution { status, certificate: Some(vector), ..best.solution });
                return Err(if is_ray { End::Ray(solution) } else { End::With(solution) });
            }
        }
        Ok(())
    }

    /// The answer of a method that has ended so. `None` hands over to the path. A ray is put to
    /// `solve`, which is given the problem without its objective.
    pub fn conclude(
        self,
        end: End,
        solve: impl FnOnce(&Problem, &mut Monitor) -> Result<Option<Solution>, Error>,
    ) -> Result<Option<Solution>, Error> {
        let Self { given, monitor, path, best, .. } = self;
        let answer = match end {
            End::With(solution) => Some(*solution),
            End::Ray(ray) => given.confirm(*ray, monitor, solve)?,
            End::Error(error) => return Err(error),
            End::Slow => {
                best.filter(|_| path.is_none()).map(|best| best.concluded(monitor.judge()))
            }
        };
        if answer.is_none() {
            monitor.note_restart();
        }
        Ok(answer)
    }
}

impl Given<'_> {
    /// What a `ray` amounts to, once `solve` has looked for a feasible point.
    fn confirm(
        &self,
        ray: Solution,
        monitor: &mut Monitor,
        solve: impl FnOnce(&Problem, &mut Monitor) -> Result<Option<Solution>, Error>,
    ) -> Result<Option<Solution>, Error> {
        let Self { problem, stacking, program, .. } = self;
        let (n, settings) = (program.variables(), monitor.settings);
        let rows =
            Program { hessian: Sparse::zeros(n, n), linear: vec![0.0; n], ..program.clone() };
        let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            monitor.relay(*record, &|| stacking.restore_x(problem, &snapshot().x))
        };
        let found =
            solve(&rows.into_problem(), &mut Monitor::new(settings, 0.0, Some(&mut observer)))?;
        let Some(Solution { status, certificate, .. }) = found else { return Ok(None) };
        let status = match status {
            Status::Optimal | Status::Inaccurate => return Ok(Some(ray)),
            Status::Infeasible => status,
            _ => Halt::settle(monitor.permit_step().map(|()| Status::Diverging))?,
        };
        let certificate = certificate.map(|weights| stacking.restore_weights(problem, &weights));
        Ok(Some(Solution { status, certificate, ..ray }))
    }
}
