//! The exponential and power cones and their duals, all of dimension three.
//!
//! `exponential` and `power` hold each cone's own formulas, in the terms of `parts`. A dual cone
//! has none: it is served by its primal cone with the roles of the two exchanged.

mod exponential;
mod kind;
mod parts;
mod power;
mod root;
mod scaling;

pub(crate) use kind::Nonsymmetric;
pub(crate) use scaling::Pair;
