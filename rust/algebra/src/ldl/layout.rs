//! Where each entry of the factor is stored.
//!
//! One array holds the pivots of the thin columns, then their entries, and then each supernode as a
//! dense panel by columns.

use std::ops::Range;

use crate::memory::{self, OutOfMemory};
use crate::pattern::Triangle;
use crate::tree::Arrangement;

/// The columns of a panel are padded with zeros to whole quads, so that no loop has a remainder.
pub(super) const QUAD: usize = 4;
pub(super) type Quad = [f64; QUAD];

/// The thin columns between two looks for an interruption, and so the most in a run.
pub(super) const STRETCH: usize = 4096;

const NONE: u32 = u32::MAX;

/// Consecutive columns of L that share the rows below their diagonal block.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub start: usize,
    pub width: usize,
    pub height: usize,
    pub stride: usize,
    /// Where its values begin, and its rows below.
    pub offset: usize,
    first_row: usize,
}

impl Node {
    pub fn columns(&self) -> Range<usize> {
        self.start..self.start + self.width
    }

    pub fn values(&self) -> Range<usize> {
        self.offset..self.offset + self.width * self.stride
    }

    fn below(&self) -> Range<usize> {
        self.first_row..self.first_row + self.height - self.width
    }
}

#[derive(Default)]
pub(super) struct Layout {
    pub order: usize,
    /// The length of the array.
    pub size: usize,
    /// The thin columns, their entries, and their runs: the entries in each column, and the columns.
    pub thin: usize,
    pub thin_entries: usize,
    pub runs: Vec<(u32, u32)>,
    /// For each thin column in turn, where the lower triangle of its outer product goes.
    pub targets: Vec<u32>,
    pub nodes: Vec<Node>,
    /// The rows of the thin columns, and then those below each supernode, in increasing order.
    pub rows: Vec<u32>,
    /// Where each entry of the matrix goes.
    pub slots: Vec<u32>,
}

/// Columns whose next row belongs to a later column or supernode wait in a list of its own.
struct Waiting {
    first: Vec<u32>,
    next: Vec<u32>,
}

impl Waiting {
    fn push(&mut self, owner: u32, column: usize) {
        self.next[column] = std::mem::replace(&mut self.first[owner as usize], column as u32);
    }

    fn list(&self, owner: usize) -> impl Iterator<Item = usize> {
        let listed = |j: u32| (j != NONE).then_some(j as usize);
        std::iter::successors(listed(self.first[owner]), move |&j| listed(self.next[j]))
    }
}

/// A thin column's rows that are yet to be placed, and where their targets go.
#[derive(Clone)]
struct Pending {
    first: u32,
    rows: Range<u32>,
    target: u32,
}

impl Layout {
    pub fn below(&self, node: &Node) -> &[u32] {
        &self.rows[node.below()]
    }

    /// `lower` is the matrix in the order of `arrangement`.
    pub fn new(arrangement: &Arrangement, lower: Triangle) -> Result<Self, OutOfMemory> {
        let (mut this, mut pending) = Self::sized(arrangement)?;
        let (n, thin, pattern) = (this.order, this.thin, lower.pattern());
        let mut owners: Vec<u32> = (0..n as u32).collect();
        this.nodes.iter().for_each(|node| owners[node.columns()].fill(node.start as u32));
        let mut waiting = Waiting { first: vec![NONE; n], next: vec![NONE; n] };
        // For each row: the last owner that was found to hold it, and its place there.
        let (mut marks, mut local) = (vec![NONE; n], vec![0u32; n]);
        let (mut places, mut found) = (vec![0u32; lower.slots.len()], Vec::new());
        let mut node_rows = vec![0..0; n - thin];

        for k in 0..thin + this.nodes.len() {
            let node = if k < thin { None } else { Some(this.nodes[k - thin]) };
            let (columns, below) = match node {
                Some(node) => (node.columns(), node.below()),
                None => (k..k + 1, pending[k].rows.start as usize..pending[k].rows.end as usize),
            };
            let owner = columns.start;

            // Its rows are those of the matrix and those of its children.
            found.clear();
            marks[columns.clone()].fill(owner as u32);
            let mut meet = |rows: &[u32]| {
                let is_new = |&&i: &&u32| {
                    std::mem::replace(&mut marks[i as usize], owner as u32) != owner as u32
                };
                found.extend(rows.iter().filter(is_new));
                found.len() < below.len()
            };
            let of_child = |j: usize| match pending.get(j) {
                Some(Pending { first, rows, .. }) if *first < rows.start => &[][..],
                Some(Pending { rows, .. }) => &this.rows[rows.start as usize..rows.end as usize],
                None => &this.rows[node_rows[j - thin].clone()],
            };
            let own = columns.clone().map(|j| pattern.row_idx_of_col_raw(j));
            let _ = own.chain(waiting.list(owner).map(of_child)).all(&mut meet);
            found.sort_unstable();
            this.rows[below.clone()].copy_from_slice(&found);

            // With that, the place of (i, j) is that of column j plus `local[i]`.
            let first_below = if node.is_some() { columns.len() } else { thin + below.start - k };
            columns.clone().zip(0..).for_each(|(j, place)| local[j] = place);
            found.iter().zip(first_below as u32..).for_each(|(&i, at)| local[i as usize] = at);
            let base = |j: usize| node.map_or(k, |node| node.offset + (j - owner) * node.stride);
            for j in columns.clone() {
                for (at, &i) in pattern.col_range(j).zip(pattern.row_idx_of_col_raw(j)) {
                    places[at] = base(j) as u32 + local[i as usize];
                }
            }
            let mut next = waiting.first[owner];
            while next != NONE {
                let j = next as usize;
                next = waiting.next[j];
                let Some(Pending { rows, target, .. }) = pending.get_mut(j) else { continue };
                let mut rest = &this.rows[rows.start as usize..rows.end as usize];
                while let Some(&column) = rest.first().filter(|&&i| (i as usize) < columns.end) {
                    let base = base(column as usize) as u32;
                    for (target, &i) in this.targets[*target as usize..].iter_mut().zip(rest) {
                        *target = base + local[i as usize];
                    }
                    (*target, rows.start) = (*target + rest.len() as u32, rows.start + 1);
                    rest = &rest[1..];
                }
                rest.first().into_iter().for_each(|&i| waiting.push(owners[i as usize], j));
            }
            found.first().into_iter().for_each(|&i| waiting.push(owners[i as usize], owner));
            node.into_iter().for_each(|_| node_rows[owner - thin] = below.clone());
        }
        this.slots = lower.slots;
        this.slots.iter_mut().for_each(|slot| *slot = places[*slot as usize]);
        Ok(this)
    }

    /// Everything but the rows and the places, which get their room.
    fn sized(arrangement: &Arrangement) -> Result<(Self, Vec<Pending>), OutOfMemory> {
        let Arrangement { counts, thin, nodes, .. } = arrangement;
        let (mut rows, mut targets) = (0, 0);
        let pend = |&count: &u32| {
            let (first, target) = (rows as u32, targets as u32);
            (rows, targets) = (rows + count as usize, targets + (count * (count + 1) / 2) as usize);
            Pending { first, rows: first..rows as u32, target }
        };
        let pending = counts[..*thin].iter().map(pend).collect();
        let thin_entries = rows;
        let mut size = (thin + rows).next_multiple_of(QUAD);
        let place = |columns: &Range<usize>| {
            let (start, width) = (columns.start, columns.len());
            let height = width + counts[columns.end - 1] as usize;
            let stride = height.next_multiple_of(QUAD);
            let node = Node { start, width, height, stride, offset: size, first_row: rows };
            (size, rows) = (size + width * stride, rows + height - width);
            node
        };
        let nodes = nodes.iter().map(place).collect();
        let words = (size + rows + targets / 2 + 8 * counts.len()) as f64;
        memory::ensure(words)?;
        if size.max(targets) >= NONE as usize {
            return Err(OutOfMemory { bytes: 8.0 * words });
        }
        let runs = counts[..*thin].chunk_by(|a, b| a == b).flat_map(|run| run.chunks(STRETCH));
        let this = Self {
            order: counts.len(),
            size,
            thin: *thin,
            thin_entries,
            runs: runs.map(|run| (run[0], run.len() as u32)).collect(),
            targets: vec![0; targets],
            nodes,
            rows: vec![0; rows],
            slots: Vec::new(),
        };
        Ok((this, pending))
    }
}
