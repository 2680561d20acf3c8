//! The exponential cone: the closure of v exp(u / v) <= w with v > 0.
//!
//! Its barrier is -log(v log(w / v) - u) - log v - log w.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

use super::parts::{Chart, Split, Terms, Triple, rows};
use super::root;

/// The point that is minus the barrier's gradient there.
pub(super) const CENTRE: Triple =
    Triple::new(-0.827_838_399_065_678_6, 0.805_102_001_584_795_4, 1.290_927_709_856_958);
/// Beyond this ratio u / v, a boundary ray and its normal are coordinate axes but for rounding.
const STEEPEST: f64 = 1e17;

/// Positive inside the cone, zero on its boundary, and otherwise negative or NaN.
pub(super) fn slack(x: &Triple) -> f64 {
    let (u, v, w) = (x[0], x[1], x[2]);
    match v > 0.0 {
        true => v * (w / v).ln() - u,
        false => v.min(-u).min(w),
    }
}

/// The linear map that takes the dual cone onto this one.
pub(super) fn from_dual(y: &Triple) -> Triple {
    Triple::new(y[0] - y[1], -y[0], y[2])
}

/// Moves a point into the cone by lowering u, or by clearing a v that no w supports.
pub(super) fn settled(x: &Triple) -> Triple {
    match x[1] > 0.0 && x[2] > 0.0 {
        true => Triple::new(x[0].min(x[1] * (x[2] / x[1]).ln()), x[1], x[2]),
        false => Triple::new(x[0].min(0.0), 0.0, x[2].max(0.0)),
    }
}

/// The same for the dual cone, by raising v or clearing u.
pub(super) fn settled_dual(y: &Triple) -> Triple {
    match y[0] < 0.0 && y[2] > 0.0 {
        true => Triple::new(y[0], y[1].max(y[0] * (1.0 + (-y[2] / y[0]).ln())), y[2]),
        false => Triple::new(0.0, y[1].max(0.0), y[2].max(0.0)),
    }
}

/// Splits a point of about unit size that lies in neither the cone nor its polar.
///
/// After Friberg: the parts lie along (r, 1, e^r) and (1, 1 - r, -e^-r) for one r. Their lengths
/// are positive on an interval, where the point's component across both has a single root.
pub(super) fn split(x: &Triple) -> Split {
    let (u, v, w) = (x[0], x[1], x[2]);
    if u <= 0.0 && v <= 0.0 {
        return Split::along_axes(x, Triple::new(1.0, 0.0, f64::from(w >= 0.0)));
    }
    // e^r and e^-r, both divided by the larger, and the factor that takes a 1 to that scale.
    let powers = |r: f64| {
        let small = (-r.abs()).exp();
        if r >= 0.0 { (1.0, small * small, small) } else { (small * small, 1.0, small) }
    };
    let across = |r: f64| {
        let (up, down, one) = powers(r);
        let (along, outward) = ((r - 1.0) * u + v, u - r * v);
        let value = along * up - outward * down - w * one * (r * (r - 1.0) + 1.0);
        let slope = (along + u) * up + (outward + v) * down - w * one * (2.0 * r - 1.0);
        (value, slope - r.signum() * value)
    };
    let low = if u > 0.0 { (1.0 - v / u).clamp(-STEEPEST, STEEPEST) } else { -STEEPEST };
    let high = if v > 0.0 { (u / v).clamp(-STEEPEST, STEEPEST) } else { STEEPEST };
    let r = root::find(across, (low, high), 0.0);

    let small = (-r.abs()).exp();
    let (ray, normal) = match r >= 0.0 {
        true => (Triple::new(r * small, small, 1.0), Triple::new(1.0, 1.0 - r, -small)),
        false => (Triple::new(r, 1.0, small), Triple::new(small, (1.0 - r) * small, -1.0)),
    };
    let (ray_size, normal_size) = (ray.norm(), normal.norm());
    let (ray, normal) = (ray / ray_size, normal / normal_size);
    let curvature = (ray_size / normal_size).powi(3) * if r >= 0.0 { 1.0 / small } else { small };
    Split::on_edge(x, ray, normal, curvature * normal.dot(x).max(0.0) / ray.dot(x).max(0.0))
}

pub(super) fn barrier(x: &Triple) -> f64 {
    -(slack(x).ln() + x[1].ln() + x[2].ln())
}

pub(super) fn chart(x: &Triple) -> Option<Chart> {
    let (u, v, w) = (x[0], x[1], x[2]);
    let log = (w / v).ln();
    let slack = v * log - u;
    if !(v > 0.0 && slack > 0.0) {
        return None;
    }
    // With a = dv / v, b = dw / w and c = d slack / slack, the Hessian is the quadratic form
    // c^2 + (a + b)^2 / 2 + stretch^2 (a - b)^2 / 2.
    let stretch = (1.0 + 2.0 * v / slack).sqrt();
    let (own_a, own_b) = (Triple::y() * (FRAC_1_SQRT_2 / v), Triple::z() * (FRAC_1_SQRT_2 / w));
    let own_c = Triple::new(-1.0, log - 1.0, v / w) / slack;
    let [a, b] = [1.0, -1.0].map(|sign| Triple::new(0.0, 1.0, sign / stretch) * FRAC_1_SQRT_2);
    let c = Triple::x();
    Some(Chart {
        to_local: rows([own_c, own_a + own_b, (own_a - own_b) * stretch]),
        from_local: rows([a * (v * (log - 1.0)) + b * v - c * slack, a * v, b * w]),
        centre: Triple::new(1.0, SQRT_2, 0.0),
        terms: Terms {
            relative: [a, b],
            weights: [1.0, 1.0],
            growth: a,
            slacks: [(c, v / slack), Default::default()],
        },
    })
}

/// The point at which minus the barrier's gradient is `y`, if that is inside the dual cone.
pub(super) fn conjugate(y: &Triple) -> Option<Triple> {
    let k = -y[0];
    let log = (y[2] / k).ln();
    let room = y[1] / k + 1.0 + log;
    if !(k > 0.0 && room > 0.0) {
        return None;
    }
    // z = 1 / (k v) solves z + log(1 + z) = room.
    let equation = |z: f64| (z + z.ln_1p() - room, 1.0 + 1.0 / (1.0 + z));
    let z = root::find(equation, (room / 2.0, room), room - (room / 2.0).ln_1p());
    let v = 1.0 / (k * z);
    Some(Triple::new(v * (z.ln_1p() - log) - 1.0 / k, v, (1.0 + 1.0 / z) / y[2]))
}
