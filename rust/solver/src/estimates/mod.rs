//! Functions whose derivatives are not all given: finite differences, and sums of squares.

mod differenced;
mod gram;
mod least_squares;
mod loss;
mod noise;
mod pattern;
mod second;
mod stencil;
mod step_selection;

pub use differenced::Differenced;
pub(crate) use gram::gram;
pub use least_squares::LeastSquares;
pub use loss::{Loss, Rho};
pub(crate) use noise::noise_levels;
