//! Functions whose derivatives are not all given: finite differences, and sums of squares.

mod differenced;
mod least_squares;
mod noise;
mod pattern;
mod second;
mod stencil;
mod step_selection;

pub use differenced::Differenced;
pub use least_squares::LeastSquares;
pub(crate) use noise::noise_levels;
