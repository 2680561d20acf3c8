//! The nonnegative orthant.

pub(crate) fn project(v: &mut [f64], weights: Option<&mut [f64]>) {
    for (weight, v) in weights.into_iter().flatten().zip(&*v) {
        *weight = if *v >= 0.0 { 1.0 } else { 0.0 };
    }
    // Not `max`, which would turn NaN into zero.
    v.iter_mut().for_each(|v| *v = if *v < 0.0 { 0.0 } else { *v });
}

/// The inverse of the longest step from `point` along `direction` that stays in the orthant.
pub(crate) fn inverse_step(point: &[f64], direction: &[f64]) -> f64 {
    let mut lanes = [0.0f64; 4];
    for (point, direction) in point.chunks(4).zip(direction.chunks(4)) {
        for ((most, point), direction) in lanes.iter_mut().zip(point).zip(direction) {
            let ratio = -direction / point;
            *most = if ratio > *most { ratio } else { *most };
        }
    }
    lanes.into_iter().fold(0.0, f64::max)
}
