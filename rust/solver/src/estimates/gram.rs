//! J' W J for a diagonal W, with the rows that would fill it kept apart.

use conewton_algebra::{Sparse, dense, memory, vector};

use crate::statement::{Error, FitCurvature};

/// From this share of entries on, J'J is formed by a dense product.
const DENSE_SHARE: f64 = 0.2;
/// A row is dense from this multiple of the root of its length on, as in AMD.
const DENSE_ROW: f64 = 10.0;
/// Each row kept apart costs two solves, so there must be this many variables for each.
const VARIABLES_PER_ROW: usize = 16;

/// The whole matrix.
pub(crate) fn gram(jacobian: &Sparse, weights: &[f64]) -> Result<Sparse, Error> {
    let (m, n) = (jacobian.rows(), jacobian.columns());
    let products: f64 = (0..m).map(|i| (jacobian.row_indices(i).len() as f64).powi(2)).sum();
    memory::ensure(4.0 * products.min(n as f64 * n as f64) + 3.0 * jacobian.values().len() as f64)?;
    let mut gram = Sparse::new(n);
    if jacobian.values().len() as f64 >= DENSE_SHARE * m as f64 * n as f64 {
        memory::ensure(2.0 * m as f64 * n as f64)?;
        let mut rows = dense::zeros(n, m);
        (0..m).for_each(|i| jacobian.row(i).for_each(|(j, value)| rows[(j, i)] = value));
        let weighted = weights.iter().any(|&weight| weight != 1.0).then(|| {
            let mut weighted = rows.clone();
            (0..m).for_each(|i| vector::scale(dense::slice_mut(&mut weighted, i), weights[i]));
            weighted
        });
        let left = dense::view(weighted.as_ref().unwrap_or(&rows));
        let product = dense::product(left, dense::view(&rows).transpose());
        for j in 0..n {
            (0..n).for_each(|k| gram.push(k, product[(j.min(k), j.max(k))]));
            gram.end_row();
        }
        return Ok(gram);
    }
    let (columns, mut sums, mut met) = (jacobian.transpose(), vec![0.0; n], vec![n; n]);
    let mut places = Vec::new();
    for j in 0..n {
        // Variables often come in blocks that enter the same rows, as a point's coordinates do.
        if j == 0 || columns.row_indices(j) != columns.row_indices(j - 1) {
            let all = columns.row(j).flat_map(|(i, _)| jacobian.row_indices(i));
            places.clear();
            places.extend(
                all.map(|&k| k as usize).filter(|&k| std::mem::replace(&mut met[k], j) != j),
            );
            places.sort_unstable();
        }
        for (i, factor) in columns.row(j) {
            let factor = factor * weights[i];
            jacobian.row(i).for_each(|(k, value)| sums[k] += factor * value);
        }
        places.iter().for_each(|&k| gram.push(k, std::mem::take(&mut sums[k])));
        gram.end_row();
    }
    Ok(gram)
}

/// The same in two parts. A dense row of negative weight is left out, as Gauss-Newton would.
pub(super) fn split_gram(jacobian: &Sparse, weights: &[f64]) -> Result<FitCurvature, Error> {
    let (m, n) = (jacobian.rows(), jacobian.columns());
    let is_dense =
        |i: &usize| jacobian.row_indices(*i).len() as f64 > DENSE_ROW * (n as f64).sqrt();
    let (count, mut rows) = ((0..m).filter(is_dense).count(), Sparse::new(n));
    if count == 0 || count * VARIABLES_PER_ROW > n {
        return Ok(FitCurvature { matrix: gram(jacobian, weights)?, rows });
    }
    let mut others = Sparse::new(n);
    for i in 0..m {
        if is_dense(&i) {
            jacobian.row(i).for_each(|(j, value)| rows.push(j, weights[i].max(0.0).sqrt() * value));
            rows.end_row();
            others.end_row();
        } else {
            others.append_rows(jacobian, i..i + 1);
        }
    }
    Ok(FitCurvature { matrix: gram(&others, weights)?, rows })
}
