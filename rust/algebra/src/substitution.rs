//! Solves with a sparse LDL' factor in faer's two layouts.
//!
//! faer's own go through its general matrix kernels, whose set-up dominates for one right-hand
//! side and narrow columns.

use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;

use crate::vector;

/// A dense column may first meet a few rows of its own, such as its slack's.
const RUN_WITHIN: usize = 4;

/// Each column holds its pivot first, then the entries of L.
pub(crate) fn solve_by_columns(
    starts: &[u32],
    rows: &[u32],
    factor: &[f64],
    inverse_pivots: &[f64],
    x: &mut [f64],
) {
    assert!(starts.len() == x.len() + 1 && rows.len() == factor.len());
    for (j, ends) in starts.windows(2).enumerate() {
        let value = x[j];
        for k in ends[0] as usize + 1..ends[1] as usize {
            // SAFETY: faer's symbolic factor has pointers within `rows`, and rows within `x`.
            unsafe {
                *x.get_unchecked_mut(*rows.get_unchecked(k) as usize) -=
                    factor.get_unchecked(k) * value
            };
        }
    }
    for (j, ends) in starts.windows(2).enumerate().rev() {
        let mut value = x[j] * inverse_pivots[j];
        for k in ends[0] as usize + 1..ends[1] as usize {
            // SAFETY: as above.
            value -= unsafe {
                factor.get_unchecked(k) * x.get_unchecked(*rows.get_unchecked(k) as usize)
            };
        }
        x[j] = value;
    }
}

/// Consecutive columns of L that share the rows `below` their diagonal block.
pub(crate) struct Supernode<'a> {
    pub start: usize,
    pub width: usize,
    below: &'a [u32],
    values: &'a [f64],
}

impl<'a> Supernode<'a> {
    #[inline(always)]
    pub fn new(symbolic: &'a SymbolicSupernodalCholesky<u32>, factor: &'a [f64], s: usize) -> Self {
        let node = symbolic.supernode(s);
        Self {
            start: node.start(),
            width: symbolic.supernode_end()[s] as usize - node.start(),
            below: node.pattern(),
            values: &factor[symbolic.col_ptr_for_val()[s] as usize..],
        }
    }

    /// Where the rows below become consecutive to their end, if that is almost at once, and the
    /// row there. Such a run needs no indices.
    #[inline(always)]
    fn run(&self) -> (usize, usize) {
        let (count, last) = (self.below.len(), self.below.last().copied().unwrap_or(0) as usize);
        let is_run = |&k: &usize| last - self.below[k] as usize == count - 1 - k;
        (0..count.min(RUN_WITHIN)).find(is_run).map_or((count, 0), |k| (k, self.below[k] as usize))
    }

    #[inline(always)]
    pub fn column(&self, j: usize) -> &'a [f64] {
        let height = self.width + self.below.len();
        &self.values[j * height..][..height]
    }
}

#[inline(always)]
pub(crate) fn solve_by_supernodes(
    symbolic: &SymbolicSupernodalCholesky<u32>,
    factor: &[f64],
    inverse_pivots: &[f64],
    x: &mut [f64],
    gathered: &mut [f64],
) {
    for s in 0..symbolic.n_supernodes() {
        let node = Supernode::new(symbolic, factor, s);
        if node.width == 1 {
            let (value, entries) = (x[node.start], &node.column(0)[1..]);
            let (first, row) = node.run();
            for (&i, entry) in node.below[..first].iter().zip(entries) {
                x[i as usize] -= entry * value;
            }
            for (target, entry) in x[row..].iter_mut().zip(&entries[first..]) {
                *target -= entry * value;
            }
            continue;
        }
        let local = &mut gathered[..node.width + node.below.len()];
        local[..node.width].copy_from_slice(&x[node.start..][..node.width]);
        local[node.width..].fill(0.0);
        for j in 0..node.width {
            let value = local[j];
            x[node.start + j] = value;
            for (target, entry) in local[j + 1..].iter_mut().zip(&node.column(j)[j + 1..]) {
                *target -= entry * value;
            }
        }
        for (&i, change) in node.below.iter().zip(&local[node.width..]) {
            x[i as usize] += change;
        }
    }
    for s in (0..symbolic.n_supernodes()).rev() {
        let node = Supernode::new(symbolic, factor, s);
        if node.width == 1 {
            let (entries, (first, row)) = (&node.column(0)[1..], node.run());
            let apart = node.below[..first].iter().zip(entries).map(|(&i, l)| l * x[i as usize]);
            let known =
                apart.sum::<f64>() + vector::sum_pairs(&entries[first..], &x[row..], |a, b| a * b);
            x[node.start] = x[node.start] * inverse_pivots[node.start] - known;
            continue;
        }
        let local = &mut gathered[..node.width + node.below.len()];
        for (&i, target) in node.below.iter().zip(&mut local[node.width..]) {
            *target = x[i as usize];
        }
        for j in (0..node.width).rev() {
            let known = vector::sum_pairs(&node.column(j)[j + 1..], &local[j + 1..], |a, b| a * b);
            local[j] = x[node.start + j] * inverse_pivots[node.start + j] - known;
            x[node.start + j] = local[j];
        }
    }
}
