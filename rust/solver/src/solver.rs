//! A problem together with what earlier solves of it left behind.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use conewton_algebra::{interrupt, threads};
use conewton_systems::Equalities;

use crate::estimates::count_doubt;
use crate::methods::auto;
use crate::methods::newton::{self, Derivative};
use crate::methods::structured::{CircularForm, ProjectionForm};
use crate::model::Model;
use crate::run::Monitor;
use crate::statement::{
    BackEnd, Error, Map, Method, Objective, Observer, Problem, Settings, Solution, Start, Update,
    validate,
};

/// Asked often during a solve, inside its kernels too. An error ends the solve with that error.
pub type Poll = Arc<dyn Fn() -> Result<(), Error> + Send + Sync>;

pub struct Solver {
    problem: Problem,
    /// The scaled form, with its ordering and its last factor. Kept only for convex data.
    model: Option<Model>,
    /// The factor of dense equalities, or the finding that they have none.
    equalities: Option<Option<Arc<Equalities>>>,
    poll: Option<Poll>,
}

impl Solver {
    pub fn new(problem: Problem) -> Result<Self, Error> {
        threads::with_limit(None, || validate::problem(&problem))?;
        Ok(Self { problem, model: None, equalities: None, poll: None })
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
        if new_matrix {
            self.equalities = None;
        }
        self.model = self
            .model
            .take()
            .and_then(|model| model.updated(&self.problem, new_hessian, new_matrix));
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
        let choice = monitor.settings.back_end;
        let factored = self.factored(choice, monitor.settings.method == Method::Newton)?;
        if monitor.settings.method == Method::Newton {
            let solution = newton::solve(&self.problem, start, factored, monitor)?;
            return count_doubt(&self.problem, solution, monitor.settings.tolerance);
        }
        let structured = match (factored, CircularForm::find(&self.problem, choice)) {
            (Some(equalities), Some(form)) => form.solve(equalities, start, monitor)?,
            _ => ProjectionForm::find(&self.problem, choice)
                .map_or(Ok(None), |form| form.solve(start, monitor))?,
        };
        structured.map_or_else(|| auto::solve(&self.problem, &mut self.model, start, monitor), Ok)
    }

    /// The factored equalities, if the problem has the form for them.
    fn factored(
        &mut self,
        choice: BackEnd,
        for_newton: bool,
    ) -> Result<Option<Arc<Equalities>>, Error> {
        let form = CircularForm::find(&self.problem, choice);
        if let (Some(form), None) = (&form, &self.equalities) {
            // What is kept for later solves must be whole.
            let found = interrupt::watch(None, || Equalities::new(form.matrix, for_newton))?;
            self.equalities = Some(found.map(Arc::new));
        }
        let equalities = form.and(self.equalities.clone().flatten());
        if choice == BackEnd::Factored && equalities.is_none() {
            return Err(Error::Invalid(
                "back_end \"factored\" needs one dense Affine equality constraint with independent rows, one \
                 second-order or circular cone on x, no bounds, and a linear objective or a Hessian that is a \
                 multiple of the identity"
                    .into(),
            ));
        }
        Ok(equalities)
    }

    /// Factors the Jacobian of the projection equations at a solution.
    pub fn derivative(&mut self, x: &[f64], multipliers: &[f64]) -> Result<Derivative, Error> {
        self.problem.restart_estimates();
        let job = || {
            let factored = self.factored(BackEnd::Auto, true)?;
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
