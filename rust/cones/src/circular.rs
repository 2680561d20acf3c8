//! Projection onto a circular cone, of which the second-order cone is the one at 45 degrees.

use conewton_algebra::vector;

use crate::operator::Basis;

/// `angle` is the sine and cosine of the half-aperture.
#[inline]
pub(crate) fn project(
    angle: (f64, f64),
    v: &mut [f64],
    jacobian: Option<(&mut [f64], &mut Basis)>,
) {
    let ((sin, cos), head, length) = (angle, v[0], vector::norm(&v[1..]));
    // The components along the nearest boundary ray and along the inward normal there.
    let (along, inward) = (cos * head + sin * length, sin * head - cos * length);
    let (ray, normal, tail) = if inward >= 0.0 {
        (1.0, 1.0, 1.0)
    } else if along <= 0.0 {
        (0.0, 0.0, 0.0)
    } else {
        (1.0, 0.0, (sin * along / length).min(1.0))
    };
    if let Some((weights, Basis::Reflection(basis))) = jacobian {
        basis.aim(angle, v[1..].iter().copied(), length);
        weights.fill(tail);
        (weights[0], weights[1]) = (ray, normal);
    }
    if normal == 0.0 {
        v[0] = ray * cos * along + 0.0;
        vector::scale(&mut v[1..], tail);
    }
}
