//! Cones: projections, elements of their generalized Jacobians, and interior scalings.
//! Knows no solver.

mod circular;
mod cone;
mod image;
mod interior;
mod operator;
mod orthant;
pub mod psd;
mod scaling;
mod second_order;

pub use cone::{Block, Cone, ConeError, Product};
pub use image::Image;
pub use operator::{Basis, Congruence, Frame, Operator, Reflection};
pub use scaling::Scaling;
