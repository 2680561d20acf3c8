//! What each cone's formulas deliver: a Moreau decomposition, and a barrier's local geometry.

use nalgebra::{Matrix3, Vector3};

pub(super) type Triple = Vector3<f64>;

/// A point as the sum of its projections onto a cone and onto the polar cone.
pub(super) struct Split {
    pub inside: Triple,
    pub polar: Triple,
    /// The eigenvectors, by rows, and the eigenvalues of the first projection's Jacobian.
    pub axes: Matrix3<f64>,
    pub weights: Triple,
}

impl Split {
    /// The projection that keeps the coordinates of weight 1 and clears those of weight 0.
    pub fn along_axes(point: &Triple, weights: Triple) -> Self {
        let inside = point.component_mul(&weights);
        Self { inside, polar: point - inside, axes: Matrix3::identity(), weights }
    }

    /// The projection onto a curved part of the boundary, with the unit `ray` and outward unit
    /// `normal`. Across the two it moves 1 / (1 + `stiffness`) times as fast as the point.
    pub fn on_edge(point: &Triple, ray: Triple, normal: Triple, stiffness: f64) -> Self {
        Self {
            inside: ray * ray.dot(point).max(0.0),
            polar: normal * normal.dot(point).max(0.0),
            axes: rows([ray, normal, ray.cross(&normal)]),
            // `max` also takes the NaN of 0 / 0 to zero.
            weights: Triple::new(1.0, 0.0, 1.0 / (1.0 + stiffness.max(0.0))),
        }
    }
}

pub(super) fn rows(rows: [Triple; 3]) -> Matrix3<f64> {
    Matrix3::from_columns(&rows).transpose()
}

/// Coordinates in which the barrier's Hessian at an interior point is the identity.
///
/// That Hessian has a condition number of 1 / mu^2 on the path, so it is never formed.
pub(super) struct Chart {
    pub to_local: Matrix3<f64>,
    pub from_local: Matrix3<f64>,
    /// The point, which in these coordinates is also minus the gradient. Its third entry is zero.
    pub centre: Triple,
    pub terms: Terms,
}

/// Both barriers have the form `-sum log(phi(p, q) -+ t) - weights . (log p, log q)`, where phi is
/// concave and of degree one. These are the parts of their derivatives, as local covectors.
#[derive(Clone, Debug, Default)]
pub(super) struct Terms {
    /// dp / p and dq / q. With n their difference, phi'' is a negative multiple of n n'.
    pub relative: [Triple; 2],
    pub weights: [f64; 2],
    /// The relative change of that multiple.
    pub growth: Triple,
    /// The relative change of each slack phi -+ t, and that multiple's size over the slack.
    pub slacks: [(Triple, f64); 2],
}

impl Terms {
    /// Minus half the barrier's third derivative along `x` and `z`.
    pub fn third_order(&self, x: &Triple, z: &Triple) -> Triple {
        let [a, b] = self.relative;
        let (ax, az, bx, bz) = (a.dot(x), a.dot(z), b.dot(x), b.dot(z));
        let (n, nx, nz) = (a - b, ax - bx, az - bz);
        let twist = a * (ax * nz + az * nx) - b * (bx * nz + bz * nx) - self.growth * (nx * nz);
        let mut sum = a * (self.weights[0] * ax * az) + b * (self.weights[1] * bx * bz);
        for (c, bend) in &self.slacks {
            let (cx, cz) = (c.dot(x), c.dot(z));
            sum += c * (cx * cz + bend / 2.0 * nx * nz)
                + (n * (cx * nz + cz * nx) + twist) * (bend / 2.0);
        }
        sum
    }
}
