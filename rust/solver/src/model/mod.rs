//! The problem as the paths see it: its reduced data, the derivatives at a point, and the linear
//! system.

mod constant;
mod curvature;
mod data;
mod elastic;
mod krylov;
mod linear;
mod natural;
mod point;
mod quasi_newton;
mod sizes;
mod slopes;
mod transfer;
mod whole;

pub(crate) use elastic::{Elastic, Softness};
pub(crate) use linear::Factored;
pub(crate) use point::{Point, Quality};
pub(crate) use quasi_newton::QuasiNewton;
pub(crate) use slopes::FURTHEST;
pub(crate) use whole::Model;
