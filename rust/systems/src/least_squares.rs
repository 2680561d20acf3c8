//! The system J'J + damping I of Algorithm 1's regularised and escape steps.

use conewton_algebra::dense::{self, Cholesky};
use conewton_algebra::{Sparse, interrupt, krylov, vector};
use nalgebra::DMatrix;

/// The order up to which J is formed and J'J factored.
const SMALL: usize = 500;
/// Fewer digits would do, but the iterates would then part from those of the paper's algorithm.
const REDUCTION: f64 = 1e-12;
const MAX_PRODUCTS: usize = 2000;
/// A scattered multiplication takes as long as this many in a dense product.
const SCATTER_COST: usize = 12;

/// The lower triangle of J'J, row by row, if J is sparse enough for that to pay.
fn sparse_normal(jacobian: &Sparse) -> Option<DMatrix<f64>> {
    let size = jacobian.columns();
    let pairs: usize = (0..size).map(|i| jacobian.row_indices(i).len().pow(2)).sum();
    (SCATTER_COST * pairs < size.pow(3)).then(|| {
        let mut normal = dense::zeros(size, size);
        for i in 0..size {
            for (k, (j, left)) in jacobian.row(i).enumerate() {
                let column = dense::slice_mut(&mut normal, j);
                let (rows, values) = (&jacobian.row_indices(i)[k..], &jacobian.row_values(i)[k..]);
                rows.iter()
                    .zip(values)
                    .for_each(|(&row, right)| column[row as usize] += left * right);
            }
        }
        normal
    })
}

/// Solves `(J'J + damping I) d = rhs`, given products `out = J v` and `out = J' v`. `matrix` gives
/// J itself, if that is cheap.
pub fn damped_normal_solve(
    product: impl Fn(&[f64], &mut [f64]),
    transpose_product: impl Fn(&[f64], &mut [f64]),
    matrix: impl FnOnce() -> Option<Sparse>,
    damping: f64,
    rhs: &[f64],
) -> Vec<f64> {
    let size = rhs.len();
    let mut work = vec![0.0; size];
    if size <= SMALL {
        let mut normal = matrix().as_ref().and_then(sparse_normal).unwrap_or_else(|| {
            let mut jacobian = dense::zeros(size, size);
            for j in (0..size).take_while(|_| !interrupt::is_requested()) {
                work[j] = 1.0;
                product(&work, dense::slice_mut(&mut jacobian, j));
                work[j] = 0.0;
            }
            dense::product_lower(dense::view(&jacobian).transpose(), dense::view(&jacobian))
        });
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
