//! The derivative of a solution, by changes of the given rows and by the parameters.

use std::sync::Arc;

use conewton::{
    Cone, Constraint, Differenced, Error, Function, Map, Matrix, Objective, Problem, Product,
    Sparse,
};
use conewton_algebra::vector;

use super::restated::{Restated, restore, spread, terms};
use crate::expression::Expression;
use crate::graph::Kind;
use crate::kinks::Row;
use crate::operators::Unary;
use crate::tape::{Tape, check_length};

/// A kink whose multipliers are below this share of the largest plays no part in the solution.
const IDLE: f64 = 1e-9;

type Setter = Arc<dyn Fn(&[f64]) -> Result<(), Error> + Send + Sync>;

/// The parameters' values, and how to change them for the functions that are no graphs.
pub struct Parameters {
    values: Vec<f64>,
    set: Setter,
}

impl Parameters {
    pub fn new(values: Vec<f64>, set: Setter) -> Self {
        Self { values, set }
    }
}

pub struct Derivative {
    inner: conewton::Derivative,
    rows: Vec<Row>,
    given: (usize, usize),
    variables: usize,
    multipliers: Vec<f64>,
    parameters: usize,
    /// (output, parameter, slope). The outputs are the Lagrangian's gradient, the restated rows
    /// and the objective.
    slopes: Vec<(usize, usize, f64)>,
}

impl Derivative {
    pub(super) fn new(
        restated: &Restated,
        solver: &mut conewton::Solver,
        (x, y): (Vec<f64>, Vec<f64>),
        parameters: Option<Parameters>,
    ) -> Result<Self, Error> {
        let mut slopes = Vec::new();
        if let Some(parameters) = &parameters {
            slopes = by_parameters(restated, solver.problem(), (&x, &y), parameters)?;
        }
        let pins = pins(restated, &x, &y);
        let lacks_hessian = |(function, _): (Option<&Arc<dyn Function>>, _)| {
            function.is_some_and(|function| !function.has_hessian())
        };
        let is_measured = parameters.is_some() && terms(solver.problem()).any(lacks_hessian);
        let mut rows = restated.rows.clone();
        let mut multipliers = y;
        let inner = if pins.is_some() || is_measured {
            let mut problem = solver.problem().clone();
            if is_measured {
                measure(&mut problem);
            }
            if let Some(pins) = pins {
                let count = pins.cone.dim();
                rows.splice(..0, vec![Row::default(); count]);
                multipliers.splice(..0, vec![0.0; count]);
                slopes.iter_mut().filter(|own| own.0 >= x.len()).for_each(|own| own.0 += count);
                problem.constraints.insert(0, pins);
            }
            conewton::Solver::new(problem)?.derivative(&x, &multipliers)?
        } else {
            solver.derivative(&x, &multipliers)?
        };
        Ok(Self {
            inner,
            rows,
            given: (restated.given_variables, restated.given_rows),
            variables: x.len(),
            multipliers,
            parameters: parameters.map_or(0, |own| own.values.len()),
            slopes,
        })
    }

    /// As that of [`conewton::Derivative`].
    pub fn weakly_active(&self) -> bool {
        self.inner.weakly_active
    }

    /// The outputs' changes, for these changes of the Lagrangian's gradient and the given rows.
    fn outputs(&self, gradient: &[f64], rows: &[f64]) -> Result<Vec<f64>, Error> {
        check_length("the change of the gradient", gradient, self.given.0)?;
        check_length("the change of the rows", rows, self.given.1)?;
        let mut outputs = gradient.to_vec();
        outputs.resize(self.variables, 0.0);
        outputs.extend(spread(&self.rows, rows));
        Ok(outputs)
    }

    /// As [`conewton::Derivative::solve`], while the parameters change too. The last result is
    /// what they alone add to the optimal value.
    pub fn forward(
        &mut self,
        gradient: &[f64],
        rows: &[f64],
        parameters: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>, f64), Error> {
        check_length("the change of the parameters", parameters, self.parameters)?;
        let mut outputs = self.outputs(gradient, rows)?;
        let mut own = vec![0.0; outputs.len() + 1];
        self.slopes.iter().for_each(|&(i, j, slope)| own[i] += slope * parameters[j]);
        let objective = own.pop().unwrap_or_default();
        let value = objective - vector::dot(&self.multipliers, &own[self.variables..]);
        vector::add_scaled(&mut outputs, 1.0, &own);
        let (gradient, rows) = outputs.split_at(self.variables);
        let (dx, dy) = self.inner.solve(gradient, rows)?;
        Ok((dx[..self.given.0].to_vec(), restore(&self.rows, self.given.1, &dy), value))
    }

    /// The same solve as its own reverse mode. The last result is the gradient by the parameters.
    pub fn reverse(&mut self, gradient: &[f64], rows: &[f64]) -> Result<[Vec<f64>; 3], Error> {
        let outputs = self.outputs(gradient, rows)?;
        let (gradient, rows) = outputs.split_at(self.variables);
        let (dx, dy) = self.inner.solve(gradient, rows)?;
        let weights = [&dx[..], &vector::scaled(&dy, -1.0), &[0.0]].concat();
        let mut parameters = vec![0.0; self.parameters];
        self.slopes.iter().for_each(|&(i, j, slope)| parameters[j] += slope * weights[i]);
        Ok([dx[..self.given.0].to_vec(), restore(&self.rows, self.given.1, &dy), parameters])
    }
}

/// Equalities that hold still the variables of kinks in slack rows. They are not unique, which
/// would make the system singular although x has a derivative.
fn pins(restated: &Restated, x: &[f64], y: &[f64]) -> Option<Constraint> {
    let mut weights = vec![0.0; restated.owners.len()];
    for (row, y) in restated.rows.iter().zip(y) {
        row.variable.iter().for_each(|&k| weights[k] += y.abs());
    }
    let (mut matrix, mut offset, least) = (Sparse::new(x.len()), vec![], IDLE * vector::largest(y));
    for (j, &owner) in (restated.given_variables..).zip(&restated.owners) {
        if weights[owner] <= least {
            matrix.push_unsorted_row(&mut [(j, 1.0)]);
            offset.push(-x[j]);
        }
    }
    let cone = Product::new([Cone::Zero(offset.len())]).ok().filter(|_| !offset.is_empty())?;
    Some(Constraint { map: Map::Affine { matrix: matrix.into(), offset }, cone })
}

/// A function whose Hessian is taken by differences.
struct Measured(Arc<dyn Function>);

impl Function for Measured {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        self.0.value(x)
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        self.0.jacobian(x)
    }

    fn has_hessian(&self) -> bool {
        self.0.estimates().is_some()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let Some(estimates) = self.0.estimates() else { return self.0.hessian(x, weights) };
        let largest = Some(vector::largest(x)).filter(|&size| size > 0.0).unwrap_or(1.0);
        // A variable that is zero but for the tolerance shows no size of its own.
        let size = |x: &f64| if x.abs() > 1e-6 * largest { x.abs() } else { largest };
        estimates.sharpen(x)?;
        Ok(estimates.measure_hessian(x, weights, &x.iter().map(size).collect::<Vec<_>>())?.into())
    }
}

fn measure(problem: &mut Problem) {
    let objective = if let Objective::Smooth(f) = &mut problem.objective { Some(f) } else { None };
    let constraints = problem.constraints.iter_mut().filter_map(|constraint| {
        if let Map::Smooth(function) = &mut constraint.map { Some(function) } else { None }
    });
    for function in objective.into_iter().chain(constraints).filter(|own| !own.has_hessian()) {
        *function = Arc::new(Measured(function.clone()));
    }
}

/// The outputs' slopes: exact for graphs, and by differences for the other functions.
fn by_parameters(
    restated: &Restated,
    problem: &Problem,
    (x, y): (&[f64], &[f64]),
    parameters: &Parameters,
) -> Result<Vec<(usize, usize, f64)>, Error> {
    let (mut slopes, mut others, mut next) = (Vec::new(), Vec::new(), 0);
    for (k, piece) in restated.pieces.iter().enumerate() {
        let rows = next..next + piece.cone.dim();
        next = rows.end;
        let (first, weights) = match k {
            0 => (x.len() + y.len(), vec![1.0]),
            _ => (x.len() + rows.start, vector::scaled(&y[rows], -1.0)),
        };
        match (&piece.expression, &piece.function) {
            (Some(expression), _)
                if expression.tape.has_hessian() && expression.loss.is_linear() =>
            {
                exact_slopes(expression, x, (first, &weights), &mut slopes)?;
            }
            (expression, Some(function)) => {
                let tape = expression.as_ref().map(|own| own.tape.clone());
                others.push(Term { function: function.clone(), tape, first, weights });
            }
            (_, None) => {}
        }
    }
    if !others.is_empty() {
        let (x, outputs, set) = (x.to_vec(), x.len() + y.len() + 1, parameters.set.clone());
        let moved =
            Arc::new(Moved { terms: others, bounds: problem.bounds.clone(), x, outputs, set });
        let found = Differenced::new(moved.clone(), false).columns(&parameters.values, None);
        moved.set_parameters(&parameters.values)?;
        let columns = found?.0;
        for j in 0..columns.rows() {
            slopes.extend(columns.row(j).map(|(i, slope)| (i, j, slope)));
        }
    }
    if slopes.iter().all(|slope| slope.2.is_finite()) {
        return Ok(slopes);
    }
    Err(Error::Invalid("a derivative by the parameters is NaN or infinite at the solution".into()))
}

/// From the same graph with its parameters as variables. `first` is the output of its first row.
fn exact_slopes(
    expression: &Expression,
    x: &[f64],
    (first, weights): (usize, &[f64]),
    slopes: &mut Vec<(usize, usize, f64)>,
) -> Result<(), Error> {
    let given = &*expression.tape.graph;
    let (n, inputs) = (given.variables, given.inputs);
    let (mut graph, _) = given.with_inputs(inputs, 0, |node| (node < inputs).then_some(node));
    let signed = |(root, sign, _)| graph.push(Kind::Sum(0.0), [(root, sign)].into_iter());
    let mut roots: Vec<_> = expression.rows().into_iter().map(signed).collect();
    if expression.is_residual {
        let square = |root| graph.push(Kind::Unary(Unary::Power(2.0)), [(root, 0.0)].into_iter());
        let halves: Vec<_> = roots.into_iter().map(square).map(|node| (node, 0.5)).collect();
        roots = vec![graph.push(Kind::Sum(0.0), halves.into_iter())];
    }
    let (tape, point) =
        (Tape::new(Arc::new(graph), roots), [&x[..n], &expression.tape.parameters()].concat());
    let parts =
        [(tape.hessian(&point, weights)?, n, 0), (tape.jacobian(&point)?, weights.len(), first)];
    for (matrix, rows, first) in parts {
        let matrix = matrix.sparse();
        for i in 0..rows {
            let own = matrix.row(i).filter(|entry| entry.0 >= n);
            slopes.extend(own.map(|(j, slope)| (first + i, j - n, slope)));
        }
    }
    Ok(())
}

struct Term {
    function: Arc<dyn Function>,
    tape: Option<Arc<Tape>>,
    /// The output of its first row, and its rows' weights in the Lagrangian.
    first: usize,
    weights: Vec<f64>,
}

/// What some terms add to the outputs at one x, as a function of the parameters.
struct Moved {
    terms: Vec<Term>,
    bounds: Option<conewton::Bounds>,
    x: Vec<f64>,
    outputs: usize,
    set: Setter,
}

impl Moved {
    fn set_parameters(&self, parameters: &[f64]) -> Result<(), Error> {
        (self.set)(parameters)?;
        let bounds = self.bounds.as_ref().map(|own| (&own.lower[..], &own.upper[..]));
        for Term { function, tape, .. } in &self.terms {
            tape.iter().try_for_each(|tape| tape.set_parameters(parameters.to_vec()))?;
            function.estimates().iter().for_each(|estimates| estimates.restart(bounds));
        }
        Ok(())
    }
}

impl Function for Moved {
    fn value(&self, parameters: &[f64]) -> Result<Vec<f64>, Error> {
        self.set_parameters(parameters)?;
        let (x, mut outputs) = (&self.x, vec![0.0; self.outputs]);
        for Term { function, first, weights, .. } in &self.terms {
            function.estimates().map(|estimates| estimates.sharpen(x)).transpose()?;
            let (value, jacobian) = (function.value(x)?, function.jacobian(x)?);
            check_length("a function's value", &value, weights.len())?;
            if jacobian.shape() != (weights.len(), x.len()) {
                return Err(Error::Invalid(format!("a Jacobian has shape {:?}", jacobian.shape())));
            }
            outputs[*first..][..value.len()].copy_from_slice(&value);
            jacobian.transpose_multiply_add(1.0, weights, &mut outputs[..x.len()]);
        }
        Ok(outputs)
    }

    fn jacobian(&self, _: &[f64]) -> Result<Matrix, Error> {
        Err(Error::Invalid("the slopes by the parameters are taken by differences".into()))
    }

    fn has_hessian(&self) -> bool {
        false
    }

    fn hessian(&self, parameters: &[f64], _: &[f64]) -> Result<Matrix, Error> {
        self.jacobian(parameters)
    }
}
