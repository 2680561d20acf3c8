//! Where the convex path starts: least-squares estimates, moved well inside the cones.

use conewton_algebra::OutOfMemory;
use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Cone, Scaling};

use crate::model::{Model, Point};

/// A row with this many times more room than any other row needs is remote.
const REMOTE: f64 = 1e3;
/// The least margin, relative to the estimate's size.
const LEAST_MARGIN: f64 = 1e-2;
/// The same for y, relative to the quadratic term's gradient.
const PULL_MARGIN: f64 = 2.0;
/// Least squares say little about a point of an exponential or power cone, so this much is added.
const NONSYMMETRIC_MARGIN: f64 = 0.5;
/// Mehrotra's factor for the second shift. Semidefinite programs crawl from near the boundary, and
/// go far deeper.
const DEPTH: f64 = 0.5;
const MATRIX_DEPTH: f64 = 100.0;

pub(super) fn centred_point(model: &mut Model) -> Result<Point, OutOfMemory> {
    let (cone, mut point) = (model.data.cone.clone(), model.data.origin());
    let mut identity = vec![0.0; cone.dim()];
    cone.shift(&mut identity, 1.0);
    // A remote row must not drag x towards its bound, so it counts for little in the estimates.
    let (mut needed, mut orthant) = (1.0f64, Vec::new());
    for block in cone.blocks() {
        let is_orthant = matches!(block.cone, Cone::Nonnegative(_));
        needed = model.data.offset[block.rows()]
            .iter()
            .fold(needed, |most, b| most.max(if is_orthant { -b } else { b.abs() }));
        orthant.extend(block.rows().take_while(|_| is_orthant));
    }
    let remote: Vec<usize> =
        orthant.into_iter().filter(|&i| model.data.offset[i] > REMOTE * needed).collect();
    let mut weights = identity.clone();
    remote.iter().for_each(|&i| weights[i] = (model.data.offset[i] / (REMOTE * needed)).powi(2));
    let mut scaling = Scaling::new(cone.clone());
    scaling.update(&weights, &identity);
    estimate(model, &scaling, &mut point)?;
    if cone.degree() == 0 {
        return Ok(point);
    }

    // Mehrotra's shifts: into the cones, then far enough that no product is much below the mean.
    let slacks: Vec<f64> = remote.iter().map(|&i| point.s[i]).collect();
    remote.iter().for_each(|&i| (point.s[i], point.y[i]) = (0.0, 0.0));
    let margins = [cone.margin(&point.s), cone.dual_margin(&point.y)];
    let floors = least_margins(model, &point.x);
    for (k, v) in [&mut point.s, &mut point.y].into_iter().enumerate() {
        let least = (LEAST_MARGIN * largest(v).clamp(1e-2, 1.0)).max(floors[k]);
        cone.shift(v, (-1.5 * margins[k]).max(0.0) + least);
    }
    let is_deep = model.data.has_matrices() && cone.is_symmetric();
    let product = dot(&point.s, &point.y) * if is_deep { MATRIX_DEPTH } else { DEPTH };
    let amounts = (product / dot(&point.y, &identity), product / dot(&point.s, &identity));
    cone.shift(&mut point.s, amounts.0);
    cone.shift(&mut point.y, amounts.1);
    for (i, slack) in remote.into_iter().zip(slacks) {
        let slack = slack.max(point.s[i]);
        (point.s[i], point.y[i]) = (slack, point.y[i] * point.s[i] / slack);
    }
    Ok(point)
}

/// What the margins of s and y must be whatever their estimates say. That of y leaves out the
/// gradient of the quadratic term, so it is far too small where that term is the whole cost.
fn least_margins(model: &Model, x: &[f64]) -> [f64; 2] {
    let mut pull = vec![0.0; x.len()];
    model.data.quadratic.multiply(x, &mut pull);
    let both = if model.data.cone.is_symmetric() { 0.0 } else { NONSYMMETRIC_MARGIN };
    [both, both.max(PULL_MARGIN * largest(&pull).min(1.0))]
}

/// The least slack that meets the equalities, and the least multiplier that cancels the cost.
fn estimate(model: &mut Model, scaling: &Scaling, point: &mut Point) -> Result<(), OutOfMemory> {
    let (n, operator) = (point.x.len(), &scaling.operator);
    model.reset_regularisation();
    if model.factor_convex(operator, 1.0, 1e-9)? {
        let solve = |model: &mut Model, cost: f64, offset: f64| {
            let mut rhs = [
                vector::scaled(&model.data.linear, -cost),
                vector::scaled(&model.data.offset, -offset),
            ]
            .concat();
            let mut solution = vec![0.0; rhs.len()];
            operator.enter(&mut rhs[n..]);
            model.solve(operator, &rhs, &mut solution, f64::INFINITY);
            operator.leave(&mut solution[n..]);
            solution
        };
        let (primal, dual) = (solve(model, 0.0, 1.0), solve(model, 1.0, 0.0));
        if vector::is_finite(&primal) && vector::is_finite(&dual) {
            point.x.copy_from_slice(&primal[..n]);
            point.y = vector::scaled(&dual[n..], -1.0);
        }
    }
    model.jacobian().multiply(&point.x, &mut point.s);
    vector::add_scaled(&mut point.s, 1.0, &model.data.offset);
    let equalities = model.data.cone.blocks().iter().filter(|block| !block.cone.has_interior());
    equalities.for_each(|block| point.s[block.rows()].fill(0.0));
    Ok(())
}
