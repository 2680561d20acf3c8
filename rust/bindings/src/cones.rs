//! Cones from their Python descriptions, and their projections.

use std::sync::Arc;

use conewton::{DMatrix, Image, Operator, Product, memory, threads};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

use crate::convert::{self, Array, NewArray};
use crate::errors::raise;

type NewMatrix<'py> = Bound<'py, PyArray2<f64>>;

/// Deeper nesting than this is surely a mistake, and could exhaust the stack.
const MAX_DEPTH: usize = 200;
/// A factor and its block, twice over for a growing vector.
const WORDS_PER_FACTOR: f64 = 16.0;

pub fn product(spec: &Bound<PyAny>) -> PyResult<Product> {
    nested(spec, 0)
}

fn nested(spec: &Bound<PyAny>, depth: usize) -> PyResult<Product> {
    let mut cones = Vec::new();
    collect(spec, depth, &mut cones)?;
    Product::new(cones).map_err(raise)
}

fn collect(spec: &Bound<PyAny>, depth: usize, cones: &mut Vec<conewton::Cone>) -> PyResult<()> {
    use conewton::Cone::*;
    if depth > MAX_DEPTH {
        return Err(PyValueError::new_err(format!("cone is nested more than {MAX_DEPTH} deep")));
    }
    let spec = spec.cast::<PyTuple>()?;
    let (kind, first) = (spec.get_item(0)?, spec.get_item(1)?);
    let kind = kind.cast::<PyString>()?.to_str()?;
    let cone = match kind {
        "zero" => Zero(first.extract()?),
        "free" => Free(first.extract()?),
        "nonnegative" => Nonnegative(first.extract()?),
        "second_order" => SecondOrder(first.extract()?),
        "circular" => Circular { dim: first.extract()?, angle: spec.get_item(2)?.extract()? },
        "psd" => Psd(first.extract()?),
        "hermitian" => HermitianPsd(first.extract()?),
        "exponential" | "dual_exponential" => {
            let count = first.extract()?;
            memory::ensure(WORDS_PER_FACTOR * (cones.len() as f64 + count as f64))
                .map_err(raise)?;
            let cone = if kind == "exponential" { Exponential } else { DualExponential };
            cones.extend(std::iter::repeat_n(cone, count));
            return Ok(());
        }
        "power" | "dual_power" => {
            memory::ensure(WORDS_PER_FACTOR * (cones.len() + first.len()?) as f64)
                .map_err(raise)?;
            let alphas: Vec<f64> = first.extract()?;
            cones.extend(alphas.into_iter().map(if kind == "power" { Power } else { DualPower }));
            return Ok(());
        }
        "image" => {
            let given = convert::packed(&first.extract::<PyReadonlyArray2<f64>>()?)?;
            memory::ensure(given.len() as f64).map_err(raise)?;
            let matrix = DMatrix::from_row_iterator(
                given.shape()[0],
                given.shape()[1],
                given.as_array().iter().copied(),
            );
            Image(Arc::new(
                conewton::Image::new(matrix, nested(&spec.get_item(2)?, depth + 1)?)
                    .map_err(raise)?,
            ))
        }
        "product" => {
            memory::ensure(WORDS_PER_FACTOR * (cones.len() + first.len()?) as f64)
                .map_err(raise)?;
            return first.try_iter()?.try_for_each(|factor| collect(&factor?, depth + 1, cones));
        }
        other => return Err(PyValueError::new_err(format!("unknown cone {other:?}"))),
    };
    cones.push(cone);
    Ok(())
}

fn checked(v: &Array, dim: usize) -> PyResult<Vec<f64>> {
    if v.len() != dim {
        return Err(PyValueError::new_err(format!(
            "v has {} entries, but the cone has dimension {dim}",
            v.len()
        )));
    }
    convert::vector(v)
}

#[pyclass(frozen, module = "conewton._core")]
pub struct Cone(Product);

#[pyclass(frozen, module = "conewton._core")]
pub struct Jacobian(Operator);

impl Cone {
    fn projected(
        &self,
        v: &Array,
        dual: bool,
        with_jacobian: bool,
    ) -> PyResult<(Vec<f64>, Option<Operator>)> {
        let mut values = checked(v, self.0.dim())?;
        if values.iter().any(|value| !value.is_finite()) {
            return Err(PyValueError::new_err("v holds NaN or infinity"));
        }
        self.0.ensure_memory().map_err(raise)?;
        let mut element = with_jacobian.then(|| Operator::new(&self.0));
        let project = if dual { Product::project_dual } else { Product::project };
        v.py()
            .detach(|| {
                threads::with_limit(None, || project(&self.0, &mut values, element.as_mut()))
            })
            .map_err(raise)?;
        Ok((values, element))
    }

    fn image(&self) -> PyResult<&Image> {
        if let [block] = self.0.blocks()
            && let conewton::Cone::Image(image) = &block.cone
        {
            return Ok(image);
        }
        Err(PyValueError::new_err("the cone is not an Image with at least one row"))
    }
}

#[pymethods]
impl Cone {
    #[new]
    fn new(spec: &Bound<PyAny>) -> PyResult<Self> {
        product(spec).map(Self)
    }

    #[getter]
    fn dim(&self) -> usize {
        self.0.dim()
    }

    fn project<'py>(&self, v: Array<'py>) -> PyResult<NewArray<'py>> {
        Ok(PyArray1::from_vec(v.py(), self.projected(&v, false, false)?.0))
    }

    fn project_dual<'py>(&self, v: Array<'py>) -> PyResult<NewArray<'py>> {
        Ok(PyArray1::from_vec(v.py(), self.projected(&v, true, false)?.0))
    }

    fn jacobian(&self, v: Array) -> PyResult<Option<Jacobian>> {
        Ok(self.projected(&v, false, true)?.1.map(Jacobian))
    }

    fn dual_generators<'py>(&self, py: Python<'py>) -> PyResult<(NewMatrix<'py>, NewMatrix<'py>)> {
        let array = |matrix: DMatrix<f64>| {
            PyArray1::from_slice(py, matrix.transpose().as_slice())
                .reshape([matrix.nrows(), matrix.ncols()])
        };
        let (generators, kernel) = self.image()?.dual_generators().map_err(raise)?;
        Ok((array(generators)?, array(kernel)?))
    }

    fn closedness(&self, py: Python) -> PyResult<(bool, bool)> {
        let image = self.image()?;
        let found = py.detach(|| conewton::closedness(image)).map_err(raise)?;
        Ok((found.kernel_misses_cone, found.kernel_meets_interior))
    }
}

#[pymethods]
impl Jacobian {
    fn apply<'py>(&self, v: Array<'py>) -> PyResult<NewArray<'py>> {
        let mut values = checked(&v, self.0.values.len())?;
        v.py().detach(|| threads::with_limit(None, || self.0.apply(&mut values)));
        Ok(PyArray1::from_vec(v.py(), values))
    }
}
