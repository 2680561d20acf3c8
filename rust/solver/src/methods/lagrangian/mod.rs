//! A matrix-free method for convex data with large PSD blocks, after SDPNAL+ and QSDPNAL of Sun,
//! Toh and their co-authors: splitting, then an augmented Lagrangian with semi-smooth Newton steps.

mod algorithm;
mod composite;
mod coupling;
mod determinants;
mod hessian;
mod kinks;
mod metric;
mod normal;
mod preconditioner;
mod referee;
mod restatement;
mod splitting;
mod subproblem;
mod work;

pub(crate) use algorithm::Lagrangian;
pub(crate) use composite::{Composite, MatrixTerm};
pub(crate) use subproblem::{Point, Subproblem};

pub(crate) fn knob(name: &str, default: f64) -> f64 {
    static K: std::sync::OnceLock<Vec<(String, f64)>> = std::sync::OnceLock::new();
    let all = K.get_or_init(|| {
        std::env::var("K")
            .unwrap_or_default()
            .split(',')
            .filter_map(|p| p.split_once('='))
            .map(|(a, b)| (a.to_string(), b.parse().unwrap()))
            .collect()
    });
    all.iter().find(|k| k.0 == name).map_or(default, |k| k.1)
}
