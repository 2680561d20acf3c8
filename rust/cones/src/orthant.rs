//! The nonnegative orthant.

use conewton_algebra::vector::{greatest, vectorised};

pub(crate) fn project(v: &mut [f64], weights: Option<&mut [f64]>) {
    for (weight, v) in weights.into_iter().flatten().zip(&*v) {
        *weight = if *v >= 0.0 { 1.0 } else { 0.0 };
    }
    // Not `max`, which would turn NaN into zero.
    v.iter_mut().for_each(|v| *v = if *v < 0.0 { 0.0 } else { *v });
}

/// Sets D = s / y, its root, the scaled point and its inverse. Returns whether s and y are interior.
pub(crate) fn scale(s: &[f64], y: &[f64], out: [&mut [f64]; 4]) -> bool {
    let [values, root, point, inverse] = out.map(|v| &mut v[..s.len()]);
    vectorised(
        #[inline(always)]
        || {
            let (y, mut is_interior) = (&y[..s.len()], true);
            for i in 0..s.len() {
                point[i] = (s[i] * y[i]).sqrt();
                inverse[i] = 1.0 / point[i];
                root[i] = s[i] * inverse[i];
                values[i] = root[i] * root[i];
                is_interior &= root[i] > 0.0;
            }
            is_interior
        },
    )
}

/// The inverse of the longest step along `direction` that stays in the orthant, from the point
/// whose inverse is given.
pub(crate) fn inverse_step(inverse: &[f64], direction: &[f64]) -> f64 {
    let direction = &direction[..inverse.len()];
    vectorised(
        #[inline(always)]
        || greatest(0..inverse.len(), |i| -direction[i] * inverse[i]),
    )
}
