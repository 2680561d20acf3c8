//! Counting the error of finite differences in a method that took them for exact.

use conewton_algebra::vector;

use crate::statement::measure::INACCURATE;
use crate::statement::problem::{add_gradient, jacobian_of};
use crate::statement::{Error, Problem, Solution, Status};

/// Raises a solution's error to that of its derivatives, and lowers its status to match.
pub(crate) fn count_doubt(
    problem: &Problem,
    mut solution: Solution,
    tolerance: f64,
) -> Result<Solution, Error> {
    let (x, y, n) = (&solution.x, &solution.multipliers, problem.variables);
    if solution.status != Status::Optimal || problem.estimates().next().is_none() {
        return Ok(solution);
    }
    // The errors on record may be from far away, so the gradient is taken again with care.
    let (before, gradient) = lagrangian_gradient(problem, x, y)?;
    problem.estimates().try_for_each(|(estimates, _)| estimates.sharpen(x).map(|_| ()))?;
    let (after, mut doubt) = (lagrangian_gradient(problem, x, y)?.0, problem.doubt(x, 1.0, y)?);
    (0..n).for_each(|j| doubt[j] += (after[j] - before[j]).abs());
    // Where a bound holds firmly, an error only changes its multiplier.
    let held = |j: usize| y[problem.bounds_start()..].iter().skip(j).step_by(n).sum::<f64>();
    let free = (0..n).filter(|&j| !(doubt[j] < held(j))).map(|j| doubt[j]);
    let error = free.fold(0.0, vector::worst) / (1.0 + gradient);
    if !(error <= tolerance) {
        solution.error = solution.error.max(if error.is_nan() { f64::INFINITY } else { error });
        solution.status = if error <= INACCURATE { Status::Inaccurate } else { Status::Stalled };
    }
    Ok(solution)
}

/// The part of the Lagrangian's gradient that comes from functions, and the size of its terms.
fn lagrangian_gradient(problem: &Problem, x: &[f64], y: &[f64]) -> Result<(Vec<f64>, f64), Error> {
    let mut gradient = vec![0.0; x.len()];
    problem.smooth_objective().map_or(Ok(()), |f| add_gradient(f, x, 1.0, &mut gradient))?;
    let size = vector::largest(&gradient);
    for (k, function, rows) in problem.smooth_constraints() {
        let jacobian = jacobian_of(function, Some(k), rows.len(), x)?;
        jacobian.transpose_multiply_add(-1.0, &y[rows], &mut gradient);
    }
    let size = size.max(vector::largest(&gradient));
    Ok((gradient, size))
}
