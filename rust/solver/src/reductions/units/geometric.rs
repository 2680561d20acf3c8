//! A start for the equilibration that does not depend on the units that the data came in.
//!
//! Ruiz's iteration has many fixed points, and from badly scaled data it ends at a poor one.

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use super::scales::{Units, is_uneven};

/// The ratio between the sizes of rows, or of columns, beyond which data is badly scaled.
const UNEVEN: f64 = 1e3;
/// More passes than this gain nothing that Ruiz's iteration does not.
const PASSES: usize = 4;

/// For badly scaled data, the units that bring the geometric mean of each row and column near 1.
/// Otherwise ones. The entries of a PSD block differ by nature, so with one it is always ones.
pub(super) fn start(hessian: &Sparse, matrix: &Sparse, cone: &Product, is_bound: &[bool]) -> Units {
    let (m, n) = (matrix.rows(), matrix.columns());
    let (mut row_sizes, mut column_sizes) = (vec![0.0f64; m], vec![0.0f64; n]);
    for i in (0..m).filter(|&i| !is_bound[i]) {
        for (j, value) in matrix.row(i) {
            row_sizes[i] = row_sizes[i].max(value.abs());
            column_sizes[j] = column_sizes[j].max(value.abs());
        }
    }
    let has_matrices = cone.blocks().iter().any(|block| matches!(block.cone, Cone::Psd(_)));
    if has_matrices || !(is_uneven(&row_sizes, UNEVEN) || is_uneven(&column_sizes, UNEVEN)) {
        return Units::ones(n, m);
    }

    let logs: Vec<f64> = matrix.values().iter().map(|value| value.abs().ln()).collect();
    let curvatures: Vec<f64> = (0..n).map(|j| hessian.get(j, j).ln() / 2.0).collect();
    let (mut rows, mut columns) = (vec![0.0; m], vec![0.0; n]);
    for _ in 0..PASSES {
        let first = |&log: &f64| if log.is_finite() { (log, 1.0f64) } else { (0.0, 0.0) };
        let mut sums: Vec<_> = curvatures.iter().map(first).collect();
        cone.for_each_factor(|_, factor| {
            let places = matrix
                .span(factor.clone())
                .filter(|&k| !is_bound[factor.start] && logs[k].is_finite());
            let entries = places.map(|k| (matrix.indices()[k] as usize, logs[k]));
            let (sum, count) = entries.clone().fold((0.0, 0.0f64), |(sum, count), (j, log)| {
                (sum + log + columns[j], count + 1.0)
            });
            let mean = sum / count.max(1.0);
            entries.for_each(|(j, log)| sums[j] = (sums[j].0 + log - mean, sums[j].1 + 1.0));
            rows[factor].fill(-mean);
        });
        columns = sums.into_iter().map(|(sum, count)| -sum / count.max(1.0)).collect();
    }
    let [columns, rows] = [columns, rows].map(|logs| logs.into_iter().map(f64::exp).collect());
    Units { columns, rows, objective: 1.0 }
}
