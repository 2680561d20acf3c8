//! Chordal splitting: a sparse PSD block becomes one small block for each clique.
//!
//! In *dual* form the other entries are zero. The block is then PSD if and only if it is a sum of
//! PSD cliques (Agler), and each link is a variable that moves an amount from parent to child.
//! In *primal* form the other entries are variables that nothing else holds. They can make the
//! block PSD if and only if each clique is (Grone), and each link is a copy with its equality.

mod merging;
mod tree;

use std::ops::Range;

use conewton_algebra::{Sparse, interrupt, vector};
use conewton_cones::{Block, Cone, psd};

use super::program::{Program, gather, renumber, scatter, select};
use super::seam::Reduction;
use crate::statement::{Error, Problem};
use tree::Tree;

/// A smaller block is solved in milliseconds, and to more digits whole.
const LEAST_ORDER: usize = 100;

struct Split {
    tree: Tree,
    is_primal: bool,
    /// The block's rows before, the cliques' rows after, and the variables of the links. In primal
    /// form the links' equalities follow the cliques.
    rows: Range<usize>,
    parts: Range<usize>,
    links: Range<usize>,
}

pub(super) struct Chordal {
    given: Program,
    /// The new number of each variable that is kept, and of each row outside the split blocks.
    columns: Vec<Option<u32>>,
    rows: Vec<Option<u32>>,
    splits: Vec<Split>,
    size: (usize, usize),
}

/// The cliques of a block, and whether it is in primal form.
fn find_tree(program: &Program, by_columns: &Sparse, block: &Block) -> Option<(Tree, bool)> {
    let (matrix, order) = (&program.matrix, psd::order(block.rows().len()));
    let is_primal = block.rows().all(|i| matrix.single(i).is_some());
    let is_absent = |i: usize| match matrix.single(i) {
        Some((j, _)) if is_primal => {
            by_columns.single(j).is_some()
                && program.linear[j] == 0.0
                && program.hessian.row_indices(j).is_empty()
        }
        _ => matrix.row_indices(i).is_empty() && program.offset[i] == 0.0,
    };
    let entries = (0..order as u32).flat_map(|j| (0..=j).map(move |i| (i, j)));
    let pattern: Vec<_> =
        entries.zip(block.rows()).filter(|&(_, i)| !is_absent(i)).map(|pair| pair.0).collect();
    // A matrix variable's Schur matrix is on the other rows that hold it.
    let members = |place: usize| -> Vec<u32> {
        let row = block.start + place;
        match matrix.single(row) {
            Some((j, _)) if is_primal => {
                by_columns.row_indices(j).iter().copied().filter(|&i| i as usize != row).collect()
            }
            _ => matrix.row_indices(row).to_vec(),
        }
    };
    let cliques = merging::cliques(order, &pattern, members, is_primal)?;
    Some((Tree::new(order, cliques), is_primal))
}

impl Chordal {
    pub fn new(program: &Program) -> Option<(Self, Program)> {
        let is_large =
            |block: &&Block| matches!(block.cone, Cone::Psd(order) if order >= LEAST_ORDER);
        let mut large = program.cone.blocks().iter().filter(is_large).peekable();
        large.peek()?;
        let (by_columns, mut is_kept) =
            (program.matrix.transpose(), vec![true; program.variables()]);
        let mut splits = Vec::new();
        for block in large.take_while(|_| !interrupt::is_requested()) {
            let Some((tree, is_primal)) = find_tree(program, &by_columns, block) else { continue };
            if is_primal {
                let variables = &program.matrix.indices()[program.matrix.span(block.rows())];
                variables.iter().for_each(|&j| is_kept[j as usize] = false);
                tree.parts.iter().for_each(|part| is_kept[variables[part.0] as usize] = true);
            }
            splits.push(Split { tree, is_primal, rows: block.rows(), parts: 0..0, links: 0..0 });
        }
        splits.first()?;
        let (columns, mut n) = renumber(is_kept.len(), |j| is_kept[j]);
        for split in &mut splits {
            split.links = n..n + split.tree.links.len();
            n = split.links.end;
        }
        let mut linear = gather(&columns, &program.linear);
        linear.resize(n, 0.0);
        let mut reduced =
            Program::new(select(&program.hessian, &columns, n), linear, program.constant);
        let row =
            |i: usize| program.matrix.row(i).filter_map(|(j, a)| Some((columns[j]? as usize, a)));
        let (mut rows, mut waiting) =
            (vec![None; program.offset.len()], splits.iter_mut().peekable());
        for block in program.cone.blocks() {
            if let Some(split) = waiting.next_if(|split| split.rows.start == block.start) {
                split.add_rows(&mut reduced, |i| (row(i).collect(), program.offset[i]));
                continue;
            }
            for i in block.rows() {
                rows[i] = Some(reduced.offset.len() as u32);
                reduced.push_row(row(i), program.offset[i]);
            }
            reduced.cone.push(block.cone.clone());
        }
        let size = (n, reduced.offset.len());
        Some((Self { given: program.clone(), columns, rows, splits, size }, reduced))
    }

    /// For each block that is split: its order, its number of cliques, and the largest one's order.
    pub fn outline(&self) -> impl Iterator<Item = (usize, usize, usize)> + '_ {
        self.splits.iter().map(|Split { rows, tree, .. }| {
            (psd::order(rows.len()), tree.orders().count(), tree.orders().max().unwrap_or(0))
        })
    }

    /// A point, or with `scale` zero a ray: the variables that were dropped complete their blocks.
    fn restore(&self, x: &[f64], scale: f64) -> Vec<f64> {
        let (given, mut whole) = (&self.given, scatter(&self.columns, x));
        for Split { tree, rows, .. } in self.splits.iter().filter(|split| split.is_primal) {
            let value = |part: &(usize, _)| given.value(rows.start + part.0, &whole, scale);
            let completed = tree.complete(&tree.parts.iter().map(value).collect::<Vec<_>>());
            for (i, value) in rows.clone().zip(completed) {
                for (j, a) in given.matrix.row(i).filter(|entry| self.columns[entry.0].is_none()) {
                    whole[j] = (value - scale * given.offset[i]) / a;
                }
            }
        }
        whole
    }
}

impl Split {
    /// `row(i)` gives the entries and the constant of a row of the whole block.
    fn add_rows(&mut self, reduced: &mut Program, row: impl Fn(usize) -> (Vec<(usize, f64)>, f64)) {
        let Tree { parts, links, .. } = &self.tree;
        let of_part = |&(place, link): &(usize, Option<usize>)| {
            link.map_or_else(
                || row(self.rows.start + place),
                |k| (vec![(self.links.start + k, 1.0)], 0.0),
            )
        };
        let mut rows: Vec<_> = parts.iter().map(of_part).collect();
        self.parts = reduced.offset.len()..reduced.offset.len() + parts.len();
        self.tree.orders().for_each(|order| reduced.cone.push(Cone::Psd(order)));
        for (variable, &(_, parent)) in self.links.clone().zip(links) {
            if self.is_primal {
                rows.push(rows[parent].clone());
                reduced.cone.push(Cone::Zero(1));
            }
            let target = if self.is_primal { rows.len() - 1 } else { parent };
            rows[target].0.push((variable, -1.0));
        }
        for (mut entries, offset) in rows {
            entries.sort_by_key(|entry| entry.0);
            reduced.push_row(entries, offset);
        }
    }
}

impl Reduction for Chordal {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (mut point, mut y) = (gather(&self.columns, x), vec![0.0; self.size.1]);
        point.resize(self.size.0, 0.0);
        for (new, &value) in self.rows.iter().zip(multipliers) {
            new.iter().for_each(|&new| y[new as usize] = value);
        }
        for Split { tree, is_primal, rows, parts, links } in &self.splits {
            let values: Vec<f64> = rows.clone().map(|i| self.given.value(i, x, 1.0)).collect();
            let (of_links, of_rows) = if *is_primal {
                let copies = tree.links.iter().map(|link| values[tree.parts[link.0].0]).collect();
                (copies, <[_; 2]>::from(tree.split(&multipliers[rows.clone()])).concat())
            } else {
                (tree.split(&values).1, tree.restrict(&multipliers[rows.clone()]))
            };
            point[links.clone()].copy_from_slice(&of_links);
            vector::add_scaled(&mut y[parts.start..][..of_rows.len()], 1.0, &of_rows);
        }
        Ok((point, y))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        self.restore(x, 1.0)
    }

    fn restore_multipliers(&self, _: &Problem, _: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let mut whole = scatter(&self.rows, multipliers);
        for Split { tree, is_primal, rows, parts, .. } in &self.splits {
            let parts = &multipliers[parts.clone()];
            let joined = if *is_primal { tree.sum(parts) } else { tree.complete(parts) };
            whole[rows.clone()].copy_from_slice(&joined);
        }
        whole
    }

    fn restore_ray(&self, _: &Problem, ray: &[f64]) -> Vec<f64> {
        self.restore(ray, 0.0)
    }
}
