//! Sparse LDL' without pivoting: the ordering and the pattern are found once.

mod layout;
mod substitution;
mod supernodal;
mod thin;

use crate::indefinite::Inertia;
use crate::memory::{self, OutOfMemory};
use crate::ordering::{Ordering, analysis_words};
use crate::pattern::{Triangle, upper};
use crate::tree::Tree;
use crate::{interrupt, threads, vector};
use layout::{Layout, QUAD, Quad};
use supernodal::{Blocks, Guard};

/// The numbers in a line of the cache. Panels start on one, which also makes rounding repeatable.
const LINE: usize = 8;
/// What clearing a number costs, in multiplications of a product.
const CLEARING_COST: f64 = 4.0;
/// Once the thin columns are gone, each diagonal entry of a quasi-definite matrix grows by this
/// share. The pivot of a dependent row then stays above the rounding of the terms that cancel in it.
const MARGIN: f64 = 2e-15;

pub struct SparseLdl {
    /// The unknown eliminated at each step.
    order: Vec<u32>,
    layout: Layout,
    /// `None` if the analysis was interrupted: the matrix then counts as singular.
    blocks: Option<Blocks>,
    entries: f64,
    multiplications: f64,
    storage: Vec<f64>,
    /// The sign that each pivot should have.
    signs: Vec<i8>,
    inverse_pivots: Vec<f64>,
    work: Vec<f64>,
    room: Vec<Quad>,
}

/// Takes the values of a matrix, in the order in which its entries were listed.
pub struct Loader<'a> {
    slots: std::slice::Iter<'a, u32>,
    values: &'a mut [f64],
}

impl<'a> Loader<'a> {
    pub(crate) fn new(slots: &'a [u32], values: &'a mut [f64]) -> Self {
        Self { slots: slots.iter(), values }
    }

    #[inline]
    pub fn push(&mut self, value: f64) {
        if let Some(&slot) = self.slots.next() {
            self.values[slot as usize] += value;
        }
    }

    #[inline]
    pub fn extend(&mut self, values: impl ExactSizeIterator<Item = f64>) {
        let (slots, rest) = self.slots.as_slice().split_at(values.len().min(self.slots.len()));
        let target = &mut *self.values;
        slots.iter().zip(values).for_each(|(&slot, value)| target[slot as usize] += value);
        self.slots = rest.iter();
    }
}

fn aligned(storage: &mut [f64]) -> &mut [f64] {
    let (skipped, length) = (storage.as_ptr().align_offset(8 * LINE) % LINE, storage.len() - LINE);
    &mut storage[skipped..][..length]
}

impl SparseLdl {
    /// Orders and analyses a matrix of order `n`. `entries` lists one triangle's places, in either
    /// orientation and with repeats. Unknowns from `first_late` on wait for the neighbours that
    /// `is_guard` names, so that their pivots are never taken first.
    pub fn analyse(
        n: usize,
        entries: &[(u32, u32)],
        first_late: usize,
        is_guard: impl Fn(usize) -> bool,
    ) -> Result<Self, OutOfMemory> {
        let ordering = Ordering::best(n, entries, first_late, is_guard)?;
        Self::in_order(ordering, entries)
    }

    /// The same for an ordering that has been found already.
    pub fn in_order(mut ordering: Ordering, entries: &[(u32, u32)]) -> Result<Self, OutOfMemory> {
        let (n, is_cut_short) = (ordering.order.len(), interrupt::is_requested());
        let mut layout = Layout::default();
        if !is_cut_short {
            memory::ensure(1.2 * ordering.entries + analysis_words(n, entries.len()))?;
            let arrangement = Tree::new(&ordering.position, entries).arrange();
            ordering.rearrange(&arrangement.columns);
            let lower = Triangle::new(n, entries, |i, j| {
                let (i, j) = upper(&ordering.position, i, j);
                (j, i)
            });
            layout = Layout::new(&arrangement, lower)?;
        }
        let tallest = layout.nodes.iter().map(|node| node.stride).max().unwrap_or(0);
        Ok(Self {
            order: ordering.order,
            blocks: (!is_cut_short).then(|| Blocks::new(&layout)),
            entries: ordering.entries,
            multiplications: ordering.multiplications,
            storage: vec![0.0; layout.size + LINE],
            signs: vec![1; n],
            inverse_pivots: vec![0.0; n],
            work: Vec::new(),
            room: vec![[0.0; QUAD]; tallest / QUAD],
            layout,
        })
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.multiplications / (2.0 * (self.entries + self.order.len() as f64) + 1.0)
    }

    /// The size of the factor.
    pub fn entries(&self) -> f64 {
        self.entries
    }

    /// The cost of one factorisation.
    pub fn multiplications(&self) -> f64 {
        self.multiplications
    }

    /// The unknown eliminated at each step.
    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// Each unknown with its pivot in the last factor, in the order of elimination.
    pub fn pivots(&self) -> impl Iterator<Item = (usize, f64)> {
        self.order.iter().zip(&self.inverse_pivots).map(|(&i, inverse)| (i as usize, 1.0 / inverse))
    }

    /// Gives up the factor, to take a new matrix in its place.
    pub fn load(&mut self) -> Loader<'_> {
        let work = self.storage.len() as f64 * CLEARING_COST;
        threads::for_chunks(work, &mut self.storage, 1 << 16, |_, chunk| chunk.fill(0.0));
        Loader::new(&self.layout.slots, aligned(&mut self.storage))
    }

    /// Loads and factors the matrix with these values, listed as its entries were.
    pub fn factor(&mut self, values: &[f64], replacement: Option<f64>) -> Inertia {
        self.load().extend(values.iter().copied());
        self.factor_loaded(replacement)
    }

    /// For a quasi-definite matrix give `replacement`: a pivot that rounding has cancelled, or
    /// turned against the sign of its diagonal, then gets that size. This hides the true inertia.
    /// An interrupted factor is singular.
    pub fn factor_loaded(&mut self, replacement: Option<f64>) -> Inertia {
        let Self { layout, blocks, signs, inverse_pivots, .. } = self;
        let (values, sign) = (aligned(&mut self.storage), |v: f64| if v < 0.0 { -1 } else { 1 });
        if replacement.is_some() {
            signs.iter_mut().zip(&values[..layout.thin]).for_each(|(own, &v)| *own = sign(v));
            for node in &layout.nodes {
                let diagonal = values[node.values()].iter().step_by(node.stride + 1);
                signs[node.columns()].iter_mut().zip(diagonal).for_each(|(own, &v)| *own = sign(v));
            }
        }
        let guard = Guard { signs, replacement };
        let is_factored = blocks.as_ref().is_some_and(|blocks| {
            let is_whole =
                thin::factor(layout, values, inverse_pivots, |k, pivot| guard.pivot(k, pivot));
            for node in layout.nodes.iter().filter(|_| replacement.is_some()) {
                let diagonal = values[node.values()].iter_mut().step_by(node.stride + 1);
                diagonal.for_each(|entry| *entry *= 1.0 + MARGIN);
            }
            is_whole && blocks.factor(layout, values, guard)
        });
        for node in &layout.nodes {
            let diagonal = values[node.values()].iter().step_by(node.stride + 1);
            let inverses = inverse_pivots[node.columns()].iter_mut();
            inverses.zip(diagonal).for_each(|(inverse, pivot)| *inverse = 1.0 / pivot);
        }
        // An infinite pivot has the inverse zero.
        let (mut negative, mut sound) = (0, 0);
        for inverse in &*inverse_pivots {
            negative += usize::from(*inverse < 0.0);
            sound += usize::from((inverse.abs() > 0.0) & (inverse.abs() < f64::INFINITY));
        }
        let singular = !is_factored || sound < inverse_pivots.len();
        if singular {
            inverse_pivots.fill(f64::NAN);
        }
        Inertia { negative, singular }
    }

    pub fn solve(&mut self, rhs: &mut [f64]) {
        let mut x = std::mem::take(&mut self.work);
        x.clear();
        x.extend(self.order.iter().map(|&i| rhs[i as usize]));
        self.solve_in_order(&mut x);
        self.order.iter().zip(&x).for_each(|(&i, x)| rhs[i as usize] = *x);
        self.work = x;
    }

    /// The same for a right-hand side that is in the [`order`](Self::order) of elimination.
    pub fn solve_in_order(&mut self, x: &mut [f64]) {
        let Self { layout, inverse_pivots, room, .. } = self;
        let values = aligned(&mut self.storage);
        thin::forward(layout, values, x);
        if !layout.nodes.is_empty() {
            vector::vectorised(
                #[inline(always)]
                || substitution::solve(layout, values, inverse_pivots, x, room),
            );
        }
        thin::backward(layout, values, inverse_pivots, x);
    }
}
