//! Functions that are evaluated outside Python, and the .nl files that hold them.

use std::sync::Arc;

use conewton::{Differenced, Error, Function, Matrix};
use conewton_expressions::listing::{self, Instruction};
use conewton_expressions::{Expression, Operation, Sides, Tape, nl};
use numpy::PyArray1;
use pyo3::exceptions::{PyNotImplementedError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::PyDict;

use crate::buffers::{Buffered, Output};
use crate::callbacks::Native;
use crate::convert::{self, Array, NewArray};
use crate::errors::raise;

/// Values, columns, and where each row starts: the order of SciPy's constructor.
type Rows<'py> = (NewArray<'py>, Bound<'py, PyArray1<i64>>, Bound<'py, PyArray1<i64>>);

fn rows(py: Python<'_>, matrix: Result<Matrix, Error>) -> PyResult<Rows<'_>> {
    let matrix = matrix.map_err(raise)?;
    let matrix = matrix.sparse();
    Ok((
        PyArray1::from_slice(py, matrix.values()),
        PyArray1::from_iter(py, matrix.indices().iter().map(|&column| column.into())),
        PyArray1::from_iter(py, (0..=matrix.rows()).map(|i| matrix.span(0..i).end as i64)),
    ))
}

/// The names are CasADi's.
fn instruction(name: &str, places: [usize; 2], constant: f64) -> PyResult<Instruction> {
    match (name, Operation::named(name)) {
        ("input", _) => Ok(Instruction::Input(places[0])),
        ("const", _) => Ok(Instruction::Constant(constant)),
        (_, Some(operation)) => Ok(Instruction::Apply(operation, places)),
        _ => Err(PyNotImplementedError::new_err(format!("there is no operation {name}"))),
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Compiled {
    function: Arc<dyn Function>,
    /// The same function, if it has limits to set.
    sides: Option<Arc<Sides>>,
    /// The same function, if it is a graph.
    expression: Option<Expression>,
}

impl Compiled {
    fn of(function: impl Function + 'static) -> Self {
        Self { function: Arc::new(function), sides: None, expression: None }
    }

    pub fn of_tape(tape: Arc<Tape>, may_be_data: bool) -> Self {
        let mut expression = Expression::new(tape.clone());
        expression.may_be_data = may_be_data;
        Self { function: tape, sides: None, expression: Some(expression) }
    }

    fn tape(&self) -> PyResult<&Tape> {
        let tape = self.expression.as_ref().map(|expression| &*expression.tape);
        tape.ok_or_else(|| PyValueError::new_err("it has no parameters"))
    }
}

#[pymethods]
impl Compiled {
    #[staticmethod]
    fn buffered(
        x: Py<PyArray1<f64>>,
        weights: Py<PyArray1<f64>>,
        value: Output,
        jacobian: (Output, Bound<PyAny>),
        hessian: Option<(Output, Bound<PyAny>)>,
    ) -> PyResult<Self> {
        let with_pattern = |(output, pattern): (Output, Bound<PyAny>)| {
            let pattern = convert::matrix(&pattern, false, &|| "a pattern".into())?;
            PyResult::Ok((output, pattern.sparse().into_owned()))
        };
        let (jacobian, hessian) = (with_pattern(jacobian)?, hessian.map(with_pattern).transpose()?);
        Ok(Self::of(Buffered { x, weights, value, jacobian, hessian }))
    }

    #[staticmethod]
    fn listed(
        variables: usize,
        parameters: usize,
        instructions: Vec<(PyBackedStr, usize, usize, f64)>,
        outputs: Vec<usize>,
    ) -> PyResult<Self> {
        let instructions = instructions
            .iter()
            .map(|(name, first, second, constant)| instruction(name, [*first, *second], *constant))
            .collect::<PyResult<Vec<_>>>()?;
        let tape = listing::tape(variables, parameters, &instructions, &outputs);
        Ok(Self::of_tape(Arc::new(tape.map_err(raise)?), false))
    }

    fn set_parameters(&self, parameters: Array) -> PyResult<()> {
        self.tape()?.set_parameters(convert::vector(&parameters)?).map_err(raise)
    }

    fn parameter_gradient<'py>(&self, x: Array<'py>, weights: Array) -> PyResult<NewArray<'py>> {
        let found =
            self.tape()?.parameter_gradient(&convert::vector(&x)?, &convert::vector(&weights)?);
        Ok(PyArray1::from_vec(x.py(), found.map_err(raise)?))
    }

    fn native(&self) -> Native {
        let function = match self.function.has_hessian() {
            true => self.function.clone(),
            false => Arc::new(Differenced::new(self.function.clone(), true)),
        };
        Native(function, self.expression.clone())
    }

    fn sides(&self, size: usize, sources: Vec<usize>, signs: Array) -> PyResult<Self> {
        let sides = Sides::new(self.function.clone(), size, sources, convert::vector(&signs)?);
        let sides = Arc::new(sides.map_err(raise)?);
        let mut expression = self.expression.clone().filter(|own| own.sides.is_none());
        expression.iter_mut().for_each(|own| own.sides = Some(sides.clone()));
        Ok(Self { function: sides.clone(), sides: Some(sides), expression })
    }

    fn set_limits(&self, limits: Array) -> PyResult<()> {
        let sides = self.sides.as_ref().ok_or_else(|| PyValueError::new_err("it has no limits"))?;
        sides.set_limits(convert::vector(&limits)?).map_err(raise)
    }

    fn value<'py>(&self, x: Array<'py>) -> PyResult<NewArray<'py>> {
        let (py, x) = (x.py(), convert::vector(&x)?);
        Ok(PyArray1::from_vec(py, py.detach(|| self.function.value(&x)).map_err(raise)?))
    }

    fn jacobian<'py>(&self, x: Array<'py>) -> PyResult<Rows<'py>> {
        let (py, x) = (x.py(), convert::vector(&x)?);
        rows(py, py.detach(|| self.function.jacobian(&x)))
    }

    fn hessian<'py>(&self, x: Array<'py>, weights: Array) -> PyResult<Rows<'py>> {
        let (py, x, weights) = (x.py(), convert::vector(&x)?, convert::vector(&weights)?);
        rows(py, py.detach(|| self.function.hessian(&x, &weights)))
    }
}

#[pyfunction]
pub fn read_nl<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyDict>> {
    let nl::Program { objective, rows, data } = py
        .detach(|| nl::read(bytes))
        .map_err(|error| PyValueError::new_err((error.cause, error.line)))?;
    let found = PyDict::new(py);
    found.set_item("objective_degree", objective.degree() as u8)?;
    found.set_item("row_degree", rows.degree() as u8)?;
    found.set_item("objective", Compiled::of_tape(Arc::new(objective), false))?;
    found.set_item("rows", Compiled::of_tape(Arc::new(rows), false))?;
    found.set_item("maximize", data.maximize)?;
    found.set_item("start", PyArray1::from_vec(py, data.start))?;
    found.set_item("duals", data.duals.map(|duals| PyArray1::from_vec(py, duals)))?;
    found.set_item("bounds", PyArray1::from_vec(py, data.bounds.into_flattened()))?;
    found.set_item("sides", PyArray1::from_vec(py, data.sides.into_flattened()))?;
    found.set_item("integer", data.integer)?;
    found.set_item("complementarity", data.complementarity)?;
    found.set_item("options", data.options)?;
    found.set_item("tolerance", data.tolerance)?;
    Ok(found)
}

#[pyfunction]
pub fn colour_columns<'py>(columns: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyArray1<isize>>> {
    let pattern = convert::matrix(columns, false, &|| "the pattern".into())?;
    let colours = conewton_algebra::colour_columns(&pattern.sparse());
    Ok(PyArray1::from_iter(columns.py(), colours.iter().map(|own| own.map_or(-1, |k| k as isize))))
}
