//! The one test of a proof that convex data is infeasible or unbounded.

mod candidates;
mod proof;
mod rounding;

pub(crate) use candidates::nearness;
pub(crate) use proof::{Certificate, Conic, forgivable};
pub(crate) use rounding::is_residue;
