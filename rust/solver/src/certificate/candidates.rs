//! Reading a certificate off a point that diverges.

use conewton_algebra::vector::{self, dot, largest};
use conewton_algebra::{ByRows, Matrix};
use conewton_cones::Cone;

use super::proof::{Certificate, Conic, PROVED};
use crate::model::{Model, Point};
use crate::statement::Status;

/// The floors below which parts of a point are tried as no part of its ray.
const FLOORS: [f64; 5] = [1e-15, 1e-12, 1e-9, 1e-6, 1e-4];
/// The share of a block by which clearing entries may take it out of its cone.
const NEGLIGIBLE: f64 = 1e-12;

/// How nearly the point last assessed is a certificate of either kind: cheap, and only a hint.
pub(crate) fn nearness(model: &Model, point: &Point) -> (f64, f64) {
    let (data, slopes) = (&model.data, &model.slopes);
    let ratio =
        |slip: &dyn Fn() -> f64, gain: f64| if gain > 0.0 { slip() / gain } else { f64::INFINITY };
    let apart =
        |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let pull = || apart(&slopes.gradient, &slopes.residual);
    let slip = || {
        let rows =
            (0..point.s.len()).map(|i| (point.values[i] - data.offset[i] - point.s[i]).abs());
        // The gain is a sum over all variables, so with many it outweighs any one entry of P x.
        let curvature = dot(&slopes.gradient, &point.x) - dot(&data.linear, &point.x);
        rows.fold(
            apart(&slopes.gradient, &data.linear).max(curvature / largest(&point.x).max(1.0)),
            f64::max,
        )
    };
    (ratio(&pull, -dot(&data.offset, &point.y)), ratio(&slip, -dot(&data.linear, &point.x)))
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

impl<'a> Conic<'a, Matrix> {
    pub fn of_model(model: &'a Model) -> Self {
        let data = &model.data;
        Self {
            hessian: &data.quadratic,
            linear: &data.linear,
            matrix: model.jacobian(),
            offset: &data.offset,
            cone: &data.cone,
            units: Some(&data.units),
        }
    }
}

impl<M: ByRows> Conic<'_, M> {
    /// The best certificate for `status` in multipliers that lie in the dual cone, or in a point.
    /// What stays bounded as those diverge is no part of a ray, so they are also tried with their
    /// small parts removed.
    pub fn extract(&self, status: Status, source: &[f64]) -> Certificate {
        let mut vector = vector::scaled(source, 1.0 / largest(source));
        let mut attempt = |floor: f64| {
            match status {
                Status::Infeasible => self
                    .cone
                    .for_each_factor(|cone, rows| clear_multiplier(cone, floor, &mut vector[rows])),
                _ => clear_below(floor, &mut vector),
            }
            self.harden(status, floor.min(PROVED), vector.clone())
        };
        let mut best = attempt(0.0);
        for floor in FLOORS {
            if best.is_convincing() {
                break;
            }
            let next = attempt(floor);
            if next.is_better_than(&best) || best.error.is_nan() {
                best = next;
            }
        }
        best
    }
}
