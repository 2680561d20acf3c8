//! The solver, its solutions and their derivatives.

use std::sync::{Arc, Mutex, MutexGuard};

use conewton::{
    BackEnd, Constraint, Function, LeastSquares, Loss, Map, Method, Objective, Problem, Rho,
    Settings, Sparse, Start, Update,
};
use conewton_expressions::{Expression, Lifted, Outcome, Parameters};
use numpy::PyArray1;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::callbacks::{self, Callbacks, Columns, Native, RecordTuple};
use crate::cones;
use crate::convert::{self, Array, NewArray};
use crate::errors::{carry, raise};

/// The graph of the function that a description ends with, if it has one.
fn expression(spec: &Bound<PyTuple>) -> PyResult<Option<Expression>> {
    let value = spec.get_item(spec.len().saturating_sub(3))?;
    let mut expression = value.cast::<Native>().ok().and_then(|native| native.get().1.clone());
    if let (Some(own), Some(loss)) = (&mut expression, loss(spec)?) {
        (own.is_residual, own.loss) = (true, loss);
    }
    Ok(expression)
}

/// The loss of a description that is of a residual.
fn loss(spec: &Bound<PyTuple>) -> PyResult<Option<Loss>> {
    let is_residual = spec.get_item(0)?.eq("least_squares")?;
    is_residual.then(|| named_loss(spec.get_item(1)?.extract()?)).transpose()
}

fn named_loss((name, scale): (String, f64)) -> PyResult<Loss> {
    let known = [
        ("linear", Rho::Linear),
        ("soft_l1", Rho::SoftL1),
        ("huber", Rho::Huber),
        ("cauchy", Rho::Cauchy),
        ("arctan", Rho::Arctan),
    ];
    Loss::new(named("loss", &name, &known)?, scale).map_err(raise)
}

#[pyfunction]
pub fn losses<'py>(loss: (String, f64), residuals: Array<'py>) -> PyResult<[NewArray<'py>; 3]> {
    let (py, loss, residuals) = (residuals.py(), named_loss(loss)?, convert::vector(&residuals)?);
    let each = |of: fn(&Loss, f64) -> f64| {
        PyArray1::from_iter(py, residuals.iter().map(|&r| of(&loss, r)))
    };
    Ok([each(Loss::cost), each(Loss::slope), each(Loss::curvature)])
}

pub fn lifted(given: Option<(Array, Array)>) -> PyResult<Option<Lifted>> {
    given.map(|(x, y)| Ok((convert::vector(&x)?, convert::vector(&y)?))).transpose()
}

/// The function that a description ends with, or `None` for data.
fn function(spec: &Bound<PyTuple>, is_objective: bool) -> PyResult<Option<Arc<dyn Function>>> {
    if let Some(expression) = expression(spec)? {
        return Ok(Some(expression.function()));
    }
    let kind: String = spec.get_item(0)?.extract()?;
    if kind == "data" {
        return Ok(None);
    }
    let (value, jacobian, second): (Bound<PyAny>, _, Bound<PyAny>) =
        spec.get_slice(spec.len().saturating_sub(3), spec.len()).extract()?;
    let (hessian, product) = match second.extract::<(Py<PyAny>,)>() {
        Ok((product,)) => (None, Some(product)),
        Err(_) => (second.extract()?, None),
    };
    let is_objective = is_objective && kind != "least_squares";
    let function = match value.cast::<Native>() {
        Ok(native) => native.get().0.clone(),
        Err(_) => Callbacks { is_objective, value: value.unbind(), jacobian, hessian, product }
            .completed(),
    };
    Ok(Some(match loss(spec)? {
        Some(loss) => Arc::new(LeastSquares::new(function).with_loss(loss)),
        None => function,
    }))
}

fn objective(spec: &Bound<PyTuple>, n: usize) -> PyResult<Objective> {
    if let Some(function) = function(spec, true)? {
        return Ok(Objective::Smooth(function));
    }
    let (_, hessian, linear, constant): (Bound<PyAny>, Option<Bound<PyAny>>, Array, f64) =
        spec.extract()?;
    let hessian =
        hessian.map_or_else(|| Ok(Sparse::zeros(n, n)), |hessian| convert::hessian(&hessian))?;
    Ok(Objective::Quadratic { hessian, linear: convert::vector(&linear)?, constant })
}

fn constraint_matrix(k: usize, matrix: &Bound<PyAny>) -> PyResult<conewton::Matrix> {
    convert::matrix(matrix, true, &|| format!("constraints[{k}].A"))
}

fn constraint(k: usize, spec: &Bound<PyTuple>) -> PyResult<Constraint> {
    let map = match function(spec, false)? {
        Some(function) => Map::Smooth(function),
        None => Map::Affine {
            matrix: constraint_matrix(k, &spec.get_item(2)?)?,
            offset: convert::vector(&spec.get_item(3)?.extract()?)?,
        },
    };
    Ok(Constraint { map, cone: cones::product(&spec.get_item(1)?)? })
}

fn named<T: Copy>(argument: &str, given: &str, known: &[(&str, T)]) -> PyResult<T> {
    known.iter().find(|(name, _)| *name == given).map(|found| found.1).ok_or_else(|| {
        let names: Vec<_> = known.iter().map(|(name, _)| name).collect();
        PyValueError::new_err(format!("{argument} must be one of {names:?}, not {given:?}"))
    })
}

/// Never waits: the holder may need the GIL, or be this very thread.
pub fn exclusive<T>(shared: &Mutex<T>) -> PyResult<MutexGuard<'_, T>> {
    shared.try_lock().map_err(|_| PyRuntimeError::new_err("this object is in use by another call"))
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Solver(pub Mutex<conewton_expressions::Solver>);

#[pymethods]
impl Solver {
    #[new]
    fn new(
        py: Python,
        n: usize,
        objective: &Bound<PyTuple>,
        constraints: Vec<Bound<PyTuple>>,
        cone: Option<Bound<PyAny>>,
        bounds: Option<(Array, Array)>,
    ) -> PyResult<Self> {
        conewton::memory::ensure_afresh(n as f64).map_err(raise)?;
        let problem = Problem {
            variables: n,
            objective: self::objective(objective, n)?,
            constraints: constraints
                .iter()
                .enumerate()
                .map(|(k, spec)| constraint(k, spec))
                .collect::<PyResult<_>>()?,
            cone: cone.as_ref().map(cones::product).transpose()?,
            bounds: convert::bounds(bounds)?,
        };
        let terms = std::iter::once(objective).chain(&constraints);
        let expressions = terms.map(expression).collect::<PyResult<_>>()?;
        let solver = py.detach(|| conewton_expressions::Solver::new(problem, expressions));
        Ok(Self(Mutex::new(solver.map_err(raise)?)))
    }

    #[pyo3(signature = (*, P=None, c=None, constant=None, constraints=Vec::new(), bounds=None))]
    #[allow(non_snake_case, reason = "P is the name in Python")]
    fn update(
        &self,
        P: Option<Bound<PyAny>>,
        c: Option<Array>,
        constant: Option<f64>,
        constraints: Vec<(usize, Option<Bound<PyAny>>, Option<Array>)>,
        bounds: Option<(Array, Array)>,
    ) -> PyResult<()> {
        let change = |(k, a, b): (usize, Option<Bound<PyAny>>, Option<Array>)| {
            Ok((k, a.map(|a| constraint_matrix(k, &a)).transpose()?, convert::optional(b)?))
        };
        let update = Update {
            hessian: P.as_ref().map(convert::hessian).transpose()?,
            linear: convert::optional(c)?,
            constant,
            constraints: constraints.into_iter().map(change).collect::<PyResult<_>>()?,
            bounds: convert::bounds(bounds)?,
        };
        exclusive(&self.0)?.update(update).map_err(raise)
    }

    #[pyo3(signature = (
        *, x0=None, warm=None, lifted=None, multiplier0=None, method="auto", tol=None, max_iter=None, time_limit=None,
        threads=None, armijo=None, dtol=None, max_backtracks=None, back_end="auto", presolve=true, observer=None
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn solve(
        &self,
        py: Python,
        x0: Option<Array>,
        warm: Option<(Array, Array)>,
        lifted: Option<(Array, Array)>,
        multiplier0: Option<Array>,
        method: &str,
        tol: Option<f64>,
        max_iter: Option<usize>,
        time_limit: Option<f64>,
        threads: Option<usize>,
        armijo: Option<f64>,
        dtol: Option<f64>,
        max_backtracks: Option<usize>,
        back_end: &str,
        presolve: bool,
        observer: Option<Py<PyAny>>,
    ) -> PyResult<Solution> {
        use BackEnd::*;
        let (defaults, back_ends) = (
            Settings::default(),
            [
                ("auto", Auto),
                ("dense", Dense),
                ("sparse", Sparse),
                ("factored", Factored),
                ("iterative", Iterative),
            ],
        );
        let settings = Settings {
            method: named("method", method, &[("auto", Method::Auto), ("newton", Method::Newton)])?,
            tolerance: tol.unwrap_or(defaults.tolerance),
            max_iterations: max_iter,
            time_limit: time_limit.unwrap_or(defaults.time_limit),
            threads,
            back_end: named("back_end", back_end, &back_ends)?,
            armijo: armijo.unwrap_or(defaults.armijo),
            least_direction: dtol.unwrap_or(defaults.least_direction),
            max_backtracks: max_backtracks.unwrap_or(defaults.max_backtracks),
        };
        let (warm, lifted) = (self::lifted(warm)?, self::lifted(lifted)?);
        let start = Start {
            x: convert::optional(x0)?,
            raw_multiplier: convert::optional(multiplier0)?,
            warm,
        };
        let solver = &mut *exclusive(&self.0)?;
        let (start, aids) = ((&start, lifted), (presolve, Some(callbacks::signals())));
        py.detach(|| solver.solve(&settings, start, aids, &mut callbacks::observe(observer)))
            .map(Solution)
            .map_err(raise)
    }

    fn gradient<'py>(&self, x: Array<'py>) -> PyResult<NewArray<'py>> {
        let (solver, mut gradient) = (exclusive(&self.0)?, vec![0.0; x.len()?]);
        if let Objective::Smooth(function) = &solver.problem().objective {
            let row = function.jacobian(&convert::vector(&x)?).map_err(raise)?;
            row.transpose_multiply_add(1.0, &[1.0], &mut gradient);
        }
        Ok(PyArray1::from_vec(x.py(), gradient))
    }

    fn row_residuals<'py>(
        &self,
        x: Array<'py>,
        multipliers: Array,
    ) -> PyResult<(NewArray<'py>, f64)> {
        let (point, y) = (convert::vector(&x)?, convert::vector(&multipliers)?);
        let (pull, violation) =
            exclusive(&self.0)?.problem().row_residuals(&point, &y).map_err(raise)?;
        Ok((PyArray1::from_vec(x.py(), pull), violation))
    }

    #[staticmethod]
    fn differences<'py>(
        value: Py<PyAny>,
        x: Array<'py>,
        bounds: Option<(Array, Array)>,
    ) -> PyResult<Columns<'py>> {
        callbacks::differences(value, x, bounds)
    }

    fn presolve_report(&self) -> PyResult<Option<String>> {
        Ok(exclusive(&self.0)?.presolve_report().map(Into::into))
    }

    fn explain(&self, py: Python, solution: &Solution, tol: f64) -> PyResult<Option<Diagnosis>> {
        let solver = &mut *exclusive(&self.0)?;
        Ok(py.detach(move || solver.explain(&solution.0, tol)).map_err(raise)?.map(Diagnosis))
    }

    fn explain_start(&self, py: Python, x: Option<Array>) -> PyResult<Option<Diagnosis>> {
        let start = Start { x: convert::optional(x)?, ..Start::default() };
        let solver = &mut *exclusive(&self.0)?;
        let found = py.detach(move || conewton::explain_start(solver.problem(), &start));
        Ok(found.map_err(raise)?.map(Diagnosis))
    }

    fn conflict(&self, py: Python, solution: &Solution) -> PyResult<Vec<usize>> {
        let solver = &mut *exclusive(&self.0)?;
        py.detach(move || solver.conflict(&solution.0, Some(callbacks::signals()))).map_err(raise)
    }

    fn covariance<'py>(
        &self,
        x: Array<'py>,
        multipliers: Array,
        lifted: Option<(Array, Array)>,
    ) -> PyResult<(NewArray<'py>, Vec<usize>, f64)> {
        let (py, x, multipliers) = (x.py(), convert::vector(&x)?, convert::vector(&multipliers)?);
        let (lifted, solver) = (self::lifted(lifted)?, &mut *exclusive(&self.0)?);
        let found = py.detach(|| solver.covariance((&x, &multipliers), lifted)).map_err(raise)?;
        Ok((PyArray1::from_vec(py, found.matrix.data.into()), found.undetermined, found.variance))
    }

    #[pyo3(signature = (x, multipliers, lifted=None, parameters=None))]
    fn derivative(
        &self,
        x: Array,
        multipliers: Array,
        lifted: Option<(Array, Array)>,
        parameters: Option<(Array, Py<PyAny>)>,
    ) -> PyResult<Derivative> {
        let parameters = parameters.map(|(values, set)| {
            let set = move |values: &[f64]| {
                Python::attach(|py| set.call1(py, (PyArray1::from_slice(py, values),)).map(drop))
                    .map_err(carry)
            };
            PyResult::Ok(Parameters::new(convert::vector(&values)?, Arc::new(set)))
        });
        let (lifted, parameters) = (self::lifted(lifted)?, parameters.transpose()?);
        let (py, x, multipliers) = (x.py(), convert::vector(&x)?, convert::vector(&multipliers)?);
        let solver = &mut *exclusive(&self.0)?;
        Ok(Derivative(Mutex::new(
            py.detach(|| solver.derivative((&x, &multipliers), lifted, parameters))
                .map_err(raise)?,
        )))
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Solution(pub Outcome);

#[pymethods]
impl Solution {
    #[getter]
    fn status(&self) -> &'static str {
        self.0.solution.status.name()
    }

    #[getter]
    fn message(&self) -> &'static str {
        self.0.solution.status.message()
    }

    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> NewArray<'py> {
        PyArray1::from_slice(py, &self.0.solution.x)
    }

    #[getter]
    fn multipliers<'py>(&self, py: Python<'py>) -> NewArray<'py> {
        PyArray1::from_slice(py, &self.0.solution.multipliers)
    }

    #[getter]
    fn objective(&self) -> f64 {
        self.0.solution.objective
    }

    #[getter]
    fn error(&self) -> f64 {
        self.0.solution.error
    }

    #[getter]
    fn iterations(&self) -> usize {
        self.0.solution.iterations()
    }

    #[getter]
    fn certificate<'py>(&self, py: Python<'py>) -> Option<NewArray<'py>> {
        self.0
            .solution
            .certificate
            .as_ref()
            .map(|certificate| PyArray1::from_slice(py, certificate))
    }

    #[getter]
    fn raw<'py>(&self, py: Python<'py>) -> Option<(NewArray<'py>, NewArray<'py>)> {
        self.0.solution.raw.as_ref().map(|raw| convert::pair(py, raw))
    }

    #[getter]
    fn back_end(&self) -> &'static str {
        self.0.solution.back_end
    }

    #[getter]
    fn lifted<'py>(&self, py: Python<'py>) -> Option<(NewArray<'py>, NewArray<'py>)> {
        self.0.lifted().map(|lifted| convert::pair(py, &lifted))
    }

    fn history(&self) -> Vec<RecordTuple> {
        self.0.solution.history.iter().map(callbacks::record_tuple).collect()
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Diagnosis(conewton::Diagnosis);

#[pymethods]
impl Diagnosis {
    #[getter]
    fn row(&self) -> Option<(usize, usize)> {
        self.0.row
    }

    #[getter]
    fn variable(&self) -> Option<usize> {
        self.0.variable
    }

    #[getter]
    fn is_kink(&self) -> bool {
        self.0.cause == conewton::Cause::Kink
    }

    fn message(&self, name: &str, variable: Option<&str>) -> String {
        self.0.message_about(name, variable)
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Derivative(Mutex<conewton_expressions::Derivative>);

#[pymethods]
impl Derivative {
    #[getter]
    fn weakly_active(&self) -> PyResult<bool> {
        Ok(exclusive(&self.0)?.weakly_active())
    }

    // The GIL stays held, so that threads sharing one derivative take turns.
    fn forward<'py>(
        &self,
        gradient: Array<'py>,
        rows: Array,
        parameters: Array,
    ) -> PyResult<(NewArray<'py>, NewArray<'py>, f64)> {
        let (py, gradient, rows) =
            (gradient.py(), convert::vector(&gradient)?, convert::vector(&rows)?);
        let found = exclusive(&self.0)?.forward(&gradient, &rows, &convert::vector(&parameters)?);
        let (x, y, value) = found.map_err(raise)?;
        Ok((PyArray1::from_vec(py, x), PyArray1::from_vec(py, y), value))
    }

    fn reverse<'py>(&self, gradient: Array<'py>, rows: Array) -> PyResult<[NewArray<'py>; 3]> {
        let found =
            exclusive(&self.0)?.reverse(&convert::vector(&gradient)?, &convert::vector(&rows)?);
        Ok(found.map_err(raise)?.map(|vector| PyArray1::from_vec(gradient.py(), vector)))
    }
}
