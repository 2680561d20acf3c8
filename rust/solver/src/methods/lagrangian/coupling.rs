//! The rows of A that a product with A' V A must read, and V's diagonal on them.

use std::ops::Range;

use conewton_algebra::Sparse;
use conewton_cones::Held;

use super::composite::Composite;

/// Not the scalar rows of a single entry, which add to the diagonal, nor the empty ones of a sparse
/// matrix.
pub(super) struct Coupling {
    pub matrix: Sparse,
    /// The form's row for each, and how many are scalar.
    pub sources: Vec<u32>,
    pub scalars: usize,
    /// Where each matrix lies among them.
    pub matrices: Vec<(Range<usize>, Held)>,
}

/// A diagonal approximation of one Newton system, over its penalty.
#[derive(Clone)]
pub(super) struct Weights {
    pub shift: f64,
    /// V on the scalar rows, and its diagonal on those of the coupling.
    pub slopes: Vec<f64>,
    pub gains: Vec<f64>,
    /// The shift, and the terms of the rows that the coupling leaves out.
    pub diagonal: Vec<f64>,
    /// The weight of P.
    pub curvature: f64,
}

impl Coupling {
    pub fn new(form: &Composite) -> Self {
        let length = |i: usize| form.matrix.row_indices(i).len();
        let mut sources: Vec<u32> =
            (0..form.intervals.len()).filter(|&i| length(i) > 1).map(|i| i as u32).collect();
        let (scalars, mut matrices) = (sources.len(), Vec::new());
        sources.extend(form.small_rows().map(|i| i as u32));
        for rows in form.matrices.iter().map(|term| &term.rows) {
            let places = (0..rows.len()).filter(|&k| length(rows.start + k) > 0);
            let (held, first) = (Held::new(places, rows.len()), sources.len());
            let read = rows.clone().filter(|&i| length(i) > 0 || !held.is_sparse());
            sources.extend(read.map(|i| i as u32));
            matrices.push((first..sources.len(), held));
        }
        let mut matrix = Sparse::new(form.linear.len());
        sources.iter().for_each(|&i| matrix.append_rows(&form.matrix, i as usize..i as usize + 1));
        Self { matrix, sources, scalars, matrices }
    }

    /// The diagonal of the approximation, without the rows before `first`.
    pub fn pivots(&self, form: &Composite, weights: &Weights, first: usize) -> Vec<f64> {
        let curved = |(j, entry): (usize, &f64)| entry + weights.curvature * form.hessian.get(j, j);
        let mut pivots: Vec<f64> = weights.diagonal.iter().enumerate().map(curved).collect();
        for k in first..self.sources.len() {
            self.matrix.row(k).for_each(|(j, a)| pivots[j] += weights.gains[k] * a * a);
        }
        pivots
    }
}
