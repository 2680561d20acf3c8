//! The numeric LDL' by dense blocks, on faer's symbolic pattern and with its dense kernels.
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
use faer::sparse::SparseColMatRef;
use faer::{Accum, Par};

use crate::dense::{View, ViewMut};
use crate::{interrupt, threads, vector};
use kernels::{Batch, Outer, column, column_mut, narrow, product};
use tasks::{Symbolic, Tasks, columns_of};

/// The most columns and rows in a tile: enough for full speed in a product, and little to wait for.
const TILE_COLUMNS: usize = 192;
const TILE_ROWS: usize = 768;
/// The most columns of an earlier supernode in one product.
const DEPTH: usize = 512;
/// Up to this many columns, plain loops beat the set-up of a dense kernel.
const NARROW: usize = 4;

pub(crate) struct Blocks {
    tasks: Tasks,
    spare: Mutex<Vec<Workspace>>,
}

struct Workspace {
    /// For each row of the matrix, its row in the present tile.
    local: Vec<u32>,
    targets: Vec<u32>,
    scaled: Vec<f64>,
    product: Vec<f64>,
    batch: Batch,
    scratch: MemBuffer,
}

impl Blocks {
    pub fn new(symbolic: &Symbolic) -> Self {
        Self { tasks: Tasks::new(symbolic), spare: Mutex::default() }
    }

    /// Factors a lower triangle. Returns false if a pivot is zero or not finite, or if interrupted.
    /// With `replacement`, a pivot that lacks the sign listed for it gets that sign and this size.
    pub fn factor(
        &self,
        symbolic: &Symbolic,
        lower: SparseColMatRef<u32, f64>,
        factor: &mut [f64],
        replacement: Option<(&[i8], f64)>,
    ) -> bool {
        assert_eq!(factor.len(), symbolic.len_val());
        let (values, failed) = (factor.as_mut_ptr(), AtomicBool::new(false));
        let Self { tasks, spare } = self;
        let run = Factorisation { tasks, spare, symbolic, lower, values, replacement, failed };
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
    symbolic: &'a Symbolic,
    lower: SparseColMatRef<'a, u32, f64>,
    values: *mut f64,
    replacement: Option<(&'a [i8], f64)>,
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
        let mut space = kept.unwrap_or_else(|| Workspace {
            local: vec![0; self.symbolic.nrows()],
            targets: Vec::new(),
            scaled: vec![0.0; TILE_COLUMNS * DEPTH],
            product: vec![0.0; TILE_COLUMNS * TILE_ROWS],
            batch: Batch::default(),
            scratch: MemBuffer::new(ldlt::cholesky_in_place_scratch::<f64>(
                TILE_COLUMNS,
                Par::Seq,
                Default::default(),
            )),
        });
        job(&mut space);
        spare().push(space);
    }

    fn height(&self, s: usize) -> usize {
        columns_of(self.symbolic, s).len() + self.symbolic.supernode(s).pattern().len()
    }

    /// # Safety
    /// No other thread may write the tile meanwhile, nor read it if this one writes.
    unsafe fn view(&self, s: usize, rows: Range<usize>, columns: Range<usize>) -> ViewMut<'_> {
        let height = self.height(s);
        let at = self.symbolic.col_ptr_for_val()[s] as usize + columns.start * height + rows.start;
        let first = self.values.wrapping_add(at);
        unsafe { ViewMut::from_raw_parts_mut(first, rows.len(), columns.len(), 1, height as isize) }
    }

    /// Part of the factor that is finished.
    fn finished(&self, s: usize, rows: Range<usize>, columns: Range<usize>) -> View<'_> {
        // SAFETY: nothing writes a finished tile.
        unsafe { self.view(s, rows, columns) }.into_const()
    }

    /// Factors a supernode on this thread.
    fn alone(&self, node: usize, space: &mut Workspace) {
        for columns in pieces(0..columns_of(self.symbolic, node).len(), TILE_COLUMNS) {
            // The first tile takes rows below the diagonal too, which spares a pass of updates.
            for rows in pieces(columns.start..self.height(node), TILE_ROWS) {
                let tile = Tile { node, rows, columns: columns.clone() };
                self.gather(&tile, space);
                self.divide(&tile);
            }
        }
    }

    /// Factors a supernode on every thread, if it is large enough.
    fn shared(&self, node: usize) {
        let (width, height) = (columns_of(self.symbolic, node).len(), self.height(node));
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
                self.with_workspace(|space| self.gather(&tile, space))
            });
            threads::share(work, tiles, |tile| self.divide(&tile));
        }
    }

    /// Fills a tile with the matrix less all its updates, and factors a diagonal block in it.
    fn gather(&self, tile: &Tile, space: &mut Workspace) {
        let Tile { node, rows, columns } = tile.clone();
        let (own, below) =
            (columns_of(self.symbolic, node), self.symbolic.supernode(node).pattern());
        let global =
            |i: usize| if i < own.len() { (own.start + i) as u32 } else { below[i - own.len()] };
        rows.clone().for_each(|i| space.local[global(i) as usize] = (i - rows.start) as u32);
        let (row_span, column_span) = (
            global(rows.start)..global(rows.end - 1) + 1,
            global(columns.start)..global(columns.end - 1) + 1,
        );
        // SAFETY: this job alone has the tile.
        let mut target = unsafe { self.view(node, rows.clone(), columns.clone()) };
        for (k, j) in column_span.clone().enumerate() {
            let (column, j) = (column_mut(&mut target, k), j as usize);
            column.fill(0.0);
            for (i, value) in self.lower.row_idx_of_col_raw(j).iter().zip(self.lower.val_of_col(j))
            {
                if row_span.contains(i) {
                    column[space.local[*i as usize] as usize] += value;
                }
            }
        }

        let is_top = rows.start == columns.start;
        for update in &self.tasks.updates[node] {
            let source = update.source as usize;
            let pattern = &self.symbolic.supernode(source).pattern()[update.first as usize..];
            let find = |span: &Range<u32>| {
                let place = |bound: u32| match pattern[pattern.len() - 1] < bound {
                    true => pattern.len(),
                    false if pattern[0] >= bound => 0,
                    false => pattern.partition_point(|&i| i < bound),
                };
                place(span.start)..place(span.end)
            };
            let (rows, columns) = (find(&row_span), find(&column_span));
            let rows = rows.start.max(columns.start)..rows.end;
            if rows.is_empty() || columns.is_empty() {
                continue;
            }
            space.targets.clear();
            space.targets.extend(pattern[rows.clone()].iter().map(|&i| space.local[i as usize]));
            space.targets.extend(pattern[columns.clone()].iter().map(|&j| j - column_span.start));
            let depth = columns_of(self.symbolic, source).len();
            let skipped = depth + update.first as usize;
            let shifted = |range: Range<usize>| skipped + range.start..skipped + range.end;
            self.subtract(
                (&mut target, is_top),
                source,
                shifted(rows),
                shifted(columns),
                depth,
                space,
            );
        }
        if columns.start > 0 {
            space.targets.clear();
            space.targets.extend((0..rows.len() as u32).chain(0..columns.len() as u32));
            self.subtract(
                (&mut target, is_top),
                node,
                rows.clone(),
                columns.clone(),
                columns.start,
                space,
            );
        }
        space.batch.flush(&mut target, is_top);
        if is_top {
            self.pivot(target.subrows_mut(0, columns.len()), column_span.start as usize, space);
        }
    }

    /// Subtracts L[rows] D L[columns]' over the first `depth` columns of the supernode `source`.
    /// The workspace lists the rows of `target` that they go to, and then the columns.
    fn subtract(
        &self,
        (target, is_top): (&mut ViewMut, bool),
        source: usize,
        rows: Range<usize>,
        columns: Range<usize>,
        depth: usize,
        space: &mut Workspace,
    ) {
        let (m, n, is_diagonal) = (rows.len(), columns.len(), rows.start == columns.start);
        let (to_rows, to_columns) = space.targets.split_at(m);
        let pivots = self.finished(source, 0..depth, 0..depth);
        let (left, right) =
            (self.finished(source, rows, 0..depth), self.finished(source, columns, 0..depth));
        let outer = Outer { left, pivots, right, to_rows, to_columns, is_diagonal };
        if space.batch.take(target, is_top, outer) {
            return;
        }
        if depth <= NARROW {
            let kernel = [narrow::<1>, narrow::<2>, narrow::<3>, narrow::<4>][depth - 1];
            return kernel(target, outer);
        }
        let is_block = |to: &[u32]| (to[to.len() - 1] - to[0]) as usize == to.len() - 1;
        let in_place = is_block(to_rows) && is_block(to_columns);
        let mut out = match in_place {
            true => {
                target.rb_mut().submatrix_mut(to_rows[0] as usize, to_columns[0] as usize, m, n)
            }
            false => ViewMut::from_column_major_slice_mut(&mut space.product[..m * n], m, n),
        };
        for part in pieces(0..depth, DEPTH) {
            let scaled = &mut space.scaled[..n * part.len()];
            for (k, scaled) in part.clone().zip(scaled.chunks_mut(n)) {
                let pivot = pivots[(k, k)];
                scaled.iter_mut().zip(column(right, k)).for_each(|(out, l)| *out = l * pivot);
            }
            let accumulate = if in_place || part.start > 0 { Accum::Add } else { Accum::Replace };
            let right = View::from_column_major_slice(scaled, n, part.len());
            let left = left.subcols(part.start, part.len());
            product(out.rb_mut(), accumulate, left, right, is_diagonal);
        }
        if !in_place {
            for (k, (&j, change)) in to_columns.iter().zip(space.product.chunks(m)).enumerate() {
                let (column, first) =
                    (column_mut(target, j as usize), if is_diagonal { k } else { 0 });
                for (&i, change) in to_rows[first..].iter().zip(&change[first..]) {
                    column[i as usize] += change;
                }
            }
        }
    }

    /// Factors the diagonal block that begins at column `first` of the matrix.
    fn pivot(&self, block: ViewMut, first: usize, space: &mut Workspace) {
        let regularisation =
            self.replacement.map_or_else(Default::default, |(signs, size)| LdltRegularization {
                dynamic_regularization_signs: Some(&signs[first..][..block.ncols()]),
                dynamic_regularization_delta: size,
                dynamic_regularization_epsilon: f64::MIN_POSITIVE,
            });
        let stack = MemStack::new(&mut space.scratch);
        if ldlt::cholesky_in_place(block, regularisation, Par::Seq, stack, Default::default())
            .is_err()
        {
            self.failed.store(true, Relaxed);
        }
    }

    /// Turns the gathered rows below a factored diagonal block into rows of L.
    fn divide(&self, tile: &Tile) {
        let Tile { node, rows, columns } = tile.clone();
        let block = self.finished(node, columns.clone(), columns.clone());
        // SAFETY: this job alone has these rows.
        let mut target = unsafe { self.view(node, rows.start.max(columns.end)..rows.end, columns) };
        if block.ncols() > 1 {
            solve_unit_lower_triangular_in_place(block, target.rb_mut().transpose_mut(), Par::Seq);
        }
        for k in 0..block.ncols() {
            vector::scale(column_mut(&mut target, k), 1.0 / block[(k, k)]);
        }
    }
}
