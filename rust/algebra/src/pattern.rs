//! The pattern of a symmetric matrix, in the form that faer's analysis reads.

use faer::sparse::SymbolicSparseColMatRef;

/// One triangle by columns, unsorted. Entries that share a place are summed by the factorisation.
pub(crate) struct Triangle {
    starts: Vec<u32>,
    rows: Vec<u32>,
    /// Where each of the caller's entries lies.
    pub slots: Vec<u32>,
}

impl Triangle {
    /// `place` maps an entry to its (row, column), both below `n`.
    pub fn new(n: usize, entries: &[(u32, u32)], place: impl Fn(u32, u32) -> (u32, u32)) -> Self {
        let mut starts = vec![0u32; n + 2];
        for &(i, j) in entries {
            starts[place(i, j).1 as usize + 2] += 1;
        }
        for j in 2..starts.len() {
            starts[j] += starts[j - 1];
        }
        let mut rows = vec![0; entries.len()];
        let slot = |&(i, j): &(u32, u32)| {
            let (row, column) = place(i, j);
            let next = &mut starts[column as usize + 1];
            rows[*next as usize] = row;
            std::mem::replace(next, *next + 1)
        };
        let slots = entries.iter().map(slot).collect();
        starts.pop();
        Self { starts, rows, slots }
    }

    pub fn pattern(&self) -> SymbolicSparseColMatRef<'_, u32> {
        let n = self.starts.len() - 1;
        // SAFETY: `new` made the pointers rise to the entry count, with every row below `n`.
        unsafe { SymbolicSparseColMatRef::new_unchecked(n, n, &self.starts, None, &self.rows) }
    }
}

/// The place in the upper triangle of an entry whose unknowns move to `position`.
#[inline]
pub(crate) fn upper(position: &[u32], i: u32, j: u32) -> (u32, u32) {
    let (i, j) = (position[i as usize], position[j as usize]);
    (i.min(j), i.max(j))
}
