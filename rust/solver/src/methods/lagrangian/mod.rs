//! A matrix-free method for convex data with large PSD blocks, after SDPNAL+ and QSDPNAL of Sun,
//! Toh and their co-authors: splitting, then an augmented Lagrangian with semi-smooth Newton steps.

mod algorithm;
mod composite;
mod coupling;
mod determinants;
mod hessian;
mod kinks;
mod metric;
mod multipliers;
mod normal;
mod preconditioner;
mod referee;
mod residuals;
mod restatement;
mod splitting;
mod subproblem;
mod work;

pub(crate) use algorithm::Lagrangian;
pub(crate) use composite::{Composite, MatrixTerm};
pub(crate) use subproblem::{Point, Subproblem};
