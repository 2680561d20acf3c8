//! Orders of elimination that keep a factor sparse, and the work that each predicts.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;

use crate::interrupt;
use crate::memory::{self, OutOfMemory};
use crate::pattern::Triangle;
use crate::peeled::Peeled;
use crate::tree::{Tree, work};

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
    fn new(order: Vec<u32>, entries: f64, multiplications: f64) -> Self {
        let mut this = Self { position: vec![0; order.len()], order, entries, multiplications };
        this.invert();
        this
    }

    /// Approximate minimum degree, for a matrix of order `n`. `entries` lists one triangle's
    /// places, in either orientation and with repeats.
    pub fn minimum_degree(n: usize, entries: &[(u32, u32)]) -> Result<Self, OutOfMemory> {
        let words = analysis_words(n, entries.len());
        let exhausted = OutOfMemory { bytes: 8.0 * words };
        memory::ensure(words)?;
        if entries.len() > i32::MAX as usize / 6 {
            return Err(exhausted);
        }
        assert!(entries.iter().all(|&(i, j)| (i.max(j) as usize) < n));
        let peeled = Peeled::new(n, entries);
        let (n, edges) = (peeled.left.len(), &peeled.edges);
        memory::ensure(analysis_words(n, edges.len()))?;
        let (mut order, mut position) = (vec![0u32; n], vec![0u32; n]);
        let given = Triangle::new(n, edges, |i, j| (i.min(j), i.max(j)));
        let mut scratch = MemBuffer::new(amd::order_maybe_unsorted_scratch::<u32>(n, edges.len()));
        let (stack, control) = (MemStack::new(&mut scratch), amd::Control::default());
        let count =
            amd::order_maybe_unsorted(&mut order, &mut position, given.pattern(), control, stack)
                .map_err(|_| exhausted)?;
        let (own, order) = (peeled.work(), peeled.completed(order.into_iter().map(|i| i as usize)));
        Ok(Self::new(order, own.0 + count.n_div, own.1 + count.n_mult_subs_ldl))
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
        let peeled = Peeled::new(n, entries);
        let (starts, neighbours) = peeled.graph();
        let graph = feral_metis::CscPattern::new(peeled.left.len(), &starts, &neighbours)?;
        let order = feral_metis::metis_order(&graph).ok()?;
        Some(Self::new(peeled.completed(order.into_iter().map(|i| i as usize)), 0.0, 0.0))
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

    fn counted(mut self, entries: &[(u32, u32)]) -> Self {
        (self.entries, self.multiplications) = work(Tree::new(&self.position, entries).counts);
        self
    }

    /// Takes the present steps in another order.
    pub(crate) fn rearrange(&mut self, steps: &[u32]) {
        self.order = steps.iter().map(|&step| self.order[step as usize]).collect();
        self.invert();
    }
}
