//! The seam through which the solver sees f and g.

use conewton_algebra::{Matrix, Sparse};

use super::error::Error;

/// A smooth function with values in R^m. An objective has m = 1.
///
/// A NaN among the values rejects the step that led there; an error ends the solve.
pub trait Function: Send + Sync {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error>;

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error>;

    /// If any function of a problem has none, an estimate stands in for it.
    fn has_hessian(&self) -> bool;

    /// The whole symmetric matrix: the sum of `weights[i]` times the Hessian of component i.
    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error>;

    /// Whether a function without a Hessian has [`hessian_product`](Self::hessian_product).
    fn has_hessian_products(&self) -> bool {
        false
    }

    /// The product of the [`hessian`](Self::hessian) with `v`, for a Krylov method.
    fn hessian_product(&self, x: &[f64], weights: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        let mut product = vec![0.0; v.len()];
        self.hessian(x, weights)?.multiply(v, &mut product);
        Ok(product)
    }

    /// Only [`Differenced`](crate::Differenced) and [`LeastSquares`](crate::LeastSquares) have any.
    #[doc(hidden)]
    fn estimates(&self) -> Option<&dyn Estimates> {
        None
    }
}

/// What the solver can ask of a function whose derivatives are not all given.
#[doc(hidden)]
pub trait Estimates {
    /// Forgets the last solve. The function is called only between these bounds.
    fn restart(&self, bounds: Option<(&[f64], &[f64])>);

    /// Makes the Jacobian as accurate as it can be near `x`, and returns whether that changed it.
    fn sharpen(&self, x: &[f64]) -> Result<bool, Error>;

    /// The likely error of each entry of the gradient of `weights` times the function.
    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error>;

    /// About how many Jacobians a Hessian costs.
    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error>;

    /// The Hessian as given, or else by differences. `sizes` are the variables' typical ones.
    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error>;

    /// The same function, if it is a sum over residuals.
    fn fit(&self) -> Option<&dyn Fit> {
        None
    }
}

/// An objective that is a sum over residuals.
#[doc(hidden)]
pub trait Fit {
    fn residual(&self, x: &[f64]) -> Result<Vec<f64>, Error>;

    /// The part of its Hessian that first derivatives show.
    fn gauss_newton(&self, x: &[f64]) -> Result<FitCurvature, Error>;

    /// Under a robust loss: what that part truly was along the step between the last two points
    /// at which it was taken.
    fn last_bend(&self) -> Option<f64>;

    /// All of it, as [`Estimates::measure_hessian`] gives it.
    fn whole_curvature(&self, x: &[f64], sizes: &[f64]) -> Result<FitCurvature, Error>;

    /// The residuals' Jacobian, each row times the root of its loss's curvature, and the likely
    /// error of each column.
    fn weighted_jacobian(&self, x: &[f64]) -> Result<(Sparse, Vec<f64>), Error>;
}

/// `matrix` + `rows`' `rows`. Those are few, and their product would be dense.
#[doc(hidden)]
pub struct FitCurvature {
    pub matrix: Sparse,
    pub rows: Sparse,
}
