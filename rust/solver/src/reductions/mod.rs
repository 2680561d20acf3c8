//! Reductions: each turns a problem into one that is easier to solve, and carries points and
//! certificates between the two. No method knows which were applied.

mod balancing;
mod chordal;
mod embedding;
mod lifting;
mod padding;
mod presolve;
mod program;
mod reduced;
mod seam;
mod units;

pub(crate) use balancing::Balanced;
pub(crate) use embedding::Embedding;
pub(crate) use lifting::Lifting;
pub use padding::Padded;
pub(crate) use program::{Program, Stacking};
pub(crate) use reduced::Reduced;
pub(crate) use seam::Reduction;
pub(crate) use units::{LocalProgram, SizeEvidence, Units};
