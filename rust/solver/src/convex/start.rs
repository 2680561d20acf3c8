//! Where the convex path starts: least-squares estimates, moved well inside the cones.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Cone, Scaling};

use crate::knob;
use crate::model::{Model, Point};
use crate::monitor::Halt;

pub(super) fn centred_point(model: &mut Model) -> Result<Point, Halt> {
    let (cone, n, mut point) = (model.cone.clone(), model.variables(), model.origin());
    let mut identity = vec![0.0; cone.dim()];
    cone.shift(&mut identity, 1.0);
    // A row far from binding must not drag x towards its bound, so it counts for little.
    let mut remoteness = identity.clone();
    let near = knob("NEAR", 1e3)
        * cone
            .blocks()
            .iter()
            .flat_map(|block| {
                block.rows().map(|i| {
                    if matches!(block.cone, Cone::Nonnegative(_)) {
                        -model.offset[i]
                    } else {
                        model.offset[i].abs()
                    }
                })
            })
            .fold(1.0, f64::max);
    let orthant = || {
        cone.blocks()
            .iter()
            .filter(|block| matches!(block.cone, Cone::Nonnegative(_)))
            .flat_map(|block| block.rows())
    };
    orthant().for_each(|i| remoteness[i] = (model.offset[i] / near).max(1.0).powi(2));
    let mut scaling = Scaling::new(cone.clone());
    scaling.update(&remoteness, &identity);
    if model.factor_convex(&scaling.operator, knob("REG", 1e-13).max(1e-9))?.is_some() {
        let size = n + cone.dim();
        let solve = |model: &mut Model, cost: f64, offset: f64| {
            let (mut rhs, mut solution) = (
                [vector::scaled(&model.linear, -cost), vector::scaled(&model.offset, -offset)]
                    .concat(),
                vec![0.0; size],
            );
            scaling.operator.enter(&mut rhs[n..]);
            model.solve(&scaling.operator, &rhs, &mut solution, f64::INFINITY);
            scaling.operator.leave(&mut solution[n..]);
            solution
        };
        let joint = if model.quadratic.values().is_empty() { 0.0 } else { knob("JOINT", 0.0) };
        let (primal, dual) = (solve(model, joint, 1.0), solve(model, 1.0, joint));
        if vector::is_finite(&primal) && vector::is_finite(&dual) {
            point.x.copy_from_slice(&primal[..n]);
            point.y = vector::scaled(&dual[n..], -1.0);
        }
    }
    model.jacobian().multiply(&point.x, &mut point.s);
    vector::add_scaled(&mut point.s, 1.0, &model.offset);
    cone.blocks()
        .iter()
        .filter(|block| !block.cone.has_interior())
        .for_each(|block| point.s[block.rows()].fill(0.0));
    if cone.degree() == 0 {
        return Ok(point);
    }

    // Mehrotra's shifts: into the cones, then far enough that no product is much below the mean.
    let remote: Vec<(usize, f64)> =
        orthant().filter(|&i| remoteness[i] > 1.0).map(|i| (i, point.s[i])).collect();
    remote.iter().for_each(|&(i, _)| (point.s[i], point.y[i]) = (0.0, 0.0));
    for v in [&mut point.s, &mut point.y] {
        let amount =
            (-1.5 * cone.margin(v)).max(0.0) + knob("FLOOR", 1e-2) * largest(v).clamp(1e-2, 1.0);
        cone.shift(v, amount);
    }
    let depth = if cone.blocks().iter().any(|block| matches!(block.cone, Cone::Psd(_))) {
        knob("DEEP", 10.0)
    } else {
        knob("DEPTH", 0.5)
    };
    let product = depth * dot(&point.s, &point.y);
    let amounts = (product / dot(&point.y, &identity), product / dot(&point.s, &identity));
    cone.shift(&mut point.s, amounts.0);
    cone.shift(&mut point.y, amounts.1);
    for (i, slack) in remote {
        let slack = slack.max(point.s[i]);
        (point.s[i], point.y[i]) = (slack, point.y[i] * point.s[i] / slack);
    }
    Ok(point)
}
