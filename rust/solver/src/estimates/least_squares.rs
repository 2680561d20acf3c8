//! Half the squared norm of a residual, as an objective.

use std::sync::{Arc, Mutex, MutexGuard};

use conewton_algebra::vector::{self, dot};
use conewton_algebra::{Matrix, Sparse, dense, memory};

use crate::statement::problem::whole;
use crate::statement::{Error, Estimates, Function};

/// From this share of entries on, J'J is formed by a dense product.
const DENSE_SHARE: f64 = 0.2;

/// The objective |r(x)|^2 / 2. Its curvature is J'J, to which the solver adds that of the
/// residuals where they are too large to be ignored.
pub struct LeastSquares {
    residual: Arc<dyn Function>,
    memory: Mutex<Memory>,
}

/// The last residual and Jacobian, each with its point.
#[derive(Default)]
struct Memory {
    value: Option<(Vec<f64>, Vec<f64>)>,
    jacobian: Option<(Vec<f64>, Arc<Sparse>)>,
}

impl LeastSquares {
    /// Wrap a `residual` that lacks derivatives in [`Differenced`](crate::Differenced) first.
    pub fn new(residual: Arc<dyn Function>) -> Self {
        Self { residual, memory: Mutex::default() }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn residual(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        if let Some((_, value)) = self.memory().value.as_ref().filter(|kept| kept.0 == x) {
            return Ok(value.clone());
        }
        let value = self.residual.value(x)?;
        self.memory().value = Some((x.to_vec(), value.clone()));
        Ok(value)
    }

    fn slopes(&self, x: &[f64]) -> Result<Arc<Sparse>, Error> {
        if let Some((_, kept)) = self.memory().jacobian.as_ref().filter(|kept| kept.0 == x) {
            return Ok(kept.clone());
        }
        let (shape, given) = ((self.residual(x)?.len(), x.len()), self.residual.jacobian(x)?);
        if given.shape() != shape {
            let found = given.shape();
            return Err(Error::Invalid(format!(
                "objective.jac returned shape {found:?}, not {shape:?}"
            )));
        }
        memory::ensure(3.0 * given.stored() as f64)?;
        let jacobian = Arc::new(given.sparse().into_owned());
        self.memory().jacobian = Some((x.to_vec(), jacobian.clone()));
        Ok(jacobian)
    }

    fn whole_hessian(&self, x: &[f64], weight: f64, mut own: Sparse) -> Result<Sparse, Error> {
        own.add(1.0, &gram(&*self.slopes(x)?)?);
        vector::scale(own.values_mut(), weight);
        Ok(own)
    }
}

/// J'J.
fn gram(jacobian: &Sparse) -> Result<Sparse, Error> {
    let (m, n) = (jacobian.rows(), jacobian.columns());
    let products: f64 = (0..m).map(|i| (jacobian.row_indices(i).len() as f64).powi(2)).sum();
    memory::ensure(4.0 * products.min(n as f64 * n as f64) + 3.0 * jacobian.values().len() as f64)?;
    let mut gram = Sparse::new(n);
    if jacobian.values().len() as f64 >= DENSE_SHARE * m as f64 * n as f64 {
        memory::ensure(m as f64 * n as f64)?;
        let mut rows = dense::zeros(n, m);
        (0..m).for_each(|i| jacobian.row(i).for_each(|(j, value)| rows[(j, i)] = value));
        let product = dense::product(dense::view(&rows), dense::view(&rows).transpose());
        for j in 0..n {
            (0..n).for_each(|k| gram.push(k, product[(j.min(k), j.max(k))]));
            gram.end_row();
        }
        return Ok(gram);
    }
    let (columns, mut sums, mut met) = (jacobian.transpose(), vec![0.0; n], vec![n; n]);
    for j in 0..n {
        let mut places = Vec::new();
        for (i, factor) in columns.row(j) {
            for (k, value) in jacobian.row(i) {
                if std::mem::replace(&mut met[k], j) != j {
                    places.push(k);
                }
                sums[k] += factor * value;
            }
        }
        places.sort_unstable();
        places.into_iter().for_each(|k| gram.push(k, std::mem::take(&mut sums[k])));
        gram.end_row();
    }
    Ok(gram)
}

impl Function for LeastSquares {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let residual = self.residual(x)?;
        Ok(vec![dot(&residual, &residual) / 2.0])
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let mut gradient = vec![0.0; x.len()];
        self.slopes(x)?.transpose_multiply_add(1.0, &self.residual(x)?, &mut gradient);
        Ok(Matrix::dense(1, x.len(), gradient))
    }

    fn has_hessian(&self) -> bool {
        self.residual.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let own = self.residual.hessian(x, &self.residual(x)?)?;
        let own = whole(own, x.len(), || "objective.hess".into())?;
        Ok(self.whole_hessian(x, weights[0], own)?.into())
    }

    fn estimates(&self) -> Option<&dyn Estimates> {
        Some(self)
    }
}

impl Estimates for LeastSquares {
    fn restart(&self, bounds: Option<(&[f64], &[f64])>) {
        *self.memory() = Memory::default();
        self.residual.estimates().iter().for_each(|inner| inner.restart(bounds));
    }

    fn sharpen(&self, x: &[f64]) -> Result<bool, Error> {
        let has_changed = self.residual.estimates().map_or(Ok(false), |inner| inner.sharpen(x))?;
        self.memory().jacobian.take_if(|_| has_changed);
        Ok(has_changed)
    }

    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        let Some(inner) = self.residual.estimates() else { return Ok(vec![0.0; x.len()]) };
        inner.doubt(x, &vector::scaled(&self.residual(x)?, weights[0]))
    }

    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error> {
        let given = if self.has_hessian() { 0 } else { usize::MAX };
        self.residual.estimates().map_or(Ok(given), |inner| inner.hessian_cost(x))
    }

    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        let Some(inner) = self.residual.estimates() else {
            return Ok(self.hessian(x, weights)?.sparse().into_owned());
        };
        self.whole_hessian(x, weights[0], inner.measure_hessian(x, &self.residual(x)?, sizes)?)
    }

    fn gauss_newton(&self, x: &[f64]) -> Result<Option<Sparse>, Error> {
        gram(&*self.slopes(x)?).map(Some)
    }
}
