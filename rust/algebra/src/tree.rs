//! The elimination tree, and the arrangement of it that factors fastest.
//!
//! Any order that puts children before parents gives the same factor. This one takes the thin
//! columns first, in runs of equal length, so that the processor foresees where each loop ends.

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::simplicial;

use crate::pattern::{Triangle, upper};

/// A column is thin if it, with the later columns that share its rows, changes no more entries.
const THIN_WORK: u32 = 300;
/// Thin columns are sorted in windows of this many, which keeps neighbours in the cache together.
const WINDOW: usize = 2048;
/// The cost of a supernode as such, and that of reading an entry in the solves of a step, in
/// scattered entries; and the multiplications of a product that take as long as one of those.
const NODE_COST: f64 = 600.0;
const READ_COST: f64 = 3.0;
const PRODUCT_SPEED: f64 = 5.0;

pub(crate) struct Tree {
    /// A root's parent is the number of columns.
    parents: Vec<u32>,
    /// The entries of each column below its pivot.
    pub counts: Vec<u32>,
}

pub(crate) struct Arrangement {
    /// The column of the tree that is eliminated at each step, and its count.
    pub columns: Vec<u32>,
    pub counts: Vec<u32>,
    /// The number of thin columns, and the steps of each supernode after them.
    pub thin: usize,
    pub nodes: Vec<Range<usize>>,
}

/// The entries and the multiplications of columns with these counts.
pub(crate) fn work(counts: impl IntoIterator<Item = u32>) -> (f64, f64) {
    let add = |sums: (f64, f64), count: f64| (sums.0 + count, sums.1 + count * (count + 1.0) / 2.0);
    counts.into_iter().map(f64::from).fold((0.0, 0.0), add)
}

impl Tree {
    /// For a matrix whose unknowns are eliminated at the steps `position`.
    pub fn new(position: &[u32], entries: &[(u32, u32)]) -> Self {
        let n = position.len();
        let triangle = Triangle::new(n, entries, |i, j| upper(position, i, j));
        let (mut parents, mut counts) = (vec![0i32; n], vec![0u32; n]);
        let need = simplicial::prefactorize_symbolic_cholesky_scratch::<u32>(n, entries.len());
        simplicial::prefactorize_symbolic_cholesky::<u32>(
            &mut parents,
            &mut counts,
            triangle.pattern(),
            MemStack::new(&mut MemBuffer::new(need)),
        );
        counts.iter_mut().for_each(|count| *count -= 1);
        Self { parents: parents.into_iter().map(|j| (j as u32).min(n as u32)).collect(), counts }
    }

    pub fn arrange(&self) -> Arrangement {
        let is_thin = self.thin_columns();
        let (mut columns, rest): (Vec<u32>, Vec<u32>) =
            self.postorder(&is_thin).into_iter().partition(|&j| is_thin[j as usize]);
        self.sort_by_level(&mut columns);
        let thin = columns.len();
        columns.extend(rest);
        let counts = columns.iter().map(|&j| self.counts[j as usize]).collect();
        Arrangement { nodes: self.supernodes(&columns, thin), columns, counts, thin }
    }

    /// Whole subtrees of them, since they are eliminated first.
    fn thin_columns(&self) -> Vec<bool> {
        let (n, Self { parents, counts }) = (self.counts.len(), self);
        let mut work = vec![0u32; n];
        for j in (0..n).rev() {
            let (count, parent) = (counts[j].min(1000), parents[j] as usize);
            let shares = counts.get(parent).is_some_and(|&above| above + 1 == count);
            work[j] = count * (count + 1) / 2 + if shares { work[parent] } else { 0 };
        }
        let mut is_thin = vec![true; n + 1];
        for j in 0..n {
            is_thin[j] &= work[j] <= THIN_WORK;
            is_thin[parents[j] as usize] &= is_thin[j];
        }
        is_thin
    }

    /// Makes each subtree consecutive, with the child most like its parent last.
    fn postorder(&self, is_thin: &[bool]) -> Vec<u32> {
        let n = self.counts.len();
        let (mut sizes, mut heirs) = (vec![1u32; n + 1], vec![(0, 0); n + 1]);
        for (j, &parent) in self.parents.iter().enumerate() {
            sizes[parent as usize] += sizes[j];
            let claim = (1 + if is_thin[j] { 0 } else { self.counts[j] }, j as u32);
            heirs[parent as usize] = heirs[parent as usize].max(claim);
        }
        // Where each subtree's own column goes, and where its next other child begins.
        let (mut places, mut free, mut order) = (vec![n as u32; n + 1], vec![0; n + 1], vec![0; n]);
        for j in (0..n).rev() {
            let parent = self.parents[j] as usize;
            if heirs[parent].1 == j as u32 {
                places[j] = places[parent] - 1;
            } else {
                free[parent] += sizes[j];
                places[j] = free[parent] - 1;
            }
            free[j] = places[j] + 1 - sizes[j];
            order[places[j] as usize] = j as u32;
        }
        order
    }

    /// Columns of one level need nothing of each other, so their work overlaps too.
    fn sort_by_level(&self, columns: &mut [u32]) {
        let (mut levels, mut keys) = (vec![0u32; self.counts.len() + 1], Vec::new());
        for window in columns.chunks_mut(WINDOW) {
            window.iter().for_each(|&j| levels[j as usize] = 0);
            keys.clear();
            keys.extend(window.iter().map(|&j| {
                let (level, parent) = (levels[j as usize], self.parents[j as usize] as usize);
                levels[parent] = levels[parent].max(level + 1);
                u64::from(level << 16 | self.counts[j as usize]) << 32 | u64::from(j)
            }));
            keys.sort_unstable();
            window.iter_mut().zip(&keys).for_each(|(j, &key)| *j = key as u32);
        }
    }

    /// Joins each run of columns that share their rows to its parent, if the zeros this adds cost
    /// less than a supernode of its own.
    fn supernodes(&self, columns: &[u32], first: usize) -> Vec<Range<usize>> {
        let count = |k: usize| self.counts[columns[k] as usize] as usize;
        let is_child = |k: usize| columns.get(k + 1) == Some(&self.parents[columns[k] as usize]);
        let (mut nodes, mut end) = (Vec::<Range<usize>>::new(), columns.len());
        while end > first {
            let shares = |k: &usize| is_child(*k) && count(*k) == count(k + 1) + 1;
            let start = (first..end - 1).rev().take_while(shares).last().unwrap_or(end - 1);
            let (width, below) = ((end - start) as f64, count(end - 1) as f64);
            let is_worth_it = |parent: &&mut Range<usize>| {
                let height = (parent.len() + count(parent.end - 1)) as f64;
                let each = READ_COST + (height + below) / 2.0 / PRODUCT_SPEED;
                height - below <= 12.0 + below / 8.0
                    && width * (height - below) * each <= NODE_COST + below * (below / 2.0 + 16.0)
            };
            match nodes.last_mut().filter(|_| is_child(end - 1)).filter(is_worth_it) {
                Some(parent) => parent.start = start,
                None => nodes.push(start..end),
            }
            end = start;
        }
        nodes.reverse();
        nodes
    }
}
