//! The conic projection equations H = 0, in the reduced form for x in a set C:
//!
//! ```text
//! grad f(x) - Dg(x)' y - x + u = 0,    g(x) - y + lambda = 0,    x = P_C(u),  y = P_K*(lambda).
//! ```
//!
//! C is the box of the bounds, or else the problem's `cone`, or else everything, and then u = x.

use std::borrow::Cow;

use conewton_algebra::vector::{self, add_scaled, difference, dot, norm};
use conewton_algebra::{Matrix, Sparse, memory};
use conewton_cones::{Cone, Operator, Product};

use crate::statement::measure::{Errors, Terms};
use crate::statement::problem::{add_gradient, jacobian_of, value_of};
use crate::statement::{Error, Map, Objective, Problem, Snapshot, Solution, Start};

pub(crate) struct Equations<'a> {
    pub problem: &'a Problem,
    /// K: the constraints, then `cone` if the bounds have taken its place as C.
    pub rows: Product,
    /// C. The bounds appear here as an orthant, which has the same diagonal Jacobian.
    pub set: Product,
    /// The constant terms of the affine rows. A row whose own is infinite is free, and has 0.
    offset: Vec<f64>,
    /// Dg, if it never changes.
    constant_jacobian: Option<Matrix>,
}

/// The equations at one point (u, lambda).
pub(crate) struct Iterate {
    pub unknowns: Vec<f64>,
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// V_C and V_K*.
    pub set_element: Operator,
    pub row_element: Operator,
    pub objective: f64,
    pub gradient: Vec<f64>,
    pub values: Vec<f64>,
    own_jacobian: Option<Matrix>,
    /// H: the optimality part, then the feasibility part.
    pub residual: Vec<f64>,
}

impl Iterate {
    /// |H|.
    pub fn norm(&self) -> f64 {
        norm(&self.residual)
    }

    pub fn feasibility_part(&self) -> &[f64] {
        &self.residual[self.x.len()..]
    }

    pub fn raw(&self) -> (Vec<f64>, Vec<f64>) {
        let (u, lambda) = self.unknowns.split_at(self.x.len());
        (u.to_vec(), lambda.to_vec())
    }

    pub fn snapshot(&self, with_raw: bool) -> Snapshot {
        Snapshot { x: self.x.clone(), raw: with_raw.then(|| self.raw()) }
    }
}

impl<'a> Equations<'a> {
    pub fn new(problem: &'a Problem) -> Result<Self, Error> {
        let n = problem.variables;
        memory::ensure(30.0 * (n + problem.rows()) as f64)?;
        let (mut rows, mut offset) = (Product::default(), vec![0.0; problem.cone_start()]);
        for (constraint, span) in problem.spans() {
            let given = if let Map::Affine { offset, .. } = &constraint.map {
                offset.as_slice()
            } else {
                &[]
            };
            offset[span]
                .iter_mut()
                .zip(given)
                .filter(|(_, b)| b.is_finite())
                .for_each(|(offset, b)| *offset = *b);
            for block in constraint.cone.blocks() {
                match given.get(block.rows()).filter(|given| !vector::is_finite(given)) {
                    Some(given) => given.iter().for_each(|b| {
                        rows.push(if b.is_finite() { Cone::Nonnegative(1) } else { Cone::Free(1) })
                    }),
                    None => rows.push(block.cone.clone()),
                }
            }
        }
        let mut set = problem.cone.clone().unwrap_or_default();
        if problem.bounds.is_some() {
            rows.extend(&std::mem::replace(&mut set, Product::new([Cone::Nonnegative(n)])?));
            offset.resize(rows.dim(), 0.0);
        }
        rows.ensure_memory()?;
        set.ensure_memory()?;
        let mut equations = Self { problem, rows, set, offset, constant_jacobian: None };
        if problem.smooth_constraints().next().is_none() {
            equations.constant_jacobian = Some(equations.differentiate(&[])?);
        }
        Ok(equations)
    }

    fn differentiate(&self, x: &[f64]) -> Result<Matrix, Error> {
        let n = self.problem.variables;
        let mut parts = Vec::new();
        for (k, (constraint, rows)) in
            self.problem.spans().enumerate().filter(|(_, (_, rows))| !rows.is_empty())
        {
            parts.push(match &constraint.map {
                Map::Affine { matrix, .. } => matrix.clone(),
                Map::Smooth(function) => jacobian_of(&**function, Some(k), rows.len(), x)?,
            });
        }
        if self.rows.dim() > self.problem.cone_start() {
            parts.push(Sparse::diagonal(vec![1.0; n]).into());
        }
        Ok(Matrix::Stacked(n, parts))
    }

    /// Dg at an iterate.
    pub fn jacobian<'b>(&'b self, iterate: &'b Iterate) -> &'b Matrix {
        const EMPTY: &Matrix = &Matrix::Stacked(0, Vec::new());
        iterate.own_jacobian.as_ref().or(self.constant_jacobian.as_ref()).unwrap_or(EMPTY)
    }

    fn values(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let mut values = vec![0.0; self.rows.dim()];
        for (k, (constraint, rows)) in
            self.problem.spans().enumerate().filter(|(_, (_, rows))| !rows.is_empty())
        {
            match &constraint.map {
                Map::Affine { matrix, .. } => matrix.multiply(x, &mut values[rows]),
                Map::Smooth(function) => values[rows.clone()].copy_from_slice(&value_of(
                    &**function,
                    Some(k),
                    rows.len(),
                    x,
                )?),
            }
        }
        add_scaled(&mut values[self.problem.cone_start()..], 1.0, x);
        add_scaled(&mut values, 1.0, &self.offset);
        Ok(values)
    }

    /// H(u, lambda). It is NaN where a function is not defined.
    pub fn evaluate(&self, unknowns: Vec<f64>) -> Result<Iterate, Error> {
        let n = self.problem.variables;
        let (u, lambda) = unknowns.split_at(n);
        let (mut x, mut y) = (u.to_vec(), lambda.to_vec());
        let (mut set_element, mut row_element) =
            (Operator::new(&self.set), Operator::new(&self.rows));
        self.rows.project_dual(&mut y, Some(&mut row_element))?;
        if let Some(bounds) = &self.problem.bounds {
            bounds.clamp(&mut x);
            (0..n).for_each(|j| {
                set_element.values[j] = f64::from(x[j] == u[j] && bounds.lower[j] < bounds.upper[j])
            });
        } else {
            self.set.project(&mut x, Some(&mut set_element))?;
        }

        let values = self.values(&x)?;
        let mut gradient = vec![0.0; n];
        let objective = match &self.problem.objective {
            Objective::Quadratic { hessian, linear, .. } => {
                gradient.copy_from_slice(linear);
                hessian.multiply_add(&x, &mut gradient);
                (dot(&gradient, &x) + dot(linear, &x)) / 2.0
            }
            Objective::Smooth(function) => value_of(&**function, None, 1, &x)?[0],
        };
        let residual = vec![f64::NAN; unknowns.len()];
        let mut iterate = Iterate {
            unknowns,
            x,
            y,
            set_element,
            row_element,
            objective,
            gradient,
            values,
            own_jacobian: None,
            residual,
        };
        if !(objective.is_finite() && vector::is_finite(&iterate.values)) {
            return Ok(iterate);
        }
        if let Some(function) = self.problem.smooth_objective() {
            add_gradient(function, &iterate.x, 1.0, &mut iterate.gradient)?;
        }
        if self.constant_jacobian.is_none() {
            iterate.own_jacobian = Some(self.differentiate(&iterate.x)?);
        }
        let mut residual = iterate.unknowns.clone();
        let (optimality, feasibility) = residual.split_at_mut(n);
        for (part, projected, added) in [
            (&mut *optimality, &iterate.x, &iterate.gradient),
            (feasibility, &iterate.y, &iterate.values),
        ] {
            add_scaled(part, -1.0, projected);
            add_scaled(part, 1.0, added);
        }
        self.jacobian(&iterate).transpose_multiply_add(-1.0, &iterate.y, optimality);
        iterate.residual = residual;
        Ok(iterate)
    }

    /// The unknowns (u, lambda) that a start means.
    pub fn start(&self, start: &Start) -> Result<Vec<f64>, Error> {
        if let Some((x, multipliers)) = &start.warm {
            return self.unknowns_at(x, multipliers);
        }
        let lambda = start.raw_multiplier.clone().unwrap_or_else(|| vec![0.0; self.rows.dim()]);
        crate::statement::validate::finite("the start of lambda", &lambda, self.rows.dim())?;
        Ok([start.x.clone().unwrap_or_else(|| vec![0.0; self.problem.variables]), lambda].concat())
    }

    /// The paper's passage from a KKT point to a root of H: lambda = y - g(x).
    pub fn unknowns_at(&self, x: &[f64], multipliers: &[f64]) -> Result<Vec<f64>, Error> {
        let (y, of_set) = multipliers.split_at(self.rows.dim());
        let mut u = x.to_vec();
        self.problem.bounds.iter().for_each(|bounds| bounds.clamp(&mut u));
        let lambda = difference(y, &self.values(&u)?);
        add_scaled(&mut u, -1.0, of_set);
        add_scaled(&mut u, 1.0, of_set.get(x.len()..).unwrap_or_default());
        Ok([u, lambda].concat())
    }

    /// Spreads values on C's rows over the problem's: `by_upper` says which bound each belongs to.
    pub fn spread(
        &self,
        rows: &[f64],
        of_set: &[f64],
        by_upper: impl Fn(usize) -> bool,
    ) -> Vec<f64> {
        if self.problem.bounds.is_none() {
            return [rows, &of_set[..self.set.dim()]].concat();
        }
        let side = |upper: bool, sign: f64| (0..of_set.len()).map(move |j| (j, upper, sign));
        let bounds = side(false, 1.0)
            .chain(side(true, -1.0))
            .map(|(j, upper, sign)| if by_upper(j) == upper { sign * of_set[j] } else { 0.0 });
        rows.iter().copied().chain(bounds).collect()
    }

    pub fn errors(&self, iterate: &Iterate) -> Errors {
        self.with_terms(iterate, |terms| terms.plain_errors())
    }

    /// What `measure` makes of the terms of an iterate's KKT conditions.
    pub fn with_terms<R>(&self, iterate: &Iterate, measure: impl FnOnce(Terms) -> R) -> R {
        let (n, mut magnitudes) = (iterate.x.len(), vec![0.0; iterate.y.len()]);
        self.jacobian(iterate).multiply_magnitudes(&iterate.x, &mut magnitudes);
        let linear = match &self.problem.objective {
            Objective::Quadratic { linear, .. } => Cow::Borrowed(linear),
            Objective::Smooth(_) => Cow::Owned(vec![0.0; n]),
        };
        let terms = Terms {
            cone: &self.rows,
            x: &iterate.x,
            y: &iterate.y,
            s: &difference(&iterate.y, &iterate.unknowns[n..]),
            values: &iterate.values,
            offset: &self.offset,
            magnitudes: &magnitudes,
            objective: iterate.objective,
            gradient: &iterate.gradient,
            linear: &linear,
            residual: &iterate.residual[..n],
            is_data: self.problem.is_data(),
        };
        measure(terms)
    }

    pub fn solution(&self, iterate: &Iterate, error: f64, back_end: &'static str) -> Solution {
        let of_set = difference(&iterate.x, &iterate.unknowns);
        let multipliers = self.spread(&iterate.y, &of_set, |j| of_set[j] < 0.0);
        Solution::at(iterate.x.clone(), multipliers, iterate.objective, error, back_end)
    }
}
