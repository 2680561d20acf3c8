//! Krylov iterations: conjugate gradients and Lanczos.

use nalgebra::DMatrix;

use crate::eigen::eigenvalues;
use crate::vector::{add_scaled, dot, norm};
use crate::{dense, interrupt};

/// Solves `A x = rhs` for positive definite `A` until the residual falls by `reduction`.
///
/// `product(v, out)` sets `out = A v`, and `diagonal` preconditions. Returns the last iterate if
/// `limit` products do not suffice: it is still a descent direction.
pub fn conjugate_gradients(
    product: impl FnMut(&[f64], &mut [f64]),
    diagonal: Option<&[f64]>,
    rhs: &[f64],
    reduction: f64,
    limit: usize,
) -> Vec<f64> {
    let divide = |v: &mut [f64]| {
        v.iter_mut().zip(diagonal.unwrap_or_default()).for_each(|(v, entry)| *v /= entry)
    };
    preconditioned_gradients(product, divide, rhs, reduction, limit)
}

/// The same for any positive definite preconditioner, which `precondition` applies in place.
pub fn preconditioned_gradients(
    mut product: impl FnMut(&[f64], &mut [f64]),
    mut precondition: impl FnMut(&mut [f64]),
    rhs: &[f64],
    reduction: f64,
    limit: usize,
) -> Vec<f64> {
    let n = rhs.len();
    let (mut x, mut direction, mut image) = (vec![0.0; n], vec![0.0; n], vec![0.0; n]);
    let (mut residual, mut conditioned) = (rhs.to_vec(), vec![0.0; n]);
    let (target, mut previous) = (reduction * norm(rhs), f64::INFINITY);
    for _ in 0..limit {
        if !(norm(&residual) > target) || interrupt::is_requested() {
            break;
        }
        conditioned.copy_from_slice(&residual);
        precondition(&mut conditioned);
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

/// An estimate, from above, of the least eigenvalue of a symmetric matrix after `steps` of
/// Lanczos's iteration.
pub fn least_eigenvalue(matrix: &DMatrix<f64>, steps: usize) -> f64 {
    let order = matrix.nrows();
    let (mut basis, mut projected) = (dense::zeros(order, steps), dense::zeros(steps, steps));
    // Any start without structure will do.
    let mut next: Vec<f64> = (1..=order).map(|i| ((i * i) as f64).sin()).collect();
    let (mut length, mut size) = (norm(&next), 0);
    while size < steps && length > 0.0 {
        add_scaled(dense::slice_mut(&mut basis, size), 1.0 / length, &next);
        (0..order).for_each(|i| next[i] = dot(dense::slice(matrix, i), dense::slice(&basis, size)));
        let before = norm(&next);
        for k in (0..=size).rev() {
            projected[(size, k)] = dot(dense::slice(&basis, k), &next);
            add_scaled(&mut next, -projected[(size, k)], dense::slice(&basis, k));
        }
        (length, size) =
            (Some(norm(&next)).filter(|&after| after > 1e-8 * before).unwrap_or(0.0), size + 1);
    }
    eigenvalues(projected.view((0, 0), (size, size)).into()).first().copied().unwrap_or(0.0)
}
