//! The units in which the paths see a problem.

mod components;
mod data;
mod functions;
mod geometric;
mod scales;

pub(crate) use scales::Units;
