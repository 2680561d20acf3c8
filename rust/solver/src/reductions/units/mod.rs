//! Scaling: the units in which the paths see a problem. `data` equilibrates convex data,
//! `functions` scales the rest by what one point shows, and `local` the derivative of a solution.

mod components;
mod data;
mod fitted;
mod functions;
mod geometric;
mod local;
mod scales;

pub(crate) use fitted::SizeEvidence;
pub(crate) use local::LocalProgram;
pub(crate) use scales::Units;
