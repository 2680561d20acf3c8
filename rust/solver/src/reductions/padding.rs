//! A function in a problem that has gained variables.

use std::sync::Arc;

use conewton_algebra::{Matrix, Sparse};

use crate::statement::{Error, Estimates, Fit, FitCurvature, Function};

/// A function of the first variables only. Differences are taken in those alone.
pub struct Padded {
    function: Arc<dyn Function>,
    own: usize,
}

impl Padded {
    /// `function` takes `own` variables.
    pub fn new(function: Arc<dyn Function>, own: usize) -> Self {
        Self { function, own }
    }

    fn cut<'a>(&self, x: &'a [f64]) -> &'a [f64] {
        &x[..self.own.min(x.len())]
    }

    /// A matrix of the wrong shape stays so, for the solver to refuse by name.
    fn widened(&self, matrix: Sparse, x: &[f64], is_square: bool) -> Sparse {
        let more = x.len() - self.cut(x).len();
        let (rows, columns) = (matrix.rows(), matrix.columns());
        matrix.padded(rows + if is_square { more } else { 0 }, columns + more)
    }

    fn inner(&self) -> &dyn Estimates {
        self.function.estimates().expect("only then is this offered as estimates")
    }

    fn inner_fit(&self) -> &dyn Fit {
        self.inner().fit().expect("only then is this offered as a fit")
    }

    fn widened_fit(&self, FitCurvature { matrix, rows }: FitCurvature, x: &[f64]) -> FitCurvature {
        FitCurvature { matrix: self.widened(matrix, x, true), rows: self.widened(rows, x, false) }
    }
}

fn lengthened(mut vector: Vec<f64>, x: &[f64]) -> Vec<f64> {
    vector.resize(x.len(), 0.0);
    vector
}

impl Function for Padded {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        self.function.value(self.cut(x))
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let own = self.function.jacobian(self.cut(x))?;
        Ok(self.widened(own.sparse().into_owned(), x, false).into())
    }

    fn has_hessian(&self) -> bool {
        self.function.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        let own = self.function.hessian(self.cut(x), weights)?;
        Ok(self.widened(own.sparse().into_owned(), x, true).into())
    }

    fn has_hessian_products(&self) -> bool {
        self.function.has_hessian_products()
    }

    fn hessian_product(&self, x: &[f64], weights: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        Ok(lengthened(self.function.hessian_product(self.cut(x), weights, self.cut(v))?, x))
    }

    fn estimates(&self) -> Option<&dyn Estimates> {
        self.function.estimates().map(|_| self as &dyn Estimates)
    }
}

impl Estimates for Padded {
    fn restart(&self, bounds: Option<(&[f64], &[f64])>) {
        self.inner().restart(bounds.map(|(lower, upper)| (self.cut(lower), self.cut(upper))));
    }

    fn sharpen(&self, x: &[f64]) -> Result<bool, Error> {
        self.inner().sharpen(self.cut(x))
    }

    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        Ok(lengthened(self.inner().doubt(self.cut(x), weights)?, x))
    }

    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error> {
        self.inner().hessian_cost(self.cut(x))
    }

    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        let own = self.inner().measure_hessian(self.cut(x), weights, self.cut(sizes))?;
        Ok(self.widened(own, x, true))
    }

    fn fit(&self) -> Option<&dyn Fit> {
        self.inner().fit().map(|_| self as &dyn Fit)
    }
}

impl Fit for Padded {
    fn residual(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        self.inner_fit().residual(self.cut(x))
    }

    fn gauss_newton(&self, x: &[f64]) -> Result<FitCurvature, Error> {
        Ok(self.widened_fit(self.inner_fit().gauss_newton(self.cut(x))?, x))
    }

    fn last_bend(&self) -> Option<f64> {
        self.inner_fit().last_bend()
    }

    fn whole_curvature(&self, x: &[f64], sizes: &[f64]) -> Result<FitCurvature, Error> {
        Ok(self.widened_fit(self.inner_fit().whole_curvature(self.cut(x), self.cut(sizes))?, x))
    }

    fn weighted_jacobian(&self, x: &[f64]) -> Result<(Sparse, Vec<f64>), Error> {
        let (jacobian, errors) = self.inner_fit().weighted_jacobian(self.cut(x))?;
        Ok((self.widened(jacobian, x, false), lengthened(errors, x)))
    }
}
