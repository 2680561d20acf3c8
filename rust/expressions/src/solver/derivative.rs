//! The derivative of a solution, by changes of the given rows and by the parameters.

use std::sync::Arc;

use conewton::{Differenced, Error, Function, Matrix, Problem};
use conewton_algebra::vector;

use super::restated::{Restated, restore, spread};
use crate::expression::Expression;
use crate::graph::Kind;
use crate::kinks::Row;
use crate::operators::Unary;
use crate::tape::{Tape, check_length};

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

/// A solution of the restated problem, and how that is tied to the given rows and the parameters.
pub(super) struct Linked {
    x: Vec<f64>,
    multipliers: Vec<f64>,
    rows: Vec<Row>,
    given: (usize, usize),
    parameters: usize,
    /// (output, parameter, slope). The outputs are the Lagrangian's gradient, the restated rows
    /// and the objective.
    slopes: Vec<(usize, usize, f64)>,
}

impl Linked {
    pub fn new(
        restated: &Restated,
        problem: &Problem,
        (x, multipliers): (Vec<f64>, Vec<f64>),
        parameters: Option<Parameters>,
    ) -> Result<Self, Error> {
        let slopes = parameters
            .as_ref()
            .map(|own| by_parameters(restated, problem, (&x, &multipliers), own));
        Ok(Self {
            slopes: slopes.transpose()?.unwrap_or_default(),
            x,
            multipliers,
            rows: restated.rows.clone(),
            given: (restated.given_variables, restated.given_rows),
            parameters: parameters.map_or(0, |own| own.values.len()),
        })
    }

    pub fn point(&self) -> (&[f64], &[f64]) {
        (&self.x, &self.multipliers)
    }

    /// The outputs' changes, for these changes of the Lagrangian's gradient and the given rows.
    fn outputs(&self, gradient: &[f64], rows: &[f64]) -> Result<Vec<f64>, Error> {
        check_length("the change of the gradient", gradient, self.given.0)?;
        check_length("the change of the rows", rows, self.given.1)?;
        let mut outputs = gradient.to_vec();
        outputs.resize(self.x.len(), 0.0);
        outputs.extend(spread(&self.rows, rows));
        Ok(outputs)
    }

    pub fn reverse(
        &self,
        gradient: &[f64],
        rows: &[f64],
        solve: impl FnOnce(&[f64], &[f64]) -> Result<(Vec<f64>, Vec<f64>), Error>,
    ) -> Result<[Vec<f64>; 3], Error> {
        let (outputs, n) = (self.outputs(gradient, rows)?, self.x.len());
        let (mut dx, dy) = solve(&outputs[..n], &outputs[n..])?;
        let weight =
            |i: usize| dx.get(i).copied().unwrap_or_else(|| dy.get(i - n).map_or(0.0, |dy| -dy));
        let mut parameters = vec![0.0; self.parameters];
        self.slopes.iter().for_each(|&(i, j, slope)| parameters[j] += slope * weight(i));
        dx.truncate(self.given.0);
        Ok([dx, restore(&self.rows, self.given.1, &dy), parameters])
    }
}

pub struct Derivative {
    inner: conewton::Derivative,
    linked: Linked,
}

impl Derivative {
    pub(super) fn new(linked: Linked, solver: &mut conewton::Solver) -> Result<Self, Error> {
        Ok(Self { inner: solver.derivative(&linked.x, &linked.multipliers)?, linked })
    }

    /// As that of [`conewton::Derivative`].
    pub fn weakly_active(&self) -> bool {
        self.inner.weakly_active
    }

    /// As [`conewton::Derivative::solve`], while the parameters change too. The last result is
    /// what they alone add to the optimal value.
    pub fn forward(
        &mut self,
        gradient: &[f64],
        rows: &[f64],
        parameters: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>, f64), Error> {
        let (linked, n) = (&self.linked, self.linked.x.len());
        check_length("the change of the parameters", parameters, linked.parameters)?;
        let mut outputs = linked.outputs(gradient, rows)?;
        let mut own = vec![0.0; outputs.len() + 1];
        linked.slopes.iter().for_each(|&(i, j, slope)| own[i] += slope * parameters[j]);
        let objective = own.pop().unwrap_or_default();
        let value = objective - vector::dot(&linked.multipliers, &own[n..]);
        vector::add_scaled(&mut outputs, 1.0, &own);
        let (dx, dy) = self.inner.solve(&outputs[..n], &outputs[n..])?;
        Ok((dx[..linked.given.0].to_vec(), restore(&linked.rows, linked.given.1, &dy), value))
    }

    /// The same solve as its own reverse mode. The last result is the gradient by the parameters.
    pub fn reverse(&mut self, gradient: &[f64], rows: &[f64]) -> Result<[Vec<f64>; 3], Error> {
        self.linked.reverse(gradient, rows, |gradient, rows| self.inner.solve(gradient, rows))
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
                let tape = piece.by_parameters.get_or_init(|| widened(expression));
                exact_slopes((expression, tape), x, (first, &weights), &mut slopes)?;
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

/// The same graph with its parameters as variables.
fn widened(expression: &Expression) -> Tape {
    let given = &*expression.tape.graph;
    let inputs = given.inputs;
    let (mut graph, _) = given.with_inputs(inputs, 0, |node| (node < inputs).then_some(node));
    let signed = |(root, sign, _)| graph.push(Kind::Sum(0.0), [(root, sign)].into_iter());
    let mut roots: Vec<_> = expression.rows().into_iter().map(signed).collect();
    if expression.is_residual {
        let square = |root| graph.push(Kind::Unary(Unary::Power(2.0)), [(root, 0.0)].into_iter());
        let halves: Vec<_> = roots.into_iter().map(square).map(|node| (node, 0.5)).collect();
        roots = vec![graph.push(Kind::Sum(0.0), halves.into_iter())];
    }
    Tape::new(Arc::new(graph), roots)
}

/// `first` is the output of the expression's first row.
fn exact_slopes(
    (expression, tape): (&Expression, &Tape),
    x: &[f64],
    (first, weights): (usize, &[f64]),
    slopes: &mut Vec<(usize, usize, f64)>,
) -> Result<(), Error> {
    let n = expression.tape.graph.variables;
    let point = [&x[..n], &expression.tape.parameters()].concat();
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
