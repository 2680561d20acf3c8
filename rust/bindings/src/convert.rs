//! NumPy arrays as the solver's vectors and matrices, and back.

use conewton::{Bounds, Matrix, RowMajor, Sparse, memory};
use numpy::ndarray::Dimension;
use numpy::{
    Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray, PyReadonlyArray1,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::raise;

pub type Array<'py> = PyReadonlyArray1<'py, f64>;
pub type NewArray<'py> = Bound<'py, PyArray1<f64>>;

/// The array, or a copy if it cannot be read as one slice by rows. Arrays that were unpickled in
/// place, as Dask's are, need not even be aligned.
pub fn packed<'py, T: Element, D: Dimension>(
    array: &PyReadonlyArray<'py, T, D>,
) -> PyResult<PyReadonlyArray<'py, T, D>> {
    if array.is_aligned() && array.is_c_contiguous() {
        return Ok(array.clone());
    }
    array.call_method0("copy")?.extract()
}

pub fn vector(array: &Array) -> PyResult<Vec<f64>> {
    memory::ensure(array.len() as f64).map_err(raise)?;
    Ok(packed(array)?.as_slice()?.to_vec())
}

pub fn optional(array: Option<Array>) -> PyResult<Option<Vec<f64>>> {
    array.as_ref().map(vector).transpose()
}

pub fn bounds(given: Option<(Array, Array)>) -> PyResult<Option<Bounds>> {
    given
        .map(|(lower, upper)| Ok(Bounds { lower: vector(&lower)?, upper: vector(&upper)? }))
        .transpose()
}

pub fn pair<'py>(
    py: Python<'py>,
    (first, second): &(Vec<f64>, Vec<f64>),
) -> (NewArray<'py>, NewArray<'py>) {
    (PyArray1::from_slice(py, first), PyArray1::from_slice(py, second))
}

/// A NumPy array's memory, read in place so that a large matrix is held only once.
struct Borrowed {
    _owner: Py<PyArray2<f64>>,
    start: *const f64,
    length: usize,
}

// SAFETY: the memory is only read, and `_owner` keeps it alive and stops NumPy from resizing it.
// Like NumPy's own routines that release the GIL, this relies on nobody writing to it meanwhile.
unsafe impl Send for Borrowed {}
unsafe impl Sync for Borrowed {}

impl AsRef<[f64]> for Borrowed {
    fn as_ref(&self) -> &[f64] {
        // SAFETY: `start` and `length` came from a slice of `_owner`.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

/// A 2-D array, or compressed rows. A dense array is copied unless it may be read `in_place`.
pub fn matrix(
    object: &Bound<PyAny>,
    in_place: bool,
    name: &dyn Fn() -> String,
) -> PyResult<Matrix> {
    let Ok(array) = object.cast::<PyArray2<f64>>() else {
        let (_, _, starts, _, _): (usize, usize, Bound<PyAny>, Bound<PyAny>, Bound<PyAny>) =
            object.extract()?;
        return Ok(if starts.cast::<PyArray1<i32>>().is_ok() {
            sparse::<i32>(object, name)?
        } else {
            sparse::<i64>(object, name)?
        }
        .into());
    };
    let (readable, rows, columns) =
        (packed(&array.try_readonly()?)?, array.shape()[0], array.shape()[1]);
    let values = readable.as_slice()?;
    if in_place {
        let storage = Borrowed {
            _owner: (*readable).clone().unbind(),
            start: values.as_ptr(),
            length: values.len(),
        };
        return Ok(Matrix::Dense(RowMajor::new(rows, columns, storage)));
    }
    memory::ensure((rows * columns) as f64).map_err(raise)?;
    Ok(Matrix::dense(rows, columns, values.to_vec()))
}

fn sparse<I: Element + Copy + Into<i64>>(
    object: &Bound<PyAny>,
    name: &dyn Fn() -> String,
) -> PyResult<Sparse> {
    let (rows, columns, starts, indices, values): (
        usize,
        usize,
        PyReadonlyArray1<I>,
        PyReadonlyArray1<I>,
        Array,
    ) = object.extract()?;
    memory::ensure(3.0 * values.len() as f64 + 2.0 * starts.len() as f64).map_err(raise)?;
    let invalid = |cause: &dyn std::fmt::Display| {
        PyValueError::new_err(format!("{} is not a valid sparse matrix: {cause}", name()))
    };
    if starts.len() != rows + 1 {
        return Err(invalid(&"its row pointers do not match its shape"));
    }
    let (starts, indices, values) = (packed(&starts)?, packed(&indices)?, packed(&values)?);
    Sparse::from_compressed(columns, starts.as_slice()?, indices.as_slice()?, values.as_slice()?)
        .map_err(|error| invalid(&error))
}

/// P, which the solver always holds in sparse form.
pub fn hessian(object: &Bound<PyAny>) -> PyResult<Sparse> {
    Ok(match matrix(object, true, &|| "objective.P".into())? {
        Matrix::Sparse(matrix) => matrix,
        dense => {
            memory::ensure(3.0 * dense.stored() as f64).map_err(raise)?;
            dense.sparse().into_owned()
        }
    })
}
