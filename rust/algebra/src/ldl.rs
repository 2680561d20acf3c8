//! Sparse LDL' without pivoting: the ordering and the pattern are found once.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;
use faer::sparse::linalg::cholesky::{
    self, CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
};
use faer::sparse::linalg::{SupernodalThreshold, amd};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Par, Side};

use crate::{Inertia, OutOfMemory, memory, threads, vector};

/// Multiplications for each entry of L above which dense blocks beat scalar columns.
const SUPERNODAL_RATIO: f64 = 40.0;

/// One triangle by columns, unsorted. Entries that share a place are summed by the factorisation.
struct Triangle {
    starts: Vec<u32>,
    rows: Vec<u32>,
    /// Where each of the caller's entries lies.
    slots: Vec<u32>,
}

impl Triangle {
    /// `place` maps an entry to its (row, column).
    fn new(n: usize, entries: &[(u32, u32)], place: impl Fn(u32, u32) -> (u32, u32)) -> Self {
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

    fn pattern(&self) -> SymbolicSparseColMatRef<'_, u32> {
        let n = self.starts.len() - 1;
        // SAFETY: `new` made the pointers rise to the entry count, with every row below `n`.
        unsafe { SymbolicSparseColMatRef::new_unchecked(n, n, &self.starts, None, &self.rows) }
    }
}

pub struct SparseLdl {
    /// The unknown eliminated at each step.
    order: Vec<u32>,
    triangle: Triangle,
    symbolic: SymbolicCholesky<u32>,
    multiplications: f64,
    /// The slot of the first diagonal entry in each column, and the sign each pivot should have.
    diagonal: Vec<u32>,
    signs: Vec<i8>,
    values: Vec<f64>,
    factor: Vec<f64>,
    inverse_pivots: Vec<f64>,
    scratch: MemBuffer,
    work: Vec<f64>,
    gathered: Vec<f64>,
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
        let exhausted = |words: f64| OutOfMemory { bytes: 8.0 * words };
        let analysis = 6.0 * entries.len() as f64 + 12.0 * n as f64;
        memory::ensure(analysis)?;
        if entries.len() > i32::MAX as usize / 3 {
            return Err(exhausted(analysis));
        }
        assert!(entries.iter().all(|&(i, j)| (i.max(j) as usize) < n));
        let (mut order, mut position) = (vec![0u32; n], vec![0u32; n]);
        let given = Triangle::new(n, entries, |i, j| (i.min(j), i.max(j)));
        let mut scratch =
            MemBuffer::new(amd::order_maybe_unsorted_scratch::<u32>(n, entries.len()));
        let (stack, control) = (MemStack::new(&mut scratch), amd::Control::default());
        let count =
            amd::order_maybe_unsorted(&mut order, &mut position, given.pattern(), control, stack)
                .map_err(|_| exhausted(analysis))?;
        if first_late < n {
            let mut turn = position.clone();
            for (i, j) in entries.iter().map(|&(i, j)| (i.min(j) as usize, i.max(j) as usize)) {
                if j >= first_late && is_guard(i) {
                    turn[j] = turn[j].max(position[i]);
                }
            }
            order.sort_by_key(|&i| (turn[i as usize], i));
            for (step, &i) in order.iter().enumerate() {
                position[i as usize] = step as u32;
            }
        }
        memory::ensure(2.0 * count.n_div + analysis)?;

        let permuted = |i: u32, j: u32| (position[i as usize], position[j as usize]);
        let upper = |i, j| {
            let (i, j) = permuted(i, j);
            (i.min(j), i.max(j))
        };
        let mut triangle = Triangle::new(n, entries, upper);
        let supernodal = count.n_mult_subs_ldl > SUPERNODAL_RATIO * (count.n_div + n as f64);
        let threshold = if supernodal {
            SupernodalThreshold::FORCE_SUPERNODAL
        } else {
            SupernodalThreshold::FORCE_SIMPLICIAL
        };
        let parameters = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: threshold,
            ..Default::default()
        };
        let symbolic = cholesky::factorize_symbolic_cholesky(
            triangle.pattern(),
            Side::Upper,
            SymmetricOrdering::Identity,
            parameters,
        )
        .map_err(|_| exhausted(2.0 * count.n_div))?;
        if matches!(symbolic.raw(), SymbolicCholeskyRaw::Supernodal(_)) {
            triangle = Triangle::new(n, entries, |i, j| (upper(i, j).1, upper(i, j).0));
        }
        memory::ensure(symbolic.len_val() as f64 + analysis)?;
        let mut diagonal = vec![0; n];
        for (&(i, _), &slot) in
            entries.iter().zip(&triangle.slots).rev().filter(|((i, j), _)| i == j)
        {
            diagonal[position[i as usize] as usize] = slot;
        }
        Ok(Self {
            order,
            diagonal,
            signs: vec![1; n],
            multiplications: count.n_mult_subs_ldl,
            values: vec![0.0; entries.len()],
            factor: vec![0.0; symbolic.len_val()],
            inverse_pivots: vec![0.0; n],
            scratch: MemBuffer::new(faer::dyn_stack::StackReq::empty()),
            work: vec![0.0; n],
            gathered: vec![0.0; n],
            triangle,
            symbolic,
        })
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.multiplications / (2.0 * self.factor.len() as f64 + 1.0)
    }

    /// Factors the matrix with these values, listed as its entries were.
    ///
    /// For a quasi-definite matrix give `replacement`: a pivot that rounding has cancelled, or
    /// turned against the sign of its diagonal, then gets that size. This hides the true inertia.
    pub fn factor(&mut self, values: &[f64], replacement: Option<f64>) -> Inertia {
        for (&slot, &value) in self.triangle.slots.iter().zip(values) {
            self.values[slot as usize] = value;
        }
        let mut regularisation = LdltRegularization::default();
        if let Some(replacement) = replacement {
            for (sign, &slot) in self.signs.iter_mut().zip(&self.diagonal) {
                *sign = if self.values[slot as usize] < 0.0 { -1 } else { 1 };
            }
            regularisation = LdltRegularization {
                dynamic_regularization_signs: Some(&self.signs),
                dynamic_regularization_delta: replacement,
                dynamic_regularization_epsilon: f64::MIN_POSITIVE,
            };
        }
        let matrix = SparseColMatRef::new(self.triangle.pattern(), &self.values);
        let (symbolic, factor, scratch) = (&self.symbolic, &mut self.factor, &mut self.scratch);
        let supernodal = matches!(symbolic.raw(), SymbolicCholeskyRaw::Supernodal(_));
        // The many small supernodes of a modest factor do not repay threads.
        let work = if supernodal { self.multiplications / 64.0 } else { 0.0 };
        let factored = threads::run(work, |par: Par| {
            let need = symbolic.factorize_numeric_ldlt_scratch::<f64>(par, Default::default());
            if !MemStack::new(scratch).can_hold(need) {
                *scratch = MemBuffer::new(need);
            }
            let side = if supernodal { Side::Lower } else { Side::Upper };
            let stack = MemStack::new(scratch);
            symbolic
                .factorize_numeric_ldlt(
                    factor,
                    matrix,
                    side,
                    regularisation,
                    par,
                    stack,
                    Default::default(),
                )
                .is_ok()
        });
        if !factored {
            return Inertia { negative: 0, singular: true };
        }
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(symbolic) => {
                for (inverse, &start) in self.inverse_pivots.iter_mut().zip(symbolic.col_ptr()) {
                    *inverse = 1.0 / self.factor[start as usize];
                }
            }
            SymbolicCholeskyRaw::Supernodal(symbolic) => {
                for node in
                    (0..symbolic.n_supernodes()).map(|s| Supernode::new(symbolic, &self.factor, s))
                {
                    for j in 0..node.width {
                        self.inverse_pivots[node.start + j] = 1.0 / node.column(j)[j];
                    }
                }
            }
        }
        Inertia {
            negative: self.inverse_pivots.iter().filter(|&&pivot| pivot < 0.0).count(),
            singular: !vector::is_finite(&self.inverse_pivots),
        }
    }

    /// The substitutions are written out because faer's go through its general matrix kernels,
    /// whose set-up dominates for one right-hand side and narrow columns.
    pub fn solve(&mut self, rhs: &mut [f64]) {
        let x = &mut self.work[..];
        for (x, &i) in x.iter_mut().zip(&self.order) {
            *x = rhs[i as usize];
        }
        let (factor, pivots) = (&self.factor[..], &self.inverse_pivots[..]);
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(symbolic) => {
                solve_by_columns(symbolic.col_ptr(), symbolic.row_idx(), factor, pivots, x)
            }
            SymbolicCholeskyRaw::Supernodal(symbolic) => vector::vectorised(
                #[inline(always)]
                || solve_by_supernodes(symbolic, factor, pivots, x, &mut self.gathered),
            ),
        }
        for (x, &i) in x.iter().zip(&self.order) {
            rhs[i as usize] = *x;
        }
    }
}

/// Each column holds its pivot first, then the entries of L.
fn solve_by_columns(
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
struct Supernode<'a> {
    start: usize,
    width: usize,
    below: &'a [u32],
    values: &'a [f64],
}

impl<'a> Supernode<'a> {
    #[inline(always)]
    fn new(symbolic: &'a SymbolicSupernodalCholesky<u32>, factor: &'a [f64], s: usize) -> Self {
        let node = symbolic.supernode(s);
        Self {
            start: node.start(),
            width: symbolic.supernode_end()[s] as usize - node.start(),
            below: node.pattern(),
            values: &factor[symbolic.col_ptr_for_val()[s] as usize..],
        }
    }

    #[inline(always)]
    fn column(&self, j: usize) -> &'a [f64] {
        let height = self.width + self.below.len();
        &self.values[j * height..][..height]
    }
}

#[inline(always)]
fn solve_by_supernodes(
    symbolic: &SymbolicSupernodalCholesky<u32>,
    factor: &[f64],
    inverse_pivots: &[f64],
    x: &mut [f64],
    gathered: &mut [f64],
) {
    for s in 0..symbolic.n_supernodes() {
        let node = Supernode::new(symbolic, factor, s);
        if node.width == 1 {
            let value = x[node.start];
            for (&i, entry) in node.below.iter().zip(&node.column(0)[1..]) {
                x[i as usize] -= entry * value;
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
