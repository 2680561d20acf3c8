//! A function stated by closures, with differences for the derivatives that are left out.

mod returned;

use std::sync::Arc;

use conewton_algebra::Matrix;

use crate::estimates::Differenced;
use crate::statement::{Error, Function, Map, Objective};
pub use returned::{IntoMatrix, IntoValues};

type OfPoint<T> = Box<dyn Fn(&[f64]) -> Result<T, Error> + Send + Sync>;
type OfPointAndWeights = Box<dyn Fn(&[f64], &[f64]) -> Result<Matrix, Error> + Send + Sync>;

/// Makes a [`Function`] from a closure for its values, and any for its derivatives.
///
/// What is left out is estimated, as by [`Differenced`]. `into()` gives an [`Objective`] or a
/// [`Map`]. [`IntoValues`] and [`IntoMatrix`] list what the closures may return.
///
/// ```
/// use conewton::{Closures, Cone, Constraint, Problem, Product, Settings, Solver, Start, Status};
///
/// // The largest product of two numbers in the unit disc.
/// let product = Closures::new(|x| -x[0] * x[1]).jacobian(|x| [-x[1], -x[0]]);
/// let room = Closures::new(|x| 1.0 - x[0] * x[0] - x[1] * x[1]);
/// let disc = Constraint { map: room.into(), cone: Product::new([Cone::Nonnegative(1)])? };
/// let (objective, constraints) = (product.into(), vec![disc]);
/// let problem = Problem { variables: 2, objective, constraints, cone: None, bounds: None };
/// let start = Start { x: Some(vec![0.5, 0.1]), ..Start::default() };
/// let solution = Solver::new(problem)?.solve(&Settings::default(), &start, None)?;
/// assert_eq!(solution.status, Status::Optimal);
/// assert!((solution.objective + 0.5).abs() < 1e-8);
/// # Ok::<(), conewton::Error>(())
/// ```
#[must_use]
#[non_exhaustive]
pub struct Closures {
    value: OfPoint<Vec<f64>>,
    jacobian: Option<OfPoint<Matrix>>,
    hessian: Option<OfPointAndWeights>,
}

impl Closures {
    /// The function with these values at x. A NaN marks a point outside its domain.
    pub fn new<V: IntoValues>(value: impl Fn(&[f64]) -> V + Send + Sync + 'static) -> Self {
        Self { value: Box::new(move |x| value(x).into_values()), jacobian: None, hessian: None }
    }

    /// Gives its first derivatives at x: a row for each value, so the gradient of an objective.
    pub fn jacobian<M: IntoMatrix>(
        self,
        jacobian: impl Fn(&[f64]) -> M + Send + Sync + 'static,
    ) -> Self {
        Self { jacobian: Some(Box::new(move |x| jacobian(x).into_matrix())), ..self }
    }

    /// Gives its second derivatives at x and some weights, one for each value: the weighted sum
    /// of the values' Hessians, with both triangles.
    pub fn hessian<M: IntoMatrix>(
        self,
        hessian: impl Fn(&[f64], &[f64]) -> M + Send + Sync + 'static,
    ) -> Self {
        Self {
            hessian: Some(Box::new(move |x, weights| hessian(x, weights).into_matrix())),
            ..self
        }
    }

    /// The function itself, as [`LeastSquares`](crate::LeastSquares) takes it.
    ///
    /// Estimates keep their steps in it, so solves that run at once should each have their own.
    pub fn into_function(self) -> Arc<dyn Function> {
        match (self.jacobian.is_some(), self.hessian.is_some()) {
            (true, true) => Arc::new(Given(self)),
            (has_jacobian, _) => Arc::new(Differenced::new(Arc::new(Given(self)), has_jacobian)),
        }
    }
}

impl From<Closures> for Objective {
    fn from(closures: Closures) -> Self {
        Self::Smooth(closures.into_function())
    }
}

impl From<Closures> for Map {
    fn from(closures: Closures) -> Self {
        Self::Smooth(closures.into_function())
    }
}

/// The closures with nothing estimated. It is private, so none can reach a solver incomplete.
struct Given(Closures);

fn absent(name: &str) -> Error {
    Error::Invalid(format!("the function was given no {name}"))
}

impl Function for Given {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        (self.0.value)(x)
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        self.0.jacobian.as_ref().ok_or_else(|| absent("Jacobian"))?(x)
    }

    fn has_hessian(&self) -> bool {
        self.0.hessian.is_some()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        self.0.hessian.as_ref().ok_or_else(|| absent("Hessian"))?(x, weights)
    }
}
