//! Sparse LDL' with threshold pivoting, by feral. It is several times slower than
//! [`SparseLdl`](crate::SparseLdl), and needs no regularisation to show a matrix's inertia.

use feral::{CscMatrix, FactorStatus, Solver};

use crate::indefinite::Inertia;
use crate::ldl::Loader;
use crate::vector;

pub struct PivotedLdl {
    /// The lower triangle, and the place in it of each entry listed.
    matrix: CscMatrix,
    slots: Vec<u32>,
    solver: Solver,
    rhs: Vec<f64>,
}

impl PivotedLdl {
    /// For a matrix of order `n`. `entries` lists one triangle's places, in either orientation and
    /// with repeats.
    pub fn new(n: usize, entries: &[(u32, u32)]) -> Self {
        let lower = |&(i, j): &(u32, u32)| (i.min(j) as usize, i.max(j) as usize);
        let mut places: Vec<_> = entries.iter().map(lower).chain((0..n).map(|j| (j, j))).collect();
        places.sort_unstable();
        places.dedup();
        let slot = |entry| places.partition_point(|&place| place < lower(entry)) as u32;
        let matrix = CscMatrix {
            n,
            col_ptr: (0..=n).map(|j| places.partition_point(|place| place.0 < j)).collect(),
            row_idx: places.iter().map(|place| place.1).collect(),
            values: vec![0.0; places.len()],
        };
        // Its own pool would outlive a fork, and ignore the caller's count of threads.
        let solver = Solver::new().with_parallel(false);
        Self { matrix, slots: entries.iter().map(slot).collect(), solver, rhs: vec![0.0; n] }
    }

    /// Takes a new matrix, its values listed as its entries were.
    pub fn load(&mut self) -> Loader<'_> {
        self.matrix.values.fill(0.0);
        Loader::new(&self.slots, &mut self.matrix.values)
    }

    pub fn factor_loaded(&mut self) -> Inertia {
        let is_factored = vector::is_finite(&self.matrix.values)
            && matches!(self.solver.factor(&self.matrix, None), FactorStatus::Success);
        match self.solver.inertia().filter(|_| is_factored) {
            Some(found) => Inertia { negative: found.negative, singular: found.zero > 0 },
            None => {
                self.solver.invalidate_factors();
                Inertia { negative: 0, singular: true }
            }
        }
    }

    /// Gives NaN if there is no factor.
    pub fn solve(&mut self, x: &mut [f64]) {
        self.rhs.copy_from_slice(x);
        if self.solver.solve_into(&self.rhs, x).is_err() {
            x.fill(f64::NAN);
        }
    }
}
