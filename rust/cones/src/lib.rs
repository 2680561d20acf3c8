//! Cones: projections, elements of their generalized Jacobians, and interior scalings.
//! Knows no solver.
//!
//! Each layer uses only those before it: `svec`, `double` and `cone`, which are plain data;
//! `operator`; a module for each kind of cone; and `projection`, `interior` and `scaling`, which
//! choose among them. `spectrum` and the `thin` modules serve matrix-free methods on large PSD blocks.

mod circular;
#[warn(missing_docs)]
mod cone;
pub mod double;
mod hermitian;
#[warn(missing_docs)]
mod image;
#[warn(missing_docs)]
mod interior;
mod nonsymmetric;
#[warn(missing_docs)]
mod operator;
mod orthant;
#[warn(missing_docs)]
mod projection;
pub mod psd;
mod scaling;
mod second_order;
mod spectrum;
pub mod svec;
mod thin_factor;
mod thin_jacobian;

pub use cone::{Block, Cone, ConeError, Image, Product};
pub use operator::{Basis, Congruence, Frame, Operator, Reflection};
pub use scaling::Scaling;
pub use spectrum::Spectrum;
pub use thin_factor::ThinFactor;
pub use thin_jacobian::{Held, ThinJacobian};
