//! The recorder, on NumPy arrays that hold symbols among their numbers.

use conewton_expressions::Operation;
use conewton_expressions::recording::{self, Refusal, is_symbol};
use numpy::ndarray::{ArrayViewD, arr0};
use numpy::{
    PyArray1, PyArrayMethods, PyReadonlyArray2, PyReadonlyArrayDyn, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::compiled::Compiled;
use crate::convert::{self, Array, NewArray};
use crate::errors::{TraceError, raise};

type Any<'py> = Bound<'py, PyAny>;

fn refuse(why: Refusal) -> PyErr {
    TraceError::new_err(why.to_string())
}

fn operation(name: &str) -> PyResult<Operation> {
    Operation::named(name).ok_or_else(|| PyValueError::new_err(format!("no operation is {name}")))
}

fn shaped<'py>(py: Python<'py>, entries: Vec<f64>, shape: &[usize]) -> PyResult<Any<'py>> {
    let flat = PyArray1::from_vec(py, entries);
    Ok(if shape.len() == 1 { flat.into_any() } else { flat.reshape(shape)?.into_any() })
}

/// A matrix's entries by rows, and its shape.
fn entries(matrix: &PyReadonlyArray2<f64>) -> PyResult<(Vec<f64>, [usize; 2])> {
    let shape = [matrix.shape()[0], matrix.shape()[1]];
    Ok((convert::packed(matrix)?.as_slice()?.to_vec(), shape))
}

/// The same for one that has entries, and at least as many columns as rows if it must be `wide`.
fn filled(matrix: &PyReadonlyArray2<f64>, wide: bool) -> PyResult<(Vec<f64>, [usize; 2])> {
    let (entries, shape) = entries(matrix)?;
    if entries.is_empty() || (wide && shape[0] > shape[1]) {
        return Err(PyValueError::new_err(format!(
            "a matrix cannot have the shape {shape:?} here"
        )));
    }
    Ok((entries, shape))
}

fn square(matrix: &PyReadonlyArray2<f64>) -> PyResult<(Vec<f64>, usize)> {
    match filled(matrix, true)? {
        (entries, [rows, columns]) if rows == columns => Ok((entries, rows)),
        _ => Err(PyValueError::new_err("the matrix must be square")),
    }
}

/// Runs `read` on an array or on one number.
fn viewed<R>(object: &Any, read: impl FnOnce(ArrayViewD<f64>) -> PyResult<R>) -> PyResult<R> {
    if object.is_instance_of::<pyo3::types::PyFloat>() {
        return read(arr0(object.extract()?).into_dyn().view());
    }
    let array: PyReadonlyArrayDyn<f64> = object.extract()?;
    read(if array.is_aligned() { array } else { convert::packed(&array)? }.as_array())
}

#[pyfunction]
pub fn has_symbols(array: &Any) -> PyResult<bool> {
    viewed(array, |view| match view.as_slice_memory_order() {
        Some(entries) => Ok(recording::has_symbols(entries)),
        None => Ok(view.iter().any(|&entry| is_symbol(entry))),
    })
}

#[pyclass(module = "conewton._core")]
pub struct Recorder(recording::Recorder);

#[pymethods]
impl Recorder {
    #[new]
    fn new(x: Array, parameters: Array) -> PyResult<Self> {
        Ok(Self(recording::Recorder::new(&convert::vector(&x)?, &convert::vector(&parameters)?)))
    }

    fn inputs<'py>(&self, py: Python<'py>) -> NewArray<'py> {
        PyArray1::from_vec(py, self.0.inputs())
    }

    fn scalar(&mut self, name: &str, a: f64, b: f64) -> PyResult<f64> {
        self.0.apply(operation(name)?, a, b).map_err(refuse)
    }

    fn apply<'py>(&mut self, name: &str, a: &Any<'py>, b: &Any<'py>) -> PyResult<Any<'py>> {
        let (py, operation) = (a.py(), operation(name)?);
        viewed(a, |a| {
            viewed(b, |b| {
                let axes = a.ndim().max(b.ndim());
                let length = |shape: &[usize], k: usize| {
                    (k + shape.len()).checked_sub(axes).map_or(1, |own| shape[own])
                };
                let common = |k| Some(length(a.shape(), k)).filter(|&n| n != 1);
                let shape: Vec<_> =
                    (0..axes).map(|k| common(k).unwrap_or(length(b.shape(), k))).collect();
                let (Some(a), Some(b)) = (a.broadcast(&*shape), b.broadcast(&*shape)) else {
                    let shapes = format!("{:?} and {:?}", a.shape(), b.shape());
                    return Err(PyValueError::new_err(format!("{shapes} cannot be broadcast")));
                };
                self.0.expect(a.len()).map_err(refuse)?;
                let results = a.iter().zip(&b).map(|(&a, &b)| self.0.apply(operation, a, b));
                shaped(py, results.collect::<Result<_, _>>().map_err(refuse)?, &shape)
            })
        })
    }

    fn reduce<'py>(&mut self, name: &str, rows: PyReadonlyArray2<'py, f64>) -> PyResult<Any<'py>> {
        let (operation, (entries, [count, length])) = (operation(name)?, filled(&rows, false)?);
        let results = entries.chunks(length).map(|row| self.0.reduce(operation, row));
        shaped(rows.py(), results.collect::<Result<_, _>>().map_err(refuse)?, &[count])
    }

    fn values<'py>(&self, array: &Any<'py>) -> PyResult<Any<'py>> {
        viewed(array, |view| {
            let values = view.iter().map(|&entry| self.0.value(entry));
            shaped(array.py(), values.collect::<Result<_, _>>().map_err(refuse)?, view.shape())
        })
    }

    fn choose<'py>(&mut self, triples: PyReadonlyArray2<'py, f64>) -> PyResult<Any<'py>> {
        let (entries, _) = filled(&triples, false)?;
        self.0.expect(entries.len()).map_err(refuse)?;
        let results = entries.as_chunks().0.iter().map(|&[on, a, b]| self.0.choose(on, a, b));
        shaped(
            triples.py(),
            results.collect::<Result<_, _>>().map_err(refuse)?,
            &[entries.len() / 3],
        )
    }

    fn decide(&mut self, condition: f64) -> PyResult<bool> {
        self.0.decide(condition).map_err(refuse)
    }

    fn product<'py>(
        &mut self,
        a: PyReadonlyArray2<'py, f64>,
        b: PyReadonlyArray2<f64>,
    ) -> PyResult<Any<'py>> {
        let (&[rows, inner], &[same, columns]) = (a.shape(), b.shape()) else { unreachable!() };
        if inner != same {
            return Err(PyValueError::new_err(format!("{inner} columns meet {same} rows")));
        }
        let (py, a, b) = (a.py(), convert::packed(&a)?, convert::packed(&b)?);
        let product = self.0.product(a.as_slice()?, b.as_slice()?, [rows, inner, columns]);
        shaped(py, product.map_err(refuse)?, &[rows, columns])
    }

    fn sparse_product<'py>(
        &mut self,
        a: &Any<'py>,
        b: PyReadonlyArray2<f64>,
    ) -> PyResult<Any<'py>> {
        let matrix = convert::matrix(a, false, &|| "a factor".into())?.sparse().into_owned();
        let ((b, [same, columns]), rows) = (filled(&b, false)?, matrix.rows());
        if matrix.columns() != same || rows == 0 {
            return Err(PyValueError::new_err("the factors' shapes do not agree"));
        }
        shaped(
            a.py(),
            self.0.sparse_product(matrix, &b, columns).map_err(refuse)?,
            &[rows, columns],
        )
    }

    fn eigenvalues(&mut self, matrix: PyReadonlyArray2<f64>) -> PyResult<Vec<f64>> {
        let (entries, order) = square(&matrix)?;
        self.0.eigenvalues(&entries, order).map_err(refuse)
    }

    fn singular_values(&mut self, matrix: PyReadonlyArray2<f64>) -> PyResult<Vec<f64>> {
        let (entries, [rows, _]) = filled(&matrix, false)?;
        self.0.singular_values(&entries, rows).map_err(refuse)
    }

    fn eliminate<'py>(
        &mut self,
        both: PyReadonlyArray2<'py, f64>,
    ) -> PyResult<(Any<'py>, Vec<f64>)> {
        let (mut entries, shape) = filled(&both, true)?;
        let factors = self.0.eliminate(&mut entries, shape[0]).map_err(refuse)?;
        Ok((shaped(both.py(), entries, &shape)?, factors))
    }

    fn cholesky<'py>(&mut self, matrix: PyReadonlyArray2<'py, f64>) -> PyResult<Any<'py>> {
        let (mut entries, order) = square(&matrix)?;
        self.0.cholesky(&mut entries, order).map_err(refuse)?;
        shaped(matrix.py(), entries, &[order, order])
    }

    fn finish(&mut self, outputs: Array) -> PyResult<Recording> {
        Ok(Recording(self.0.finish(&convert::vector(&outputs)?).map_err(raise)?))
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Recording(recording::Recording);

#[pymethods]
impl Recording {
    fn function(&self) -> Compiled {
        Compiled::of_tape(self.0.tape.clone(), true)
    }

    #[getter]
    fn has_guards(&self) -> bool {
        self.0.has_guards()
    }

    #[getter]
    fn has_branches(&self) -> bool {
        self.0.has_branches()
    }

    #[getter]
    fn has_kinks(&self) -> bool {
        self.0.has_kinks()
    }

    #[getter]
    fn has_steps(&self) -> bool {
        self.0.has_steps()
    }

    #[getter]
    fn has_hessian(&self) -> bool {
        conewton::Function::has_hessian(&*self.0.tape)
    }

    fn set_parameters(&self, parameters: Array) -> PyResult<()> {
        self.0.set_parameters(convert::vector(&parameters)?).map_err(raise)
    }

    fn holds(&self, x: Array) -> PyResult<bool> {
        self.0.holds(&convert::vector(&x)?).map_err(raise)
    }

    fn beside<'py>(&self, x: Array<'py>) -> PyResult<Option<NewArray<'py>>> {
        let found = self.0.beside(&convert::vector(&x)?).map_err(raise)?;
        Ok(found.map(|point| PyArray1::from_vec(x.py(), point)))
    }

    fn misses_values(&self, x: Array, expected: Array) -> PyResult<bool> {
        self.0.misses_values(&convert::vector(&x)?, &convert::vector(&expected)?).map_err(raise)
    }

    fn unexplained<'py>(
        &self,
        x: Array<'py>,
        step: Array,
        sides: (Array, Array),
    ) -> PyResult<NewArray<'py>> {
        let (before, after) = (convert::vector(&sides.0)?, convert::vector(&sides.1)?);
        let found =
            self.0.unexplained(&convert::vector(&x)?, &convert::vector(&step)?, [&before, &after]);
        Ok(PyArray1::from_vec(x.py(), found.map_err(raise)?))
    }
}
