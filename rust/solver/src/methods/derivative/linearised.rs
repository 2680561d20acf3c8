//! A problem's first and second derivatives at a solution, with all its rows in one matrix.

use std::sync::Arc;

use conewton_algebra::{Matrix, Sparse, memory, vector};
use conewton_cones::{Cone, Product};

use crate::estimates::Differenced;
use crate::reductions::{LocalProgram, Units};
use crate::statement::problem::{add_gradient, jacobian_of, value_of, whole};
use crate::statement::{Error, Function, Map, Objective, Problem};

/// A variable below this share of the largest is zero but for the tolerance, and shows no size.
const VANISHED: f64 = 1e-6;

pub(super) struct Linearised {
    /// The Lagrangian's Hessian, and the objective's gradient.
    pub hessian: Sparse,
    gradient: Vec<f64>,
    /// The constraints, the cone on x, and the nearer bound of each variable that has any.
    pub jacobian: Matrix,
    pub cone: Product,
    pub values: Vec<f64>,
    pub y: Vec<f64>,
    /// The problem's row for each.
    pub sources: Vec<usize>,
}

/// The Hessian of `weights` times a function: its own, or by differences.
fn curvature(
    problem: &Problem,
    function: &Arc<dyn Function>,
    (x, weights): (&[f64], &[f64]),
    name: &dyn Fn() -> String,
) -> Result<Sparse, Error> {
    if function.has_hessian() {
        return whole(function.hessian(x, weights)?, x.len(), name);
    }
    let differenced = Differenced::new(function.clone(), true);
    let estimates = function.estimates().or(differenced.estimates()).expect("it is differenced");
    estimates.restart(problem.bounds.as_ref().map(|own| (&own.lower[..], &own.upper[..])));
    estimates.sharpen(x)?;
    let largest = Some(vector::largest(x)).filter(|&size| size > 0.0).unwrap_or(1.0);
    let size = |x: &f64| if x.abs() > VANISHED * largest { x.abs() } else { largest };
    estimates.measure_hessian(x, weights, &x.iter().map(size).collect::<Vec<_>>())
}

impl Linearised {
    pub fn new(problem: &Problem, x: &[f64], multipliers: &[f64]) -> Result<Self, Error> {
        let (n, first_bound) = (problem.variables, problem.bounds_start());
        memory::ensure(30.0 * (n + problem.rows()) as f64)?;
        let inside = problem.inside_bounds(x.to_vec());
        let (mut hessian, mut gradient) = (Sparse::zeros(n, n), vec![0.0; n]);
        match &problem.objective {
            Objective::Quadratic { hessian: given, linear, .. } => {
                hessian.clone_from(given);
                gradient.copy_from_slice(linear);
                given.multiply_add(x, &mut gradient);
            }
            Objective::Smooth(function) => {
                hessian = curvature(problem, function, (&inside, &[1.0]), &|| "hess".into())?;
                add_gradient(&**function, &inside, 1.0, &mut gradient)?;
            }
        }
        let (mut parts, mut cone, mut values) = (Vec::new(), Product::default(), Vec::new());
        for (k, (constraint, rows)) in problem.spans().enumerate().filter(|own| !own.1.1.is_empty())
        {
            cone.extend(&constraint.cone);
            parts.push(match &constraint.map {
                Map::Affine { matrix, offset } => {
                    values.resize(rows.end, 0.0);
                    matrix.multiply(x, &mut values[rows.clone()]);
                    vector::add_scaled(&mut values[rows], 1.0, offset);
                    matrix.clone()
                }
                Map::Smooth(function) => {
                    values.extend(value_of(&**function, Some(k), rows.len(), &inside)?);
                    let (at, name) = ((&inside[..], &multipliers[rows.clone()]), || {
                        format!("constraints[{k}].hess")
                    });
                    hessian.add(-1.0, &curvature(problem, function, at, &name)?);
                    jacobian_of(&**function, Some(k), rows.len(), &inside)?
                }
            });
        }
        if let Some(set) = &problem.cone {
            cone.extend(set);
            values.extend(x);
            parts.push(Sparse::diagonal(vec![1.0; n]).into());
        }
        let mut sources: Vec<usize> = (0..first_bound).collect();
        if let Some(bounds) = &problem.bounds {
            let mut rows = Sparse::new(n);
            for j in (0..n).filter(|&j| bounds.lower[j].is_finite() || bounds.upper[j].is_finite())
            {
                let (room, lower) =
                    ([x[j] - bounds.lower[j], bounds.upper[j] - x[j]], first_bound + j);
                let side =
                    usize::from((multipliers[lower + n], room[0]) > (multipliers[lower], room[1]));
                rows.push(j, [1.0, -1.0][side]);
                rows.end_row();
                cone.push(if bounds.lower[j] == bounds.upper[j] {
                    Cone::Zero(1)
                } else {
                    Cone::Nonnegative(1)
                });
                values.push(room[side]);
                sources.push(lower + side * n);
            }
            parts.push(rows.into());
        }
        cone.ensure_memory()?;
        let (y, jacobian) =
            (sources.iter().map(|&i| multipliers[i]).collect(), Matrix::Stacked(n, parts));
        let is_finite = vector::is_finite(hessian.values())
            && vector::is_finite(&gradient)
            && (problem.is_data() || jacobian.largest().is_finite())
            && values.iter().all(|&value| value > f64::NEG_INFINITY);
        is_finite
            .then_some(Self { hessian, gradient, jacobian, cone, values, y, sources })
            .ok_or(Error::Singular)
    }

    /// Puts it in the units that suit `x`, and returns them with the size of y and the slacks.
    pub fn equilibrate(&mut self, x: &[f64]) -> Result<(Units, f64), Error> {
        memory::ensure(5.0 * self.jacobian.stored() as f64)?;
        let (mut matrix, mut offset) =
            (self.jacobian.sparse().into_owned(), vec![0.0; self.y.len()]);
        matrix.multiply(x, &mut offset);
        for (offset, &value) in offset.iter_mut().zip(&self.values) {
            *offset = if value.is_finite() { value - *offset } else { 0.0 };
        }
        let Self { hessian, gradient, cone, y, .. } = &*self;
        let (units, size) =
            LocalProgram { hessian, gradient, matrix: &matrix, offset: &offset, cone, x, y }
                .units();
        let Units { columns, rows, .. } = &units;
        self.hessian.update(|i, j, value| value * (columns[i] * columns[j]));
        matrix.update(|i, j, value| value * rows[i] * columns[j]);
        self.jacobian = matrix.into();
        for (i, unit) in rows.iter().enumerate() {
            (self.values[i], self.y[i]) = (self.values[i] * unit, self.y[i] / unit);
        }
        Ok((units, size))
    }
}
