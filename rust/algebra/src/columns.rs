//! The numeric LDL' of a factor too thin for dense blocks, on faer's symbolic pattern.
//!
//! A solver factors one pattern many times. faer's kernel finds each row's pattern again on every
//! call; this one remembers it, and applies columns that share a pattern together.

use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::cholesky::simplicial::SymbolicSimplicialCholesky;

use crate::interrupt;

/// The columns between two looks for an interruption.
const STRETCH: usize = 4096;
/// The most columns applied in one pass.
const WIDEST: u32 = 4;

/// Consecutive columns of L with one pattern from some row down, and where that row is in the first.
#[derive(Clone, Copy)]
struct Update {
    column: u32,
    place: u32,
    width: u32,
}

/// For each column, the earlier columns that update it.
pub(crate) struct Schedule {
    starts: Vec<usize>,
    updates: Vec<Update>,
}

impl Schedule {
    pub fn new(symbolic: &SymbolicSimplicialCholesky<u32>) -> Self {
        let (n, starts, rows) = (symbolic.nrows(), symbolic.col_ptr(), symbolic.row_idx());
        let below = |j: usize| starts[j] as usize + 1..starts[j + 1] as usize;
        // Whether column j's pattern is that of the column before, less its pivot.
        let continues = |j: usize| {
            below(j - 1).len() == below(j).len() + 1 && rows[below(j - 1).start] as usize == j
        };
        let mut groups = Vec::new();
        for j in 0..n {
            match groups.last_mut() {
                Some((_, width)) if *width < WIDEST && continues(j) => *width += 1,
                _ => groups.push((j as u32, 1)),
            }
        }
        let mut next = vec![0; n + 2];
        groups
            .iter()
            .flat_map(|&(j, _)| &rows[below(j as usize)])
            .for_each(|&i| next[i as usize + 2] += 1);
        (2..n + 2).for_each(|i| next[i] += next[i - 1]);
        let mut updates = vec![Update { column: 0, place: 0, width: 0 }; next[n + 1]];
        for (column, width) in groups {
            for place in below(column as usize) {
                let slot = &mut next[rows[place] as usize + 1];
                updates[*slot] =
                    Update { column, place: place as u32, width: width.min(rows[place] - column) };
                *slot += 1;
            }
        }
        Self { starts: next, updates }
    }

    /// Factors a lower triangle column by column. `guard(column, pivot)` may replace a pivot.
    /// Returns false if interrupted.
    pub fn factor(
        &self,
        symbolic: &SymbolicSimplicialCholesky<u32>,
        lower: SparseColMatRef<u32, f64>,
        factor: &mut [f64],
        work: &mut [f64],
        guard: impl Fn(usize, f64) -> f64,
    ) -> bool {
        let (starts, rows) = (symbolic.col_ptr(), symbolic.row_idx());
        assert!(work.len() == symbolic.nrows() && factor.len() == rows.len());
        work.fill(0.0);
        for k in 0..work.len() {
            if (k + 1) % STRETCH == 0 && interrupt::is_requested() {
                return false;
            }
            for (&i, value) in lower.row_idx_of_col_raw(k).iter().zip(lower.val_of_col(k)) {
                work[i as usize] += value;
            }
            for &update in &self.updates[self.starts[k]..self.starts[k + 1]] {
                match update.width {
                    1 => subtract::<1>(update, starts, rows, factor, work),
                    2 => subtract::<2>(update, starts, rows, factor, work),
                    3 => subtract::<3>(update, starts, rows, factor, work),
                    _ => subtract::<4>(update, starts, rows, factor, work),
                }
            }
            let (first, end, pivot) =
                (starts[k] as usize, starts[k + 1] as usize, guard(k, work[k]));
            let inverse = 1.0 / pivot;
            factor[first] = pivot;
            for (entry, &i) in factor[first + 1..end].iter_mut().zip(&rows[first + 1..end]) {
                *entry = std::mem::take(&mut work[i as usize]) * inverse;
            }
        }
        true
    }
}

#[inline(always)]
fn subtract<const WIDTH: usize>(
    update: Update,
    starts: &[u32],
    rows: &[u32],
    factor: &[f64],
    work: &mut [f64],
) {
    let starts = &starts[update.column as usize..][..=WIDTH];
    let rows = &rows[update.place as usize..starts[1] as usize];
    // The columns share their pattern from the bottom up.
    let columns: [&[f64]; WIDTH] =
        std::array::from_fn(|w| &factor[starts[w + 1] as usize - rows.len()..][..rows.len()]);
    let weights: [f64; WIDTH] = std::array::from_fn(|w| columns[w][0] * factor[starts[w] as usize]);
    for (k, &i) in rows.iter().enumerate() {
        let sum =
            (1..WIDTH).fold(columns[0][k] * weights[0], |sum, w| sum + columns[w][k] * weights[w]);
        // SAFETY: the symbolic factor's rows are below its order, which is the length of `work`.
        unsafe { *work.get_unchecked_mut(i as usize) -= sum };
    }
}
