//! The problem as the paths see it: its reduced data, the derivatives at a point, and the linear
//! system.

mod constant;
mod data;
mod dense_rows;
mod elastic;
mod first_derivatives;
mod hessian_model;
mod krylov;
mod linear;
mod point;
mod quasi_newton;
mod scaling;
mod transfer;
mod whole;

pub(crate) use data::is_positive_semidefinite;
pub(crate) use elastic::{Elastic, Softness};
pub(crate) use first_derivatives::FURTHEST;
pub(crate) use linear::Factored;
pub(crate) use point::{Point, Quality};
pub(crate) use quasi_newton::QuasiNewton;
pub(crate) use whole::Model;
