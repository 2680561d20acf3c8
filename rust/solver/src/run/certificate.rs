//! Proofs of infeasibility and unboundedness for convex data, read off a diverging path.
//!
//! A proof must hold both in the model's units and in the problem's own. A problem whose solution
//! is merely huge has near-proofs too, so one must also hold sum by sum, and without the entries
//! that its own error could have made.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Cone, psd};

use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Status;

/// The error at which a certificate is taken at once, and the worst that is ever claimed.
pub(crate) const CONVINCING: f64 = 1e-10;
pub(crate) const PROVED: f64 = 1e-7;

/// The floors below which parts of a point are tried as no part of its ray.
const FLOORS: [f64; 6] = [0.0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-4];
/// The share of a block by which clearing entries may take it out of its cone.
const NEGLIGIBLE: f64 = 1e-12;
/// On a curved boundary an error e can pay for entries of about sqrt(e). This is the margin on that.
const FRAGILE: f64 = 10.0;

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

/// What should vanish in a certificate.
struct Slips {
    /// As [`Certificate`] has them.
    error: f64,
    scaled_error: f64,
    /// The largest of any one sum, beside its own terms.
    by_sum: f64,
}

impl Slips {
    /// `unit(k)` takes entry k to the problem's units.
    fn new(slip: &[f64], terms: &[f64], unit: impl Fn(usize) -> f64, gains: (f64, f64)) -> Self {
        let unscaled = |v: &[f64]| {
            v.iter().enumerate().map(|(k, v)| v.abs() * unit(k)).fold(0.0, vector::worst)
        };
        let sums = slip.iter().zip(terms).filter(|(slip, _)| **slip != 0.0);
        let by_sum = sums.map(|(slip, terms)| slip.abs() / terms).fold(0.0, vector::worst);
        let scaled_error = vector::worst(ray_error(largest(slip), largest(terms), gains.0), by_sum);
        let error =
            vector::worst(scaled_error, ray_error(unscaled(slip), unscaled(terms), gains.1));
        Self { error, scaled_error, by_sum }
    }
}

/// y in the dual cone, with A'y = 0 and b'y < 0.
fn infeasibility_slips(model: &Model, y: &[f64]) -> Slips {
    let (matrix, n) = (model.jacobian().sparse(), model.data.variables());
    let (mut slip, mut terms) = (vec![0.0; n], vec![0.0; n]);
    matrix.transpose_multiply_add(1.0, y, &mut slip);
    (0..y.len())
        .for_each(|i| matrix.row(i).for_each(|(j, value)| terms[j] += (value * y[i]).abs()));
    let gain = significant(&model.data.offset, y);
    Slips::new(&slip, &terms, |j| 1.0 / model.data.units.columns[j], (gain, gain))
}

/// Gives the multiplier of each bound the value that best cancels the rest of its column.
fn settle_bounds(model: &Model, y: &mut [f64]) {
    let (matrix, mut slip) = (model.jacobian().sparse(), vec![0.0; model.data.variables()]);
    matrix.transpose_multiply_add(1.0, y, &mut slip);
    for block in model.data.cone.blocks().iter().filter(|block| block.cone.is_separable()) {
        let least = if block.cone.has_interior() { 0.0 } else { f64::NEG_INFINITY };
        for i in block.rows() {
            if let Some((j, value)) = matrix.single(i).filter(|entry| entry.1 != 0.0) {
                let settled = (y[i] - slip[j] / value).max(least);
                slip[j] += value * (settled - std::mem::replace(&mut y[i], settled));
            }
        }
    }
}

/// A d in the cone, with P d = 0 and c'd < 0. Also returns A d.
fn unboundedness_slips(model: &Model, ray: &[f64]) -> (Slips, Vec<f64>) {
    let (data, m) = (&model.data, model.data.cone.dim());
    let (mut slip, mut terms) = (vec![0.0; m + ray.len()], vec![0.0; m + ray.len()]);
    model.jacobian().multiply(&vector::scaled(ray, -1.0), &mut slip);
    model.jacobian().multiply_magnitudes(ray, &mut terms);
    let image = vector::scaled(&slip[..m], -1.0);
    if data.cone.project_dual(&mut slip[..m], None).is_err() {
        slip.fill(f64::INFINITY);
    }
    for block in data.cone.blocks().iter().filter(|block| !block.cone.is_separable()) {
        if block.cone.is_nonsymmetric() {
            let rows = block.rows();
            let stands = |i: usize| image[i].abs() > FRAGILE * PROVED * terms[i];
            let sure: Vec<f64> =
                rows.clone().map(|i| if stands(i) { image[i] } else { 0.0 }).collect();
            let mut settled = sure.clone();
            block.cone.settle(false, &mut settled);
            for (i, moved) in rows.zip(vector::difference(&sure, &settled)) {
                slip[i] = vector::worst(slip[i].abs(), moved.abs());
            }
        }
        let size = largest(&terms[block.rows()]);
        terms[block.rows()].fill(size);
    }
    data.quadratic.multiply(ray, &mut slip[m..]);
    data.quadratic.multiply_magnitudes(ray, &mut terms[m..]);
    let Units { columns, rows, .. } = &data.units;
    let unit =
        |k: usize| if k < m { 1.0 / rows[k] } else { data.export_objective(1.0 / columns[k - m]) };
    let gain = significant(&data.linear, ray);
    (Slips::new(&slip, &terms, unit, (gain, data.export_objective(gain))), image)
}

/// The rows of `v`, a member of the cone or of its dual, that a relative error of `slip` could
/// have made: the small ones in each curved block that lies on its boundary.
fn fragile_rows(model: &Model, v: &[f64], slip: f64) -> Vec<usize> {
    let (slip, mut fragile) = (FRAGILE * slip.max(f64::EPSILON), Vec::new());
    for block in model.data.cone.blocks().iter().filter(|block| !block.cone.is_separable()) {
        let (v, size) = (&v[block.rows()], largest(&v[block.rows()]));
        let mut add = |i: usize| fragile.extend((v[i] != 0.0).then_some(block.start + i));
        match block.cone {
            Cone::SecondOrder(_) if block.cone.margin(v) <= slip * size => {
                (1..v.len()).filter(|&i| v[i].abs() < slip.sqrt() * size).for_each(add)
            }
            Cone::Psd(order) => {
                for k in (0..order).filter(|&k| v[psd::index(k, k)] < slip * size) {
                    (0..order).for_each(|j| add(psd::index(j.min(k), j.max(k))));
                }
            }
            _ => {}
        }
    }
    fragile
}

/// Clears what is fragile in a candidate until the rest stands, and measures that.
fn harden(model: &Model, status: Status, floor: f64, vector: &mut [f64]) -> Slips {
    let mut slip = floor;
    loop {
        let (slips, fragile) = if status == Status::Infeasible {
            settle_bounds(model, vector);
            let slips = infeasibility_slips(model, vector);
            slip = slip.max(slips.by_sum.min(PROVED));
            (slips, fragile_rows(model, vector, slip))
        } else {
            let (slips, image) = unboundedness_slips(model, vector);
            slip = slip.max(slips.by_sum.min(PROVED));
            let (matrix, least) = (model.jacobian().sparse(), slip.sqrt() * FRAGILE);
            let rows = fragile_rows(model, &image, slip).into_iter();
            let held = rows.flat_map(|i| matrix.row(i)).map(|entry| entry.0);
            (slips, held.filter(|&j| vector[j] != 0.0 && vector[j].abs() < least).collect())
        };
        if fragile.is_empty() {
            return slips;
        }
        fragile.into_iter().for_each(|k| vector[k] = 0.0);
    }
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

fn clear_below(floor: f64, v: &mut [f64]) {
    v.iter_mut().filter(|entry| entry.abs() < floor).for_each(|entry| *entry = 0.0);
}

/// Clears a factor's multiplier if it is below `floor`, and otherwise its negligible entries: a
/// column that meets only those has no other way to vanish.
fn clear_multiplier(cone: &Cone, floor: f64, y: &mut [f64]) {
    let size = largest(y);
    if size < floor {
        y.fill(0.0);
    } else if cone.is_nonsymmetric() {
        clear_below(floor * size, y);
        cone.settle(true, y);
    } else {
        clear_below(floor.min(NEGLIGIBLE) * size, y);
    }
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
    for floor in FLOORS {
        match status {
            Status::Infeasible => model
                .data
                .cone
                .for_each_factor(|cone, rows| clear_multiplier(cone, floor, &mut vector[rows])),
            _ => clear_below(floor, &mut vector),
        }
        let mut candidate = vector.clone();
        let Slips { error, scaled_error, .. } =
            harden(model, status, floor.min(PROVED), &mut candidate);
        if error < best.error {
            best = Certificate { status, vector: candidate, error, scaled_error };
        }
        if error <= CONVINCING {
            break;
        }
    }
    best
}
