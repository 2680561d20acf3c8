//! The interior of the second-order cone: its Jordan algebra and Nesterov-Todd scaling.
//!
//! Scaled vectors live in the scaling's basis, whose first two coordinates are (t + p) / sqrt 2 and
//! (t - p) / sqrt 2 for the head t and one tail coordinate p.

use std::f64::consts::FRAC_1_SQRT_2;

use conewton_algebra::vector::{dot, norm};

use crate::operator::Reflection;

/// Turns the first two coordinates into (t, p), or back: the map is its own inverse.
#[inline]
fn turn(a: f64, b: f64) -> (f64, f64) {
    ((a + b) * FRAC_1_SQRT_2, (a - b) * FRAC_1_SQRT_2)
}

/// The two eigenvalues, least first.
#[inline]
pub(crate) fn eigenvalues(v: &[f64]) -> (f64, f64) {
    let length = norm(&v[1..]);
    (v[0] - length, v[0] + length)
}

/// Sets the basis and values of D, for which D y = s, and the scaled point.
/// Returns false unless both vectors are interior.
#[inline]
pub(crate) fn scale(
    s: &[f64],
    y: &[f64],
    basis: &mut Reflection,
    values: &mut [f64],
    point: &mut [f64],
) -> bool {
    let ((s_low, s_high), (y_low, y_high)) = (eigenvalues(s), eigenvalues(y));
    if !(s_low > 0.0 && y_low > 0.0) {
        return false;
    }
    let (s_size, y_size) = ((s_low * s_high).sqrt(), (y_low * y_high).sqrt());
    let (s_unit, y_unit) = (1.0 / s_size, 1.0 / y_size);
    let twice_gamma = (2.0 + 2.0 * (dot(s, y) * s_unit * y_unit).max(1.0)).sqrt();
    for i in 1..s.len() {
        point[i] = s[i] * s_unit - y[i] * y_unit;
    }
    let length = norm(&point[1..]);
    basis.aim((FRAC_1_SQRT_2, FRAC_1_SQRT_2), point[1..].iter().copied(), length);
    let tail = length / twice_gamma;
    let (stretch, bulk) = (tail + (1.0 + tail * tail).sqrt(), s_size * y_unit);
    let root = bulk.sqrt();

    // Each coordinate comes from the vector in which it is not a difference of large terms.
    values.copy_from_slice(y);
    point.copy_from_slice(s);
    basis.enter(values);
    basis.enter(point);
    point[0] /= root * stretch;
    point[1] = values[1] * root / stretch;
    for i in 2..s.len() {
        point[i] = values[i] * root;
    }
    values.fill(bulk);
    (values[0], values[1]) = (bulk * stretch * stretch, bulk / (stretch * stretch));
    determinant(point) > 0.0
}

#[inline]
fn determinant(scaled: &[f64]) -> f64 {
    2.0 * scaled[0] * scaled[1] - dot(&scaled[2..], &scaled[2..])
}

/// `out = a o b`, with `out` as (t, p, rest).
#[inline]
fn product(a: &[f64], b: &[f64], out: &mut [f64]) {
    let ((a_head, a_tail), (b_head, b_tail)) = (turn(a[0], a[1]), turn(b[0], b[1]));
    (out[0], out[1]) = (dot(a, b), a_head * b_tail + b_head * a_tail);
    for i in 2..a.len() {
        out[i] = a_head * b[i] + b_head * a[i];
    }
}

/// Solves `point o u = v` in place, from `v` as (t, p, rest) to a scaled `u`.
#[inline]
fn divide(point: &[f64], v: &mut [f64]) {
    let (head, tail) = turn(point[0], point[1]);
    let first = (head * v[0] - tail * v[1] - dot(&point[2..], &v[2..])) / determinant(point);
    let inverse = 1.0 / head;
    for i in 2..v.len() {
        v[i] = (v[i] - first * point[i]) * inverse;
    }
    (v[0], v[1]) = turn(first, (v[1] - first * tail) * inverse);
}

/// `out = point \ (mu e - a o b)`.
#[inline]
pub(crate) fn target(
    point: &[f64],
    mu: f64,
    correction: Option<(&[f64], &[f64])>,
    out: &mut [f64],
) {
    match correction {
        Some((a, b)) => product(a, b, out),
        None => out.fill(0.0),
    }
    out.iter_mut().for_each(|out| *out = -*out);
    out[0] += mu;
    divide(point, out);
}

/// `out = point \ change(a o b)`, where `change` acts on eigenvalues.
pub(crate) fn recentre(
    point: &[f64],
    a: &[f64],
    b: &[f64],
    change: impl Fn(f64) -> f64,
    out: &mut [f64],
) {
    product(a, b, out);
    let (low, high) = eigenvalues(out);
    let slope = if high > low { (change(high) - change(low)) / (high - low) } else { 0.0 };
    out.iter_mut().for_each(|out| *out *= slope);
    out[0] = (change(high) + change(low)) / 2.0;
    divide(point, out);
}

/// The inverse of the longest step from `point` along `direction` that stays in the cone.
#[inline]
pub(crate) fn inverse_step(point: &[f64], direction: &[f64]) -> f64 {
    // The larger root u of det(u point + direction) = 0.
    let (a, c) = (determinant(point), determinant(direction));
    let b = point[0] * direction[1] + point[1] * direction[0] - dot(&point[2..], &direction[2..]);
    let root = (b * b - a * c).max(0.0).sqrt();
    if b > 0.0 { -c / (b + root) } else { (root - b) / a }
}
