//! The paper's method on the problem as it was given: its equations, and Algorithm 1.

mod algorithm;

mod equations;
mod jacobian;
mod root;

pub(crate) use algorithm::{raw_start, solve};

pub(crate) use equations::Equations;
pub(crate) use jacobian::Jacobian;
