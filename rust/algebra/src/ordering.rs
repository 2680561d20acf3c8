//! Orders of elimination that keep a factor sparse, and the work that each predicts.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;
use faer::sparse::linalg::cholesky::simplicial;

use crate::interrupt;
use crate::memory::{self, OutOfMemory};
use crate::pattern::{Triangle, upper};

/// Nested dissection is tried when one factorisation takes this many multiplications for each
/// entry of the matrix. It then costs about as much as a few of the dozens that a solve needs.
const DISSECT_FROM: f64 = 1.2e4;
/// Its working memory, in words for each entry.
const DISSECTION_WORDS: f64 = 16.0;

pub struct Ordering {
    /// The unknown eliminated at each step, and the step of each unknown.
    pub order: Vec<u32>,
    pub position: Vec<u32>,
    /// The size of the factor L, and the cost of computing it.
    pub entries: f64,
    pub multiplications: f64,
}

/// The words that ordering and analysing a matrix need.
pub(crate) fn analysis_words(n: usize, entries: usize) -> f64 {
    6.0 * entries as f64 + 12.0 * n as f64
}

impl Ordering {
    /// Approximate minimum degree, for a matrix of order `n`. `entries` lists one triangle's
    /// places, in either orientation and with repeats.
    pub fn minimum_degree(n: usize, entries: &[(u32, u32)]) -> Result<Self, OutOfMemory> {
        let words = analysis_words(n, entries.len());
        let exhausted = OutOfMemory { bytes: 8.0 * words };
        memory::ensure(words)?;
        if entries.len() > i32::MAX as usize / 3 {
            return Err(exhausted);
        }
        assert!(entries.iter().all(|&(i, j)| (i.max(j) as usize) < n));
        let (mut order, mut position) = (vec![0u32; n], vec![0u32; n]);
        let given = Triangle::new(n, entries, |i, j| (i.min(j), i.max(j)));
        let mut scratch =
            MemBuffer::new(amd::order_maybe_unsorted_scratch::<u32>(n, entries.len()));
        let (stack, control) = (MemStack::new(&mut scratch), amd::Control::default());
        let count =
            amd::order_maybe_unsorted(&mut order, &mut position, given.pattern(), control, stack)
                .map_err(|_| exhausted)?;
        Ok(Self { order, position, entries: count.n_div, multiplications: count.n_mult_subs_ldl })
    }

    /// Minimum degree or nested dissection, whichever predicts less work. Unknowns from
    /// `first_late` on wait for the neighbours that `is_guard` names.
    pub(crate) fn best(
        n: usize,
        entries: &[(u32, u32)],
        first_late: usize,
        is_guard: impl Fn(usize) -> bool,
    ) -> Result<Self, OutOfMemory> {
        let guarded = |ordering: Self| ordering.delayed(entries, first_late, &is_guard);
        let first = guarded(Self::minimum_degree(n, entries)?);
        if first.multiplications < DISSECT_FROM * entries.len() as f64
            || interrupt::is_requested()
            || memory::ensure(DISSECTION_WORDS * entries.len() as f64).is_err()
        {
            return Ok(first);
        }
        let second = Self::dissection(n, entries).filter(|_| !interrupt::is_requested());
        let second = second.map(|second| guarded(second).counted(entries));
        Ok(second.filter(|second| second.multiplications < first.multiplications).unwrap_or(first))
    }

    /// Not yet counted.
    fn dissection(n: usize, entries: &[(u32, u32)]) -> Option<Self> {
        let edges = entries.iter().filter(|(i, j)| i != j);
        let mut edges: Vec<_> = edges.flat_map(|&(i, j)| [(i, j), (j, i)]).collect();
        edges.sort_unstable();
        edges.dedup();
        let starts: Vec<i32> =
            (0..=n as u32).map(|j| edges.partition_point(|edge| edge.0 < j) as i32).collect();
        let neighbours: Vec<i32> = edges.into_iter().map(|edge| edge.1 as i32).collect();
        let graph = feral_metis::CscPattern::new(n, &starts, &neighbours)?;
        let order = feral_metis::metis_order(&graph).ok()?.into_iter().map(|i| i as u32).collect();
        let mut found = Self { order, position: vec![0; n], entries: 0.0, multiplications: 0.0 };
        found.invert();
        Some(found)
    }

    fn invert(&mut self) {
        for (step, &i) in self.order.iter().enumerate() {
            self.position[i as usize] = step as u32;
        }
    }

    fn delayed(
        mut self,
        entries: &[(u32, u32)],
        first_late: usize,
        is_guard: impl Fn(usize) -> bool,
    ) -> Self {
        if first_late < self.order.len() {
            let mut turn = self.position.clone();
            for (i, j) in entries.iter().map(|&(i, j)| (i.min(j) as usize, i.max(j) as usize)) {
                if j >= first_late && is_guard(i) {
                    turn[j] = turn[j].max(self.position[i]);
                }
            }
            self.order.sort_by_key(|&i| (turn[i as usize], i));
            self.invert();
        }
        self
    }

    /// Counts the factor, and makes each subtree of its elimination tree consecutive. That changes
    /// no count, but lets columns join into supernodes.
    fn counted(mut self, entries: &[(u32, u32)]) -> Self {
        let n = self.order.len();
        let triangle = Triangle::new(n, entries, |i, j| upper(&self.position, i, j));
        let (mut parents, mut counts) = (vec![0i32; n], vec![0u32; n]);
        let need = simplicial::prefactorize_symbolic_cholesky_scratch::<u32>(n, entries.len());
        simplicial::prefactorize_symbolic_cholesky::<u32>(
            &mut parents,
            &mut counts,
            triangle.pattern(),
            MemStack::new(&mut MemBuffer::new(need)),
        );
        let below = || counts.iter().map(|&count| f64::from(count - 1));
        self.entries = below().sum();
        self.multiplications = below().map(|count| count * (count + 1.0) / 2.0).sum();

        // The roots hang from a last, imagined column.
        let parent = |j: usize| usize::try_from(parents[j]).unwrap_or(n);
        let mut sizes = vec![1u32; n + 1];
        (0..n).for_each(|j| sizes[parent(j)] += sizes[j]);
        let (mut free_end, mut order) = (vec![n as u32; n + 1], vec![0; n]);
        for j in (0..n).rev() {
            free_end[j] = free_end[parent(j)] - 1;
            free_end[parent(j)] -= sizes[j];
            order[free_end[j] as usize] = self.order[j];
        }
        self.order = order;
        self.invert();
        self
    }
}
