//! Feasible mode, for nonlinear matrix inequalities. Once one holds strictly its slack is g(x)
//! itself, because iterates that leave such a set seldom find their way back.

use conewton_algebra::vector::{self, add_scaled, largest};
use conewton_cones::{Cone, Scaling};

use super::barrier::Barrier;
use super::parameters::{
    CONVEX_SHARE, FEASIBLE_SHARE, FIRST_GAP, MATRIX_DAMPING_LENGTH, TO_MATRIX_BOUNDARY,
};
use crate::model::{Model, Point};

/// The index of each such block of the cone, and whether it is kept feasible.
pub(super) struct FeasibleMode(Vec<(usize, bool)>);

impl FeasibleMode {
    pub fn new(model: &Model, is_smooth: &[bool], point: &Point) -> Self {
        let blocks = model.data.cone.blocks();
        let is_nonlinear =
            |k: &usize| matches!(blocks[*k].cone, Cone::Psd(2..)) && is_smooth[blocks[*k].start];
        Self((0..blocks.len()).filter(is_nonlinear).map(|k| (k, false)).collect()).at(model, point)
    }

    /// The same blocks at another point.
    pub fn at(&self, model: &Model, point: &Point) -> Self {
        let holds = |k: usize| {
            let rows = model.data.cone.blocks()[k].rows();
            point.s[rows.clone()] == point.values[rows]
        };
        Self(self.0.iter().map(|&(k, _)| (k, holds(k))).collect())
    }

    pub fn has_blocks(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether any block is kept feasible.
    pub fn is_on(&self) -> bool {
        self.0.iter().any(|block| block.1)
    }

    /// Whether any is not.
    pub fn is_wanting(&self) -> bool {
        self.0.iter().any(|block| !block.1)
    }

    /// Whether the block that starts at this row is.
    pub fn keeps(&self, model: &Model, row: usize) -> bool {
        self.0.iter().any(|&(k, is_kept)| is_kept && model.data.cone.blocks()[k].start == row)
    }

    /// Makes each of a trial's slacks its block's value, where that is well inside. Returns false if
    /// a block that is kept feasible has come too near its boundary.
    pub fn settle(&self, model: &Model, from: &Point, trial: &mut Point) -> bool {
        self.0.iter().all(|&(k, is_kept)| {
            let block = &model.data.cone.blocks()[k];
            let (share, slack) = match is_kept {
                true => ((1.0 - TO_MATRIX_BOUNDARY) / 2.0, &from.s),
                false => (FEASIBLE_SHARE, &trial.s),
            };
            let mut room = trial.values[block.rows()].to_vec();
            add_scaled(&mut room, -share, &slack[block.rows()]);
            let holds = block.cone.barrier(&room).is_some();
            if holds {
                trial.s[block.rows()].copy_from_slice(&trial.values[block.rows()]);
            }
            holds || !is_kept
        })
    }
}

/// Sets the barrier for a point where every block holds. It must be a match for what the objective
/// may still gain. It is damped early, or it would inflate one factor of a bilinear term, and the
/// other could then hardly move.
pub(super) fn weigh_barrier(barrier: &mut Barrier, model: &Model, point: &Point) {
    let gain: f64 = model.slopes.gradient.iter().zip(&point.x).map(|(g, x)| (g * x).abs()).sum();
    barrier.mu = barrier.mu.max(FIRST_GAP * gain / barrier.degree);
    for block in model.data.cone.blocks().iter().filter(|b| matches!(b.cone, Cone::Psd(_))) {
        let length = MATRIX_DAMPING_LENGTH * largest(&point.s[block.rows()]);
        barrier.damping[block.rows()].fill(0.0);
        block.cone.shift(&mut barrier.damping[block.rows()], 1.0 / length);
    }
}

/// Each variable's weight in the Hessian's shift. They differ widely in size, so it is relative. It
/// spares many variables among which the Hessian is a nonnegative diagonal: the larger factor of a
/// bilinear term, which is then free to follow the other.
pub(super) fn shift_weights(model: &Model, x: &[f64]) -> Vec<f64> {
    let entries = |j: usize| model.hessian().row(j).filter(|entry| entry.1 != 0.0);
    let (mut order, mut is_spared) = (Vec::from_iter(0..x.len()), vec![false; x.len()]);
    order.sort_by_cached_key(|&j| entries(j).count());
    for j in order {
        is_spared[j] =
            entries(j).all(|(k, value)| if k == j { value > 0.0 } else { !is_spared[k] });
    }
    let share = |j: usize| if is_spared[j] { CONVEX_SHARE } else { 1.0 };
    (0..x.len()).map(|j| x[j].abs().max(1.0).powi(-2) * share(j)).collect()
}

/// The size of a change of the rows, beside the room that the slacks have.
pub(super) fn local_norm(scaling: &Scaling, mu: f64, change: &[f64]) -> f64 {
    let mut scaled = change.to_vec();
    scaling.operator.enter(&mut scaled);
    for (entry, &root) in scaled.iter_mut().zip(&scaling.root) {
        *entry /= if root > 0.0 { root * mu.sqrt() } else { 1.0 };
    }
    vector::norm(&scaled)
}
