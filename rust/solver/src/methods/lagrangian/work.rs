//! What the path and this method would cost, in the multiplications of a matrix product.

use conewton_algebra::{Sparse, dense, memory};
use conewton_cones::Cone;
use conewton_systems::LARGEST_SCHUR;

use super::composite::{Composite, decomposition_work};
use crate::reductions::Program;
use crate::statement::Problem;

/// The steps of the path, and the decompositions that each costs beside its Schur matrix.
const PATH_STEPS: f64 = 20.0;
const DECOMPOSITIONS: f64 = 4.0;
/// What an entry of a Schur matrix costs to form and to store.
const SCHUR_ENTRY: f64 = 300.0;
/// The method is tried if the path costs as much as this many sweeps, which solve most problems.
const SWEEPS: f64 = 300.0;
/// What a row or a variable costs a sweep, most of it in the acceleration.
const VECTOR_ENTRY: f64 = 300.0;

pub(super) struct PathWork {
    pub work: f64,
    /// The order of its largest Schur matrix.
    order: usize,
}

fn schur_work(order: usize) -> f64 {
    (order as f64 / 6.0 + SCHUR_ENTRY) * (order as f64).powi(2)
}

/// Whether the sizes alone leave the method a chance.
pub(super) fn may_pay(problem: &Problem) -> bool {
    let cones = problem.constraints.iter().map(|constraint| &constraint.cone).chain(&problem.cone);
    let (mut schur, mut sweep) = (0.0, 0.0);
    for block in cones.flat_map(|cone| cone.blocks()) {
        if let Cone::Psd(order) = block.cone {
            schur += schur_work(problem.variables.min(block.rows().len()));
            // A determinant has half the order.
            sweep += decomposition_work(order / 2) + VECTOR_ENTRY * block.rows().len() as f64;
        }
    }
    PATH_STEPS * schur > SWEEPS * sweep
}

impl PathWork {
    /// `columns` is the transpose of the program's matrix.
    pub fn new(program: &Program, columns: &Sparse) -> Self {
        let (matrix, blocks) = (&program.matrix, program.cone.blocks());
        let mut is_curved = vec![false; matrix.rows()];
        for block in blocks {
            is_curved[block.rows()]
                .fill(matches!(block.cone, Cone::Psd(_)) || block.cone.is_nonsymmetric());
        }
        let (mut schur, mut rest, mut largest) = (0.0, 0.0, 0);
        for block in blocks {
            let Cone::Psd(order) = block.cone else { continue };
            let own = distinct(matrix.indices()[matrix.span(block.rows())].to_vec());
            let mut size = own.len();
            // A matrix variable that no other curved cone holds is eliminated onto the other rows.
            if block.rows().all(|i| matrix.single(i).is_some()) && size == block.rows().len() {
                let rows = own.iter().flat_map(|&j| columns.row_indices(j as usize)).copied();
                let rows =
                    distinct(rows.filter(|&i| !block.rows().contains(&(i as usize))).collect());
                if !rows.iter().any(|&i| is_curved[i as usize]) {
                    size = size.min(rows.len());
                }
            }
            largest = largest.max(size);
            // With a Hessian it is not, or only to precondition many products.
            if own.iter().any(|&j| !program.hessian.row_indices(j as usize).is_empty()) {
                size = own.len();
            }
            schur += schur_work(size);
            rest += DECOMPOSITIONS * decomposition_work(order);
        }
        let schur = schur.min(schur_work(program.variables()));
        Self { work: PATH_STEPS * (schur + rest), order: largest }
    }

    /// Whether a method is worth trying first, if its sweep and its factor cost so much.
    pub fn is_above(&self, sweep: f64, factor: f64) -> bool {
        self.work > SWEEPS * sweep + PATH_STEPS * factor
    }

    pub fn fits_in_memory(&self) -> bool {
        self.order <= LARGEST_SCHUR && memory::ensure(3.0 * (self.order as f64).powi(2)).is_ok()
    }
}

/// A sweep, without its linear solve.
pub(super) fn sweep_work(form: &Composite) -> f64 {
    let entries = 2 * form.matrix.values().len() + form.hessian.values().len();
    form.matrices.iter().map(|term| decomposition_work(term.order)).sum::<f64>()
        + VECTOR_ENTRY * (form.offset.len() + form.linear.len()) as f64
        + dense::READ_COST * entries as f64
}

fn distinct(mut items: Vec<u32>) -> Vec<u32> {
    items.sort_unstable();
    items.dedup();
    items
}
