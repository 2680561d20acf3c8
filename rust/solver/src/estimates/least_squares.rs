//! The sum of a residual's squares, or of their robust losses, as an objective.

use std::sync::{Arc, Mutex, MutexGuard};

use conewton_algebra::vector::{self, dot};
use conewton_algebra::{Matrix, Sparse, memory};

use super::gram::{gram, split_gram};
use super::loss::Loss;
use crate::statement::problem::whole;
use crate::statement::{Error, Estimates, Fit, FitCurvature, Function};

/// A residual is expected to move by at most this multiple of its last move.
const REACH: f64 = 2.0;
/// While any residual still moves by the loss's scale, each keeps this share of its reweighting.
const LEAST_SHARE: f64 = 0.05;
/// Measuring takes many Jacobians. It is not repeated until x or the residuals move by this share.
const UNMOVED: f64 = 1e-6;
/// That is worth its error only from so many variables on.
const LARGE: usize = 100;

/// The objective |r(x)|^2 / 2, or the sum of a [`Loss`] over r(x). Its curvature is J'J, weighted
/// by the loss, to which the solver adds that of the residuals where they are too large to ignore.
pub struct LeastSquares {
    residual: Arc<dyn Function>,
    loss: Loss,
    memory: Mutex<Memory>,
}

/// The last residual and Jacobian, each with its point.
#[derive(Default)]
struct Memory {
    value: Option<(Vec<f64>, Vec<f64>)>,
    jacobian: Option<(Vec<f64>, Arc<Sparse>)>,
    /// The residuals at the last two points that had their curvature taken.
    trail: [Vec<f64>; 2],
    /// The residuals' own curvature as last measured, with its point and its weights.
    measured: Option<(Vec<f64>, Vec<f64>, Sparse)>,
}

impl LeastSquares {
    /// Wrap a `residual` that lacks derivatives in [`Differenced`](crate::Differenced) first.
    pub fn new(residual: Arc<dyn Function>) -> Self {
        Self { residual, loss: Loss::default(), memory: Mutex::default() }
    }

    pub fn with_loss(self, loss: Loss) -> Self {
        Self { loss, ..self }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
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

    /// A function of the loss at each residual.
    fn each(&self, x: &[f64], function: fn(&Loss, f64) -> f64) -> Result<Vec<f64>, Error> {
        Ok(self.residual(x)?.into_iter().map(|residual| function(&self.loss, residual)).collect())
    }

    /// The weights of the Gauss-Newton matrix, which are never negative.
    fn weights(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let residual = self.residual(x)?;
        if self.loss.is_linear() {
            return Ok(vec![1.0; residual.len()]);
        }
        let [before, last] = &mut self.memory().trail;
        if *last != residual {
            *before = std::mem::replace(last, residual);
        }
        let moves = match before.len() == last.len() {
            true => vector::difference(last, before),
            false => vec![f64::INFINITY; last.len()],
        };
        let least = LEAST_SHARE * (vector::largest(&moves) / self.loss.scale()).min(1.0);
        let weight = |(&residual, by): (&f64, &f64)| {
            self.loss.secant(residual, REACH * by.abs()).max(least * self.loss.weight(residual))
        };
        Ok(last.iter().zip(&moves).map(weight).collect())
    }

    /// The residuals' own share of the Hessian: given, or else measured in variables of these sizes.
    fn own_curvature(&self, x: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        let slopes = self.each(x, Loss::slope)?;
        let Some(inner) = self.residual.estimates().filter(|_| !self.has_hessian()) else {
            return whole(self.residual.hessian(x, &slopes)?, x.len(), || "objective.hess".into());
        };
        if let Some((at, weights, matrix)) = &self.memory().measured
            && x.len() >= LARGE
            && (0..x.len()).all(|j| (x[j] - at[j]).abs() <= UNMOVED * x[j].abs().max(sizes[j]))
            && vector::norm(&vector::difference(&slopes, weights))
                <= UNMOVED * vector::norm(weights)
        {
            return Ok(matrix.clone());
        }
        let matrix = inner.measure_hessian(x, &slopes, sizes)?;
        self.memory().measured = Some((x.to_vec(), slopes, matrix.clone()));
        Ok(matrix)
    }
}

impl Function for LeastSquares {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        if !self.loss.is_linear() {
            let costs = self.each(x, Loss::cost)?;
            return Ok(vec![vector::sum_pairs(&costs, &costs, |cost, _| cost)]);
        }
        let residual = self.residual(x)?;
        Ok(vec![dot(&residual, &residual) / 2.0])
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let mut gradient = vec![0.0; x.len()];
        self.slopes(x)?.transpose_multiply_add(1.0, &self.each(x, Loss::slope)?, &mut gradient);
        Ok(Matrix::dense(1, x.len(), gradient))
    }

    fn has_hessian(&self) -> bool {
        self.residual.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        Ok(self.measure_hessian(x, weights, &vec![1.0; x.len()])?.into())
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
        self.memory().measured.take_if(|_| has_changed);
        Ok(has_changed)
    }

    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        let Some(inner) = self.residual.estimates() else { return Ok(vec![0.0; x.len()]) };
        inner.doubt(x, &vector::scaled(&self.each(x, Loss::slope)?, weights[0]))
    }

    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error> {
        let given = if self.has_hessian() { 0 } else { usize::MAX };
        self.residual.estimates().map_or(Ok(given), |inner| inner.hessian_cost(x))
    }

    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        let mut sum = self.own_curvature(x, sizes)?;
        sum.add(1.0, &gram(&*self.slopes(x)?, &self.each(x, Loss::curvature)?)?);
        vector::scale(sum.values_mut(), weights[0]);
        Ok(sum)
    }

    fn fit(&self) -> Option<&dyn Fit> {
        Some(self)
    }
}

impl Fit for LeastSquares {
    fn residual(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        if let Some((_, value)) = self.memory().value.as_ref().filter(|kept| kept.0 == x) {
            return Ok(value.clone());
        }
        let value = self.residual.value(x)?;
        self.memory().value = Some((x.to_vec(), value.clone()));
        Ok(value)
    }

    fn gauss_newton(&self, x: &[f64]) -> Result<FitCurvature, Error> {
        split_gram(&*self.slopes(x)?, &self.weights(x)?)
    }

    fn last_bend(&self) -> Option<f64> {
        let [before, last] = &self.memory().trail;
        let bend = |(&a, &b): (&f64, &f64)| (b - a) * (self.loss.slope(b) - self.loss.slope(a));
        (!before.is_empty()).then(|| before.iter().zip(last).map(bend).sum())
    }

    fn whole_curvature(&self, x: &[f64], sizes: &[f64]) -> Result<FitCurvature, Error> {
        let mut own = self.own_curvature(x, sizes)?;
        if !self.has_hessian() && x.len() >= LARGE {
            // What was measured may be off by this much. Without the margin, rounding drives x along
            // whatever the data leave free, such as a frame, and spoils the last digits.
            own.update(|i, j, value| if i == j { value + UNMOVED * value.abs() } else { value });
        }
        let mut sum = split_gram(&*self.slopes(x)?, &self.each(x, Loss::curvature)?)?;
        sum.matrix.add(1.0, &own);
        Ok(sum)
    }

    fn weighted_jacobian(&self, x: &[f64]) -> Result<(Sparse, Vec<f64>), Error> {
        self.sharpen(x)?;
        let roots = self.each(x, |loss, residual| loss.curvature(residual).max(0.0).sqrt())?;
        let mut jacobian = Sparse::clone(&*self.slopes(x)?);
        jacobian.update(|i, _, slope| roots[i] * slope);
        let errors = self.residual.estimates().map(|inner| inner.doubt(x, &roots)).transpose()?;
        Ok((jacobian, errors.unwrap_or_else(|| vec![0.0; x.len()])))
    }
}
