//! The units in which the paths see a problem.

mod data;
mod functions;
mod geometric;
mod scales;

pub(crate) use scales::Units;
