//! lower <= g(x) <= upper, as the rows that a cone takes.

use std::sync::{Arc, Mutex, PoisonError};

use conewton::{Error, Function, Matrix, Sparse};

use crate::tape::check_length;

/// Row k is `signs[k] * (g[sources[k]] - limits[k])`.
pub struct Sides {
    function: Arc<dyn Function>,
    /// How many values g has.
    size: usize,
    sources: Vec<usize>,
    signs: Vec<f64>,
    limits: Mutex<Vec<f64>>,
}

impl Sides {
    /// The limits start at zero.
    pub fn new(
        function: Arc<dyn Function>,
        size: usize,
        sources: Vec<usize>,
        signs: Vec<f64>,
    ) -> Result<Self, Error> {
        check_length("the signs", &signs, sources.len())?;
        if let Some(source) = sources.iter().find(|&&source| source >= size) {
            return Err(Error::Invalid(format!("there is no row {source} among {size}")));
        }
        Ok(Self { function, size, limits: Mutex::new(vec![0.0; sources.len()]), sources, signs })
    }

    /// The same rows of another function.
    pub(crate) fn of(&self, function: Arc<dyn Function>) -> Self {
        let (sources, signs, limits) = (self.sources.clone(), self.signs.clone(), self.limits());
        Self { function, size: self.size, sources, signs, limits: Mutex::new(limits) }
    }

    pub fn set_limits(&self, limits: Vec<f64>) -> Result<(), Error> {
        check_length("the limits", &limits, self.sources.len())?;
        *self.limits.lock().unwrap_or_else(PoisonError::into_inner) = limits;
        Ok(())
    }

    pub(crate) fn limits(&self) -> Vec<f64> {
        self.limits.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Each row's source and sign.
    pub(crate) fn rows(&self) -> impl Iterator<Item = (usize, f64)> {
        self.sources.iter().copied().zip(self.signs.iter().copied())
    }
}

impl Function for Sides {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let values = self.function.value(x)?;
        check_length("the function's value", &values, self.size)?;
        let limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let row = |((source, sign), limit): ((usize, f64), _)| sign * (values[source] - limit);
        Ok(self.rows().zip(limits.iter()).map(row).collect())
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let whole = self.function.jacobian(x)?;
        if whole.shape() != (self.size, x.len()) {
            return Err(Error::Invalid(format!("the Jacobian has shape {:?}", whole.shape())));
        }
        let (whole, mut chosen) = (whole.sparse(), Sparse::new(x.len()));
        for (source, sign) in self.rows() {
            whole.row(source).for_each(|(column, value)| chosen.push(column, sign * value));
            chosen.end_row();
        }
        Ok(chosen.into())
    }

    fn has_hessian(&self) -> bool {
        self.function.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        check_length("the weights", weights, self.sources.len())?;
        let mut folded = vec![0.0; self.size];
        self.rows().zip(weights).for_each(|((source, sign), y)| folded[source] += sign * y);
        self.function.hessian(x, &folded)
    }
}
