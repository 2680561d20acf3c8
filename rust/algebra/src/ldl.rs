//! Sparse LDL' without pivoting: the ordering and the pattern are found once.

use faer::Side;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    self, CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
};

use crate::columns::Schedule;
use crate::indefinite::Inertia;
use crate::memory::{self, OutOfMemory};
use crate::ordering::{Ordering, analysis_words};
use crate::pattern::{Triangle, upper};
use crate::substitution::{Supernode, solve_by_columns, solve_by_supernodes};
use crate::supernodal::Blocks;
use crate::{interrupt, vector};

/// Multiplications for each entry of L above which dense blocks beat scalar columns.
const SUPERNODAL_RATIO: f64 = 50.0;
/// The same where the matrix has this share of the entries of L. Its long columns are then those
/// of dense data, which share their rows.
const UNFILLED_RATIO: f64 = 15.0;
const UNFILLED: f64 = 0.8;

enum Kernel {
    Columns(Schedule),
    Blocks(Blocks),
}

pub struct SparseLdl {
    /// The unknown eliminated at each step.
    order: Vec<u32>,
    triangle: Triangle,
    symbolic: SymbolicCholesky<u32>,
    /// `None` if the analysis was interrupted: the matrix then counts as singular.
    kernel: Option<Kernel>,
    multiplications: f64,
    /// The slot of the first diagonal entry in each column, and the sign each pivot should have.
    diagonal: Vec<u32>,
    signs: Vec<i8>,
    values: Vec<f64>,
    factor: Vec<f64>,
    inverse_pivots: Vec<f64>,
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
        let ordering = Ordering::best(n, entries, first_late, is_guard)?;
        let is_cut_short = interrupt::is_requested();
        let (entries, size) =
            if is_cut_short { (&[][..], 0.0) } else { (entries, ordering.entries) };
        let Ordering { order, position, multiplications, .. } = ordering;
        let analysis = analysis_words(n, entries.len());
        memory::ensure(2.0 * size + analysis)?;

        let triangle = Triangle::new(n, entries, |i, j| upper(&position, i, j));
        let is_data = entries.len() as f64 > UNFILLED * size;
        let ratio = if is_data { UNFILLED_RATIO } else { SUPERNODAL_RATIO };
        let supernodal = multiplications > ratio * (size + n as f64);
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
        .map_err(|_| OutOfMemory { bytes: 16.0 * size })?;
        memory::ensure(if supernodal { 1.0 } else { 2.5 } * symbolic.len_val() as f64 + analysis)?;
        let triangle = Triangle::new(n, entries, |i, j| {
            let (i, j) = upper(&position, i, j);
            (j, i)
        });
        let kernel = (!is_cut_short).then(|| match symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => Kernel::Columns(Schedule::new(columns)),
            SymbolicCholeskyRaw::Supernodal(blocks) => Kernel::Blocks(Blocks::new(blocks)),
        });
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
            multiplications,
            values: vec![0.0; entries.len()],
            factor: vec![0.0; symbolic.len_val()],
            inverse_pivots: vec![0.0; n],
            work: vec![0.0; n],
            gathered: vec![0.0; n],
            triangle,
            symbolic,
            kernel,
        })
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.multiplications / (2.0 * self.factor.len() as f64 + 1.0)
    }

    /// The cost of one factorisation.
    pub fn multiplications(&self) -> f64 {
        self.multiplications
    }

    /// Each unknown with its pivot in the last factor, in the order of elimination.
    pub fn pivots(&self) -> impl Iterator<Item = (usize, f64)> {
        self.order.iter().zip(&self.inverse_pivots).map(|(&i, inverse)| (i as usize, 1.0 / inverse))
    }

    /// Factors the matrix with these values, listed as its entries were.
    ///
    /// For a quasi-definite matrix give `replacement`: a pivot that rounding has cancelled, or
    /// turned against the sign of its diagonal, then gets that size. This hides the true inertia.
    /// An interrupted factor is singular.
    pub fn factor(&mut self, values: &[f64], replacement: Option<f64>) -> Inertia {
        for (&slot, &value) in self.triangle.slots.iter().zip(values) {
            self.values[slot as usize] = value;
        }
        for (sign, &slot) in self.signs.iter_mut().zip(&self.diagonal) {
            *sign = if self.values.get(slot as usize).is_some_and(|&v| v < 0.0) { -1 } else { 1 };
        }
        let lower = SparseColMatRef::new(self.triangle.pattern(), &self.values);
        let (signs, factor) = (&self.signs[..], &mut self.factor);
        self.inverse_pivots.fill(f64::NAN);
        match (self.symbolic.raw(), &self.kernel) {
            (SymbolicCholeskyRaw::Simplicial(symbolic), Some(Kernel::Columns(schedule))) => {
                let guard = |k: usize, pivot: f64| match replacement {
                    Some(size) if pivot * f64::from(signs[k]) <= f64::MIN_POSITIVE => {
                        size * f64::from(signs[k])
                    }
                    _ => pivot,
                };
                if schedule.factor(symbolic, lower, factor, &mut self.work, guard) {
                    let pivots = symbolic.col_ptr().iter().map(|&start| factor[start as usize]);
                    for (inverse, pivot) in self.inverse_pivots.iter_mut().zip(pivots) {
                        *inverse = if pivot.is_finite() { 1.0 / pivot } else { f64::NAN };
                    }
                }
            }
            (SymbolicCholeskyRaw::Supernodal(symbolic), Some(Kernel::Blocks(blocks))) => {
                let replacement = replacement.map(|size| (signs, size));
                let is_factored = blocks.factor(symbolic, lower, factor, replacement);
                for s in (0..symbolic.n_supernodes()).filter(|_| is_factored) {
                    let node = Supernode::new(symbolic, factor, s);
                    for j in 0..node.width {
                        self.inverse_pivots[node.start + j] = 1.0 / node.column(j)[j];
                    }
                }
            }
            _ => {}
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
