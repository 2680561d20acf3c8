//! Functions whose derivatives are not all given: finite differences, and sums of squares.

mod differenced;
mod ladder;
mod least_squares;
mod pattern;
mod second;
mod stencil;

pub use differenced::Differenced;
pub use least_squares::LeastSquares;
