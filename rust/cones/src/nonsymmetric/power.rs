//! The power cone: |w| <= u^alpha v^(1 - alpha) with u, v >= 0.
//!
//! With phi for that mean, its barrier is Chares's:
//! -log(phi^2 - w^2) - (1 - alpha) log u - alpha log v.

use super::parts::{Chart, Split, Terms, Triple, rows};
use super::root;

/// A smaller w is raised to this for the projection, whose formulas then need no limits taken.
const FLATTEST: f64 = 1e-30;
/// The furthest, in logarithms, that the two parts of w may be apart. No square underflows.
const MOST_UNEVEN: f64 = 200.0;
/// A dual point this deep inside, in logarithms, has w = 0 but for rounding.
const DEEPEST: f64 = 100.0;

/// The point that is minus the barrier's gradient there.
pub(super) fn centre(alpha: f64) -> Triple {
    Triple::new((1.0 + alpha).sqrt(), (2.0 - alpha).sqrt(), 0.0)
}

fn mean(alpha: f64, u: f64, v: f64) -> f64 {
    v * (u / v).powf(alpha)
}

/// Positive inside the cone, zero on its boundary, and otherwise negative or NaN.
pub(super) fn slack(alpha: f64, x: &Triple) -> f64 {
    let (u, v, w) = (x[0], x[1], x[2]);
    (if u > 0.0 && v > 0.0 { mean(alpha, u, v) } else { u.min(v) }) - w.abs()
}

/// The linear map that takes the dual cone onto this one.
pub(super) fn from_dual(alpha: f64, y: &Triple) -> Triple {
    Triple::new(y[0] / alpha, y[1] / (1.0 - alpha), y[2])
}

/// Splits a point of about unit size that lies in neither the cone nor its polar.
///
/// After Hien: once |w| is divided into what is kept and what is cut, u and v follow from
/// quadratics. The unknown is the logarithm of their ratio, so that both keep their digits.
pub(super) fn split(alpha: f64, x: &Triple) -> Split {
    let (height, shares) = (x[2].abs().max(FLATTEST), [alpha, 1.0 - alpha]);
    let divide = |ratio: f64| {
        let odds = ratio.exp();
        (height * odds / (1.0 + odds), height / (1.0 + odds))
    };
    // The positive root of p (p - x) = share product, and d log p / d log product.
    let raised = |k: usize, product: f64| {
        let pull = shares[k] * product;
        let root = (x[k] * x[k] + 4.0 * pull).sqrt();
        let p = if x[k] > 0.0 { (x[k] + root) / 2.0 } else { 2.0 * pull / (root - x[k]) };
        (p, pull / (p * root))
    };
    let excess = |ratio: f64| {
        let (kept, cut) = divide(ratio);
        let [(u, u_rate), (v, v_rate)] = [0, 1].map(|k| raised(k, kept * cut));
        let rate = shares[0] * u_rate + shares[1] * v_rate;
        let value = shares[0] * (kept / u).ln() + shares[1] * (kept / v).ln();
        (value, (cut - rate * (cut - kept)) / height)
    };
    let (kept, cut) = divide(root::find(excess, (-MOST_UNEVEN, MOST_UNEVEN), 0.0));

    let ([u, v], sign) = ([0, 1].map(|k| raised(k, kept * cut).0), x[2].signum());
    let ray = Triple::new(u, v, sign * kept).normalize();
    let normal = Triple::new(-shares[0] * kept / u, -shares[1] * kept / v, sign).normalize();
    let across = ray.cross(&normal);
    let turn = across[0] / u - across[1] / v;
    Split::on_edge(x, ray, normal, shares[0] * shares[1] * (kept * turn) * (cut * turn))
}

pub(super) fn barrier(alpha: f64, x: &Triple) -> f64 {
    let mean = mean(alpha, x[0], x[1]);
    -((mean - x[2]).ln() + (mean + x[2]).ln() + (1.0 - alpha) * x[0].ln() + alpha * x[1].ln())
}

pub(super) fn chart(alpha: f64, x: &Triple) -> Option<Chart> {
    let (u, v, w, beta) = (x[0], x[1], x[2], 1.0 - alpha);
    let mean = mean(alpha, u, v);
    let (above, below) = (mean + w, mean - w);
    if !(v > 0.0 && above > 0.0 && below > 0.0) {
        return None;
    }
    // With g = d mean / mean and n = du / u - dv / v, the Hessian is the quadratic form
    // e^2 + (first g + coupling n)^2 + (second n)^2. The relative changes of the two slacks are
    // a rotation of (e, pull g).
    let size = above.hypot(below);
    let (cos, sin, pull) = (above / size, below / size, 2.0 * mean / size);
    let bends = [above, below].map(|slack| alpha * beta * mean / slack);
    let first = (1.0 + pull * pull).sqrt();
    let coupling = (beta - alpha) / first;
    let second = (1.0 - 3.0 * alpha * beta + bends[0] + bends[1] - coupling * coupling).sqrt();

    let (own_g, own_n) =
        (Triple::new(alpha / u, beta / v, 0.0), Triple::new(1.0 / u, -1.0 / v, 0.0));
    let own_e =
        (own_g * mean + Triple::z()) * (sin / above) - (own_g * mean - Triple::z()) * (cos / below);
    let (e, n) = (Triple::x(), Triple::z() / second);
    let g = (Triple::y() - n * coupling) / first;
    let (a, b) = (g + n * beta, g - n * alpha);
    let changes = [g * (pull * cos) + e * sin, g * (pull * sin) - e * cos];
    Some(Chart {
        to_local: rows([own_e, own_g * first + own_n * coupling, own_n * second]),
        from_local: rows([a * u, b * v, (changes[0] * above - changes[1] * below) / 2.0]),
        centre: Triple::new(sin - cos, first, 0.0),
        terms: Terms {
            relative: [a, b],
            weights: [beta, alpha],
            growth: g,
            slacks: [(changes[0], bends[0]), (changes[1], bends[1])],
        },
    })
}

/// The point at which minus the barrier's gradient is `y`, if that is inside the dual cone.
pub(super) fn conjugate(alpha: f64, y: &Triple) -> Option<Triple> {
    let (beta, image) = (1.0 - alpha, from_dual(alpha, y));
    let depth = 2.0 * (mean(alpha, image[0], image[1]) / y[2].abs()).ln();
    if !(y[1] > 0.0 && depth > 0.0) {
        return None;
    }
    // The unknown is t = log(1 + z) = 2 log(phi / |w|).
    let (depth, rates) = (depth.min(DEEPEST), [alpha, beta].map(|share| 0.5 + 0.5 / share));
    let equation = |t: f64| {
        let z = t.exp_m1();
        let [p, q] = rates.map(|rate| rate * z);
        let slope = alpha * rates[0] / (1.0 + p) + beta * rates[1] / (1.0 + q);
        (2.0 * (alpha * p.ln_1p() + beta * q.ln_1p()) - t - depth, 2.0 * slope * (1.0 + z) - 1.0)
    };
    let z = root::find(equation, (0.0, depth), depth / 2.0).exp_m1();
    let (u, v) = ((2.0 / z + 2.0 * rates[0]) / image[0], (2.0 / z + 2.0 * rates[1]) / image[1]);
    Some(Triple::new(u, v, -y[2].signum() * mean(alpha, u, v) / (1.0 + z).sqrt()))
}
