//! The system J'J + damping I of Algorithm 1's regularised and escape steps.

use conewton_algebra::dense::{self, Cholesky};
use conewton_algebra::{interrupt, krylov, vector};

/// The order up to which J is formed and J'J factored.
const SMALL: usize = 500;
const REDUCTION: f64 = 1e-12;
const MAX_PRODUCTS: usize = 2000;

/// Solves `(J'J + damping I) d = rhs`, given products `out = J v` and `out = J' v`.
pub fn damped_normal_solve(
    product: impl Fn(&[f64], &mut [f64]),
    transpose_product: impl Fn(&[f64], &mut [f64]),
    damping: f64,
    rhs: &[f64],
) -> Vec<f64> {
    let size = rhs.len();
    let mut work = vec![0.0; size];
    if size <= SMALL {
        let mut jacobian = dense::zeros(size, size);
        for j in (0..size).take_while(|_| !interrupt::is_requested()) {
            work[j] = 1.0;
            product(&work, dense::slice_mut(&mut jacobian, j));
            work[j] = 0.0;
        }
        let mut normal =
            dense::product_lower(dense::view(&jacobian).transpose(), dense::view(&jacobian));
        (0..size).for_each(|j| normal[(j, j)] += damping);
        if let Some(factor) = Cholesky::new(normal) {
            work.copy_from_slice(rhs);
            factor.solve(&mut work);
            return work;
        }
    }
    let normal_product = |v: &[f64], out: &mut [f64]| {
        product(v, &mut work);
        transpose_product(&work, out);
        vector::add_scaled(out, damping, v);
    };
    krylov::conjugate_gradients(normal_product, None, rhs, REDUCTION, MAX_PRODUCTS)
}
