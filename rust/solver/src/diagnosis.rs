//! Why a solve of functions ended as it did: a kink, noise, or a derivative that is wrong.

use conewton_algebra::{Matrix, vector};

use crate::estimates::noise_levels;
use crate::statement::problem::{jacobian_of, value_of};
use crate::statement::{
    Cause, Diagnosis, Error, Function, Problem, Solution, Start, Status, validate,
};

/// Lines are sampled at these spacings, beside each variable's size, with so many points a side.
const SPACINGS: [f64; 3] = [1e-3, 1e-5, 1e-7];
const SIDE: usize = 4;
/// Slopes that differ by this share are not the same, and a difference this many times the noise
/// is real.
const DIFFERENT: f64 = 1e-2;
const CLEAR: f64 = 30.0;
/// Noise above this share of the values is more than rounding.
const NOISY: f64 = 1e-11;

/// What the result should tell its user beyond its status, if anything. This calls the functions.
pub fn diagnose(
    problem: &Problem,
    solution: &Solution,
    tolerance: f64,
) -> Result<Option<String>, Error> {
    Ok(explain(problem, solution, tolerance)?.map(|found| found.message(None, None)))
}

pub(crate) fn explain(
    problem: &Problem,
    solution: &Solution,
    tolerance: f64,
) -> Result<Option<Diagnosis>, Error> {
    use Status::{Inaccurate, IterationLimit, LocallyInfeasible, Optimal, Stalled};
    match solution.status {
        _ if problem.is_data() => Ok(None),
        Optimal if solution.error > tolerance && solution.raw.is_none() => {
            Ok(Some(Diagnosis::new(solution.status, Cause::Rounding(solution.error))))
        }
        Inaccurate | Stalled | LocallyInfeasible => cause(problem, solution),
        // A limit of a few steps is the caller's choice, and worth no more calls.
        IterationLimit if solution.iterations() >= 100 => cause(problem, solution),
        _ => Ok(None),
    }
}

/// The first row that has no value at a start, or else the first that has no derivative there.
pub fn explain_start(problem: &Problem, start: &Start) -> Result<Option<Diagnosis>, Error> {
    let given = start.warm.as_ref().map(|warm| &warm.0).or(start.x.as_ref());
    let x = given.cloned().unwrap_or_else(|| vec![0.0; problem.variables]);
    validate::finite("x0", &x, problem.variables)?;
    let x = problem.inside_bounds(x);
    let objective = problem.smooth_objective().map(|function| (None, function, 1));
    let rows = problem.smooth_constraints().map(|(k, own, rows)| (Some(k), own, rows.len()));
    let functions: Vec<_> = objective.into_iter().chain(rows).collect();
    let found = |index: Option<usize>, i: usize, variable: Option<usize>| {
        let (status, cause) = (Status::Stalled, Cause::UndefinedStart);
        Ok(Some(Diagnosis { status, cause, row: index.map(|k| (k, i)), variable }))
    };
    problem.restart_estimates();
    if let Some(fit) = problem.smooth_objective().and_then(|own| own.estimates()?.fit())
        && let Some(i) = fit.residual(&x)?.iter().position(|value| !value.is_finite())
    {
        let (status, cause) = (Status::Stalled, Cause::UndefinedResidual(i));
        return Ok(Some(Diagnosis { status, cause, row: None, variable: None }));
    }
    for &(index, function, rows) in &functions {
        if let Some(i) = value_of(function, index, rows, &x)?.iter().position(|v| !v.is_finite()) {
            return found(index, i, None);
        }
    }
    for &(index, function, rows) in &functions {
        let jacobian = jacobian_of(function, index, rows, &x)?;
        let jacobian = jacobian.sparse();
        for i in 0..rows {
            if let Some((j, _)) = jacobian.row(i).find(|entry| !entry.1.is_finite()) {
                return found(index, i, Some(j));
            }
        }
    }
    Ok(None)
}

/// The error for an undefined start, naming the row if that can be found.
pub(crate) fn located(problem: &Problem, start: &Start, error: Error) -> Error {
    match explain_start(problem, start) {
        Ok(Some(found)) => Error::Invalid(found.message(None, None)),
        _ => error,
    }
}

fn cause(problem: &Problem, solution: &Solution) -> Result<Option<Diagnosis>, Error> {
    let x = &problem.inside_bounds(solution.x.clone());
    let objective = problem.smooth_objective().map(|function| (None, function));
    let rows = problem.smooth_constraints().map(|(k, function, _)| (Some(k), function));
    let mut findings = Vec::new();
    for (index, function) in objective.into_iter().chain(rows) {
        findings.extend(Suspect::new(problem, function, index, x)?.examine(solution.status)?);
    }
    let finding = findings.into_iter().min_by_key(|finding| finding.0).map(|finding| finding.1);
    let doubt = vector::largest(&problem.doubt(x, 1.0, &solution.multipliers)?);
    let is_doubtful = doubt >= solution.error / 2.0;
    Ok(finding.or(is_doubtful.then(|| Diagnosis::new(solution.status, Cause::Differences(doubt)))))
}

/// In the order in which they are worth reporting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    WrongDerivative,
    Kink,
    Edge,
    Noise,
}

/// A fault in one row, with the slope or noise that shows it.
#[derive(Clone, Copy)]
struct Symptom {
    fault: Fault,
    row: usize,
    figure: f64,
}

struct Suspect<'a> {
    problem: &'a Problem,
    function: &'a dyn Function,
    index: Option<usize>,
    x: &'a [f64],
    jacobian: Matrix,
    is_differenced: bool,
}

impl<'a> Suspect<'a> {
    fn new(
        problem: &'a Problem,
        function: &'a dyn Function,
        index: Option<usize>,
        x: &'a [f64],
    ) -> Result<Self, Error> {
        let rows = index.map_or(1, |k| problem.constraints[k].cone.dim());
        let jacobian = jacobian_of(function, index, rows, x)?;
        let doubt = function.estimates().map(|own| own.doubt(x, &vec![1.0; rows])).transpose()?;
        let is_differenced = doubt.is_some_and(|doubt| vector::largest(&doubt) != 0.0);
        Ok(Self { problem, function, index, x, jacobian, is_differenced })
    }

    /// A variable's size, or less if a line through it would leave the bounds.
    fn size(&self, j: usize) -> f64 {
        let room = self.problem.bounds.as_ref().map_or(f64::INFINITY, |bounds| {
            (self.x[j] - bounds.lower[j]).min(bounds.upper[j] - self.x[j]).max(0.0)
        });
        let own = self.x[j].abs();
        let size = if own < 1e-6 * vector::largest(self.x).max(1.0) { own.max(1e-2) } else { own };
        size.min(room / (2.0 * SIDE as f64 * SPACINGS[0]))
    }

    fn examine(&self, status: Status) -> Result<Option<(Fault, Diagnosis)>, Error> {
        let (n, mut random) = (self.x.len(), fastrand::Rng::with_seed(3));
        let all: Vec<f64> = (0..n).map(|j| self.size(j) * (0.5 + random.f64() / 2.0)).collect();
        let Some(overall) = self.along(&all)? else { return Ok(None) };
        // Halve the variables for as long as one half still shows it.
        let (mut symptom, mut suspects) = (overall, 0..n);
        'halving: while suspects.len() > 1 && overall.fault != Fault::Noise {
            let middle = suspects.start + suspects.len() / 2;
            for half in [suspects.start..middle, middle..suspects.end] {
                let mut part = vec![0.0; n];
                part[half.clone()].copy_from_slice(&all[half.clone()]);
                if let Some(own) = self.along(&part)?.filter(|own| own.fault <= overall.fault) {
                    (symptom, suspects) = (own, half);
                    continue 'halving;
                }
            }
            break;
        }
        let Symptom { fault, row, figure } = symptom;
        let variable = (suspects.len() == 1).then_some(suspects.start);
        let cause = match fault {
            Fault::WrongDerivative => Cause::WrongDerivative(
                variable.map(|j| (self.jacobian.sparse().get(row, j), figure / all[j])),
            ),
            Fault::Kink => Cause::Kink,
            Fault::Edge => Cause::Edge,
            Fault::Noise => Cause::Noise(figure),
        };
        Ok(Some((fault, Diagnosis { status, cause, row: self.index.map(|k| (k, row)), variable })))
    }

    /// The gravest symptom that the values show along a direction.
    fn along(&self, direction: &[f64]) -> Result<Option<Symptom>, Error> {
        let (rows, mut point) = (self.jacobian.shape().0, self.x.to_vec());
        let (mut given, mut terms, mut lines) = (vec![0.0; rows], vec![0.0; rows], Vec::new());
        self.jacobian.multiply(direction, &mut given);
        if self.is_differenced {
            // Only a derivative that was given can be the caller's mistake.
            given.fill(f64::NAN);
        }
        self.jacobian.multiply_magnitudes(self.x, &mut terms);
        for spacing in SPACINGS {
            for k in 0..=2 * SIDE {
                vector::step_into(
                    &mut point,
                    self.x,
                    spacing * (k as f64 - SIDE as f64),
                    direction,
                );
                point = self.problem.inside_bounds(point);
                lines.push(value_of(self.function, self.index, rows, &point)?);
            }
        }
        let symptom = |row: usize| {
            let values: Vec<f64> = lines.iter().map(|line| line[row]).collect();
            let (fault, figure) = read(&values, given[row], terms[row])?;
            Some(Symptom { fault, row, figure })
        };
        Ok((0..rows).filter_map(symptom).min_by_key(|symptom| symptom.fault))
    }
}

/// What one row's values at each spacing show, given its slope and the size of its terms.
fn read(values: &[f64], given: f64, terms: f64) -> Option<(Fault, f64)> {
    let lines: Vec<&[f64]> = values.chunks(2 * SIDE + 1).collect();
    if !vector::is_finite(lines[1]) {
        return Some((Fault::Edge, 0.0));
    }
    // One kink spoils only a few third differences. The second least is under half the deviation.
    let noise_of = |values: &[f64]| 2.0 * noise_levels(values, 3)[1];
    let size = values[SIDE].abs().max(terms);
    let noise = noise_of(lines[2]).max(noise_of(lines[1])).max(f64::EPSILON * size);
    // The slope on each side, from the outer points alone and extrapolated to the middle.
    let sides = |k: usize| {
        let (v, spacing) = (lines[k], SPACINGS[k]);
        let slope = |a: f64, b: f64, c: f64| (12.0 * b - 7.0 * a - 5.0 * c) / (2.0 * spacing);
        (-slope(v[2], v[1], v[0]), slope(v[6], v[7], v[8]), CLEAR * noise / spacing)
    };
    let jump = |k: usize| {
        let (left, right, floor) = sides(k);
        Some(right - left)
            .filter(|jump| jump.abs() > floor + DIFFERENT * (left.abs() + right.abs()))
    };
    // A smooth function's apparent jump shrinks with the spacing.
    let is_kink =
        |k: usize| matches!((jump(k), jump(k + 1)), (Some(a), Some(b)) if b.abs() > a.abs() / 10.0);
    let (left, right, floor) = sides(1);
    let (slope, spread) = ((left + right) / 2.0, floor + 10.0 * (right - left).abs());
    let bend = (lines[1][8] - 2.0 * lines[1][SIDE] + lines[1][0]).abs() / SPACINGS[1];
    match () {
        _ if is_kink(0) || is_kink(1) => Some((Fault::Kink, 0.0)),
        _ if (slope - given).abs() > spread + DIFFERENT * (slope.abs() + given.abs() + bend) => {
            Some((Fault::WrongDerivative, slope))
        }
        _ if noise > NOISY * size && noise_of(lines[2]) > 1e-3 * noise_of(lines[1]) => {
            Some((Fault::Noise, noise))
        }
        _ => None,
    }
}
