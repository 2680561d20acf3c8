//! A matrix as the caller gave it: dense and read in place, or sparse.

use std::borrow::Cow;
use std::sync::Arc;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, MatMut, MatRef};
use nalgebra::DMatrix;

use crate::dense::{self, READ_COST, View};
use crate::pages::sparse_zeros;
use crate::sparse::Sparse;
use crate::{interrupt, threads, vector};

/// A sum over the rows is made in this many bands. Their number is fixed, so the rounding is too.
const BANDS: usize = 4;

/// A dense matrix by rows, on storage that may belong to someone else.
#[derive(Clone)]
pub struct RowMajor {
    rows: usize,
    columns: usize,
    storage: Arc<dyn AsRef<[f64]> + Send + Sync>,
}

impl RowMajor {
    /// Takes the storage as it is, with no copy.
    ///
    /// # Panics
    /// If the storage does not hold `rows * columns` numbers.
    pub fn new(
        rows: usize,
        columns: usize,
        storage: impl AsRef<[f64]> + Send + Sync + 'static,
    ) -> Self {
        assert_eq!(storage.as_ref().len(), rows * columns);
        Self { rows, columns, storage: Arc::new(storage) }
    }

    /// Every entry, row after row.
    pub fn values(&self) -> &[f64] {
        (*self.storage).as_ref()
    }

    /// The entries of row `i`.
    pub fn row(&self, i: usize) -> &[f64] {
        &self.values()[i * self.columns..][..self.columns]
    }

    /// The same storage as faer's kernels read it.
    pub fn view(&self) -> View<'_> {
        View::from_row_major_slice(self.values(), self.rows, self.columns)
    }

    /// The lower triangle of `A A'` in single precision, which takes half the time.
    pub fn rough_gram(&self) -> DMatrix<f64> {
        const PANEL: usize = 1024;
        let (m, half, full) =
            (self.rows, BlockStructure::TriangularLower, BlockStructure::Rectangular);
        let (mut sum, mut panel) = (sparse_zeros::<f32>(m * m), vec![0f32; m * PANEL]);
        for first in (0..self.columns).step_by(PANEL).take_while(|_| !interrupt::is_requested()) {
            let width = PANEL.min(self.columns - first);
            threads::for_chunks(
                (m * width) as f64 * READ_COST,
                &mut panel[..m * width],
                width,
                |i, row| {
                    row.iter_mut()
                        .zip(&self.row(i)[first..])
                        .for_each(|(target, &value)| *target = value as f32);
                },
            );
            let (part, out) = (
                MatRef::from_row_major_slice(&panel[..m * width], m, width),
                MatMut::from_column_major_slice_mut(&mut sum, m, m),
            );
            threads::run((m * m * width) as f64, |par| {
                triangular::matmul(
                    out,
                    half,
                    Accum::Add,
                    part,
                    full,
                    part.transpose(),
                    full,
                    1f32,
                    par,
                )
            });
        }
        let mut gram = DMatrix::from_vec(m, m, sparse_zeros(m * m));
        threads::for_chunks((m * m) as f64 * READ_COST, gram.as_mut_slice(), m, |j, column| {
            column[j..]
                .iter_mut()
                .zip(&sum[j * m + j..])
                .for_each(|(target, &value)| *target = value.into());
        });
        gram
    }

    /// `A v` for a few columns, reading A once and without the packing of a full product.
    pub fn multiply_columns(&self, v: &DMatrix<f64>) -> DMatrix<f64> {
        let mut out = dense::zeros(v.ncols(), self.rows);
        self.by_rows(v.as_slice(), v.ncols(), out.as_mut_slice(), |a, x| a * x);
        out.transpose()
    }

    /// `A' z` for a few columns, likewise.
    pub fn transpose_multiply_columns(&self, z: &DMatrix<f64>) -> DMatrix<f64> {
        let (band, mut sums) =
            (self.rows.div_ceil(BANDS), vec![dense::zeros(self.columns, z.ncols()); BANDS]);
        threads::for_chunks(self.values().len() as f64 * READ_COST, &mut sums, 1, |piece, sum| {
            for i in piece * band..self.rows.min((piece + 1) * band) {
                (0..z.ncols()).for_each(|k| {
                    vector::add_scaled(dense::slice_mut(&mut sum[0], k), z[(i, k)], self.row(i))
                });
            }
        });
        sums.iter().sum()
    }

    /// A x, |A| |x| and A' y, reading A once.
    pub fn measure(&self, x: &[f64], y: &[f64]) -> [Vec<f64>; 3] {
        let (sums, pulls) = self.sweep(y, |row| (vector::dot(row, x), magnitude(row, x)));
        let (values, magnitudes) = sums.into_iter().unzip();
        [values, magnitudes, pulls]
    }

    /// What `of_row` makes of each row, and A' y, reading A once.
    fn sweep<T: Send>(
        &self,
        y: &[f64],
        of_row: impl Fn(&[f64]) -> T + Sync + Send,
    ) -> (Vec<T>, Vec<f64>) {
        let band = self.rows.div_ceil(BANDS);
        let mut parts: [_; BANDS] = std::array::from_fn(|_| (Vec::new(), vec![0.0; self.columns]));
        threads::for_chunks(self.values().len() as f64 * READ_COST, &mut parts, 1, |k, part| {
            let (found, pulls) = &mut part[0];
            for i in k * band..self.rows.min((k + 1) * band) {
                found.push(of_row(self.row(i)));
                vector::add_scaled(pulls, y[i], self.row(i));
            }
        });
        let [mut whole, rest @ ..] = parts;
        for (found, pulls) in rest {
            whole.0.extend(found);
            vector::add_scaled(&mut whole.1, 1.0, &pulls);
        }
        whole
    }

    /// Sums `term` along each row against each of `count` vectors; `out` is by rows.
    #[inline(always)]
    fn by_rows(
        &self,
        x: &[f64],
        count: usize,
        out: &mut [f64],
        term: impl Fn(f64, f64) -> f64 + Sync + Send + Copy,
    ) {
        const ROWS: usize = 64;
        let work = self.values().len() as f64 * READ_COST;
        threads::for_chunks(work, &mut out[..self.rows * count], ROWS * count, |chunk, out| {
            vector::vectorised(
                #[inline(always)]
                || {
                    for (k, out) in out.iter_mut().enumerate() {
                        *out = vector::sum_pairs(
                            self.row(chunk * ROWS + k / count),
                            &x[k % count * self.columns..],
                            term,
                        );
                    }
                },
            )
        });
    }
}

/// The size of the terms of a dot product.
fn magnitude(row: &[f64], x: &[f64]) -> f64 {
    vector::vectorised(
        #[inline(always)]
        || vector::sum_pairs(row, x, |a, x| (a * x).abs()),
    )
}

/// A Jacobian, a Hessian or the A of a constraint, in whichever form the caller has it.
#[derive(Clone)]
pub enum Matrix {
    /// Every entry is stored.
    Dense(RowMajor),
    /// Only the entries of a pattern are stored.
    Sparse(Sparse),
    /// Matrices of one width, one above the other.
    Stacked(usize, Vec<Matrix>),
}

/// A matrix that can be read row by row, however it is stored.
pub trait ByRows {
    /// Visits the column and the value of each entry that row `i` holds.
    fn for_each_in_row(&self, i: usize, visit: impl FnMut(usize, f64));

    /// `out += factor` times the magnitudes of row `i`.
    fn add_magnitudes(&self, i: usize, factor: f64, out: &mut [f64]) {
        self.for_each_in_row(i, |j, value| out[j] += factor * value.abs());
    }

    /// The column and the value of a row's one entry, if it has no other that is not zero.
    fn only_entry(&self, i: usize) -> Option<(usize, f64)> {
        let (mut count, mut entry) = (0, None);
        self.for_each_in_row(i, |j, value| {
            if value != 0.0 {
                (count, entry) = (count + 1, Some((j, value)));
            }
        });
        entry.filter(|_| count == 1)
    }
}

impl ByRows for Sparse {
    #[inline]
    fn for_each_in_row(&self, i: usize, mut visit: impl FnMut(usize, f64)) {
        self.row(i).for_each(|(j, value)| visit(j, value));
    }
}

impl ByRows for Matrix {
    #[inline]
    fn for_each_in_row(&self, i: usize, mut visit: impl FnMut(usize, f64)) {
        match self.holder(i) {
            (Self::Dense(matrix), i) => {
                matrix.row(i).iter().enumerate().for_each(|(j, &a)| visit(j, a))
            }
            (Self::Sparse(matrix), i) => matrix.for_each_in_row(i, visit),
            (Self::Stacked(..), _) => {}
        }
    }

    #[inline]
    fn add_magnitudes(&self, i: usize, factor: f64, out: &mut [f64]) {
        match self.holder(i) {
            (Self::Dense(matrix), i) => vector::vectorised(
                #[inline(always)]
                || out.iter_mut().zip(matrix.row(i)).for_each(|(out, a)| *out += factor * a.abs()),
            ),
            (Self::Sparse(matrix), i) => matrix.add_magnitudes(i, factor, out),
            (Self::Stacked(..), _) => {}
        }
    }
}

impl From<Sparse> for Matrix {
    fn from(matrix: Sparse) -> Self {
        Self::Sparse(matrix)
    }
}

impl Matrix {
    /// A dense matrix from its values by rows.
    ///
    /// # Panics
    /// If there are not `rows * columns` of them.
    pub fn dense(rows: usize, columns: usize, values: Vec<f64>) -> Self {
        Self::Dense(RowMajor::new(rows, columns, values))
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Dense(matrix) => (matrix.rows, matrix.columns),
            Self::Sparse(matrix) => (matrix.rows(), matrix.columns()),
            Self::Stacked(columns, parts) => {
                (parts.iter().map(|part| part.shape().0).sum(), *columns)
            }
        }
    }

    /// The number of values held.
    pub fn stored(&self) -> usize {
        match self {
            Self::Dense(matrix) => matrix.values().len(),
            Self::Sparse(matrix) => matrix.values().len(),
            Self::Stacked(_, parts) => parts.iter().map(Self::stored).sum(),
        }
    }

    /// The largest magnitude, or NaN if there is one.
    pub fn largest(&self) -> f64 {
        match self {
            Self::Dense(matrix) => {
                const PIECES: usize = 8;
                let (values, mut most) = (matrix.values(), [0.0; PIECES]);
                let length = values.len().div_ceil(PIECES).max(1);
                threads::for_chunks(values.len() as f64 * READ_COST, &mut most, 1, |k, most| {
                    most[0] = values.chunks(length).nth(k).map_or(0.0, vector::largest);
                });
                vector::largest(&most)
            }
            Self::Sparse(matrix) => vector::largest(matrix.values()),
            Self::Stacked(_, parts) => parts.iter().map(Self::largest).fold(0.0, vector::worst),
        }
    }

    /// The same matrix in sparse form, without the zeros of its dense parts.
    pub fn sparse(&self) -> Cow<'_, Sparse> {
        let mut out = Sparse::new(self.shape().1);
        match self {
            Self::Sparse(matrix) => return Cow::Borrowed(matrix),
            Self::Stacked(_, parts) => parts.iter().for_each(|part| out.append(&part.sparse())),
            Self::Dense(matrix) => {
                for i in 0..matrix.rows {
                    for (j, &value) in matrix.row(i).iter().enumerate() {
                        if value != 0.0 {
                            out.push(j, value);
                        }
                    }
                    out.end_row();
                }
            }
        }
        Cow::Owned(out)
    }

    /// `out = A x`.
    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(matrix) => matrix.by_rows(x, 1, out, |a, x| a * x),
            Self::Sparse(matrix) => matrix.multiply(x, out),
            Self::Stacked(..) => {
                self.parts().for_each(|(at, part)| part.multiply(x, &mut out[at..]))
            }
        }
    }

    /// `out = |A| |x|`: the size of the terms of `A x`.
    pub fn multiply_magnitudes(&self, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(matrix) => matrix.by_rows(x, 1, out, |a, x| (a * x).abs()),
            Self::Sparse(matrix) => matrix.multiply_magnitudes(x, out),
            Self::Stacked(..) => {
                self.parts().for_each(|(at, part)| part.multiply_magnitudes(x, &mut out[at..]))
            }
        }
    }

    /// `out += factor A' y`.
    pub fn transpose_multiply_add(&self, factor: f64, y: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(matrix) => {
                let y = DMatrix::from_column_slice(matrix.rows, 1, &y[..matrix.rows]);
                vector::add_scaled(out, factor, matrix.transpose_multiply_columns(&y).as_slice());
            }
            Self::Sparse(matrix) => matrix.transpose_multiply_add(factor, y, out),
            Self::Stacked(..) => self
                .parts()
                .for_each(|(at, part)| part.transpose_multiply_add(factor, &y[at..], out)),
        }
    }

    /// `rows = A x` and `columns += factor A' y`, reading A once.
    pub fn multiply_both(&self, rows: (&[f64], &mut [f64]), columns: (f64, &[f64], &mut [f64])) {
        self.both::<false>(rows, columns);
    }

    /// The same with `rows = |A| |x|`.
    pub fn measure_both(&self, rows: (&[f64], &mut [f64]), columns: (f64, &[f64], &mut [f64])) {
        self.both::<true>(rows, columns);
    }

    fn both<const SIZES: bool>(
        &self,
        (x, rows): (&[f64], &mut [f64]),
        (factor, y, columns): (f64, &[f64], &mut [f64]),
    ) {
        match self {
            Self::Dense(matrix) => {
                let of_row = if SIZES { magnitude } else { vector::dot };
                let (found, pulls) = matrix.sweep(y, |row| of_row(row, x));
                rows[..found.len()].copy_from_slice(&found);
                vector::add_scaled(columns, factor, &pulls);
            }
            Self::Sparse(matrix) => {
                let term = |term: f64| if SIZES { term.abs() } else { term };
                matrix.multiply_both((x, rows), (factor, y, columns), term)
            }
            Self::Stacked(..) => self.parts().for_each(|(at, part)| {
                part.both::<SIZES>((x, &mut rows[at..]), (factor, &y[at..], columns))
            }),
        }
    }

    /// The innermost part that holds row `i`, and its number there.
    #[inline]
    fn holder(&self, i: usize) -> (&Matrix, usize) {
        match self {
            Self::Stacked(..) => {
                let part = self.parts().find(|(first, part)| i < first + part.shape().0);
                part.map_or((self, i), |(first, part)| part.holder(i - first))
            }
            _ => (self, i),
        }
    }

    /// The parts of a stack, each with its first row.
    fn parts(&self) -> impl Iterator<Item = (usize, &Matrix)> {
        let parts = if let Self::Stacked(_, parts) = self { parts.as_slice() } else { &[] };
        parts
            .iter()
            .scan(0, |next, part| Some((std::mem::replace(next, *next + part.shape().0), part)))
    }
}
