//! The supernodes' share of a solve, four columns at a time.
//!
//! faer's own solves go through its general matrix kernels, whose set-up dominates for one
//! right-hand side.

use super::layout::{Layout, Node, QUAD, Quad};
use crate::vector::{self, by_quads};

/// A dense column may first meet a few rows of its own, such as its slack's.
const RUN_WITHIN: usize = 4;

/// Where the rows become consecutive to their end, if that is almost at once, and the row there.
/// Such a run needs no indices.
#[inline(always)]
fn run(below: &[u32]) -> (usize, usize) {
    let (count, last) = (below.len(), below.last().copied().unwrap_or(0) as usize);
    let is_run = |&k: &usize| last - below[k] as usize == count - 1 - k;
    (0..count.min(RUN_WITHIN)).find(is_run).map_or((count, 0), |k| (k, below[k] as usize))
}

/// The columns from `QUAD * block` on, each from its diagonal quad down.
#[inline(always)]
fn columns<'a, const N: usize>(node: &Node, values: &'a [f64], block: usize) -> [&'a [Quad]; N] {
    let (panel, stride) = (values[node.values()].as_chunks().0, node.stride / QUAD);
    std::array::from_fn(|c| &panel[(QUAD * block + c) * stride + block..][..stride - block])
}

#[inline(always)]
fn push<const N: usize>(node: &Node, values: &[f64], block: usize, local: &mut [Quad]) {
    let local = &mut local[block..node.stride / QUAD];
    let (columns, mut known) = (columns::<N>(node, values, block), local[0]);
    for c in 0..N {
        (c + 1..QUAD).for_each(|i| known[i] -= columns[c][0][i] * known[c]);
    }
    local[0] = known;
    for q in 1..local.len() {
        let mut sum = local[q];
        for c in 0..N {
            sum = vector::add_quad(sum, -known[c], columns[c][q]);
        }
        local[q] = sum;
    }
}

#[inline(always)]
fn pull<const N: usize>(node: &Node, values: &[f64], block: usize, local: &mut [Quad]) {
    let local = &mut local[block..node.stride / QUAD];
    let (columns, mut sums) = (columns::<N>(node, values, block), [[0.0; QUAD]; N]);
    for q in 1..local.len() {
        for c in 0..N {
            sums[c] = std::array::from_fn(|i| sums[c][i] + columns[c][q][i] * local[q][i]);
        }
    }
    // Seen through, the lanes are added across the columns, which spoils the loop above.
    let (sums, mut known) = (std::hint::black_box(sums), local[0]);
    for c in (0..N).rev() {
        known[c] -= (sums[c][0] + sums[c][2]) + (sums[c][1] + sums[c][3]);
        (c + 1..QUAD).rev().for_each(|i| known[c] -= columns[c][0][i] * known[i]);
    }
    local[0] = known;
}

/// `x = (L D L')^-1 x` on the supernodes. `room` holds a column of any of them.
#[inline(always)]
pub(super) fn solve(
    layout: &Layout,
    values: &[f64],
    inverse_pivots: &[f64],
    x: &mut [f64],
    room: &mut [Quad],
) {
    for node in &layout.nodes {
        let (below, width) = (layout.below(node), node.width);
        if width == 1 {
            let (value, entries) = (x[node.start], &values[node.offset..][1..node.height]);
            let (first, row) = run(below);
            for (&i, entry) in below[..first].iter().zip(entries) {
                x[i as usize] -= entry * value;
            }
            for (target, entry) in x[row..].iter_mut().zip(&entries[first..]) {
                *target -= entry * value;
            }
            continue;
        }
        room[width / QUAD..node.stride / QUAD].fill([0.0; QUAD]);
        room.as_flattened_mut()[..width].copy_from_slice(&x[node.columns()]);
        for block in 0..width.div_ceil(QUAD) {
            by_quads!(width - QUAD * block, push(node, values, block, room));
        }
        let (own, changes) = room.as_flattened().split_at(width);
        x[node.columns()].copy_from_slice(own);
        below.iter().zip(changes).for_each(|(&i, change)| x[i as usize] += change);
    }
    for node in layout.nodes.iter().rev() {
        let (below, width) = (layout.below(node), node.width);
        if width == 1 {
            let (entries, (first, row)) = (&values[node.offset..][1..node.height], run(below));
            let apart = below[..first].iter().zip(entries).map(|(&i, l)| l * x[i as usize]);
            let known =
                apart.sum::<f64>() + vector::sum_pairs(&entries[first..], &x[row..], |a, b| a * b);
            x[node.start] = x[node.start] * inverse_pivots[node.start] - known;
            continue;
        }
        room[node.stride / QUAD - 1] = [0.0; QUAD];
        let (own, known) = room.as_flattened_mut().split_at_mut(width);
        for ((own, x), inverse) in
            own.iter_mut().zip(&x[node.start..]).zip(&inverse_pivots[node.start..])
        {
            *own = x * inverse;
        }
        known.iter_mut().zip(below).for_each(|(known, &i)| *known = x[i as usize]);
        for block in (0..width.div_ceil(QUAD)).rev() {
            by_quads!(width - QUAD * block, pull(node, values, block, room));
        }
        x[node.columns()].copy_from_slice(&room.as_flattened()[..width]);
    }
}
