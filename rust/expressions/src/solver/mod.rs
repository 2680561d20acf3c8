//! A solver that looks inside the functions that are graphs. It solves the restated problem, and
//! answers in the variables and rows of the given one.

mod afterwards;
mod derivative;
mod restated;

use std::sync::Arc;

use conewton::{
    Cause, Diagnosis, Error, Map, Method, Objective, Observer, Poll, Problem, Record, Settings,
    Snapshot, Solution, Start, Status, Update,
};

use self::derivative::Linked;
pub use self::derivative::{Derivative, Parameters};
use self::restated::{Restated, changes, restore, spread, terms};
use crate::expression::Expression;
use crate::kinks::{Plan, blamed_row, has_kinks};
use crate::tape::check_length;

/// The x and multipliers of a problem whose kinks were lifted. The given ones do not determine them.
pub type Lifted = (Vec<f64>, Vec<f64>);

#[derive(Clone)]
#[non_exhaustive]
pub struct Outcome {
    pub solution: Solution,
    /// The restated problem's, without its history.
    restated: Option<Solution>,
    is_lifted: bool,
}

impl Outcome {
    /// For a member whose functions have no value at its start. It stalls there.
    pub fn unstarted(problem: &Problem, start: &Start) -> Self {
        let x = start.x.clone().unwrap_or_else(|| vec![0.0; problem.variables]);
        let solution = Solution {
            status: Status::Stalled,
            x,
            multipliers: vec![0.0; problem.rows()],
            objective: f64::NAN,
            error: f64::INFINITY,
            certificate: None,
            raw: None,
            back_end: "none",
            history: Vec::new(),
        };
        Self { solution, restated: None, is_lifted: false }
    }

    pub fn lifted(&self) -> Option<Lifted> {
        let own = self.restated.as_ref().filter(|_| self.is_lifted)?;
        Some((own.x.clone(), own.multipliers.clone()))
    }
}

/// The expressions' parameters and limits may be changed between solves.
pub struct Solver {
    given: conewton::Solver,
    /// The objective's, and then each constraint's.
    expressions: Vec<Option<Expression>>,
    has_kinks: Vec<bool>,
    /// The parameters and the limits that the next two are up to date with.
    seen: Option<[Vec<Vec<f64>>; 2]>,
    plans: Vec<Plan>,
    restated: Option<(Restated, conewton::Solver)>,
    /// Whether the last solve was of the restated problem.
    was_restated: bool,
    /// The given problem in the restated one's form, once a derivative has needed that.
    unchanged: Option<Restated>,
    is_repeated: bool,
}

impl Solver {
    /// `expressions` holds those of the objective and the constraints whose functions are graphs.
    pub fn new(problem: Problem, expressions: Vec<Option<Expression>>) -> Result<Self, Error> {
        let fits = |((function, cone), own): (
            (Option<_>, Option<&conewton::Product>),
            &Option<Expression>,
        )| {
            own.as_ref().is_none_or(|own| {
                function.is_some()
                    && own.tape.graph.variables == problem.variables
                    && (own.is_residual || own.rows().len() == cone.map_or(1, |cone| cone.dim()))
            })
        };
        if expressions.len() != 1 + problem.constraints.len()
            || !terms(&problem).zip(&expressions).all(fits)
        {
            return Err(Error::Invalid("the expressions do not fit the problem's shape".into()));
        }
        let has_kinks = |own: &Option<Expression>| own.as_ref().is_some_and(|e| has_kinks(&e.tape));
        Ok(Self {
            given: conewton::Solver::new(problem)?,
            has_kinks: expressions.iter().map(has_kinks).collect(),
            expressions,
            seen: None,
            plans: Vec::new(),
            restated: None,
            was_restated: false,
            unchanged: None,
            is_repeated: false,
        })
    }

    /// A copy that shares no state. `None` if some function is no graph.
    pub(crate) fn fork(&self) -> Result<Option<Self>, Error> {
        let (mut problem, known) = (self.problem().clone(), &self.expressions);
        if terms(&problem)
            .zip(known)
            .any(|((function, _), own)| function.is_some() && own.is_none())
        {
            return Ok(None);
        }
        let forked = known.iter().map(|own| own.as_ref().map(Expression::fork).transpose());
        let expressions = forked.collect::<Result<Vec<_>, _>>()?;
        if let Some(own) = &expressions[0] {
            problem.objective = Objective::Smooth(own.function());
        }
        for (constraint, own) in problem.constraints.iter_mut().zip(&expressions[1..]) {
            own.iter().for_each(|own| constraint.map = Map::Smooth(own.function()));
        }
        Ok(Some(Self { is_repeated: true, ..Self::new(problem, expressions)? }))
    }

    /// Gives these to every graph.
    pub fn set_parameters(&mut self, parameters: &[f64]) -> Result<(), Error> {
        self.expressions
            .iter()
            .flatten()
            .try_for_each(|own| own.tape.set_parameters(parameters.to_vec()))
    }

    pub fn problem(&self) -> &Problem {
        self.given.problem()
    }

    /// As [`conewton::Solver::update`].
    pub fn update(&mut self, update: Update) -> Result<(), Error> {
        self.given.update(update)?;
        self.seen.iter_mut().for_each(|[parameters, _]| parameters.clear());
        Ok(())
    }

    /// Brings the restated problem up to date. It is made anew only if other kinks can be lifted.
    fn refresh(&mut self) -> Result<(), Error> {
        let known = || self.expressions.iter().flatten();
        let is_data_wanted = known().any(|own| own.may_be_data);
        if !is_data_wanted && !self.has_kinks.contains(&true) {
            return Ok(());
        }
        let parameters = known().map(|own| own.tape.parameters()).collect();
        let present = [parameters, known().map(Expression::limits).collect()];
        // After an error, nothing is up to date.
        let seen = self.seen.take();
        if seen.as_ref() != Some(&present) {
            let given = self.given.problem();
            let plan = |(term, (_, cone))| match &self.expressions[term] {
                Some(own) if self.has_kinks[term] => Plan::new(own, cone, given.bounds.as_ref()),
                _ => Plan::default(),
            };
            let plans: Vec<Plan> = terms(given).enumerate().map(plan).collect();
            let is_same = plans == self.plans && seen.is_some_and(|seen| seen[1] == present[1]);
            self.restated = match self.restated.take().filter(|_| is_same) {
                Some((restated, mut solver)) => {
                    restated.set_parameters(&self.expressions)?;
                    let problem = restated.problem(given)?;
                    match changes(solver.problem(), &problem) {
                        Some(update) => solver.update(update)?,
                        None => solver = conewton::Solver::new(problem)?,
                    }
                    Some((restated, solver))
                }
                None if is_data_wanted || !plans.iter().all(Plan::is_empty) => {
                    let restated = Restated::new(given, &self.expressions, &plans)?;
                    let solver = conewton::Solver::new(restated.problem(given)?)?;
                    Some((restated, solver))
                }
                None => None,
            };
            self.plans = plans;
        }
        self.seen = Some(present);
        Ok(())
    }

    /// As [`conewton::Solver::solve`], after its `set_presolve` and `set_poll`. Without `lifted`,
    /// a problem with kinks takes only x from a warm start. Algorithm 1 gets the given problem.
    pub fn solve(
        &mut self,
        settings: &Settings,
        (start, lifted): (&Start, Option<Lifted>),
        (presolve, poll): (bool, Option<Poll>),
        observer: &mut Observer,
    ) -> Result<Outcome, Error> {
        let is_auto = settings.method == Method::Auto;
        if is_auto {
            self.refresh()?;
        }
        self.was_restated = is_auto && self.restated.is_some();
        let n = self.problem().variables;
        let mut run = |solver: &mut conewton::Solver, start: &Start| {
            let mut relay = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
                observer(record, &|| {
                    let mut own = snapshot();
                    own.x.truncate(n);
                    own
                })
            };
            solver.set_presolve(presolve);
            solver.set_repeated(self.is_repeated);
            solver.set_poll(poll.clone());
            solver.solve(settings, start, Some(&mut relay))
        };
        let Some((restated, solver)) = self.restated.as_mut().filter(|_| is_auto) else {
            let solution = run(&mut self.given, start)?;
            return Ok(Outcome { solution, restated: None, is_lifted: false });
        };
        let given = self.given.problem();
        let warm = start.warm.as_ref().map(|(x, y)| lift(restated, given, x, y, lifted));
        let x = start.warm.as_ref().map(|warm| &warm.0).or(start.x.as_ref());
        let x = x.cloned().unwrap_or_else(|| vec![0.0; n]);
        check_length("x0", &x, n)?;
        let (x, warm) = (Some(restated.start(given, &x)?), warm.transpose()?.flatten());
        let mut found = run(solver, &Start { x, warm, raw_multiplier: None })?;
        let rows = |y: &[f64]| restore(&restated.rows, restated.given_rows, y);
        let mut solution = Solution {
            history: std::mem::take(&mut found.history),
            x: found.x[..n].to_vec(),
            multipliers: rows(&found.multipliers),
            certificate: found.certificate.as_ref().map(|vector| match found.status {
                Status::Infeasible => rows(vector),
                _ => vector[..n].to_vec(),
            }),
            raw: None,
            ..found
        };
        // The function's own value: a variable may lie off its kink, and expanded terms cancel.
        if let (Some(_), Some((Some(function), _))) = (&self.expressions[0], terms(given).next())
            && found.objective.is_finite()
        {
            function.estimates().iter().for_each(|estimates| estimates.restart(None));
            solution.objective = function.value(&solution.x)?[0];
        }
        // The diagnosis asks how many steps were taken.
        found.history.clone_from(&solution.history);
        Ok(Outcome { solution, restated: Some(found), is_lifted: restated.is_lifted })
    }

    /// As [`conewton::Solver::presolve_report`].
    pub fn presolve_report(&self) -> Option<&str> {
        let restated = self.restated.as_ref().filter(|_| self.was_restated);
        restated.map_or(&self.given, |own| &own.1).presolve_report()
    }

    /// As [`conewton::Solver::explain`], for the last solve. A lifted kink is no fault.
    pub fn explain(&self, outcome: &Outcome, tolerance: f64) -> Result<Option<Diagnosis>, Error> {
        let found = self.sampled(outcome, tolerance)?;
        if found.is_some() || outcome.solution.status != Status::Stalled {
            return Ok(found);
        }
        // Sampling finds only a kink right at the point. The graphs show those close by.
        let (Solution { x, multipliers, status, .. }, none) = (&outcome.solution, Plan::default());
        let mut rest = &multipliers[..];
        for (term, (_, cone)) in terms(self.problem()).enumerate() {
            let weights = rest.split_off(..cone.map_or(0, |cone| cone.dim())).unwrap_or_default();
            let plan = self.plans.get(term).filter(|_| outcome.is_lifted).unwrap_or(&none);
            if let (Some(expression), true) = (&self.expressions[term], self.has_kinks[term])
                && let Some(row) = blamed_row(expression, plan, x, weights)?
            {
                let mut diagnosis = Diagnosis::new(*status, Cause::Kink);
                diagnosis.row = term.checked_sub(1).map(|k| (k, row));
                return Ok(Some(diagnosis));
            }
        }
        Ok(None)
    }

    /// The core's diagnosis, in the given rows and variables.
    fn sampled(&self, outcome: &Outcome, tolerance: f64) -> Result<Option<Diagnosis>, Error> {
        let (Some((restated, solver)), Some(found)) = (&self.restated, &outcome.restated) else {
            return self.given.explain(&outcome.solution, tolerance);
        };
        check_length("the solution", &found.multipliers, restated.rows.len())?;
        let Some(mut diagnosis) = solver.explain(found, tolerance)? else { return Ok(None) };
        let ends = |problem: &Problem| {
            let dims = problem.constraints.iter().map(|constraint| constraint.cone.dim());
            dims.fold(vec![0], |mut ends, dim| {
                ends.push(ends[ends.len() - 1] + dim);
                ends
            })
        };
        let (own, given) = (ends(solver.problem()), ends(self.problem()));
        diagnosis.row =
            diagnosis.row.and_then(|(k, i)| restated.rows[own[k] + i].given).map(|row| {
                let k = given.partition_point(|&end| end <= row) - 1;
                (k, row - given[k])
            });
        diagnosis.variable = diagnosis.variable.filter(|&j| j < restated.given_variables);
        Ok(Some(diagnosis))
    }

    /// As [`conewton::Solver::derivative`]. With `parameters` it is one by those too.
    pub fn derivative(
        &mut self,
        point: (&[f64], &[f64]),
        lifted: Option<Lifted>,
        parameters: Option<Parameters>,
    ) -> Result<Derivative, Error> {
        let (linked, solver) = self.linked(point, lifted, parameters)?;
        Derivative::new(linked, solver)
    }

    /// One [`Derivative::reverse`], by [`conewton::Solver::derive`]. All functions must be graphs.
    pub fn reverse_at(
        &mut self,
        point: (&[f64], &[f64]),
        lifted: Option<Lifted>,
        (gradient, rows): (&[f64], &[f64]),
        by_parameters: bool,
    ) -> Result<[Vec<f64>; 3], Error> {
        let known = self.expressions.iter().flatten().next().filter(|_| by_parameters);
        let parameters =
            known.map(|own| Parameters::new(own.tape.parameters(), Arc::new(|_| Ok(()))));
        let (linked, solver) = self.linked(point, lifted, parameters)?;
        linked
            .reverse(gradient, rows, |gradient, rows| solver.derive(linked.point(), gradient, rows))
    }

    fn linked(
        &mut self,
        (x, y): (&[f64], &[f64]),
        lifted: Option<Lifted>,
        parameters: Option<Parameters>,
    ) -> Result<(Linked, &mut conewton::Solver), Error> {
        self.refresh()?;
        let Self { given, expressions, restated, unchanged, .. } = self;
        let (form, solver) = match (restated, unchanged) {
            (Some((form, solver)), _) => (&*form, Some(solver)),
            (None, Some(form)) => (&*form, None),
            (None, none) => {
                let plans: Vec<_> = expressions.iter().map(|_| Plan::default()).collect();
                (&*none.insert(Restated::new(given.problem(), expressions, &plans)?), None)
            }
        };
        let point = lift(form, given.problem(), x, y, lifted)?.ok_or_else(|| {
            Error::Invalid("the result lacks the multipliers of this problem's kinks".into())
        })?;
        let solver = solver.unwrap_or(given);
        Ok((Linked::new(form, solver.problem(), point, parameters)?, solver))
    }
}

/// The restated problem's point for a given one, if its multipliers are known.
fn lift(
    restated: &Restated,
    given: &Problem,
    x: &[f64],
    y: &[f64],
    lifted: Option<Lifted>,
) -> Result<Option<Lifted>, Error> {
    check_length("warm_start.x", x, restated.given_variables)?;
    check_length("warm_start.multipliers", y, restated.given_rows)?;
    if !restated.is_lifted {
        return Ok(Some((x.to_vec(), spread(&restated.rows, y))));
    }
    let fits =
        |own: &Lifted| (own.0.len(), own.1.len()) == (restated.variables(), restated.rows.len());
    let Some((point, y)) = lifted.filter(fits) else { return Ok(None) };
    Ok(Some((if point.starts_with(x) { point } else { restated.point(given, x, false)? }, y)))
}
