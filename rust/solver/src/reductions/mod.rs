//! Reductions: each turns a problem into one that is easier to solve, and carries points and
//! certificates between the two. No method knows which were applied.

mod lifting;
mod seam;
mod units;

pub(crate) use lifting::Lifting;
pub(crate) use seam::Reduction;
pub(crate) use units::Units;
