//! Python callables as the solver's functions and observer.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use conewton::{Differenced, Error, Function, Matrix, Poll, Record, Snapshot};
use conewton_expressions::Expression;
use numpy::PyArray1;
use pyo3::prelude::*;

use crate::convert::{self, Array, NewArray};
use crate::errors::{carry, raise};

/// How often a solve with no Python in its loop takes the GIL to look for Ctrl-C.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(20);

pub struct Callbacks {
    pub is_objective: bool,
    pub value: Py<PyAny>,
    pub jacobian: Option<Py<PyAny>>,
    pub hessian: Option<Py<PyAny>>,
    /// Of (x, weights, v), for a Hessian that is too dear to form.
    pub product: Option<Py<PyAny>>,
}

/// A function that is evaluated outside Python, with its graph if it is one.
#[pyclass(frozen, module = "conewton._core")]
pub struct Native(pub Arc<dyn Function>, pub Option<Expression>);

impl Callbacks {
    /// The function, with differences for the derivatives that it lacks.
    pub fn completed(self) -> Arc<dyn Function> {
        match (self.jacobian.is_some(), self.hessian.is_some()) {
            (true, true) => Arc::new(self),
            (has_jacobian, _) => Arc::new(Differenced::new(Arc::new(self), has_jacobian)),
        }
    }
}

pub type Columns<'py> = (Vec<usize>, Vec<u32>, NewArray<'py>, NewArray<'py>);

/// The Jacobian by differences, in compressed columns, and the likely error of each entry.
pub fn differences<'py>(
    value: Py<PyAny>,
    x: Array<'py>,
    bounds: Option<(Array, Array)>,
) -> PyResult<Columns<'py>> {
    let function =
        Callbacks { is_objective: false, value, jacobian: None, hessian: None, product: None };
    let (py, bounds) = (x.py(), convert::bounds(bounds)?);
    let bounds = bounds.as_ref().map(|bounds| (&bounds.lower[..], &bounds.upper[..]));
    let (slopes, errors) = Differenced::new(Arc::new(function), false)
        .columns(&convert::vector(&x)?, bounds)
        .map_err(raise)?;
    let starts = (0..=slopes.rows()).map(|j| slopes.span(0..j).end).collect();
    let values = PyArray1::from_slice(py, slopes.values());
    Ok((starts, slopes.indices().to_vec(), values, PyArray1::from_vec(py, errors)))
}

/// Calls `function` on fresh copies of the arguments, which it is free to keep or change.
fn call<R>(
    function: &Py<PyAny>,
    x: &[f64],
    weights: Option<&[f64]>,
    read: impl FnOnce(&Bound<PyAny>) -> PyResult<R>,
) -> Result<R, Error> {
    Python::attach(|py| {
        let (function, x) = (function.bind(py), PyArray1::from_slice(py, x));
        read(&match weights {
            Some(weights) => function.call1((x, PyArray1::from_slice(py, weights)))?,
            None => function.call1((x,))?,
        })
    })
    .map_err(carry)
}

impl Function for Callbacks {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        call(&self.value, x, None, |value| {
            if self.is_objective {
                Ok(vec![value.extract()?])
            } else {
                convert::vector(&value.extract()?)
            }
        })
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let function =
            self.jacobian.as_ref().ok_or_else(|| Error::Invalid("jac is missing".into()))?;
        call(function, x, None, |value| match self.is_objective {
            true => convert::vector(&value.extract()?)
                .map(|gradient| Matrix::dense(1, gradient.len(), gradient)),
            false => convert::matrix(value, false, &|| "the value of jac".into()),
        })
    }

    fn has_hessian(&self) -> bool {
        self.hessian.is_some()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let function =
            self.hessian.as_ref().ok_or_else(|| Error::Invalid("hess is missing".into()))?;
        // The solver weighs an objective's Hessian itself, and always asks for it with weight 1.
        call(function, x, (!self.is_objective).then_some(weights), |value| {
            convert::matrix(value, false, &|| "the value of hess".into())
        })
    }

    fn has_hessian_products(&self) -> bool {
        self.product.is_some()
    }

    fn hessian_product(&self, x: &[f64], weights: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        let function =
            self.product.as_ref().ok_or_else(|| Error::Invalid("hessp is missing".into()))?;
        Python::attach(|py| {
            let [x, weights, v] = [x, weights, v].map(|given| PyArray1::from_slice(py, given));
            convert::vector(&function.bind(py).call1((x, weights, v))?.extract()?)
        })
        .map_err(carry)
    }
}

pub type RecordTuple = (usize, &'static str, f64, f64, f64, f64, f64, f64, f64, f64);

pub fn record_tuple(record: &Record) -> RecordTuple {
    let Record {
        iteration,
        phase,
        objective,
        stationarity,
        feasibility,
        complementarity,
        error,
        residual,
        step_length,
        mu,
    } = *record;
    (
        iteration,
        phase.name(),
        objective,
        stationarity,
        feasibility,
        complementarity,
        error,
        residual,
        step_length,
        mu,
    )
}

/// Lets Python handle its signals during a solve.
pub fn signals() -> Poll {
    let checked = Mutex::new(Instant::now());
    Arc::new(move || {
        let is_due = |checked: &Instant| checked.elapsed() >= SIGNAL_INTERVAL;
        let Some(mut checked) = checked.try_lock().ok().filter(|checked| is_due(checked)) else {
            return Ok(());
        };
        let outcome = Python::attach(|py| py.check_signals());
        *checked = Instant::now();
        outcome.map_err(carry)
    })
}

/// An observer that calls `observer`, if there is one.
pub fn observe(
    observer: Option<Py<PyAny>>,
) -> impl FnMut(&Record, &dyn Fn() -> Snapshot) -> Result<bool, Error> {
    move |record, snapshot| {
        let Some(observer) = &observer else { return Ok(false) };
        let Snapshot { x, raw } = snapshot();
        Python::attach(|py| {
            let (x, raw) = (PyArray1::from_vec(py, x), raw.map(|raw| convert::pair(py, &raw)));
            observer.bind(py).call1((record_tuple(record), x, raw))?.is_truthy()
        })
        .map_err(carry)
    }
}
