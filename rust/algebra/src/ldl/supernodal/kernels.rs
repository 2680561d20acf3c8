//! The dense work on a tile: by plain loops, by one product, and by many thin ones at once.

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::reborrow::ReborrowMut;
use faer::{Accum, Par};

use crate::dense::{View, ViewMut};
use crate::ldl::layout::{QUAD, Quad};
use crate::vector::{add_quad, by_quads};

/// The widest panel that plain loops factor.
pub(super) const NARROW: usize = 64;
/// The half of a diagonal block above its diagonal is worth skipping from this order on.
const TRIANGULAR_FROM: usize = 48;
/// The columns that a batch holds, and the most that one update may bring.
const BATCH: usize = 128;
const THIN: usize = 32;
/// A tile with fewer columns gains nothing from a product.
const BATCH_FROM: usize = 8;
/// What scattering an entry costs, in multiplications of a product.
const SCATTER: usize = 7;

/// Keeps the pivots of a quasi-definite matrix on the side of their diagonal entries.
#[derive(Clone, Copy)]
pub(in crate::ldl) struct Guard<'a> {
    pub signs: &'a [i8],
    /// The size that a pivot gets if it lacks its sign.
    pub replacement: Option<f64>,
}

impl Guard<'_> {
    #[inline(always)]
    pub fn pivot(&self, column: usize, found: f64) -> f64 {
        #[cold]
        fn replaced(size: f64, sign: f64) -> f64 {
            std::hint::black_box(size * sign)
        }
        let sign = f64::from(self.signs[column]);
        match self.replacement {
            Some(size) if found * sign <= f64::MIN_POSITIVE => replaced(size, sign),
            _ => found,
        }
    }
}

/// An update L[rows] D L[columns]' by the finished columns of a panel, and the rows and columns of
/// the tile that it goes to.
#[derive(Clone, Copy)]
pub(super) struct Outer<'a> {
    pub panel: &'a [f64],
    pub stride: usize,
    pub depth: usize,
    /// Where its rows and its columns begin among the panel's rows. If in one place, only the lower
    /// triangle matters.
    pub first_row: usize,
    pub first_column: usize,
    pub to_rows: &'a [u32],
    pub to_columns: &'a [u32],
}

impl<'a> Outer<'a> {
    #[inline(always)]
    pub fn is_diagonal(&self) -> bool {
        self.first_row == self.first_column
    }

    #[inline(always)]
    pub fn pivot(&self, k: usize) -> f64 {
        self.panel[k * (self.stride + 1)]
    }

    #[inline(always)]
    fn left(&self, k: usize) -> &'a [f64] {
        &self.panel[k * self.stride + self.first_row..][..self.to_rows.len()]
    }

    #[inline(always)]
    pub fn right(&self, k: usize) -> &'a [f64] {
        &self.panel[k * self.stride + self.first_column..][..self.to_columns.len()]
    }

    pub fn left_view(&self) -> View<'a> {
        let whole = View::from_column_major_slice(self.panel, self.stride, self.depth);
        whole.subrows(self.first_row, self.to_rows.len())
    }
}

/// Sets `weights` to the rows of L D from `row` on, one column after another.
#[inline(always)]
fn weigh<const N: usize>(panel: &[f64], stride: usize, row: usize, weights: &mut [Quad]) {
    for (k, weights) in weights.iter_mut().enumerate() {
        let (pivot, rows) = (panel[k * (stride + 1)], &panel[k * stride + row..][..N]);
        (0..N).for_each(|c| weights[c] = pivot * rows[c]);
    }
}

/// The products of the panel's quad `q` of rows with N columns of weights.
///
/// # Safety
/// The panel must hold a column of `stride` quads for each of the weights, and `q` be below that.
#[inline(always)]
unsafe fn products<const N: usize>(
    panel: &[Quad],
    stride: usize,
    q: usize,
    weights: &[Quad],
) -> [Quad; N] {
    let mut sums = [[0.0; QUAD]; N];
    for (k, weights) in weights.iter().enumerate() {
        let rows = unsafe { *panel.get_unchecked(k * stride + q) };
        for c in 0..N {
            sums[c] = add_quad(sums[c], weights[c], rows);
        }
    }
    sums
}

/// Subtracts an update too small to pay for the set-up of a general product.
#[inline(always)]
pub(super) fn subtract_small(target: &mut ViewMut, outer: Outer, room: &mut Vec<f64>) {
    let need = QUAD * (outer.depth + outer.stride);
    if room.len() < need {
        room.resize(need, 0.0);
    }
    let (n, room) = (outer.to_columns.len(), room.as_chunks_mut().0);
    for first in (0..n).step_by(QUAD) {
        by_quads!(n - first, subtract_columns(target, &outer, first, room));
    }
}

#[inline(always)]
fn subtract_columns<const N: usize>(
    target: &mut ViewMut,
    outer: &Outer,
    first: usize,
    room: &mut [Quad],
) {
    let (weights, sums) = room.split_at_mut(outer.depth);
    weigh::<N>(outer.panel, outer.stride, outer.first_column + first, weights);
    let skipped = if outer.is_diagonal() { first } else { 0 };
    let (to_rows, row) = (&outer.to_rows[skipped..], outer.first_row + skipped);
    let (panel, stride) = (outer.panel.as_chunks().0, outer.stride / QUAD);
    let quads = row / QUAD..(row + to_rows.len()).div_ceil(QUAD);
    assert!(
        quads.end <= stride && panel.len() >= stride * weights.len() && sums.len() >= N * stride
    );
    for q in quads {
        // SAFETY: by the assertion.
        unsafe {
            let found = products::<N>(panel, stride, q, weights);
            (0..N).for_each(|c| *sums.get_unchecked_mut(c * stride + q) = found[c]);
        }
    }
    let sums: [&[f64]; N] =
        std::array::from_fn(|c| &sums.as_flattened()[c * outer.stride + row..][..to_rows.len()]);
    subtract_at(target, to_rows, &outer.to_columns[first..], sums);
}

/// Subtracts N columns of `sums` at these places. Taken together, they share each index.
#[inline(always)]
fn subtract_at<const N: usize>(
    target: &mut ViewMut,
    to_rows: &[u32],
    to_columns: &[u32],
    sums: [&[f64]; N],
) {
    let columns: [*mut f64; N] =
        std::array::from_fn(|c| column_mut(target, to_columns[c] as usize).as_mut_ptr());
    let sums = sums.map(|sums| &sums[..to_rows.len()]);
    assert!(to_rows.last().is_some_and(|&last| (last as usize) < target.nrows()));
    for (k, &i) in to_rows.iter().enumerate() {
        // SAFETY: the rows increase, to one that the tile has.
        (0..N).for_each(|c| unsafe { *columns[c].add(i as usize) -= sums[c][k] });
    }
}

/// Subtracts the product of an update, which is given by columns.
pub(super) fn scatter(target: &mut ViewMut, outer: &Outer, product: &[f64]) {
    fn columns<const N: usize>(target: &mut ViewMut, outer: &Outer, first: usize, all: &[f64]) {
        let (m, skipped) = (outer.to_rows.len(), if outer.is_diagonal() { first } else { 0 });
        let sums: [&[f64]; N] = std::array::from_fn(|c| &all[(first + c) * m + skipped..]);
        subtract_at(target, &outer.to_rows[skipped..], &outer.to_columns[first..], sums);
    }
    let n = outer.to_columns.len();
    for first in (0..n).step_by(QUAD) {
        by_quads!(n - first, columns(target, outer, first, product));
    }
}

/// Factors a whole narrow panel, which begins at column `start` of the matrix.
#[inline(always)]
pub(super) fn factor_small(panel: &mut [f64], stride: usize, start: usize, guard: Guard) {
    let (width, mut weights) = (panel.len() / stride, [[0.0; QUAD]; NARROW]);
    for first in (0..width).step_by(QUAD) {
        let (done, rest) = panel.split_at_mut(first * stride);
        let pivot = |c: usize, found: f64| guard.pivot(start + first + c, found);
        by_quads!(width - first, factor_columns(done, rest, stride, &mut weights[..first], pivot));
    }
}

/// The quad `q` of the first N columns of `rest`, less the updates of those that are `done`.
///
/// # Safety
/// As for [`products`], and `rest` must hold N columns.
#[inline(always)]
unsafe fn gathered<const N: usize>(
    done: &[Quad],
    rest: &[Quad],
    stride: usize,
    q: usize,
    weights: &[Quad],
) -> [Quad; N] {
    let mut sums = unsafe { products::<N>(done, stride, q, weights) };
    for c in 0..N {
        sums[c] = add_quad(unsafe { *rest.get_unchecked(c * stride + q) }, -1.0, sums[c]);
    }
    sums
}

/// Finishes the next N columns. `weights` has room for each of those that are `done`.
#[inline(always)]
fn factor_columns<const N: usize>(
    done: &[f64],
    rest: &mut [f64],
    stride: usize,
    weights: &mut [Quad],
    guard: impl Fn(usize, f64) -> f64,
) {
    weigh::<N>(done, stride, weights.len(), weights);
    let (done, rest) = (done.as_chunks().0, rest.as_chunks_mut::<QUAD>().0);
    let (stride, block) = (stride / QUAD, weights.len() / QUAD);
    assert!(done.len() >= stride * weights.len() && rest.len() >= N * stride);
    // The diagonal block, and its L D for the rows below.
    assert!(block < stride);
    // SAFETY: by the assertions, here and below.
    let corner = unsafe { gathered::<N>(done, rest, stride, block, weights) };
    let (mut corner, mut inverses) = (std::hint::black_box(corner), [0.0; N]);
    let mut undivided = corner;
    for c in 0..N {
        corner[c][c] = guard(c, corner[c][c]);
        (inverses[c], undivided[c]) = (1.0 / corner[c][c], corner[c]);
        for i in c + 1..QUAD {
            corner[c][i] *= inverses[c];
            (c + 1..N.min(i + 1)).for_each(|j| corner[j][i] -= corner[c][i] * undivided[c][j]);
        }
        rest[c * stride + block] = corner[c];
    }
    for q in block + 1..stride {
        let mut rows = unsafe { gathered::<N>(done, rest, stride, q, weights) };
        for c in 0..N {
            rows[c] = rows[c].map(|value| value * inverses[c]);
            (c + 1..N).for_each(|j| rows[j] = add_quad(rows[j], -undivided[c][j], rows[c]));
            unsafe { *rest.get_unchecked_mut(c * stride + q) = rows[c] };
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
    #[inline(always)]
    pub fn take(&mut self, target: &mut ViewMut, is_diagonal: bool, outer: Outer) -> bool {
        let ((m, n), depth) = (target.shape(), outer.depth);
        let alone = outer.to_rows.len() * outer.to_columns.len() * (depth + SCATTER);
        if depth > THIN || n < BATCH_FROM || alone <= (m * n + SCATTER * (m + n)) * depth {
            return false;
        }
        for k in 0..depth {
            spread(&mut self.left, m, outer.to_rows, outer.left(k), 1.0);
            spread(&mut self.right, n, outer.to_columns, outer.right(k), outer.pivot(k));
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
pub(super) fn column_mut<'a>(matrix: &'a mut ViewMut, j: usize) -> &'a mut [f64] {
    matrix
        .rb_mut()
        .col_mut(j)
        .try_as_col_major_mut()
        .map_or(&mut [], |column| column.as_slice_mut())
}
