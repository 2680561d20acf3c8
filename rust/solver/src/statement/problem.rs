//! The problem as its user states it.
//!
//! Multipliers are one flat vector of *rows*: each constraint in turn, then `cone`, then the rows
//! x - lower >= 0 and upper - x >= 0. The Lagrangian is f - <y, g>.

use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::{Matrix, Sparse, vector};
use conewton_cones::Product;

use super::error::{Error, UNDEFINED};
use super::function::{Estimates, Function};
use super::watch::permit_call;

#[derive(Clone)]
pub enum Objective {
    /// x'Px / 2 + c'x + constant, with P whole and symmetric.
    Quadratic {
        hessian: Sparse,
        linear: Vec<f64>,
        constant: f64,
    },
    Smooth(Arc<dyn Function>),
}

#[derive(Clone)]
pub enum Map {
    /// A x + b. A nonnegative row whose b is infinite always holds.
    Affine {
        matrix: Matrix,
        offset: Vec<f64>,
    },
    Smooth(Arc<dyn Function>),
}

/// `map(x)` lies in `cone`.
#[derive(Clone)]
pub struct Constraint {
    pub map: Map,
    pub cone: Product,
}

/// These hold wherever the functions are evaluated.
#[derive(Clone)]
pub struct Bounds {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

#[derive(Clone)]
pub struct Problem {
    pub variables: usize,
    pub objective: Objective,
    pub constraints: Vec<Constraint>,
    /// A cone that x itself lies in: the paper's C.
    pub cone: Option<Product>,
    pub bounds: Option<Bounds>,
}

/// New data of the same shape. Whatever is `None` stays.
#[derive(Default)]
pub struct Update {
    pub hessian: Option<Sparse>,
    pub linear: Option<Vec<f64>>,
    pub constant: Option<f64>,
    /// The index of an affine constraint, its A and its b.
    pub constraints: Vec<(usize, Option<Matrix>, Option<Vec<f64>>)>,
    pub bounds: Option<Bounds>,
}

/// How far inside a bound at zero the path calls functions. Its fifth power does not underflow.
pub(crate) const HAIR: f64 = 1e-60;

impl Bounds {
    /// Those of variable `j`, moved inwards by a rounding error if there is room. A step may land on a
    /// bound by mistake, and there a logarithm would raise an error.
    fn strict(&self, j: usize) -> (f64, f64) {
        let (lower, upper) = (self.lower[j], self.upper[j]);
        let inside =
            |bound: f64| if bound.is_finite() { bound.next_up().max(bound + HAIR) } else { bound };
        Some((inside(lower), -inside(-upper)))
            .filter(|strict| strict.0 <= strict.1)
            .unwrap_or((lower, upper))
    }

    pub(crate) fn clamp(&self, x: &mut [f64]) {
        for ((x, &lower), &upper) in x.iter_mut().zip(&self.lower).zip(&self.upper) {
            *x = x.clamp(lower, upper);
        }
    }
}

impl Problem {
    /// Each constraint with its rows.
    pub(crate) fn spans(&self) -> impl Iterator<Item = (&Constraint, Range<usize>)> {
        self.constraints.iter().scan(0, |next, constraint| {
            let start = std::mem::replace(next, *next + constraint.cone.dim());
            Some((constraint, start..*next))
        })
    }

    /// The first row of `cone`.
    pub(crate) fn cone_start(&self) -> usize {
        self.constraints.iter().map(|constraint| constraint.cone.dim()).sum()
    }

    /// The first row of the bounds.
    pub(crate) fn bounds_start(&self) -> usize {
        self.cone_start() + self.cone.as_ref().map_or(0, Product::dim)
    }

    /// The length of a vector of multipliers.
    pub fn rows(&self) -> usize {
        self.bounds_start() + self.bounds.as_ref().map_or(0, |_| 2 * self.variables)
    }

    /// The constraints that are functions: each with its index and its rows.
    pub(crate) fn smooth_constraints(
        &self,
    ) -> impl Iterator<Item = (usize, &dyn Function, Range<usize>)> {
        self.spans().enumerate().filter_map(|(k, (constraint, rows))| match &constraint.map {
            Map::Smooth(function) if !rows.is_empty() => Some((k, &**function, rows)),
            _ => None,
        })
    }

    pub(crate) fn smooth_objective(&self) -> Option<&dyn Function> {
        match &self.objective {
            Objective::Smooth(function) => Some(&**function),
            Objective::Quadratic { .. } => None,
        }
    }

    pub(crate) fn is_data(&self) -> bool {
        self.smooth_objective().is_none() && self.smooth_constraints().next().is_none()
    }

    pub(crate) fn has_hessians(&self) -> bool {
        self.smooth_objective()
            .into_iter()
            .chain(self.smooth_constraints().map(|found| found.1))
            .all(Function::has_hessian)
    }

    /// Each function that estimates some derivative, with its rows or `None` for the objective.
    pub(crate) fn estimates(&self) -> impl Iterator<Item = (&dyn Estimates, Option<Range<usize>>)> {
        let objective = self.smooth_objective().map(|function| (function, None));
        let rows = self.smooth_constraints().map(|(_, function, rows)| (function, Some(rows)));
        objective
            .into_iter()
            .chain(rows)
            .filter_map(|(function, rows)| Some((function.estimates()?, rows)))
    }

    /// The nearest point at which the path may call functions.
    pub(crate) fn inside_bounds(&self, mut x: Vec<f64>) -> Vec<f64> {
        let Some(bounds) = &self.bounds else { return x };
        for (j, x) in x.iter_mut().enumerate() {
            if *x <= bounds.lower[j] || *x >= bounds.upper[j] {
                let (lower, upper) = bounds.strict(j);
                *x = x.clamp(lower, upper);
            }
        }
        x
    }

    /// Called before a solve, so that it does not depend on the last one.
    pub(crate) fn restart_estimates(&self) {
        for (estimates, _) in self.estimates() {
            let strict = |bounds: &Bounds| (0..self.variables).map(|j| bounds.strict(j)).unzip();
            let bounds: Option<(Vec<f64>, Vec<f64>)> = self.bounds.as_ref().map(strict);
            estimates.restart(bounds.as_ref().map(|(lower, upper)| (&lower[..], &upper[..])));
        }
    }

    /// The likely error of each entry of the gradient of `weight` f - <y, g>.
    pub(crate) fn doubt(&self, x: &[f64], weight: f64, y: &[f64]) -> Result<Vec<f64>, Error> {
        let mut doubt = vec![0.0; x.len()];
        for (estimates, rows) in self.estimates() {
            let weights = rows.map_or_else(|| vec![weight], |rows| y[rows].to_vec());
            vector::add_scaled(&mut doubt, 1.0, &estimates.doubt(x, &weights)?);
        }
        Ok(doubt)
    }

    /// The constant of a quadratic objective, which the solver leaves out until it reports.
    pub(crate) fn constant(&self) -> f64 {
        if let Objective::Quadratic { constant, .. } = self.objective { constant } else { 0.0 }
    }

    /// The Hessian of `weight` f - <y, g>, over the functions that are not data.
    pub(crate) fn smooth_hessian(
        &self,
        x: &[f64],
        weight: f64,
        y: &[f64],
    ) -> Result<Sparse, Error> {
        let n = self.variables;
        let mut sum = Sparse::zeros(n, n);
        if let Some(function) = self.smooth_objective().filter(|_| weight != 0.0) {
            sum.add(weight, &whole(function.hessian(x, &[1.0])?, n, || "hess".into())?);
        }
        for (k, function, rows) in self.smooth_constraints() {
            sum.add(
                -1.0,
                &whole(function.hessian(x, &y[rows])?, n, || format!("constraints[{k}].hess"))?,
            );
        }
        Ok(sum)
    }
}

fn shaped(
    matrix: Matrix,
    shape: (usize, usize),
    name: impl Fn() -> String,
) -> Result<Matrix, Error> {
    if matrix.shape() != shape {
        return Err(Error::Invalid(format!(
            "{} returned shape {:?}, not {shape:?}",
            name(),
            matrix.shape()
        )));
    }
    Ok(matrix)
}

/// A Hessian in sparse form. A few rows are checked for the mistake of giving one triangle.
pub(crate) fn whole(matrix: Matrix, n: usize, name: impl Fn() -> String) -> Result<Sparse, Error> {
    conewton_algebra::memory::ensure(8.0 * matrix.stored() as f64)?;
    let matrix = match shaped(matrix, (n, n), &name)? {
        Matrix::Sparse(matrix) => matrix,
        dense => dense.sparse().into_owned(),
    };
    let notable = 1e-3 * vector::largest(matrix.values());
    // Where all its terms cancel, rounding alone leaves entries without a mirror image.
    let is_one_sided = |side: std::cmp::Ordering| {
        !(0..n).any(|i| matrix.row_indices(i).iter().any(|&j| (j as usize).cmp(&i) == side))
    };
    for i in (0..n).step_by(n.div_ceil(8).max(1)).chain(n.checked_sub(1)) {
        if let Some((j, _)) = matrix
            .row(i)
            .take(8)
            .find(|&(j, value)| value.abs() > notable && matrix.get(j, i) == 0.0)
            && is_one_sided(i.cmp(&j))
        {
            return Err(Error::Invalid(format!(
                "{} returned entry ({i}, {j}) without ({j}, {i}): give the whole symmetric matrix, not a triangle",
                name()
            )));
        }
    }
    Ok(matrix)
}

/// The value of constraint `index`, or of the objective for `None`, checked to have `rows` entries.
pub(crate) fn value_of(
    function: &dyn Function,
    index: Option<usize>,
    rows: usize,
    x: &[f64],
) -> Result<Vec<f64>, Error> {
    permit_call()?;
    let value = function.value(x)?;
    if value.len() != rows {
        let name = index.map_or("objective".into(), |k| format!("constraints[{k}].fun"));
        return Err(Error::Invalid(format!("{name} returned {} values, not {rows}", value.len())));
    }
    Ok(value)
}

/// The Jacobian, likewise.
pub(crate) fn jacobian_of(
    function: &dyn Function,
    index: Option<usize>,
    rows: usize,
    x: &[f64],
) -> Result<Matrix, Error> {
    permit_call()?;
    shaped(function.jacobian(x)?, (rows, x.len()), || {
        index.map_or("jac".into(), |k| format!("constraints[{k}].jac"))
    })
}

/// `out += factor` times the gradient of an objective.
pub(crate) fn add_gradient(
    function: &dyn Function,
    x: &[f64],
    factor: f64,
    out: &mut [f64],
) -> Result<(), Error> {
    match jacobian_of(function, None, 1, x)? {
        Matrix::Dense(gradient) => vector::add_scaled(out, factor, gradient.values()),
        gradient => gradient.transpose_multiply_add(factor, &[1.0], out),
    }
    Ok(())
}

pub(crate) fn undefined_start() -> Error {
    Error::Invalid(format!("the objective, a constraint or a derivative {UNDEFINED}"))
}
