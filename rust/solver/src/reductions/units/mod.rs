//! Scaling: the units in which the paths see a problem. `data` equilibrates convex data, and
//! `functions` scales the rest by what one point shows.

mod components;
mod data;
mod fitted;
mod functions;
mod geometric;
mod scales;

pub(crate) use fitted::SizeEvidence;
pub(crate) use scales::Units;
