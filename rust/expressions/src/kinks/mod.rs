//! Kinks as cones.
//!
//! An absolute value, a maximum, a norm or a largest eigenvalue is convex in its arguments. Where a
//! problem only gets worse as one grows, a variable t can take its place, with (t, arguments) in a
//! cone. Concave ones mirror that. The two problems have the same local solutions.

mod blame;
mod epigraph;
mod kink;
mod ranges;
mod signs;

pub(crate) use blame::blamed_row;
pub(crate) use epigraph::{Epigraph, Row};
pub(crate) use kink::has_kinks;
pub(crate) use signs::Plan;
