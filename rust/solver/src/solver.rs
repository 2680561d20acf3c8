//! A problem together with what earlier solves of it left behind.

mod affine_part;
mod conflict;
mod differentiate;
mod embedded;
mod given;
mod presolved;
mod rebalance;
mod workspace;

use std::time::{Duration, Instant};

use conewton_algebra::{interrupt, threads, vector};

use crate::methods::active_set::ActiveSet;
use crate::methods::derivative::Derivative;
use crate::methods::newton;
use crate::reductions::Embedding;
use crate::run::Monitor;
use crate::statement::measure::{Errors, INACCURATE};
use crate::statement::problem::value_of;
use crate::statement::{
    BackEnd, Diagnosis, Error, Map, Method, Objective, Observer, Phase, Poll, Problem, Record,
    Settings, Snapshot, Solution, Start, Status, Update, validate, watch,
};
use presolved::{Outcome, Presolve};
use workspace::Workspace;

pub struct Solver {
    problem: Problem,
    workspace: Workspace,
    presolve: Presolve,
    may_presolve: bool,
    /// Whether many solves with other data are to come.
    is_repeated: bool,
    /// The factors of a small quadratic program, or the finding that this is none.
    active_set: Option<Option<Box<ActiveSet>>>,
    /// The last derivative of [`derive`](Self::derive), for its ordering.
    derivative: Option<Box<Derivative>>,
    /// The real form of a problem with Hermitian cones, once a solve has needed it.
    embedded: Option<Box<(Embedding, Solver)>>,
    /// What presolve did in the last solve.
    report: Option<String>,
    poll: Option<Poll>,
    /// When the last solve's time was up.
    deadline: Option<Instant>,
}

impl Solver {
    pub fn new(problem: Problem) -> Result<Self, Error> {
        threads::with_limit(None, || validate::problem(&problem))?;
        let (workspace, presolve) = Default::default();
        Ok(Self {
            problem,
            workspace,
            presolve,
            may_presolve: true,
            is_repeated: false,
            active_set: None,
            derivative: None,
            embedded: None,
            report: None,
            poll: None,
            deadline: None,
        })
    }

    /// Whether later solves may reduce convex data first, as they do by default.
    pub fn set_presolve(&mut self, allowed: bool) {
        self.may_presolve = allowed;
    }

    /// Says that many solves with other data are to come. They then keep one ordering and scaling,
    /// and go without a presolve that would only shrink the problem.
    pub fn set_repeated(&mut self, is_repeated: bool) {
        self.is_repeated = is_repeated;
    }

    /// What presolve did in the last solve, in words, if anything.
    pub fn presolve_report(&self) -> Option<&str> {
        self.report.as_deref()
    }

    /// Lets later solves be interrupted even in the middle of a step, as by Ctrl-C.
    pub fn set_poll(&mut self, poll: Option<Poll>) {
        self.poll = poll;
    }

    pub fn problem(&self) -> &Problem {
        &self.problem
    }

    /// Replaces data, keeping the ordering, the scaling and any factor that is still valid.
    /// After an error nothing has changed.
    pub fn update(&mut self, update: Update) -> Result<(), Error> {
        validate::update(&self.problem, &update)?;
        let new_hessian = update.hessian.is_some();
        let new_matrix = update.constraints.iter().any(|change| change.1.is_some());
        if let Objective::Quadratic { hessian, linear, constant } = &mut self.problem.objective {
            replace(hessian, update.hessian);
            replace(linear, update.linear);
            replace(constant, update.constant);
        }
        for (k, a, b) in update.constraints {
            if let Map::Affine { matrix, offset } = &mut self.problem.constraints[k].map {
                replace(matrix, a);
                replace(offset, b);
            }
        }
        replace(&mut self.problem.bounds, update.bounds.map(Some));
        self.renew(new_hessian, new_matrix);
        Ok(())
    }

    fn renew(&mut self, new_hessian: bool, new_matrix: bool) {
        self.workspace.update(&self.problem, new_hessian, new_matrix);
        self.presolve.outdate();
        let is_kept = |kept: &mut Option<Box<ActiveSet>>| {
            !new_hessian && !new_matrix && kept.as_mut().is_none_or(|own| own.update(&self.problem))
        };
        self.active_set.take_if(|kept| !is_kept(kept));
        // Without the memory for a new real form, the next solve tries again.
        self.embedded = self.embedded.take().and_then(|mut kept| {
            kept.1.problem = Embedding::new(&self.problem).ok()?.1;
            kept.1.renew(new_hessian, new_matrix);
            Some(kept)
        });
    }

    pub fn solve<'a>(
        &mut self,
        settings: &'a Settings,
        start: &Start,
        observer: Option<&'a mut Observer<'a>>,
    ) -> Result<Solution, Error> {
        validate::options(&self.problem, settings, start)?;
        if settings.method == Method::Auto && Embedding::is_needed(&self.problem) {
            return self.solve_embedded(settings, start, observer);
        }
        self.problem.restart_estimates();
        let mut monitor = Monitor::new(settings, self.problem.constant(), observer);
        let limit = Duration::try_from_secs_f64(settings.time_limit).ok();
        self.deadline = limit.and_then(|limit| Instant::now().checked_add(limit));
        let outcome = watch::watched(self.deadline, self.poll.clone(), || {
            threads::with_limit(settings.threads, || self.dispatch(start, &mut monitor))
        });
        let solution = match outcome {
            Err(error) if watch::is_interruption(&error) => {
                unmoved(&self.problem, start, &mut monitor)?
            }
            Err(error) if error.is_undefined_start() => {
                return Err(crate::diagnosis::located(&self.problem, start, error));
            }
            outcome => outcome?,
        };
        Ok(Solution {
            objective: solution.objective + self.problem.constant(),
            history: monitor.history,
            ..solution
        })
    }

    /// [`diagnose`](crate::diagnose) for the last solve, within what is left of its time.
    pub fn diagnose(&self, solution: &Solution, tolerance: f64) -> Result<Option<String>, Error> {
        Ok(self.explain(solution, tolerance)?.map(|found| found.message(None, None)))
    }

    /// The same as a cause with its row and variable, for a caller who has names for those.
    pub fn explain(&self, solution: &Solution, tolerance: f64) -> Result<Option<Diagnosis>, Error> {
        let job = || crate::diagnosis::explain(&self.problem, solution, tolerance);
        match watch::watched(self.deadline, self.poll.clone(), job) {
            Err(error) if watch::is_interruption(&error) => Ok(None),
            outcome => outcome,
        }
    }

    fn dispatch(&mut self, start: &Start, monitor: &mut Monitor) -> Result<Solution, Error> {
        let Settings { method, back_end, .. } = *monitor.settings;
        self.report = None;
        if method == Method::Newton {
            let factored = self.workspace.factored(&self.problem, back_end, true)?;
            return newton::solve(&self.problem, start, factored, monitor);
        }
        let solution = self.auto(start, monitor)?;
        let solution = conflict::reconcile(&self.problem, solution, monitor)?;
        let solution = self.rebalance(solution, monitor)?;
        self.prove_conflict(solution, monitor)
    }

    /// Turns a local failure to meet the rows into a proof, if the affine ones admit that.
    fn prove_conflict(&self, local: Solution, monitor: &Monitor) -> Result<Solution, Error> {
        let is_open = local.status == Status::LocallyInfeasible
            || (local.status == Status::Stalled && !self.problem.is_data());
        let part = is_open.then(|| affine_part::violated_at(&self.problem, &local.x));
        let Some(part) = part.transpose()?.flatten() else { return Ok(local) };
        // Its steps have another objective and may leave the bounds, so the history omits them.
        let settings = Settings { back_end: BackEnd::Auto, ..monitor.settings.clone() };
        let (mut part, mut monitor) = (Self::new(part)?, Monitor::new(&settings, 0.0, None));
        let found = part.auto(&Start::default(), &mut monitor)?;
        let found = conflict::reconcile(&part.problem, found, &mut monitor)?;
        Ok(match found.status {
            Status::Infeasible => {
                Solution { status: found.status, certificate: found.certificate, ..local }
            }
            _ => local,
        })
    }

    fn small_program(&mut self) -> (&Problem, Option<&mut ActiveSet>) {
        let find = || ActiveSet::find(&self.problem).map(Box::new);
        (&self.problem, self.active_set.get_or_insert_with(find).as_deref_mut())
    }

    fn auto(&mut self, start: &Start, monitor: &mut Monitor) -> Result<Solution, Error> {
        if monitor.settings.back_end == BackEnd::Auto
            && let (problem, Some(small)) = self.small_program()
            && let Some(solution) = small.solve(problem, start, monitor)?
        {
            return Ok(solution);
        }
        let is_cheap = start.warm.is_some() || self.is_repeated;
        let Self { problem, workspace, presolve, may_presolve, report, .. } = self;
        if let Some(solution) = workspace.solve_structured(problem, start, monitor)? {
            return Ok(solution);
        }
        let is_allowed = *may_presolve && monitor.settings.back_end == BackEnd::Auto;
        let prepared = is_allowed.then(|| presolve.prepare(problem, is_cheap));
        let Some(presolved) = prepared.flatten() else {
            return workspace.solve_general(problem, start, monitor);
        };
        let report = report.insert(presolved.report().into());
        let near = match presolved.solve(problem, start, monitor)? {
            Outcome::Stands(solution) => return Ok(solution),
            Outcome::Fails(solution) => solution,
        };
        report.push_str("; that did not settle it, so it was also solved as given");
        let is_near = near.error <= INACCURATE;
        let warm = is_near.then(|| (near.x.clone(), near.multipliers.clone()));
        let direct = workspace.solve_general(problem, &Start { warm, ..start.clone() }, monitor)?;
        Ok(match direct.status {
            Status::Optimal | Status::Infeasible | Status::Unbounded => direct,
            _ if !is_near || direct.error <= near.error => direct,
            Status::TimeLimit | Status::IterationLimit | Status::Stopped => {
                Solution { status: direct.status, ..near }
            }
            Status::Inaccurate if near.status != Status::Inaccurate => direct,
            _ => near,
        })
    }
}

/// The start, for a solve whose time ran out before it had derivatives anywhere.
fn unmoved(problem: &Problem, start: &Start, monitor: &mut Monitor) -> Result<Solution, Error> {
    let given = start.warm.as_ref().map(|warm| &warm.0).or(start.x.as_ref());
    let mut x = given.cloned().unwrap_or_else(|| vec![0.0; problem.variables]);
    problem.bounds.iter().for_each(|bounds| bounds.clamp(&mut x));
    let objective = match &problem.objective {
        Objective::Smooth(function) => {
            interrupt::watch(None, || value_of(&**function, None, 1, &x))?[0]
        }
        Objective::Quadratic { hessian, linear, .. } => {
            hessian.quadratic_form(&x) / 2.0 + vector::dot(linear, &x)
        }
    };
    let (record, multipliers) =
        (Record::new(Phase::Start, objective, &Errors::UNKNOWN, 0.0), vec![0.0; problem.rows()]);
    let raw = (monitor.settings.method == Method::Newton)
        .then(|| newton::raw_start(problem, start))
        .transpose()?;
    monitor.record(record, &|| Snapshot { x: x.clone(), raw: raw.clone() })?;
    let solution =
        Solution { raw, ..Solution::at(x, multipliers, objective, f64::INFINITY, "none") };
    Ok(Solution { status: Status::TimeLimit, ..solution })
}

fn replace<T>(slot: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *slot = value;
    }
}
