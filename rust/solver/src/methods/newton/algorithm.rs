//! Algorithm 1 of the paper.

use std::sync::Arc;

use conewton_algebra::interrupt;
use conewton_algebra::vector::{self, dot, norm};
use conewton_systems::{Equalities, damped_normal_solve};

use super::equations::{Equations, Iterate};
use super::jacobian::Jacobian;
use super::root;
use crate::run::{Halt, Monitor};
use crate::statement::{Error, Phase, Problem, Record, Settings, Solution, Start, Status};
use crate::termination::Course;

/// A gradient of the merit function counts as zero below this share of |H|: the decrease along
/// it, of the order of its square, would be lost to rounding in the line search.
const FLAT: f64 = 1e-7;
/// The same for the gradient of its feasibility part. It is looser, because that gradient is at
/// least as uncertain as the whole.
const FLAT_FEASIBILITY: f64 = 1e-6;

struct Search<'a> {
    equations: Equations<'a>,
    jacobian: Jacobian,
    /// The least |H| met, and the solution there.
    best: Option<(f64, Solution)>,
}

pub(crate) fn solve(
    problem: &Problem,
    start: &Start,
    factored: Option<Arc<Equalities>>,
    monitor: &mut Monitor,
) -> Result<Solution, Error> {
    let equations = Equations::new(problem)?;
    let first = equations.evaluate(equations.start(start)?)?;
    let jacobian = Jacobian::new(&equations, monitor.settings.back_end, factored);
    let mut search = Search { equations, jacobian, best: None };
    if !first.norm().is_finite() {
        return Err(crate::statement::problem::undefined_start());
    }
    search.report(&first, Phase::Start, 0.0, monitor)?;
    let status = Halt::settle(search.algorithm_1(first, monitor))?;
    let (_, best) = search.best.ok_or_else(crate::statement::problem::undefined_start)?;
    Ok(Solution { status, back_end: search.jacobian.back_end(), ..best })
}

/// The unknowns (u, lambda) that a start means, whatever time is left.
pub(crate) fn raw_start(problem: &Problem, start: &Start) -> Result<(Vec<f64>, Vec<f64>), Error> {
    let mut u = interrupt::watch(None, || Equations::new(problem)?.start(start))?;
    let lambda = u.split_off(problem.variables);
    Ok((u, lambda))
}

impl Search<'_> {
    fn algorithm_1(&mut self, mut current: Iterate, monitor: &mut Monitor) -> Result<Status, Halt> {
        let (settings, judge) = (monitor.settings, monitor.judge());
        let first = [&current.x, &current.gradient, &current.values].map(Vec::clone);
        loop {
            if current.norm() < settings.tolerance {
                let course = Course::between(
                    first.each_ref().map(Vec::as_slice),
                    [&current.x, &current.gradient, &current.values],
                );
                let (verdict, doubt) = root::verdict(&self.equations, &current, &course, judge)?;
                // No step mends the error of finite differences.
                let is_blind = !(doubt <= settings.tolerance);
                if judge.accepts(verdict) || is_blind {
                    let best = self.best.iter_mut().filter(|_| is_blind);
                    best.for_each(|(_, best)| {
                        best.error = vector::worst(best.error, doubt).min(f64::INFINITY)
                    });
                    return Ok(judge.status(verdict));
                }
            }
            monitor.permit_step()?;
            let is_regular = self.jacobian.factor(&self.equations, &current)?;
            let gradient = self.merit_gradient(&current, false);
            let newton = is_regular
                .then(|| self.jacobian.newton_direction(&self.equations, &current))
                .flatten();
            let usable =
                |d: &Vec<f64>| dot(&gradient, d) < 0.0 && norm(d) >= settings.least_direction;

            let (phase, direction, gradient) = if let Some(direction) = newton.filter(usable) {
                (Phase::Newton, direction, gradient)
            } else if !(norm(&gradient) <= FLAT * current.norm()) {
                (Phase::Regularized, self.regularised_direction(&current, &gradient), gradient)
            } else {
                let gradient = self.merit_gradient(&current, true);
                if norm(&gradient) <= FLAT_FEASIBILITY * current.norm() {
                    return Ok(Status::Stationary);
                }
                (Phase::Escape, self.regularised_direction(&current, &gradient), gradient)
            };

            let (next, step_length) =
                self.armijo(&current, &direction, dot(&gradient, &direction), phase, settings)?;
            if !next.norm().is_finite() || next.unknowns == current.unknowns {
                return Ok(Status::Stalled);
            }
            self.jacobian.learn(&self.equations, &current, &next);
            self.report(&next, phase, step_length, monitor)?;
            current = next;
        }
    }

    /// J' H: the gradient of theta = |H|^2 / 2, or of its feasibility part alone.
    fn merit_gradient(&self, at: &Iterate, feasibility_only: bool) -> Vec<f64> {
        let (mut residual, mut gradient) = (at.residual.clone(), vec![0.0; at.residual.len()]);
        if feasibility_only {
            residual[..at.x.len()].fill(0.0);
        }
        self.jacobian.transpose_multiply(&self.equations, at, &residual, &mut gradient);
        gradient
    }

    /// Solves (J'J + sqrt(theta) I) d = -gradient.
    fn regularised_direction(&self, at: &Iterate, gradient: &[f64]) -> Vec<f64> {
        damped_normal_solve(
            |d, out| self.jacobian.multiply(&self.equations, at, d, out),
            |h, out| self.jacobian.transpose_multiply(&self.equations, at, h, out),
            || self.jacobian.matrix(&self.equations, at),
            at.norm() * std::f64::consts::FRAC_1_SQRT_2,
            &vector::scaled(gradient, -1.0),
        )
    }

    /// Halves the step until the merit falls enough. An escape step is judged on the feasibility
    /// part, because the whole merit has no slope along it.
    fn armijo(
        &self,
        from: &Iterate,
        direction: &[f64],
        slope: f64,
        phase: Phase,
        settings: &Settings,
    ) -> Result<(Iterate, f64), Error> {
        let merit = |at: &Iterate| {
            norm(if phase == Phase::Escape { at.feasibility_part() } else { &at.residual }).powi(2)
                / 2.0
        };
        let (mut step_length, mut backtracks) = (1.0, 0);
        loop {
            let mut unknowns = from.unknowns.clone();
            if vector::is_finite(direction) {
                vector::add_scaled(&mut unknowns, step_length, direction);
            }
            let trial = self.equations.evaluate(unknowns)?;
            let is_enough = trial.norm().is_finite()
                && merit(&trial) <= merit(from) + settings.armijo * step_length * slope;
            if is_enough || backtracks == settings.max_backtracks || trial.unknowns == from.unknowns
            {
                return Ok((trial, step_length));
            }
            (step_length, backtracks) = (step_length / 2.0, backtracks + 1);
        }
    }

    fn report(
        &mut self,
        at: &Iterate,
        phase: Phase,
        step_length: f64,
        monitor: &mut Monitor,
    ) -> Result<(), Error> {
        let (errors, residual) = (self.equations.errors(at), at.norm());
        if self.best.as_ref().is_none_or(|best| residual < best.0) {
            let solution = Solution {
                raw: Some(at.raw()),
                ..self.equations.solution(at, errors.worst(), "none")
            };
            self.best = Some((residual, solution));
        }
        monitor.record(
            Record { residual, ..Record::new(phase, at.objective, &errors, step_length) },
            &|| at.snapshot(true),
        )
    }
}
