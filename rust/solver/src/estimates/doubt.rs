//! Counting the error of finite differences in a method that took them for exact.

use conewton_algebra::vector;

use crate::statement::measure::INACCURATE;
use crate::statement::problem::add_gradient;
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
    let (doubt, mut gradient) = (problem.doubt(x, 1.0, y)?, vec![0.0; n]);
    problem.smooth_objective().map_or(Ok(()), |f| add_gradient(f, x, 1.0, &mut gradient))?;
    // Where a bound holds firmly, an error only changes its multiplier.
    let held = |j: usize| y[problem.bounds_start()..].iter().skip(j).step_by(n).sum::<f64>();
    let free = (0..n).filter(|&j| !(doubt[j] < held(j))).map(|j| doubt[j]);
    let error = free.fold(0.0, vector::worst) / (1.0 + vector::largest(&gradient));
    if !(error <= tolerance) {
        solution.error = solution.error.max(if error.is_nan() { f64::INFINITY } else { error });
        solution.status = if error <= INACCURATE { Status::Inaccurate } else { Status::Stalled };
    }
    Ok(solution)
}
