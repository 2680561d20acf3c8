//! The numeric LDL' by dense blocks, with faer's dense kernels for the large ones.
//!
//! The loop is ours so that it can be interrupted, and so that threads share it: first the small
//! subtrees, each as one job, and then the tiles of each remaining supernode.

mod kernels;
mod tasks;

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::{self as ldlt, LdltRegularization};
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{IntoConst, ReborrowMut};
use faer::{Accum, Par};

use super::layout::{Layout, Node};
use crate::dense::{View, ViewMut};
use crate::{interrupt, threads, vector};
pub(super) use kernels::Guard;
use kernels::{Batch, NARROW, Outer, column_mut, factor_small, product, scatter, subtract_small};
use tasks::Tasks;

/// The most columns and rows in a tile: enough for full speed in a product, and little to wait for.
const TILE_COLUMNS: usize = 192;
const TILE_ROWS: usize = 768;
/// The most columns of an earlier supernode in one product.
const DEPTH: usize = 512;
/// An update with this many columns, of this depth and with this many multiplications is worth the
/// set-up of a general product.
const PRODUCT_COLUMNS: usize = 6;
const PRODUCT_DEPTH: usize = 10;
const PRODUCT_WORK: usize = 20_000;

pub(super) struct Blocks {
    tasks: Tasks,
    spare: Mutex<Vec<Workspace>>,
}

#[derive(Default)]
struct Workspace {
    /// For each row after the thin columns, its row in the present tile.
    local: Vec<u32>,
    targets: Vec<u32>,
    scaled: Vec<f64>,
    product: Vec<f64>,
    batch: Batch,
}

impl Blocks {
    pub fn new(layout: &Layout) -> Self {
        Self { tasks: Tasks::new(layout), spare: Mutex::default() }
    }

    /// Factors the panels, which hold the matrix less the thin columns' updates. Returns false if
    /// interrupted. A pivot that is zero or not finite does the same, or else shows on the diagonal.
    pub fn factor(&self, layout: &Layout, values: &mut [f64], guard: Guard) -> bool {
        assert!(values.len() >= layout.size);
        let (values, failed) = (values.as_mut_ptr(), AtomicBool::new(false));
        let Self { tasks, spare } = self;
        let run = Factorisation { tasks, spare, layout, values, guard, failed };
        let in_jobs = tasks.jobs.iter().flatten().map(|&s| tasks.work[s as usize]).sum();
        threads::share(in_jobs, tasks.jobs.iter(), |job| {
            run.with_workspace(|space| job.iter().for_each(|&s| run.alone(s as usize, space)))
        });
        for &s in &tasks.top {
            run.shared(s as usize);
        }
        !(run.failed.into_inner() || interrupt::has_occurred())
    }
}

struct Factorisation<'a> {
    tasks: &'a Tasks,
    spare: &'a Mutex<Vec<Workspace>>,
    layout: &'a Layout,
    values: *mut f64,
    guard: Guard<'a>,
    failed: AtomicBool,
}

// SAFETY: threads write `values` only by tiles, which are disjoint, and read only finished ones.
unsafe impl Sync for Factorisation<'_> {}

/// Rows and columns of a supernode. The rows begin with all those of the columns, or lie below them.
#[derive(Clone)]
struct Tile {
    node: usize,
    rows: Range<usize>,
    columns: Range<usize>,
}

/// Splits a range evenly, into as few pieces as `longest` allows.
fn pieces(range: Range<usize>, longest: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let length = range.len().div_ceil(range.len().div_ceil(longest).max(1)).max(1);
    range.clone().step_by(length).map(move |first| first..range.end.min(first + length))
}

impl Factorisation<'_> {
    fn with_workspace(&self, job: impl FnOnce(&mut Workspace)) {
        let spare = || self.spare.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let kept = spare().pop();
        let mut space = kept.unwrap_or_default();
        space.local.resize(self.layout.order - self.layout.thin, 0);
        job(&mut space);
        spare().push(space);
    }

    /// # Safety
    /// No other thread may write the tile meanwhile, nor read it if this one writes.
    unsafe fn view(&self, s: usize, rows: Range<usize>, columns: Range<usize>) -> ViewMut<'_> {
        let Node { offset, stride, .. } = self.layout.nodes[s];
        let first = self.values.wrapping_add(offset + columns.start * stride + rows.start);
        unsafe { ViewMut::from_raw_parts_mut(first, rows.len(), columns.len(), 1, stride as isize) }
    }

    /// The first columns of a panel, which are finished.
    #[inline(always)]
    fn finished(&self, node: &Node, depth: usize) -> &[f64] {
        // SAFETY: nothing writes a finished column.
        unsafe { std::slice::from_raw_parts(self.values.add(node.offset), depth * node.stride) }
    }

    /// Factors a supernode on this thread.
    fn alone(&self, node: usize, space: &mut Workspace) {
        let Node { start, width, height, stride, offset, .. } = self.layout.nodes[node];
        if width <= NARROW && height <= TILE_ROWS {
            self.gather(&Tile { node, rows: 0..height, columns: 0..width }, space);
            // SAFETY: this job alone has the supernode.
            let panel =
                unsafe { std::slice::from_raw_parts_mut(self.values.add(offset), width * stride) };
            return vector::vectorised(
                #[inline(always)]
                || factor_small(panel, stride, start, self.guard),
            );
        }
        for columns in pieces(0..width, TILE_COLUMNS) {
            // The first tile takes rows below the diagonal too, which spares a pass of updates.
            for rows in pieces(columns.start..height, TILE_ROWS) {
                let tile = Tile { node, rows, columns: columns.clone() };
                self.gather(&tile, space);
                self.pivot(&tile);
                self.divide(&tile);
            }
        }
    }

    /// Factors a supernode on every thread, if it is large enough.
    fn shared(&self, node: usize) {
        let Node { width, height, .. } = self.layout.nodes[node];
        if self.tasks.work[node] < threads::SHARED_WORK {
            let is_wanted = !interrupt::is_requested();
            return self.with_workspace(|space| {
                if is_wanted {
                    self.alone(node, space)
                }
            });
        }
        for columns in pieces(0..width, TILE_COLUMNS) {
            if self.failed.load(Relaxed) || interrupt::is_requested() {
                return;
            }
            let work = self.tasks.work[node] * columns.len() as f64 / width as f64;
            let (rows, count) = (columns.start..height, threads::sharers(work));
            let length = rows.len().div_ceil(rows.len().div_ceil(count * TILE_ROWS) * count);
            // The diagonal block must lie within the first tile.
            let second = height.min(rows.start + length.max(columns.len()));
            let tiles = std::iter::once(rows.start..second)
                .chain(pieces(second..height, length))
                .map(|rows| Tile { node, rows, columns: columns.clone() });
            threads::share(work, tiles.clone(), |tile| {
                self.with_workspace(|space| self.gather(&tile, space));
                self.pivot(&tile);
            });
            threads::share(work, tiles, |tile| self.divide(&tile));
        }
    }

    /// Subtracts from a tile the updates of all earlier columns.
    fn gather(&self, tile: &Tile, space: &mut Workspace) {
        if tile.columns.start > 0 || !self.tasks.updates[tile.node].is_empty() {
            vector::vectorised(
                #[inline(always)]
                || self.gather_inline(tile, space),
            )
        }
    }

    #[inline(always)]
    fn gather_inline(&self, tile: &Tile, space: &mut Workspace) {
        let (Tile { node: s, rows, columns }, layout) = (tile.clone(), self.layout);
        let (node, below) = (&layout.nodes[s], layout.below(&layout.nodes[s]));
        let global =
            |i: usize| if i < node.width { (node.start + i) as u32 } else { below[i - node.width] };
        let local = &mut space.local[..];
        rows.clone()
            .for_each(|i| local[global(i) as usize - layout.thin] = (i - rows.start) as u32);
        let (row_span, column_span) = (
            global(rows.start)..global(rows.end - 1) + 1,
            global(columns.start)..global(columns.end - 1) + 1,
        );
        // SAFETY: this job alone has the tile.
        let mut target = unsafe { self.view(s, rows.clone(), columns.clone()) };
        let is_top = rows.start == columns.start;
        let is_whole = (rows.len(), columns.len()) == (node.height, node.width);
        let mut targets = std::mem::take(&mut space.targets);
        for update in &self.tasks.updates[s] {
            let source = &layout.nodes[update.source as usize];
            let pattern = &layout.below(source)[update.first as usize..];
            let own = (update.end - update.first) as usize;
            let (mut rows, mut columns) = (0..pattern.len(), 0..own);
            if !is_whole {
                columns = within(&pattern[..own], &column_span);
                rows = within(pattern, &row_span);
                rows.start = rows.start.max(columns.start);
                if rows.is_empty() || columns.is_empty() {
                    continue;
                }
            }
            targets.clear();
            let places =
                pattern[rows.clone()].iter().map(|&i| space.local[i as usize - layout.thin]);
            targets.extend(places);
            if !is_top {
                targets.extend(pattern[columns.clone()].iter().map(|&j| j - column_span.start));
            }
            let skipped = source.width + update.first as usize;
            let outer = Outer {
                panel: self.finished(source, source.width),
                stride: source.stride,
                depth: source.width,
                first_row: skipped + rows.start,
                first_column: skipped + columns.start,
                to_rows: &targets[..rows.len()],
                // In the top tile, the first rows are the columns.
                to_columns: &targets[if is_top { 0 } else { rows.len() }..][..columns.len()],
            };
            if space.batch.take(&mut target, is_top, outer) {
                continue;
            }
            let is_large = columns.len() >= PRODUCT_COLUMNS
                && outer.depth >= PRODUCT_DEPTH
                && rows.len() * columns.len() * outer.depth >= PRODUCT_WORK;
            match is_large {
                true => subtract_large(&mut target, outer, space),
                false => subtract_small(&mut target, outer, &mut space.product),
            }
        }
        if columns.start > 0 {
            targets.clear();
            targets.extend(0..rows.len().max(columns.len()) as u32);
            let outer = Outer {
                panel: self.finished(node, columns.start),
                stride: node.stride,
                depth: columns.start,
                first_row: rows.start,
                first_column: columns.start,
                to_rows: &targets[..rows.len()],
                to_columns: &targets[..columns.len()],
            };
            subtract_large(&mut target, outer, space);
        }
        space.batch.flush(&mut target, is_top);
        space.targets = targets;
    }

    /// Factors the diagonal block of a tile that has one.
    fn pivot(&self, tile: &Tile) {
        let Tile { node, rows, columns } = tile.clone();
        if rows.start != columns.start {
            return;
        }
        let (first, width) = (self.layout.nodes[node].start + columns.start, columns.len());
        // SAFETY: this job alone has the tile.
        let block = unsafe { self.view(node, columns.clone(), columns) };
        let regularisation =
            self.guard.replacement.map_or_else(Default::default, |size| LdltRegularization {
                dynamic_regularization_signs: Some(&self.guard.signs[first..][..width]),
                dynamic_regularization_delta: size,
                dynamic_regularization_epsilon: f64::MIN_POSITIVE,
            });
        let need = ldlt::cholesky_in_place_scratch::<f64>(width, Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(need);
        let stack = MemStack::new(&mut scratch);
        if ldlt::cholesky_in_place(block, regularisation, Par::Seq, stack, Default::default())
            .is_err()
        {
            self.failed.store(true, Relaxed);
        }
    }

    /// Turns the gathered rows below a factored diagonal block into rows of L.
    fn divide(&self, tile: &Tile) {
        let Tile { node, rows, columns } = tile.clone();
        // SAFETY: the block is finished, and this job alone has the rows below it.
        let block = unsafe { self.view(node, columns.clone(), columns.clone()) }.into_const();
        let mut target = unsafe { self.view(node, rows.start.max(columns.end)..rows.end, columns) };
        if block.ncols() > 1 {
            solve_unit_lower_triangular_in_place(block, target.rb_mut().transpose_mut(), Par::Seq);
        }
        for k in 0..block.ncols() {
            vector::scale(column_mut(&mut target, k), 1.0 / block[(k, k)]);
        }
    }
}

/// The places of the increasing `rows` that lie in `span`.
fn within(rows: &[u32], span: &Range<u32>) -> Range<usize> {
    let place = |bound: u32| match rows[rows.len() - 1] < bound {
        true => rows.len(),
        false if rows[0] >= bound => 0,
        false => rows.partition_point(|&i| i < bound),
    };
    place(span.start)..place(span.end)
}

/// Subtracts an update by general products.
fn subtract_large(target: &mut ViewMut, outer: Outer, space: &mut Workspace) {
    let Outer { to_rows, to_columns, .. } = outer;
    let (m, n, is_diagonal) = (to_rows.len(), to_columns.len(), outer.is_diagonal());
    let is_block = |to: &[u32]| (to[to.len() - 1] - to[0]) as usize == to.len() - 1;
    let in_place = is_block(to_rows) && is_block(to_columns);
    let mut out = if in_place {
        target.rb_mut().submatrix_mut(to_rows[0] as usize, to_columns[0] as usize, m, n)
    } else {
        space.product.resize(space.product.len().max(m * n), 0.0);
        ViewMut::from_column_major_slice_mut(&mut space.product[..m * n], m, n)
    };
    for part in pieces(0..outer.depth, DEPTH) {
        space.scaled.clear();
        for k in part.clone() {
            // The product is negated, and what is scattered is subtracted.
            let pivot = if in_place { outer.pivot(k) } else { -outer.pivot(k) };
            space.scaled.extend(outer.right(k).iter().map(|l| l * pivot));
        }
        let accumulate = if in_place || part.start > 0 { Accum::Add } else { Accum::Replace };
        let right = View::from_column_major_slice(&space.scaled, n, part.len());
        let left = outer.left_view().subcols(part.start, part.len());
        product(out.rb_mut(), accumulate, left, right, is_diagonal);
    }
    if !in_place {
        scatter(target, &outer, &space.product[..m * n]);
    }
}
