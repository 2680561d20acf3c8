//! All the rows of a problem as one function, in the order of its multipliers.

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use super::error::Error;
use super::problem::{Map, Problem, jacobian_of, value_of};
use super::validate;

impl Problem {
    /// The rows' Jacobian, transposed, times their multipliers; and their largest violation.
    pub fn row_residuals(&self, x: &[f64], multipliers: &[f64]) -> Result<(Vec<f64>, f64), Error> {
        validate::problem(self)?;
        validate::finite("x", x, self.variables)?;
        validate::finite("multipliers", multipliers, self.rows())?;
        let (cone, mut values, jacobian) = rows_at(self, x, true)?;
        values.iter_mut().filter(|value| **value == f64::INFINITY).for_each(|value| *value = 0.0);
        let mut pull = vec![0.0; x.len()];
        jacobian.transpose_multiply_add(1.0, multipliers, &mut pull);
        Ok((pull, cone.distance(&values)?))
    }
}

/// Their cone, their values and their Jacobian. Unless `with_functions`, those rows are zero.
pub(crate) fn rows_at(
    problem: &Problem,
    x: &[f64],
    with_functions: bool,
) -> Result<(Product, Vec<f64>, Sparse), Error> {
    let mut cone = Product::default();
    let given = problem.constraints.iter().map(|constraint| &constraint.cone);
    given.chain(&problem.cone).for_each(|own| cone.extend(own));
    cone.push(Cone::Nonnegative(problem.rows() - problem.bounds_start()));
    Ok((cone, values_at(problem, x, with_functions)?, jacobian_at(problem, x, with_functions)?))
}

pub(crate) fn values_at(
    problem: &Problem,
    x: &[f64],
    with_functions: bool,
) -> Result<Vec<f64>, Error> {
    let mut values = Vec::new();
    for (k, (constraint, rows)) in problem.spans().enumerate() {
        match &constraint.map {
            Map::Affine { matrix, offset } => {
                values.extend(offset);
                matrix.sparse().multiply_add(x, &mut values[rows]);
            }
            Map::Smooth(function) if with_functions && !rows.is_empty() => {
                values.extend(value_of(&**function, Some(k), rows.len(), x)?);
            }
            Map::Smooth(_) => values.resize(rows.end, 0.0),
        }
    }
    problem.cone.iter().for_each(|_| values.extend(x));
    if let Some(bounds) = &problem.bounds {
        values.extend(x.iter().zip(&bounds.lower).map(|(x, lower)| x - lower));
        values.extend(x.iter().zip(&bounds.upper).map(|(x, upper)| upper - x));
    }
    Ok(values)
}

pub(crate) fn jacobian_at(
    problem: &Problem,
    x: &[f64],
    with_functions: bool,
) -> Result<Sparse, Error> {
    let (n, mut jacobian) = (x.len(), Sparse::new(x.len()));
    for (k, (constraint, rows)) in problem.spans().enumerate() {
        match &constraint.map {
            Map::Affine { matrix, .. } => jacobian.append(&matrix.sparse()),
            Map::Smooth(function) if with_functions && !rows.is_empty() => {
                jacobian.append(&jacobian_of(&**function, Some(k), rows.len(), x)?.sparse());
            }
            Map::Smooth(_) => jacobian.append(&Sparse::zeros(rows.len(), n)),
        }
    }
    let signs =
        problem.cone.iter().map(|_| 1.0).chain(problem.bounds.iter().flat_map(|_| [1.0, -1.0]));
    signs.for_each(|sign| jacobian.append(&Sparse::diagonal(vec![sign; n])));
    Ok(jacobian)
}
