//! A problem together with what earlier solves of it left behind.

mod presolved;
mod verdict;
mod workspace;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use conewton_algebra::{interrupt, threads};

use crate::estimates::count_doubt;
use crate::methods::newton::{self, Derivative};
use crate::run::Monitor;
use crate::statement::measure::INACCURATE;
use crate::statement::{
    BackEnd, Error, Map, Method, Objective, Observer, Problem, Settings, Solution, Start, Status,
    Update, validate,
};
use presolved::{Outcome, Presolve};
use workspace::Workspace;

/// Asked often during a solve, inside its kernels too. An error ends the solve with that error.
pub type Poll = Arc<dyn Fn() -> Result<(), Error> + Send + Sync>;

pub struct Solver {
    problem: Problem,
    workspace: Workspace,
    presolve: Presolve,
    may_presolve: bool,
    /// What presolve did in the last solve.
    report: Option<String>,
    poll: Option<Poll>,
}

impl Solver {
    pub fn new(problem: Problem) -> Result<Self, Error> {
        threads::with_limit(None, || validate::problem(&problem))?;
        let (workspace, presolve) = Default::default();
        Ok(Self { problem, workspace, presolve, may_presolve: true, report: None, poll: None })
    }

    /// Whether later solves may reduce convex data first, as they do by default.
    pub fn set_presolve(&mut self, allowed: bool) {
        self.may_presolve = allowed;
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
        self.workspace.update(&self.problem, new_hessian, new_matrix);
        self.presolve.outdate();
        Ok(())
    }

    pub fn solve<'a>(
        &mut self,
        settings: &'a Settings,
        start: &Start,
        observer: Option<&'a mut Observer<'a>>,
    ) -> Result<Solution, Error> {
        validate::options(&self.problem, settings, start)?;
        self.problem.restart_estimates();
        let mut monitor = Monitor::new(settings, self.problem.constant(), observer);
        let (started, limit, poll) = (Instant::now(), settings.time_limit, self.poll.clone());
        let failure = Rc::new(Cell::new(None));
        let slot = failure.clone();
        let watcher = move || match poll.as_ref().map_or(Ok(()), |poll| poll()) {
            Ok(()) => limit.is_finite() && started.elapsed().as_secs_f64() >= limit,
            Err(error) => slot.replace(Some(error)).is_none(),
        };
        let outcome = interrupt::watch(Some(Rc::new(watcher)), || {
            threads::with_limit(settings.threads, || self.dispatch(start, &mut monitor))
        });
        let solution = failure.take().map_or(outcome, Err)?;
        Ok(Solution {
            objective: solution.objective + self.problem.constant(),
            history: monitor.history,
            ..solution
        })
    }

    fn dispatch(&mut self, start: &Start, monitor: &mut Monitor) -> Result<Solution, Error> {
        let Self { problem, workspace, presolve, may_presolve, report, .. } = self;
        let Settings { method, back_end, tolerance, .. } = *monitor.settings;
        *report = None;
        if method == Method::Newton {
            let factored = workspace.factored(problem, back_end, true)?;
            return count_doubt(
                problem,
                newton::solve(problem, start, factored, monitor)?,
                tolerance,
            );
        }
        if let Some(solution) = workspace.solve_structured(problem, start, monitor)? {
            return Ok(solution);
        }
        let is_allowed = *may_presolve && back_end == BackEnd::Auto;
        let prepared = is_allowed.then(|| presolve.prepare(problem, start.warm.is_some()));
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
            _ => Solution { status: Status::Inaccurate, ..near },
        })
    }

    /// Factors the Jacobian of the projection equations at a solution.
    pub fn derivative(&mut self, x: &[f64], multipliers: &[f64]) -> Result<Derivative, Error> {
        self.problem.restart_estimates();
        let job = || {
            let factored = self.workspace.factored(&self.problem, BackEnd::Auto, true)?;
            Derivative::new(&self.problem, x, multipliers, factored)
        };
        interrupt::watch(None, || threads::with_limit(None, job))
    }
}

fn replace<T>(slot: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *slot = value;
    }
}
