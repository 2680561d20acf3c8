//! The dense updates of a tile: by plain loops, by one product, and by many thin ones at once.

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::reborrow::ReborrowMut;
use faer::{Accum, Par};

use crate::dense::{View, ViewMut};

/// The half of a diagonal block above its diagonal is worth skipping from this order on.
const TRIANGULAR_FROM: usize = 48;
/// The columns that a batch holds, and the most that one update may bring.
const BATCH: usize = 128;
const THIN: usize = 32;
/// A tile with fewer columns gains nothing from a product.
const BATCH_FROM: usize = 8;
/// What scattering an entry costs, in multiplications of a product.
const SCATTER: usize = 7;

/// An update L[rows] D L[columns]', and the rows and columns of the tile that it goes to.
#[derive(Clone, Copy)]
pub(super) struct Outer<'a> {
    pub left: View<'a>,
    pub pivots: View<'a>,
    pub right: View<'a>,
    pub to_rows: &'a [u32],
    pub to_columns: &'a [u32],
    /// Whether its first rows are its columns, so that only the lower triangle matters.
    pub is_diagonal: bool,
}

/// Subtracts an update of few columns by plain loops.
pub(super) fn narrow<const WIDTH: usize>(target: &mut ViewMut, outer: Outer) {
    let Outer { left, pivots, right, to_rows, to_columns, is_diagonal } = outer;
    let left: [&[f64]; WIDTH] = std::array::from_fn(|w| &column(left, w)[..to_rows.len()]);
    for (k, &j) in to_columns.iter().enumerate() {
        let weights: [f64; WIDTH] = std::array::from_fn(|w| right[(k, w)] * pivots[(w, w)]);
        let column = column_mut(target, j as usize);
        for i in if is_diagonal { k } else { 0 }..to_rows.len() {
            column[to_rows[i] as usize] -=
                (1..WIDTH).fold(left[0][i] * weights[0], |sum, w| sum + left[w][i] * weights[w]);
        }
    }
}

/// Adds `-left right'` to `out`, or puts it there.
pub(super) fn product(out: ViewMut, accumulate: Accum, left: View, right: View, is_diagonal: bool) {
    let (n, right) = (out.ncols(), right.transpose());
    let square = if is_diagonal && n > TRIANGULAR_FROM { n } else { 0 };
    let ((top, bottom), (upper, rest)) = (out.split_at_row_mut(square), left.split_at_row(square));
    if square > 0 {
        let (half, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        triangular::matmul(top, half, accumulate, upper, full, right, full, -1.0, Par::Seq);
    }
    matmul(bottom, accumulate, rest, right, -1.0, Par::Seq);
}

/// Thin updates that each cover much of a tile, side by side and padded with zeros. The rows of a
/// dense data matrix are such, and one product of them all is several times as fast.
#[derive(Default)]
pub(super) struct Batch {
    left: Vec<f64>,
    right: Vec<f64>,
}

impl Batch {
    /// Takes the update if that pays. `is_diagonal` is of the tile.
    pub fn take(&mut self, target: &mut ViewMut, is_diagonal: bool, outer: Outer) -> bool {
        let ((m, n), depth) = (target.shape(), outer.left.ncols());
        let alone = outer.to_rows.len() * outer.to_columns.len() * (depth + SCATTER);
        if depth > THIN || n < BATCH_FROM || alone <= (m * n + SCATTER * (m + n)) * depth {
            return false;
        }
        for k in 0..depth {
            spread(&mut self.left, m, outer.to_rows, column(outer.left, k), 1.0);
            spread(
                &mut self.right,
                n,
                outer.to_columns,
                column(outer.right, k),
                outer.pivots[(k, k)],
            );
        }
        if self.right.len() >= BATCH * n {
            self.flush(target, is_diagonal);
        }
        true
    }

    pub fn flush(&mut self, target: &mut ViewMut, is_diagonal: bool) {
        let ((m, n), Self { left, right }) = (target.shape(), self);
        if !right.is_empty() {
            let depth = right.len() / n;
            let parts = (
                View::from_column_major_slice(left, m, depth),
                View::from_column_major_slice(right, n, depth),
            );
            product(target.rb_mut(), Accum::Add, parts.0, parts.1, is_diagonal);
            left.clear();
            right.clear();
        }
    }
}

/// Appends a column of `length` entries that is zero but at `places`.
#[inline(always)]
fn spread(panel: &mut Vec<f64>, length: usize, places: &[u32], values: &[f64], factor: f64) {
    if places.len() == length {
        return panel.extend(values.iter().map(|value| factor * value));
    }
    let first = panel.len();
    panel.resize(first + length, 0.0);
    places.iter().zip(values).for_each(|(&i, value)| panel[first + i as usize] = factor * value);
}

#[inline(always)]
pub(super) fn column(matrix: View<'_>, j: usize) -> &[f64] {
    matrix.col(j).try_as_col_major().map_or(&[], |column| column.as_slice())
}

#[inline(always)]
pub(super) fn column_mut<'a>(matrix: &'a mut ViewMut, j: usize) -> &'a mut [f64] {
    matrix
        .rb_mut()
        .col_mut(j)
        .try_as_col_major_mut()
        .map_or(&mut [], |column| column.as_slice_mut())
}
