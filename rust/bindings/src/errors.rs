//! The solver's errors as Python exceptions, and back.

use conewton::Error;
use pyo3::create_exception;
use pyo3::exceptions::{PyArithmeticError, PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

create_exception!(
    conewton._core,
    ProjectionError,
    PyRuntimeError,
    "The projection onto an Image did not converge."
);
create_exception!(
    conewton._core,
    SingularError,
    PyArithmeticError,
    "The solution has no derivative."
);
create_exception!(
    conewton._core,
    StartError,
    PyValueError,
    "A function has no value at the start."
);
create_exception!(conewton._core, TraceError, PyRuntimeError, "An operation cannot be recorded.");

pub fn raise(error: impl Into<Error>) -> PyErr {
    match error.into() {
        error if error.is_undefined_start() => StartError::new_err(error.to_string()),
        Error::Invalid(message) => PyValueError::new_err(message),
        error @ Error::Memory(_) => PyMemoryError::new_err(error.to_string()),
        error @ Error::Projection(_) => ProjectionError::new_err(error.to_string()),
        error @ Error::Singular => SingularError::new_err(error.to_string()),
        Error::Callback(error) => error
            .downcast::<PyErr>()
            .map_or_else(|other| PyRuntimeError::new_err(other.to_string()), |error| *error),
    }
}

/// Carries a Python exception through the solver, for [`raise`] to raise again unchanged.
pub fn carry(error: PyErr) -> Error {
    Error::Callback(Box::new(error))
}
