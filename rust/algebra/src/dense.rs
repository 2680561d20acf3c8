//! Blocked, vectorised and threaded products and Cholesky factors.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor as llt;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::{matmul, triangular_inverse, triangular_solve};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Par};
use nalgebra::DMatrix;

use crate::{interrupt, threads};

pub type View<'a> = faer::MatRef<'a, f64>;
pub type ViewMut<'a> = faer::MatMut<'a, f64>;

/// A product with a vector is bound by memory: an entry read costs about this many multiplications.
pub const READ_COST: f64 = 16.0;
/// A Gram matrix or a Cholesky factor is made in slices of about this many multiplications, so
/// that it can be interrupted; but of enough columns for a product to run at full speed.
const SLICE_WORK: f64 = 4e9;
const THINNEST_SLICE: usize = 256;

#[inline]
pub fn view(matrix: &DMatrix<f64>) -> View<'_> {
    View::from_column_major_slice(matrix.as_slice(), matrix.nrows(), matrix.ncols())
}

#[inline]
pub fn view_mut(matrix: &mut DMatrix<f64>) -> ViewMut<'_> {
    let (rows, columns) = matrix.shape();
    ViewMut::from_column_major_slice_mut(matrix.as_mut_slice(), rows, columns)
}

#[inline]
pub fn column(v: &[f64]) -> View<'_> {
    View::from_column_major_slice(v, v.len(), 1)
}

#[inline]
pub fn column_mut(v: &mut [f64]) -> ViewMut<'_> {
    let rows = v.len();
    ViewMut::from_column_major_slice_mut(v, rows, 1)
}

/// Column `j` as a slice.
#[inline]
pub fn slice(matrix: &DMatrix<f64>, j: usize) -> &[f64] {
    &matrix.as_slice()[j * matrix.nrows()..][..matrix.nrows()]
}

#[inline]
pub fn slice_mut(matrix: &mut DMatrix<f64>, j: usize) -> &mut [f64] {
    let rows = matrix.nrows();
    &mut matrix.as_mut_slice()[j * rows..][..rows]
}

/// A matrix of zeros whose pages are first touched by whoever writes them.
pub fn zeros(rows: usize, columns: usize) -> DMatrix<f64> {
    DMatrix::from_vec(rows, columns, vec![0.0; rows * columns])
}

fn work(a: View, b: View) -> f64 {
    a.nrows() as f64 * a.ncols() as f64 * (b.ncols() as f64).max(READ_COST)
}

/// `out = a b`.
pub fn multiply(out: ViewMut, a: View, b: View) {
    threads::run(work(a, b), |par| matmul::matmul(out, Accum::Replace, a, b, 1.0, par));
}

/// `out += factor a b`.
pub fn multiply_add(out: ViewMut, factor: f64, a: View, b: View) {
    threads::run(work(a, b), |par| matmul::matmul(out, Accum::Add, a, b, factor, par));
}

pub fn product(a: View, b: View) -> DMatrix<f64> {
    let mut out = zeros(a.nrows(), b.ncols());
    multiply(view_mut(&mut out), a, b);
    out
}

/// The lower triangle of `out += a b`, for a product known to be symmetric.
pub fn multiply_add_lower(out: ViewMut, a: View, b: View) {
    lower(out, Accum::Add, 1.0, a, b);
}

/// The upper triangle of `out = a b`, for a product known to be symmetric.
pub fn multiply_upper(out: ViewMut, a: View, b: View) {
    // On small matrices the triangular kernel's set-up costs more than the half it skips.
    if a.nrows() <= 32 {
        return multiply(out, a, b);
    }
    let (half, full) = (BlockStructure::TriangularUpper, BlockStructure::Rectangular);
    threads::run(work(a, b) / 2.0, |par| {
        triangular::matmul(out, half, Accum::Replace, a, full, b, full, 1.0, par)
    });
}

/// The lower triangle of `a b`, with zeros above it.
pub fn product_lower(a: View, b: View) -> DMatrix<f64> {
    let mut out = zeros(a.nrows(), a.nrows());
    lower(view_mut(&mut out), Accum::Replace, 1.0, a, b);
    out
}

/// Up to this work, waking the pool for faer's own threads is a good part of a symmetric product.
const TILED_WORK: f64 = 1e9;

/// The columns in a slice of a product whose symmetric result has this order.
fn slice_width(order: usize) -> usize {
    ((2.0 * SLICE_WORK / (order as f64).powi(2)) as usize).max(THINNEST_SLICE)
}

fn lower(mut out: ViewMut, accumulate: Accum, factor: f64, a: View, b: View) {
    let (half, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let width = slice_width(a.nrows());
    for first in (0..a.ncols()).step_by(width) {
        if first > 0 && interrupt::is_requested() {
            return;
        }
        let (width, accumulate) =
            (width.min(a.ncols() - first), if first > 0 { Accum::Add } else { accumulate });
        let (out, a, b) = (out.rb_mut(), a.subcols(first, width), b.subrows(first, width));
        let (work, order) = (work(a, b) / 2.0, a.nrows());
        if threads::sharers(work) != 2 || work > TILED_WORK {
            threads::run(work, |par| {
                triangular::matmul(out, half, accumulate, a, full, b, full, factor, par)
            });
            continue;
        }
        // Three tiles, of which the caller can begin one while the other thread wakes.
        let middle = (order / 2).next_multiple_of(8).min(order);
        let (first, _, below, last) = out.split_at_mut(middle, middle);
        let ((top, bottom), (left, right)) = (a.split_at_row(middle), b.split_at_col(middle));
        let tiles =
            [(below, full, bottom, left), (first, half, top, left), (last, half, bottom, right)];
        let tile = |(out, shape, a, b)| {
            triangular::matmul(out, shape, accumulate, a, full, b, full, factor, Par::Seq)
        };
        threads::distribute(work, tiles.into_iter(), tile, || false);
    }
}

/// The whole of `a a'`.
pub fn gram(a: View) -> DMatrix<f64> {
    let mut out = zeros(a.nrows(), a.nrows());
    multiply_upper(view_mut(&mut out), a, a.transpose());
    mirror_upper(&mut out);
    out
}

/// Copies the upper triangle over the lower.
pub fn mirror_upper(matrix: &mut DMatrix<f64>) {
    const TILE: usize = 32;
    let order = matrix.nrows();
    let values = matrix.as_mut_slice();
    for first_column in (0..order).step_by(TILE) {
        for first_row in (first_column..order).step_by(TILE) {
            for j in first_column..order.min(first_column + TILE) {
                for i in first_row.max(j + 1)..order.min(first_row + TILE) {
                    values[i + j * order] = values[j + i * order];
                }
            }
        }
    }
}

/// The factor L of a positive definite matrix L L'.
#[derive(Clone, Debug)]
pub struct Cholesky(DMatrix<f64>);

impl Cholesky {
    /// Factors the lower triangle. `None` if it is not positive definite, or if interrupted.
    pub fn new(mut matrix: DMatrix<f64>) -> Option<Self> {
        let mut rest = view_mut(&mut matrix);
        loop {
            let width = slice_width(rest.nrows()).min(rest.nrows());
            let (mut block, _, mut below, mut corner) = rest.split_at_mut(width, width);
            threads::run((width as f64).powi(3) / 6.0, |par| {
                let need = llt::cholesky_in_place_scratch::<f64>(width, par, Default::default());
                let mut scratch = MemBuffer::new(need);
                let (stack, target) = (MemStack::new(&mut scratch), block.rb_mut());
                llt::cholesky_in_place(target, Default::default(), par, stack, Default::default())
            })
            .ok()?;
            if corner.nrows() == 0 {
                return Some(Self(matrix));
            }
            if interrupt::is_requested() {
                return None;
            }
            threads::run((width * width * below.nrows()) as f64 / 2.0, |par| {
                let rows = below.rb_mut().transpose_mut();
                triangular_solve::solve_lower_triangular_in_place(block.rb(), rows, par)
            });
            lower(corner.rb_mut(), Accum::Add, -1.0, below.rb(), below.rb().transpose());
            rest = corner;
        }
    }

    pub fn pivots(&self) -> impl Iterator<Item = f64> {
        (0..self.0.nrows()).map(|i| self.0[(i, i)])
    }

    /// L itself, with zeros above the diagonal.
    pub fn into_factor(mut self) -> DMatrix<f64> {
        self.0.fill_upper_triangle(0.0, 1);
        self.0
    }

    /// `rhs = L^-1 rhs`.
    pub fn forward(&self, rhs: ViewMut) {
        let factor = view(&self.0);
        self.run(rhs, |rhs, par| {
            triangular_solve::solve_lower_triangular_in_place(factor, rhs, par)
        });
    }

    /// `rhs = L'^-1 rhs`.
    pub fn backward(&self, rhs: ViewMut) {
        let factor = view(&self.0).transpose();
        self.run(rhs, |rhs, par| {
            triangular_solve::solve_upper_triangular_in_place(factor, rhs, par)
        });
    }

    pub fn solve(&self, rhs: &mut [f64]) {
        self.forward(column_mut(rhs));
        self.backward(column_mut(rhs));
    }

    /// The inverse of the whole matrix.
    pub fn inverse(&self) -> DMatrix<f64> {
        let order = self.0.nrows();
        let mut root = zeros(order, order);
        triangular_inverse::invert_lower_triangular(view_mut(&mut root), view(&self.0), Par::Seq);
        gram(view(&root).transpose())
    }

    fn run(&self, rhs: ViewMut, kernel: impl FnOnce(ViewMut, Par) + Send) {
        threads::run(self.0.len() as f64 * rhs.ncols() as f64 / 2.0, |par| kernel(rhs, par));
    }
}
