//! The rows that hold up a local minimum of the worst violation. Without the others it is still one.

use std::sync::Arc;

use conewton_algebra::vector;
use conewton_algebra::{Matrix, Sparse};
use conewton_cones::Product;

use super::member::{self, Member, last_variable, shares};
use crate::estimates::Differenced;
use crate::statement::stacked::{jacobian_at, rows_at, values_at};
use crate::statement::{Bounds, Constraint, Error, Function, Map, Poll, Problem, Status};

const TOLERANCE: f64 = 1e-8;
/// A smaller share of the multipliers is noise, and a smaller share of the first violation is none.
const NOISE: f64 = 1e-6;

pub(super) fn conflict(
    problem: &Problem,
    x: &[f64],
    poll: Option<Poll>,
) -> Result<Vec<usize>, Error> {
    problem.restart_estimates();
    let (n, mut x) = (problem.variables, problem.inside_bounds(x.to_vec()));
    let (cone, values, jacobian) = rows_at(problem, &x, true)?;
    // The bounds never give way, since the functions may be undefined beyond them.
    let (mut members, bounds_start) = (Member::of(&cone), problem.bounds_start());
    members.retain(|own| own.rows.start < bounds_start && values[own.rows.start] < f64::INFINITY);
    let (mut random, mut gives, mut worst) = (fastrand::Rng::with_seed(0), Vec::new(), 0.0f64);
    let (mut cone, mut rows) = (Product::default(), Vec::new());
    for member in &members {
        let own = vector::scaled(&values[member.rows.clone()], member.sign);
        let violation = Product::new([member.cone.clone()])?.distance(&own)?;
        let size = member.steepness(&jacobian).max(violation);
        let give = member.give(size, &mut random);
        worst = worst.max(if size > 0.0 { violation / size } else { 0.0 });
        rows.extend(member.rows.clone().zip(&give).map(|(i, &give)| (i, member.sign, give)));
        cone.push(member.cone.clone());
        gives.push(give);
    }
    if worst == 0.0 {
        return Ok(Vec::new());
    }
    let unbounded = Bounds { lower: vec![f64::NEG_INFINITY; n], upper: vec![f64::INFINITY; n] };
    let mut bounds = problem.bounds.clone().unwrap_or(unbounded);
    bounds.lower.push(0.0);
    bounds.upper.push(f64::INFINITY);
    x.push(2.0 * worst);
    let (count, elastic) = (rows.len(), Arc::new(Elastic { problem: problem.clone(), rows }));
    let elastic: Arc<dyn Function> =
        if elastic.has_hessian() { elastic } else { Arc::new(Differenced::new(elastic, true)) };
    let relaxed = Problem {
        variables: n + 1,
        objective: last_variable(n + 1, 1.0),
        constraints: vec![Constraint { map: Map::Smooth(elastic), cone }],
        cone: None,
        bounds: Some(bounds),
    };
    let found = member::solve(relaxed, Some(x), TOLERANCE, &poll)?;
    if found.status == Status::Optimal && found.x[n] <= NOISE * worst {
        return Ok(Vec::new());
    }
    // Short of a minimum the multipliers mean nothing, and no row can be cleared.
    let is_minimum = found.error <= NOISE;
    let (of_rows, of_bounds) = found.multipliers.split_at(count);
    let held = members.into_iter().zip(shares(&gives, of_rows));
    let held = held.filter(|(_, share)| !is_minimum || *share > NOISE).flat_map(|own| own.0.rows);
    let bounds = (0..problem.rows() - bounds_start).filter(|&k| {
        let is_there = values[bounds_start + k] < f64::INFINITY;
        is_there && (!is_minimum || of_bounds[k + k / n] > NOISE)
    });
    Ok(held.chain(bounds.map(|k| bounds_start + k)).collect())
}

/// Rows of a problem, each with a sign and a multiple of one more variable.
struct Elastic {
    problem: Problem,
    rows: Vec<(usize, f64, f64)>,
}

impl Function for Elastic {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let n = self.problem.variables;
        let values = values_at(&self.problem, &x[..n], true)?;
        Ok(self.rows.iter().map(|&(i, sign, give)| sign * values[i] + give * x[n]).collect())
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let n = self.problem.variables;
        let (given, mut jacobian) =
            (jacobian_at(&self.problem, &x[..n], true)?, Sparse::new(n + 1));
        for &(i, sign, give) in &self.rows {
            given.row(i).for_each(|(j, slope)| jacobian.push(j, sign * slope));
            jacobian.push(n, give);
            jacobian.end_row();
        }
        Ok(jacobian.into())
    }

    fn has_hessian(&self) -> bool {
        self.problem.smooth_constraints().all(|(_, function, _)| function.has_hessian())
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let (n, mut y) = (self.problem.variables, vec![0.0; self.problem.rows()]);
        self.rows.iter().zip(weights).for_each(|(&(i, sign, _), weight)| y[i] -= sign * weight);
        Ok(self.problem.smooth_hessian(&x[..n], 0.0, &y)?.padded(n + 1, n + 1).into())
    }
}
