//! Batches: their members' data, their solves and their backward solves.

use std::sync::{Mutex, PoisonError};

use conewton::{Bounds, Error, Matrix, Settings, Sparse, Start, Status, Update};
use conewton_expressions::{Lifted, Outcome, Turn};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;

use crate::convert::{self, Array};
use crate::errors::raise;
use crate::solver::{Solution, Solver, exclusive, lifted};

type NewRows<'py> = Bound<'py, PyArray2<f64>>;

/// A value for each member, or one for all.
struct Each<T>(Vec<T>);

impl<T> Each<T> {
    /// What the worker does not hold yet.
    fn new_for(&self, turn: &Turn) -> Option<&T> {
        if self.0.len() == 1 {
            self.0.first().filter(|_| turn.is_first)
        } else {
            self.0.get(turn.member)
        }
    }
}

/// The same for vectors, as the rows of a matrix.
struct Rows {
    values: Vec<f64>,
    count: usize,
    width: usize,
}

impl<'py> FromPyObject<'_, 'py> for Rows {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let array: PyReadonlyArray2<f64> = object.extract()?;
        conewton::memory::ensure(array.len() as f64).map_err(raise)?;
        let values = convert::packed(&array)?.as_slice()?.to_vec();
        Ok(Self { values, count: array.shape()[0], width: array.shape()[1] })
    }
}

impl Rows {
    fn of(&self, member: usize) -> &[f64] {
        &self.values[if self.count == 1 { 0 } else { member * self.width }..][..self.width]
    }

    fn new_for(&self, turn: &Turn) -> Option<Vec<f64>> {
        (self.count != 1 || turn.is_first).then(|| self.of(turn.member).to_vec())
    }
}

fn check_counts(count: usize, found: impl IntoIterator<Item = usize>) -> PyResult<()> {
    match found.into_iter().find(|&own| own != 1 && own != count) {
        Some(own) => {
            Err(PyValueError::new_err(format!("{own} values were given for {count} members")))
        }
        None => Ok(()),
    }
}

/// Copies of what differs from the problem's own data.
#[pyclass(frozen, module = "conewton._core")]
pub struct Members {
    hessian: Option<Each<Sparse>>,
    linear: Option<Rows>,
    constant: Option<Rows>,
    matrices: Vec<(usize, Each<Matrix>)>,
    offsets: Vec<(usize, Rows)>,
    bounds: Option<(Rows, Rows)>,
    parameters: Option<Rows>,
}

#[pymethods]
impl Members {
    #[new]
    #[pyo3(signature = (*, P=None, c=None, constant=None, A=Vec::new(), b=Vec::new(), bounds=None, parameters=None))]
    #[allow(non_snake_case, reason = "P and A are the names in Python")]
    fn new(
        P: Option<Vec<Bound<PyAny>>>,
        c: Option<Rows>,
        constant: Option<Rows>,
        A: Vec<(usize, Vec<Bound<PyAny>>)>,
        b: Vec<(usize, Rows)>,
        bounds: Option<(Rows, Rows)>,
        parameters: Option<Rows>,
    ) -> PyResult<Self> {
        let hessians = |all: Vec<Bound<PyAny>>| {
            all.iter().map(convert::hessian).collect::<PyResult<_>>().map(Each)
        };
        let matrices = |(k, all): (usize, Vec<Bound<PyAny>>)| {
            let own = |matrix| convert::matrix(matrix, false, &|| format!("constraints[{k}].A"));
            PyResult::Ok((k, Each(all.iter().map(own).collect::<PyResult<_>>()?)))
        };
        let (hessian, matrices) =
            (P.map(hessians).transpose()?, A.into_iter().map(matrices).collect::<PyResult<_>>()?);
        Ok(Self { hessian, linear: c, constant, matrices, offsets: b, bounds, parameters })
    }
}

impl Members {
    fn counts(&self) -> impl Iterator<Item = usize> {
        let sides = self.bounds.iter().flat_map(|(lower, upper)| [lower, upper]);
        let vectors = [&self.linear, &self.constant, &self.parameters].into_iter().flatten();
        let vectors = vectors.chain(sides).chain(self.offsets.iter().map(|own| &own.1));
        let matrices = self.matrices.iter().map(|own| own.1.0.len());
        vectors
            .map(|own| own.count)
            .chain(matrices)
            .chain(self.hessian.iter().map(|own| own.0.len()))
    }

    /// Gives the turn's solver its member's data.
    fn load(&self, turn: &mut Turn) -> Result<(), Error> {
        let new = |rows: &Option<Rows>| rows.as_ref()?.new_for(turn);
        let matrices = self
            .matrices
            .iter()
            .filter_map(|(k, own)| Some((*k, Some(own.new_for(turn)?.clone()), None)));
        let offsets =
            self.offsets.iter().filter_map(|(k, own)| Some((*k, None, Some(own.new_for(turn)?))));
        let update = Update {
            hessian: self.hessian.as_ref().and_then(|own| own.new_for(turn)).cloned(),
            linear: new(&self.linear),
            constant: new(&self.constant).and_then(|own| own.first().copied()),
            constraints: matrices.chain(offsets).collect(),
            bounds: self.bounds.as_ref().and_then(|(lower, upper)| {
                Some(Bounds { lower: lower.new_for(turn)?, upper: upper.of(turn.member).to_vec() })
            }),
        };
        new(&self.parameters).map_or(Ok(()), |own| turn.solver.set_parameters(&own))?;
        turn.solver.update(update)
    }
}

/// Points with their multipliers, and those of their lifted problems if they have kinks.
struct Points(Rows, Rows, Vec<Option<Lifted>>);

impl<'py> FromPyObject<'_, 'py> for Points {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (x, y, own): (Rows, Rows, Vec<Option<(Array, Array)>>) = object.extract()?;
        Ok(Self(x, y, own.into_iter().map(lifted).collect::<PyResult<_>>()?))
    }
}

impl Points {
    fn lifted(&self, member: usize) -> Option<Lifted> {
        self.2.get(if self.2.len() == 1 { 0 } else { member }).cloned().flatten()
    }
}

fn of_member((member, error): (usize, Error)) -> PyErr {
    match error {
        Error::Invalid(message) => PyValueError::new_err(format!("in member {member}, {message}")),
        error => raise(error),
    }
}

fn stacked<'py, 'a>(
    py: Python<'py>,
    width: usize,
    rows: impl ExactSizeIterator<Item = &'a [f64]>,
) -> PyResult<NewRows<'py>> {
    let (count, mut values) = (rows.len(), Vec::new());
    conewton::memory::ensure((count * width) as f64).map_err(raise)?;
    values.reserve(count * width);
    rows.for_each(|row| values.extend(row));
    PyArray1::from_vec(py, values).reshape([count, width])
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Batch {
    batch: Mutex<conewton_expressions::Batch>,
    /// The variables and the rows.
    shape: (usize, usize),
}

impl Batch {
    /// Calls take turns. None of them needs the GIL while it holds the lock, but to look for Ctrl-C.
    fn run<R: Send>(
        &self,
        py: Python,
        (members, count, threads): (&Members, usize, Option<usize>),
        job: impl Fn(Turn) -> Result<R, Error> + Sync,
    ) -> PyResult<Vec<R>> {
        check_counts(count, members.counts())?;
        let job = |mut turn: Turn| members.load(&mut turn).and_then(|()| job(turn));
        let all = || {
            let mut batch = self.batch.lock().unwrap_or_else(PoisonError::into_inner);
            batch.run((count, threads), crate::callbacks::signals(), job)
        };
        py.detach(all).map_err(of_member)
    }
}

#[pymethods]
impl Batch {
    #[staticmethod]
    fn of(solver: &Solver) -> PyResult<Option<Self>> {
        let solver = exclusive(&solver.0)?;
        let shape = (solver.problem().variables, solver.problem().rows());
        let batch = conewton_expressions::Batch::new(&solver).map_err(raise)?;
        Ok(batch.map(|batch| Self { batch: Mutex::new(batch), shape }))
    }

    #[pyo3(signature = (members, count, *, x0, warm, tol, max_iter=None, time_limit=None, threads=None, presolve=true))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn solve(
        &self,
        py: Python,
        members: &Members,
        count: usize,
        x0: Option<Rows>,
        warm: Option<(Points, Vec<bool>)>,
        tol: f64,
        max_iter: Option<usize>,
        time_limit: Option<f64>,
        threads: Option<usize>,
        presolve: bool,
    ) -> PyResult<Solutions> {
        let given = warm
            .iter()
            .flat_map(|(points, are_warm)| [points.0.count, points.1.count, are_warm.len()]);
        check_counts(count, given.chain(x0.iter().map(|own| own.count)))?;
        let time_limit = time_limit.unwrap_or(f64::INFINITY);
        let settings = Settings {
            tolerance: tol,
            max_iterations: max_iter,
            time_limit,
            ..Settings::default()
        };
        let solve = |Turn { solver, member, threads, poll, .. }: Turn| {
            let warm =
                warm.as_ref().filter(|(_, are_warm)| are_warm[member.min(are_warm.len() - 1)]);
            let start = Start {
                x: x0.as_ref().map(|own| own.of(member).to_vec()),
                warm: warm.map(|(own, _)| (own.0.of(member).to_vec(), own.1.of(member).to_vec())),
                raw_multiplier: None,
            };
            let (settings, lifted) = (
                Settings { threads: Some(threads), ..settings },
                warm.and_then(|own| own.0.lifted(member)),
            );
            match solver.solve(
                &settings,
                (&start, lifted),
                (presolve, Some(poll.clone())),
                &mut |_, _| Ok(false),
            ) {
                Err(error) if error.is_undefined_start() => {
                    Ok(Outcome::unstarted(solver.problem(), &start))
                }
                outcome => outcome,
            }
        };
        Ok(Solutions {
            outcomes: self.run(py, (members, count, threads), solve)?,
            shape: self.shape,
        })
    }

    /// For each member that is `wanted`: [`conewton_expressions::Solver::reverse_at`], and whether
    /// that has an answer. The others' are zero.
    #[allow(clippy::too_many_arguments, reason = "they are Python's")]
    fn derive<'py>(
        &self,
        py: Python<'py>,
        members: &Members,
        points: Points,
        wanted: Vec<bool>,
        seeds: (Rows, Rows),
        parameters: usize,
        threads: Option<usize>,
    ) -> PyResult<([NewRows<'py>; 3], Bound<'py, PyArray1<bool>>)> {
        check_counts(wanted.len(), [points.0.count, points.1.count, seeds.0.count, seeds.1.count])?;
        let derive = |Turn { solver, member, .. }: Turn| {
            let (at, seeds) = (
                (points.0.of(member), points.1.of(member)),
                (seeds.0.of(member), seeds.1.of(member)),
            );
            match wanted[member]
                .then(|| solver.reverse_at(at, points.lifted(member), seeds, parameters > 0))
            {
                None | Some(Err(Error::Singular)) => Ok(None),
                Some(found) => found.map(Some),
            }
        };
        let found = self.run(py, (members, wanted.len(), threads), derive)?;
        let widths = [self.shape.0, self.shape.1, parameters];
        let zeros = vec![0.0; widths.into_iter().max().unwrap_or(0)];
        let part = |k: usize| {
            let rows = found
                .iter()
                .map(|own| own.as_ref().map(|own| &own[k][..]).filter(|own| !own.is_empty()));
            stacked(py, widths[k], rows.map(|own| own.unwrap_or(&zeros[..widths[k]])))
        };
        Ok((
            [part(0)?, part(1)?, part(2)?],
            PyArray1::from_iter(py, found.iter().map(Option::is_some)),
        ))
    }
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Solutions {
    outcomes: Vec<Outcome>,
    shape: (usize, usize),
}

impl Solutions {
    fn each<'a, T>(
        &'a self,
        of: impl Fn(&'a conewton::Solution) -> T,
    ) -> impl ExactSizeIterator<Item = T> {
        self.outcomes.iter().map(move |own| of(&own.solution))
    }
}

#[pymethods]
impl Solutions {
    #[allow(clippy::type_complexity, reason = "it is Python's tuple")]
    fn points<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(
        NewRows<'py>,
        NewRows<'py>,
        Vec<Option<(convert::NewArray<'py>, convert::NewArray<'py>)>>,
    )> {
        let x = stacked(py, self.shape.0, self.each(|own| &own.x[..]))?;
        let y = stacked(py, self.shape.1, self.each(|own| &own.multipliers[..]))?;
        let mut lifted = Vec::from_iter(
            self.outcomes.iter().map(|own| own.lifted().map(|own| convert::pair(py, &own))),
        );
        lifted.truncate(if lifted.iter().any(Option::is_some) { usize::MAX } else { 0 });
        Ok((x, y, lifted))
    }

    fn solved<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<bool>> {
        PyArray1::from_iter(
            py,
            self.each(|own| matches!(own.status, Status::Optimal | Status::Inaccurate)),
        )
    }

    fn summaries(&self) -> Vec<(&'static str, f64, usize, f64)> {
        self.each(|own| (own.status.name(), own.objective, own.iterations(), own.error)).collect()
    }

    fn __getitem__(&self, member: usize) -> PyResult<Solution> {
        let outcome = self.outcomes.get(member).ok_or_else(|| PyIndexError::new_err(member))?;
        Ok(Solution(outcome.clone()))
    }
}
