//! Hermitian positive semidefinite matrices: those whose doubles are PSD.

use conewton_algebra::{Eigen, dense, vector};
use nalgebra::DMatrix;

use crate::double::{entries, through_double};
use crate::operator::Basis;
use crate::psd;

pub(crate) fn project(v: &mut [f64], jacobian: Option<(&mut [f64], &mut Basis)>) {
    through_double(v, |double| {
        let eigen = Eigen::new(psd::smat(double));
        if let Some((weights, Basis::Unitary(basis))) = jacobian {
            let values;
            (values, **basis) = unitary(&eigen);
            for (weight, (i, j, _)) in weights.iter_mut().zip(entries(values.len())) {
                *weight = match (values[i] < 0.0, values[j] < 0.0) {
                    (true, false) => values[j] / (values[j] - values[i]),
                    (is_negative, _) => f64::from(!is_negative),
                };
            }
        }
        psd::project_decomposed(eigen, double, None);
    });
}

/// A matrix's rising eigenvalues and the double of its eigenvectors, from its double's. There each
/// u comes again as i u, so those are kept that the earlier ones do not span.
fn unitary(eigen: &Eigen) -> (Vec<f64>, DMatrix<f64>) {
    let order = eigen.values.len() / 2;
    let (mut values, mut basis) = (Vec::new(), dense::zeros(2 * order, 2 * order));
    for (k, &value) in eigen.values.iter().enumerate() {
        let (mut u, kept) = (dense::slice(&eigen.vectors, k).to_vec(), values.len());
        // Twice, as Gram and Schmidt's method needs.
        for j in [0, order, 0, order].into_iter().flat_map(|first| first..first + kept) {
            let along = vector::dot(dense::slice(&basis, j), &u);
            vector::add_scaled(&mut u, -along, dense::slice(&basis, j));
        }
        // While a direction is missing, some eigenvector has more than this share in it.
        let length = vector::norm(&u);
        if kept < order && length * length > 0.5 / order as f64 {
            vector::scale(&mut u, 1.0 / length);
            dense::slice_mut(&mut basis, kept).copy_from_slice(&u);
            u.rotate_left(order);
            vector::scale(&mut u[..order], -1.0);
            dense::slice_mut(&mut basis, order + kept).copy_from_slice(&u);
            values.push(value);
        }
    }
    values.resize(order, f64::NAN);
    (values, basis)
}
