//! Sparse matrices by rows, with sorted columns and no duplicates.

use std::ops::Range;

/// A matrix in compressed rows. Within a row the columns rise, and none is repeated.
#[derive(Clone, Debug, PartialEq)]
pub struct Sparse {
    columns: usize,
    starts: Vec<usize>,
    /// Every index is below `columns`: the products rely on it.
    indices: Vec<u32>,
    values: Vec<f64>,
}

/// Why [`Sparse::from_compressed`] refused its arrays.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum SparseError {
    /// `starts` does not rise from 0 to at most the number of entries.
    #[error("its row pointers do not rise from 0 to the number of entries")]
    Pointers,
    /// A column is negative, or beyond the last.
    #[error("it has a column index outside its shape")]
    Index,
    /// The shape does not fit 32-bit indices.
    #[error("it has more than 2^31 rows or columns")]
    TooLarge,
}

impl Sparse {
    /// A matrix with no rows yet: fill it by [`push`](Self::push) and [`end_row`](Self::end_row).
    pub fn new(columns: usize) -> Self {
        Self { columns, starts: vec![0], indices: Vec::new(), values: Vec::new() }
    }

    /// Makes room for so many more rows and entries.
    pub fn reserve(&mut self, rows: usize, entries: usize) {
        self.starts.reserve(rows);
        self.indices.reserve(entries);
        self.values.reserve(entries);
    }

    /// A matrix of this shape with no entries.
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { starts: vec![0; rows + 1], ..Self::new(columns) }
    }

    /// The square matrix with these entries on its diagonal.
    pub fn diagonal(values: Vec<f64>) -> Self {
        let n = values.len();
        Self { columns: n, starts: (0..=n).collect(), indices: (0..n as u32).collect(), values }
    }

    /// Checks and copies compressed rows, which may be unsorted and hold duplicates.
    pub fn from_compressed<I: Copy + Into<i64>>(
        columns: usize,
        starts: &[I],
        indices: &[I],
        values: &[f64],
    ) -> Result<Self, SparseError> {
        if columns.max(starts.len()) > i32::MAX as usize {
            return Err(SparseError::TooLarge);
        }
        let starts: Vec<usize> = starts.iter().map(|&start| start.into() as usize).collect();
        let count = *starts.last().ok_or(SparseError::Pointers)?;
        if starts[0] != 0 || !starts.is_sorted() || count > indices.len().min(values.len()) {
            return Err(SparseError::Pointers);
        }
        if indices[..count].iter().any(|&j| !(0..columns as i64).contains(&j.into())) {
            return Err(SparseError::Index);
        }
        let indices = indices[..count].iter().map(|&j| j.into() as u32).collect();
        let matrix = Self { columns, starts, indices, values: values[..count].to_vec() };
        if (0..matrix.rows()).all(|i| matrix.row_indices(i).is_sorted_by(|a, b| a < b)) {
            return Ok(matrix);
        }
        let mut tidy = Self::new(columns);
        for i in 0..matrix.rows() {
            tidy.push_unsorted_row(&mut matrix.row(i).collect::<Vec<_>>());
        }
        Ok(tidy)
    }

    /// Adds an entry to the open row, to the right of those it has.
    ///
    /// # Panics
    /// If the matrix has no such column.
    #[inline]
    pub fn push(&mut self, column: usize, value: f64) {
        assert!(column < self.columns);
        self.indices.push(column as u32);
        self.values.push(value);
    }

    /// Closes the open row, and opens the next.
    #[inline]
    pub fn end_row(&mut self) {
        self.starts.push(self.indices.len());
    }

    /// Adds a whole row, summing entries that share a column.
    pub fn push_unsorted_row(&mut self, entries: &mut [(usize, f64)]) {
        entries.sort_by_key(|entry| entry.0);
        for run in entries.chunk_by(|a, b| a.0 == b.0) {
            self.push(run[0].0, run.iter().map(|entry| entry.1).sum());
        }
        self.end_row();
    }

    /// Adds the rows of a matrix that is no wider.
    pub fn append(&mut self, other: &Sparse) {
        self.append_rows(other, 0..other.rows());
    }

    /// The same for some of them.
    pub fn append_rows(&mut self, other: &Sparse, rows: Range<usize>) {
        assert!(other.columns <= self.columns);
        let (offset, span) = (self.indices.len(), other.span(rows.clone()));
        let ends = &other.starts[rows.start + 1..=rows.end];
        self.starts.extend(ends.iter().map(|end| end - span.start + offset));
        self.indices.extend(&other.indices[span.clone()]);
        self.values.extend(&other.values[span]);
    }

    /// The same entries in a matrix that is no smaller.
    pub fn padded(mut self, rows: usize, columns: usize) -> Self {
        assert!(rows >= self.rows() && columns >= self.columns);
        self.starts.resize(rows + 1, self.indices.len());
        self.columns = columns;
        self
    }

    /// The number of rows that have been closed.
    #[inline]
    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    /// The width, whether or not every column has an entry.
    #[inline]
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// Where the entries of some rows lie in [`values`](Self::values).
    #[inline]
    pub fn span(&self, rows: Range<usize>) -> Range<usize> {
        self.starts[rows.start]..self.starts[rows.end]
    }

    /// The column of each of the [`values`](Self::values).
    #[inline]
    pub fn indices(&self) -> &[u32] {
        &self.indices
    }

    /// The stored entries, row after row.
    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The same, to be changed within their pattern.
    #[inline]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    /// The columns in which row `i` has entries, rising.
    #[inline]
    pub fn row_indices(&self, i: usize) -> &[u32] {
        &self.indices[self.span(i..i + 1)]
    }

    /// The entries in those columns.
    #[inline]
    pub fn row_values(&self, i: usize) -> &[f64] {
        &self.values[self.span(i..i + 1)]
    }

    /// The (column, value) pairs of a row.
    #[inline]
    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> + Clone + '_ {
        self.row_indices(i).iter().zip(self.row_values(i)).map(|(&j, &value)| (j as usize, value))
    }

    /// The entry of a row that has exactly one.
    #[inline]
    pub fn single(&self, i: usize) -> Option<(usize, f64)> {
        let span = self.span(i..i + 1);
        (span.len() == 1).then(|| (self.indices[span.start] as usize, self.values[span.start]))
    }

    /// Entry (i, j), which is zero outside the pattern. It searches the row.
    pub fn get(&self, i: usize, j: usize) -> f64 {
        self.row_indices(i).binary_search(&(j as u32)).map_or(0.0, |k| self.row_values(i)[k])
    }

    /// Whether both store the same places, whatever their values.
    pub fn same_pattern(&self, other: &Sparse) -> bool {
        self.columns == other.columns
            && self.starts == other.starts
            && self.indices == other.indices
    }

    /// Replaces each value by `change(row, column, value)`.
    #[inline]
    pub fn update(&mut self, mut change: impl FnMut(usize, usize, f64) -> f64) {
        for (i, ends) in self.starts.windows(2).enumerate() {
            let span = ends[0]..ends[1];
            for (&j, value) in self.indices[span.clone()].iter().zip(&mut self.values[span]) {
                *value = change(i, j as usize, *value);
            }
        }
    }

    /// Calls `finish(i, sum over j of term(a[i][j], x[j]))` for each row.
    #[inline(always)]
    fn sum_rows(
        &self,
        x: &[f64],
        out: &mut [f64],
        term: impl Fn(f64, f64) -> f64,
        finish: impl Fn(&mut f64, f64),
    ) {
        assert!(x.len() >= self.columns && out.len() >= self.rows());
        for (out, ends) in out.iter_mut().zip(self.starts.windows(2)) {
            // SAFETY: row pointers stay within the entries, and indices below `columns`.
            let at = |k: usize| unsafe {
                let j = *self.indices.get_unchecked(k) as usize;
                term(*self.values.get_unchecked(k), *x.get_unchecked(j))
            };
            // One running sum would make a long row wait on each addition.
            let (mut k, mut sum) = (ends[0], 0.0);
            while k + 4 <= ends[1] {
                sum += (at(k) + at(k + 1)) + (at(k + 2) + at(k + 3));
                k += 4;
            }
            while k < ends[1] {
                sum += at(k);
                k += 1;
            }
            finish(out, sum);
        }
    }

    /// `out = A x`.
    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        self.sum_rows(x, out, |a, x| a * x, |out, sum| *out = sum);
    }

    /// `out += A x`.
    pub fn multiply_add(&self, x: &[f64], out: &mut [f64]) {
        if !self.values.is_empty() {
            self.sum_rows(x, out, |a, x| a * x, |out, sum| *out += sum);
        }
    }

    /// `out = |A| |x|`: the size of the terms of `A x`.
    pub fn multiply_magnitudes(&self, x: &[f64], out: &mut [f64]) {
        self.sum_rows(x, out, |a, x| (a * x).abs(), |out, sum| *out = sum);
    }

    /// `x' A x`.
    pub fn quadratic_form(&self, x: &[f64]) -> f64 {
        let rows = if self.values.is_empty() { 0 } else { self.rows() };
        (0..rows).map(|i| x[i] * self.row(i).map(|(j, value)| value * x[j]).sum::<f64>()).sum()
    }

    /// `out += factor A' y`.
    pub fn transpose_multiply_add(&self, factor: f64, y: &[f64], out: &mut [f64]) {
        assert!(out.len() >= self.columns && y.len() >= self.rows());
        for (y, ends) in y.iter().zip(self.starts.windows(2)) {
            let y = factor * y;
            for k in ends[0]..ends[1] {
                // SAFETY: as in `sum_rows`.
                unsafe {
                    let j = *self.indices.get_unchecked(k) as usize;
                    *out.get_unchecked_mut(j) += self.values.get_unchecked(k) * y;
                }
            }
        }
    }

    /// `rows[i] = ` the sum over j of `term(a[i][j] x[j])`, and `columns += factor A' y`, reading A once.
    #[inline(always)]
    pub(crate) fn multiply_both(
        &self,
        (x, rows): (&[f64], &mut [f64]),
        (factor, y, columns): (f64, &[f64], &mut [f64]),
        term: impl Fn(f64) -> f64,
    ) {
        assert!(
            x.len().min(columns.len()) >= self.columns && y.len().min(rows.len()) >= self.rows()
        );
        for ((out, y), ends) in rows.iter_mut().zip(y).zip(self.starts.windows(2)) {
            let (y, mut sums) = (factor * y, (0.0, 0.0));
            for k in ends[0]..ends[1] {
                // SAFETY: as in `sum_rows`.
                unsafe {
                    let (j, value) =
                        (*self.indices.get_unchecked(k) as usize, *self.values.get_unchecked(k));
                    // Two sums take turns, so that neither waits for its last addition.
                    sums = (sums.1, sums.0 + term(value * x.get_unchecked(j)));
                    *columns.get_unchecked_mut(j) += value * y;
                }
            }
            *out = sums.0 + sums.1;
        }
    }

    /// The first entry that differs from its mirror image by more than `slack`, in a square matrix.
    pub fn asymmetry(&self, slack: f64) -> Option<(usize, usize)> {
        // Row j is asked for its columns in increasing order.
        let mut next = self.starts.clone();
        (0..self.rows()).find_map(|i| {
            let differs = |&(j, value): &(usize, f64)| {
                let rest = &self.indices[next[j]..self.starts[j + 1]];
                let skipped = rest.iter().take_while(|&&k| (k as usize) < i).count();
                let is_held = rest.get(skipped) == Some(&(i as u32));
                next[j] += skipped + usize::from(is_held);
                (value - if is_held { self.values[next[j] - 1] } else { 0.0 }).abs() > slack
            };
            self.row(i).find(differs).map(|(j, _)| (i, j))
        })
    }

    /// The transpose, and so this matrix in compressed columns.
    pub fn transpose(&self) -> Sparse {
        let mut starts = vec![0; self.columns + 2];
        for &j in &self.indices {
            starts[j as usize + 2] += 1;
        }
        for j in 2..starts.len() {
            starts[j] += starts[j - 1];
        }
        let (mut indices, mut values) = (vec![0; self.values.len()], vec![0.0; self.values.len()]);
        for i in 0..self.rows() {
            for (j, value) in self.row(i) {
                let place = &mut starts[j + 1];
                (indices[*place], values[*place]) = (i as u32, value);
                *place += 1;
            }
        }
        starts.pop();
        Sparse { columns: self.rows(), starts, indices, values }
    }

    /// `self += factor other`, and whether the pattern had to grow.
    pub fn add(&mut self, factor: f64, other: &Sparse) -> bool {
        if self.same_pattern(other) {
            crate::vector::add_scaled(&mut self.values, factor, &other.values);
            return false;
        }
        if other.values.is_empty() {
            return false;
        }
        if self.values.is_empty() && (self.rows(), self.columns) == (other.rows(), other.columns) {
            self.clone_from(other);
            crate::vector::scale(&mut self.values, factor);
            return true;
        }
        if let Some(places) = self.places_of(other) {
            places
                .iter()
                .zip(&other.values)
                .for_each(|(&k, value)| self.values[k] += factor * value);
            return false;
        }
        let mut sum = Sparse::new(self.columns);
        sum.reserve(self.rows(), self.values.len().max(other.values.len()));
        for i in 0..self.rows() {
            let mut theirs = other.row(i).peekable();
            for (j, value) in self.row(i) {
                while let Some((k, extra)) = theirs.next_if(|entry| entry.0 < j) {
                    sum.push(k, factor * extra);
                }
                sum.push(
                    j,
                    value
                        + theirs
                            .next_if(|entry| entry.0 == j)
                            .map_or(0.0, |entry| factor * entry.1),
                );
            }
            theirs.for_each(|(k, extra)| sum.push(k, factor * extra));
            sum.end_row();
        }
        let grew = sum.values.len() > self.values.len();
        *self = sum;
        grew
    }

    /// Where the entries of `other` lie among this matrix's, if it has them all.
    fn places_of(&self, other: &Sparse) -> Option<Vec<usize>> {
        let mut places = Vec::with_capacity(other.values.len());
        for i in 0..self.rows() {
            let mut own = self.span(i..i + 1);
            for &j in other.row_indices(i) {
                places.push(own.find(|&k| self.indices[k] == j)?);
            }
        }
        Some(places)
    }

    /// Takes the values of `other` but keeps every place already held; returns whether there are
    /// new ones. A derivative's pattern thereby settles, whatever zeros its source drops.
    pub fn absorb(&mut self, other: &Sparse) -> bool {
        self.values.fill(0.0);
        self.add(1.0, other)
    }

    /// The value `a` if this is the identity times `a`.
    pub fn as_multiple_of_identity(&self) -> Option<f64> {
        if self.values.iter().all(|&value| value == 0.0) {
            return Some(0.0);
        }
        let first = self.get(0, 0);
        let fits = |i: usize| {
            self.get(i, i) == first && self.row(i).all(|(j, value)| j == i || value == 0.0)
        };
        (self.rows() == self.columns && (0..self.rows()).all(fits)).then_some(first)
    }
}
