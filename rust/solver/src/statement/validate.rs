//! Checks on the user's data. Every message names the argument at fault.

use conewton_algebra::{Matrix, Sparse, memory, vector};
use conewton_cones::{Cone, Product};

use super::error::Error;
use super::problem::{Bounds, Map, Objective, Problem, Update};
use super::settings::{Settings, Start};

/// The asymmetry of P, beside its largest entry, that rounding can explain.
const ASYMMETRY: f64 = 1e-10;

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(message())) }
}

fn length(name: &str, v: &[f64], expected: usize) -> Result<(), Error> {
    require(v.len() == expected, || format!("{name} has {} entries, not {expected}", v.len()))
}

pub(crate) fn finite(name: &str, v: &[f64], expected: usize) -> Result<(), Error> {
    length(name, v, expected)?;
    require(vector::is_finite(v), || format!("{name} holds NaN or infinity"))
}

fn hessian(matrix: &Sparse, n: usize) -> Result<(), Error> {
    let shape = (matrix.rows(), matrix.columns());
    require(shape == (n, n), || format!("objective.P has shape {shape:?}, not {:?}", (n, n)))?;
    finite("objective.P", matrix.values(), matrix.values().len())?;
    let slack = ASYMMETRY * vector::largest(matrix.values());
    let Some((i, j)) = matrix.asymmetry(slack) else { return Ok(()) };
    Err(Error::Invalid(format!(
        "objective.P is not symmetric: entry ({i}, {j}) is {} but ({j}, {i}) is {}; give the whole matrix, not a triangle",
        matrix.get(i, j),
        matrix.get(j, i)
    )))
}

fn matrix(k: usize, matrix: &Matrix, cone: &Product, n: usize) -> Result<(), Error> {
    require(matrix.shape() == (cone.dim(), n), || {
        format!(
            "constraints[{k}].A has shape {:?}, but its cone has dimension {} and x has {n} entries",
            matrix.shape(),
            cone.dim()
        )
    })?;
    require(matrix.largest().is_finite(), || format!("constraints[{k}].A holds NaN or infinity"))
}

fn offset(k: usize, offset: &[f64], cone: &Product) -> Result<(), Error> {
    if offset.len() == cone.dim() && vector::is_finite(offset) {
        return Ok(());
    }
    length(&format!("constraints[{k}].b"), offset, cone.dim())?;
    for block in cone.blocks() {
        let allowed =
            |b: f64| b.is_finite() || (b > 0.0 && matches!(block.cone, Cone::Nonnegative(_)));
        if let Some(i) = block.rows().find(|&i| !allowed(offset[i])) {
            return Err(Error::Invalid(format!(
                "constraints[{k}].b[{i}] is {}: it must be finite, or +inf on a Nonnegative row",
                offset[i]
            )));
        }
    }
    Ok(())
}

fn bounds(Bounds { lower, upper }: &Bounds, n: usize) -> Result<(), Error> {
    length("bounds", lower, n)?;
    length("bounds", upper, n)?;
    let is_sound =
        |j: usize| lower[j] <= upper[j] && lower[j] < f64::INFINITY && upper[j] > f64::NEG_INFINITY;
    match (0..n).find(|&j| !is_sound(j)) {
        Some(j) => Err(Error::Invalid(format!(
            "bounds[{j}] is ({}, {}), which no number satisfies",
            lower[j], upper[j]
        ))),
        None => Ok(()),
    }
}

pub(crate) fn problem(problem: &Problem) -> Result<(), Error> {
    let n = problem.variables;
    memory::ensure(4.0 * n as f64)?;
    require(n.saturating_add(problem.rows()) <= i32::MAX as usize, || {
        "the problem has more than 2^31 variables and rows".into()
    })?;
    if let Objective::Quadratic { hessian: p, linear, constant } = &problem.objective {
        finite("objective.c", linear, n)?;
        finite("objective.constant", &[*constant], 1)?;
        hessian(p, n)?;
    }
    for (k, constraint) in problem.constraints.iter().enumerate() {
        if let Map::Affine { matrix: a, offset: b } = &constraint.map {
            matrix(k, a, &constraint.cone, n)?;
            offset(k, b, &constraint.cone)?;
        }
    }
    if let Some(cone) = &problem.cone {
        require(cone.dim() == n, || {
            format!("cone has dimension {}, but x has {n} entries", cone.dim())
        })?;
    }
    problem.bounds.as_ref().map_or(Ok(()), |given| bounds(given, n))
}

pub(crate) fn update(problem: &Problem, update: &Update) -> Result<(), Error> {
    let n = problem.variables;
    let changes_objective =
        update.hessian.is_some() || update.linear.is_some() || update.constant.is_some();
    require(!changes_objective || problem.smooth_objective().is_none(), || {
        "objective is a function, so it has no data to update".into()
    })?;
    update.hessian.as_ref().map_or(Ok(()), |p| hessian(p, n))?;
    update.linear.as_ref().map_or(Ok(()), |c| finite("objective.c", c, n))?;
    update.constant.map_or(Ok(()), |constant| finite("objective.constant", &[constant], 1))?;
    for (k, a, b) in &update.constraints {
        let Some(constraint) = problem
            .constraints
            .get(*k)
            .filter(|constraint| matches!(constraint.map, Map::Affine { .. }))
        else {
            return Err(Error::Invalid(format!("constraints[{k}] is not an affine constraint")));
        };
        a.as_ref().map_or(Ok(()), |a| matrix(*k, a, &constraint.cone, n))?;
        b.as_ref().map_or(Ok(()), |b| offset(*k, b, &constraint.cone))?;
    }
    update.bounds.as_ref().map_or(Ok(()), |given| bounds(given, n))
}

pub(crate) fn options(problem: &Problem, settings: &Settings, start: &Start) -> Result<(), Error> {
    require(settings.tolerance > 0.0 && settings.tolerance.is_finite(), || {
        "tol must be positive and finite".into()
    })?;
    require(settings.armijo > 0.0 && settings.armijo < 0.5, || {
        "c must lie strictly between 0 and 1/2".into()
    })?;
    require(settings.least_direction >= 0.0, || "dtol must not be negative".into())?;
    require(settings.time_limit >= 0.0, || "time_limit must not be negative".into())?;
    require(settings.threads != Some(0), || "threads must be at least 1".into())?;
    start.x.as_ref().map_or(Ok(()), |x| finite("x0", x, problem.variables))?;
    if let Some((x, multipliers)) = &start.warm {
        finite("warm_start.x", x, problem.variables)?;
        finite("warm_start.multipliers", multipliers, problem.rows())?;
    }
    Ok(())
}
