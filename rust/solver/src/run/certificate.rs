//! Proofs of infeasibility and unboundedness for convex data, read off a diverging path.
//!
//! A proof must hold both in the model's units and in the problem's own.

use conewton_algebra::vector::{self, dot, largest};

use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Status;

/// The error at which a certificate is taken at once, and the worst that is ever claimed.
pub(crate) const CONVINCING: f64 = 1e-10;
pub(crate) const PROVED: f64 = 1e-7;

#[derive(Clone)]
pub(crate) struct Certificate {
    pub status: Status,
    /// Multipliers or a ray, in the model's units.
    pub vector: Vec<f64>,
    pub error: f64,
    /// The error in the model's units alone.
    pub scaled_error: f64,
}

/// What should vanish must be small beside the gain, and beside the terms that cancel in it.
pub(crate) fn ray_error(slip: f64, terms: f64, gain: f64) -> f64 {
    match () {
        _ if !(gain > 0.0 && slip.is_finite()) => f64::INFINITY,
        _ if slip == 0.0 => 0.0,
        _ => slip / gain.min(terms),
    }
}

/// The error in both units and in the model's alone, where `unit(k)` takes entry k to the problem's.
fn error_in_both(
    slip: &[f64],
    terms: &[f64],
    unit: impl Fn(usize) -> f64,
    gain: f64,
    own_gain: f64,
) -> (f64, f64) {
    let unscaled =
        |v: &[f64]| v.iter().enumerate().map(|(k, v)| v.abs() * unit(k)).fold(0.0, vector::worst);
    let scaled = ray_error(largest(slip), largest(terms), gain);
    (scaled.max(ray_error(unscaled(slip), unscaled(terms), own_gain)), scaled)
}

/// y in the dual cone, with A'y = 0 and b'y < 0.
fn infeasibility_error(model: &Model, y: &[f64]) -> (f64, f64) {
    let (matrix, n) = (model.jacobian().sparse(), model.data.variables());
    let (mut slip, mut terms) = (vec![0.0; n], vec![0.0; n]);
    matrix.transpose_multiply_add(1.0, y, &mut slip);
    (0..y.len())
        .for_each(|i| matrix.row(i).for_each(|(j, value)| terms[j] += (value * y[i]).abs()));
    let gain = significant(&model.data.offset, y);
    error_in_both(&slip, &terms, |j| 1.0 / model.data.units.columns[j], gain, gain)
}

/// A d in the cone, with P d = 0 and c'd < 0.
fn unboundedness_error(model: &Model, ray: &[f64]) -> (f64, f64) {
    let (m, Units { columns, rows, .. }) = (model.data.cone.dim(), &model.data.units);
    let (mut slip, mut terms) = (vec![0.0; m + ray.len()], vec![0.0; m + ray.len()]);
    model.jacobian().multiply(&vector::scaled(ray, -1.0), &mut slip);
    model.jacobian().multiply_magnitudes(ray, &mut terms);
    if model.data.cone.project_dual(&mut slip[..m], None).is_err() {
        return (f64::INFINITY, f64::INFINITY);
    }
    model.data.quadratic.multiply(ray, &mut slip[m..]);
    model.data.quadratic.multiply_magnitudes(ray, &mut terms[m..]);
    let unit = |k: usize| {
        if k < m { 1.0 / rows[k] } else { model.data.export_objective(1.0 / columns[k - m]) }
    };
    let gain = significant(&model.data.linear, ray);
    error_in_both(&slip, &terms, unit, gain, model.data.export_objective(gain))
}

/// -a'b, or zero if rounding could have decided its sign.
fn significant(a: &[f64], b: &[f64]) -> f64 {
    let terms: f64 = a.iter().zip(b).map(|(a, b)| (a * b).abs()).sum();
    Some(-dot(a, b)).filter(|&gain| gain > 1e-13 * terms).unwrap_or(0.0)
}

/// How nearly the point last assessed is a certificate of either kind: cheap, and only a hint.
pub(crate) fn nearness(model: &Model, point: &Point) -> (f64, f64) {
    let ratio =
        |slip: &dyn Fn() -> f64, gain: f64| if gain > 0.0 { slip() / gain } else { f64::INFINITY };
    let pull = || {
        model
            .slopes
            .gradient
            .iter()
            .zip(&model.slopes.residual)
            .map(|(gradient, residual)| (gradient - residual).abs())
            .fold(0.0, f64::max)
    };
    let slip = || {
        let rows =
            (0..point.s.len()).map(|i| (point.values[i] - model.data.offset[i] - point.s[i]).abs());
        rows.chain(
            model
                .slopes
                .gradient
                .iter()
                .zip(&model.data.linear)
                .map(|(gradient, c)| (gradient - c).abs()),
        )
        .fold(0.0, f64::max)
    };
    (
        ratio(&pull, -dot(&model.data.offset, &point.y)),
        ratio(&slip, -dot(&model.data.linear, &point.x)),
    )
}

/// The best certificate of one kind in a point. What stays bounded as the point diverges is no
/// part of a ray, so the point is also tried with its small parts removed.
pub(crate) fn extract(model: &Model, point: &Point, status: Status) -> Certificate {
    let source = if status == Status::Infeasible { &point.y } else { &point.x };
    let mut vector = vector::scaled(source, 1.0 / largest(source));
    let mut best = Certificate {
        status,
        vector: Vec::new(),
        error: f64::INFINITY,
        scaled_error: f64::INFINITY,
    };
    for floor in [0.0, 1e-12, 1e-9, 1e-6] {
        let mut clear = |rows: std::ops::Range<usize>| {
            if largest(&vector[rows.clone()]) < floor {
                vector[rows].fill(0.0);
            }
        };
        let (error, scaled_error) = if status == Status::Infeasible {
            model.data.cone.for_each_factor(|_, rows| clear(rows));
            infeasibility_error(model, &vector)
        } else {
            (0..source.len()).for_each(|j| clear(j..j + 1));
            unboundedness_error(model, &vector)
        };
        if error < best.error {
            best = Certificate { status, vector: vector.clone(), error, scaled_error };
        }
        if error <= CONVINCING {
            break;
        }
    }
    best
}
