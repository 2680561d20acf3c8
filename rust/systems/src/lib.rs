//! The one linear system that every step solves, and the back ends that solve it. Knows no method.
//!
//! ```text
//! [ W + rho I        (B A)'      ] [ dx ]
//! [    B A      -(D + delta I)   ] [  z ]  =  r,        dy = -B' z
//! ```
//!
//! W is the Lagrangian's Hessian and A the constraints' Jacobian. The rows are in the basis B of a
//! cone's `Operator`, where D is diagonal: the scaling of the path, or (I - V) / V for Newton.

mod assembled;
mod back_end;
mod dense_store;
mod eliminated;
mod entries;
mod equalities;
mod factored;
mod kkt;
mod least_squares;
mod paired;
mod plan;
mod ranges;
mod schur;
mod support;
mod system;

pub use back_end::{Choice, Pivots, Purpose, Used};
pub use equalities::Equalities;
pub use kkt::{DROPPED, Kkt, LowRank, Shift, newton_weights};
pub use least_squares::damped_normal_solve;
pub use plan::LARGEST_SCHUR;
pub use system::System;
