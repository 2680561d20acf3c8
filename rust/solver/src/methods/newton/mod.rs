//! The paper's method on the problem as it was given: its equations, and Algorithm 1.

mod algorithm;
mod derivative;
mod equations;
mod jacobian;

pub(crate) use algorithm::solve;
pub use derivative::Derivative;
pub(crate) use equations::Equations;
pub(crate) use jacobian::Jacobian;
