//! Conjugate gradients on an operator given by its products.

use crate::vector::{add_scaled, dot, norm};

/// Solves `A x = rhs` for positive definite `A` until the residual falls by `reduction`.
///
/// `product(v, out)` sets `out = A v`, and `diagonal` preconditions. Returns the last iterate if
/// `limit` products do not suffice: it is still a descent direction.
pub fn conjugate_gradients(
    mut product: impl FnMut(&[f64], &mut [f64]),
    diagonal: Option<&[f64]>,
    rhs: &[f64],
    reduction: f64,
    limit: usize,
) -> Vec<f64> {
    let n = rhs.len();
    let (mut x, mut direction, mut image) = (vec![0.0; n], vec![0.0; n], vec![0.0; n]);
    let (mut residual, mut conditioned) = (rhs.to_vec(), vec![0.0; n]);
    let (target, mut previous) = (reduction * norm(rhs), f64::INFINITY);
    for _ in 0..limit {
        if !(norm(&residual) > target) {
            break;
        }
        for i in 0..n {
            conditioned[i] = residual[i] / diagonal.map_or(1.0, |diagonal| diagonal[i]);
        }
        let current = dot(&residual, &conditioned);
        for (direction, conditioned) in direction.iter_mut().zip(&conditioned) {
            *direction = conditioned + current / previous * *direction;
        }
        product(&direction, &mut image);
        let curvature = dot(&direction, &image);
        if !(curvature > 0.0) {
            break;
        }
        add_scaled(&mut x, current / curvature, &direction);
        add_scaled(&mut residual, -current / curvature, &image);
        previous = current;
    }
    x
}
