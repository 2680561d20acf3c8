//! Minimise f(x) subject to g(x) in a cone, by the semi-smooth Newton method of Armijo, Bello-Cruz
//! and Haeser, "A semi-smooth Newton method for the nonlinear conic problem with generalized
//! simplicial cones", with a centred path for when Newton steps alone do not converge.
//!
//! ```
//! use conewton::{Cone, Objective, Problem, Product, Settings, Solver, Start, Status};
//!
//! // The point of the second-order cone nearest to (0, 2).
//! let hessian = conewton::Sparse::diagonal(vec![1.0, 1.0]);
//! let objective = Objective::Quadratic { hessian, linear: vec![0.0, -2.0], constant: 2.0 };
//! let cone = Some(Product::new([Cone::SecondOrder(2)])?);
//! let problem = Problem { variables: 2, objective, constraints: vec![], cone, bounds: None };
//! let solution = Solver::new(problem)?.solve(&Settings::default(), &Start::default(), None)?;
//! assert_eq!(solution.status, Status::Optimal);
//! assert!(solution.x.iter().all(|x| (x - 1.0).abs() < 1e-12));
//! # Ok::<(), conewton::Error>(())
//! ```

// Each layer uses only those listed before it.
mod statement;

mod estimates;

mod reductions;

mod model;

mod certificate;
mod termination;

mod run;

mod methods;

mod closedness;
mod diagnosis;

mod solver;

mod conflicts;
mod covariance;

pub use closedness::{Closedness, closedness};
pub use conewton_algebra::{Matrix, RowMajor, Sparse, SparseError, memory, threads};
pub use conewton_cones::{Cone, ConeError, Image, Operator, Product};
pub use conflicts::conflict;
pub use covariance::{Covariance, covariance};
pub use diagnosis::{diagnose, explain_start};
pub use estimates::{Differenced, LeastSquares, Loss, Rho};
pub use methods::derivative::Derivative;
pub use nalgebra::DMatrix;
pub use reductions::Padded;
pub use solver::Solver;
pub use statement::{
    BackEnd, Bounds, Cause, Constraint, Diagnosis, Error, Function, Map, Method, Objective,
    Observer, Phase, Poll, Problem, Record, Settings, Snapshot, Solution, Start, Status, Update,
};
