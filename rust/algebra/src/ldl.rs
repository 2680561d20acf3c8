//! Sparse LDL' without pivoting: the ordering and the pattern are found once.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;

use faer::sparse::linalg::cholesky::{
    self, CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    supernodal,
};
use faer::sparse::linalg::{SupernodalThreshold, amd};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Par, Side};

use crate::columns::Schedule;
use crate::substitution::{Supernode, solve_by_columns, solve_by_supernodes};
use crate::{Inertia, OutOfMemory, memory, threads, vector};

/// Multiplications for each entry of L above which dense blocks beat scalar columns.
const SUPERNODAL_RATIO: f64 = 50.0;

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
    schedule: Option<Schedule>,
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
        let triangle = Triangle::new(n, entries, upper);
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
        memory::ensure(if supernodal { 1.0 } else { 2.5 } * symbolic.len_val() as f64 + analysis)?;
        let triangle = Triangle::new(n, entries, |i, j| (upper(i, j).1, upper(i, j).0));
        let schedule = match symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => Some(Schedule::new(columns)),
            SymbolicCholeskyRaw::Supernodal(_) => None,
        };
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
            schedule,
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
        for (sign, &slot) in self.signs.iter_mut().zip(&self.diagonal) {
            *sign = if self.values[slot as usize] < 0.0 { -1 } else { 1 };
        }
        let lower = SparseColMatRef::new(self.triangle.pattern(), &self.values);
        let (signs, factor, scratch) = (&self.signs, &mut self.factor, &mut self.scratch);
        match (self.symbolic.raw(), &self.schedule) {
            (SymbolicCholeskyRaw::Simplicial(symbolic), Some(schedule)) => {
                let guard = |k: usize, pivot: f64| match replacement {
                    Some(size) if pivot * f64::from(signs[k]) <= f64::MIN_POSITIVE => {
                        size * f64::from(signs[k])
                    }
                    _ => pivot,
                };
                schedule.factor(symbolic, lower, factor, &mut self.work, guard);
                for (inverse, &start) in self.inverse_pivots.iter_mut().zip(symbolic.col_ptr()) {
                    *inverse = if factor[start as usize].is_finite() {
                        1.0 / factor[start as usize]
                    } else {
                        f64::NAN
                    };
                }
            }
            (SymbolicCholeskyRaw::Supernodal(symbolic), _) => {
                let regularisation = replacement.map_or_else(LdltRegularization::default, |size| {
                    LdltRegularization {
                        dynamic_regularization_signs: Some(signs),
                        dynamic_regularization_delta: size,
                        dynamic_regularization_epsilon: f64::MIN_POSITIVE,
                    }
                });
                // The many small supernodes of a modest factor do not repay threads.
                let factored = threads::run(self.multiplications / 64.0, |par: Par| {
                    let need = supernodal::factorize_supernodal_numeric_ldlt_scratch::<u32, f64>(
                        symbolic,
                        par,
                        Default::default(),
                    );
                    if !MemStack::new(scratch).can_hold(need) {
                        *scratch = MemBuffer::new(need);
                    }
                    let stack = MemStack::new(scratch);
                    supernodal::factorize_supernodal_numeric_ldlt(
                        factor,
                        lower,
                        regularisation,
                        symbolic,
                        par,
                        stack,
                        Default::default(),
                    )
                    .is_ok()
                });
                for node in
                    (0..symbolic.n_supernodes()).map(|s| Supernode::new(symbolic, factor, s))
                {
                    for j in 0..node.width {
                        self.inverse_pivots[node.start + j] =
                            if factored { 1.0 / node.column(j)[j] } else { f64::NAN };
                    }
                }
            }
            (SymbolicCholeskyRaw::Simplicial(_), None) => {
                unreachable!("`analyse` schedules every thin factor")
            }
        }
        Inertia {
            negative: self.inverse_pivots.iter().filter(|&&pivot| pivot < 0.0).count(),
            singular: !vector::is_finite(&self.inverse_pivots),
        }
    }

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
