//! A function that another library evaluates from fixed arrays into fixed arrays, as CasADi does.

use conewton::{Error, Function, Matrix, Sparse};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::carry;

type Buffer = Py<PyArray1<f64>>;
/// A callable of no arguments, and the array that it fills.
pub type Output = (Py<PyAny>, Buffer);

pub struct Buffered {
    pub x: Buffer,
    pub weights: Buffer,
    pub value: Output,
    /// Each gives the entries of its pattern, row by row.
    pub jacobian: (Output, Sparse),
    pub hessian: Option<(Output, Sparse)>,
}

fn copy(from: &[f64], to: &mut [f64]) -> PyResult<()> {
    if from.len() != to.len() {
        return Err(PyValueError::new_err(format!(
            "expected {} values, got {}",
            to.len(),
            from.len()
        )));
    }
    to.copy_from_slice(from);
    Ok(())
}

fn evaluate<R>(
    inputs: &[(&[f64], &Buffer)],
    (call, output): &Output,
    read: impl FnOnce(&[f64]) -> PyResult<R>,
) -> Result<R, Error> {
    Python::attach(|py| {
        for (values, buffer) in inputs {
            copy(values, buffer.bind(py).try_readwrite()?.as_slice_mut()?)?;
        }
        // If the evaluation gives up, the last point's values must not pass for this one's.
        output.bind(py).try_readwrite()?.as_slice_mut()?.fill(f64::NAN);
        call.call0(py)?;
        read(output.bind(py).try_readonly()?.as_slice()?)
    })
    .map_err(carry)
}

fn matrix(inputs: &[(&[f64], &Buffer)], part: &(Output, Sparse)) -> Result<Matrix, Error> {
    let mut matrix = part.1.clone();
    evaluate(inputs, &part.0, |values| copy(values, matrix.values_mut()))?;
    Ok(matrix.into())
}

impl Function for Buffered {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        evaluate(&[(x, &self.x)], &self.value, |values| Ok(values.to_vec()))
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        matrix(&[(x, &self.x)], &self.jacobian)
    }

    fn has_hessian(&self) -> bool {
        self.hessian.is_some()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let part = self.hessian.as_ref().ok_or_else(|| Error::Invalid("hess is missing".into()))?;
        matrix(&[(x, &self.x), (weights, &self.weights)], part)
    }
}
