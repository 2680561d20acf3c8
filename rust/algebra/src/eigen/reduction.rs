//! Householder's reduction of a symmetric matrix to tridiagonal form, and the way back.
//!
//! A step reads the matrix once: it applies the last reflection while it multiplies by the next.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use nalgebra::DMatrix;
use pulp::{Arch, Simd, WithSimd};

use crate::dense::{self, ViewMut, view, view_mut};
use crate::threads;
use crate::vector::{add_scaled, dot, norm};

/// The rows and the columns of a tile. Its rows fill the widest register.
pub(super) const ROWS: usize = 8;
const COLUMNS: usize = 4;
/// Below this order a step is too short to hand over part of it.
const SHARED_FROM: usize = 200;
/// A thread that has waited so many turns gives up its core for a moment.
const SPINS: usize = 2000;
/// The reflections that are applied as one product.
const BLOCK: usize = 48;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Tile([[f64; ROWS]; COLUMNS]);

/// One thread's columns, which stay in its cache. Each panel of them runs down to the end of the
/// diagonal block, which is held whole.
struct Part {
    /// The first column of each panel, and its tiles.
    panels: Vec<(usize, Vec<Tile>)>,
    /// Its share of A v, for the step of this `order`.
    product: Vec<f64>,
    order: usize,
}

/// A step on the leading rows and columns: A loses u w' + w u', and then multiplies v.
struct Step {
    order: usize,
    u: Vec<f64>,
    w: Vec<f64>,
    v: Vec<f64>,
}

struct Pass<'a>(&'a mut Part, &'a Step);

impl WithSimd for Pass<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(Part { panels, product, .. }, Step { order, u, w, v }) = self;
        product[..order.next_multiple_of(ROWS)].fill(0.0);
        let lanes = |v| S::as_simd_f64s(v).0;
        for (first, tiles) in panels.iter_mut().take_while(|panel| panel.0 < *order) {
            let own = |v: &[f64]| <[f64; COLUMNS]>::try_from(&v[*first..*first + COLUMNS]).unwrap();
            let (own_u, own_w, own_v, last) = (own(u), own(w), own(v), tiles.len() - 1);
            let mut sums = [simd.splat_f64s(0.0); COLUMNS];
            let rows = u.as_chunks::<ROWS>().0.iter().zip(w.as_chunks::<ROWS>().0);
            let rows = rows.zip(v.as_chunks::<ROWS>().0).zip(product.as_chunks_mut::<ROWS>().0);
            for (k, (Tile(tile), (((u, w), v), product))) in tiles.iter_mut().zip(rows).enumerate()
            {
                for (i, product) in S::as_mut_simd_f64s(product).0.iter_mut().enumerate() {
                    let (u, w, v, mut sum) = (lanes(u)[i], lanes(w)[i], lanes(v)[i], *product);
                    for c in 0..COLUMNS {
                        let entry = &mut S::as_mut_simd_f64s(&mut tile[c]).0[i];
                        let new = simd.mul_add_e_f64s(u, simd.splat_f64s(-own_w[c]), *entry);
                        *entry = simd.mul_add_e_f64s(w, simd.splat_f64s(-own_u[c]), new);
                        sums[c] = simd.mul_add_e_f64s(*entry, v, sums[c]);
                        sum = simd.mul_add_e_f64s(*entry, simd.splat_f64s(own_v[c]), sum);
                    }
                    // The diagonal block has its own mirror image.
                    if k < last {
                        *product = sum;
                    }
                }
            }
            for c in 0..COLUMNS {
                product[*first + c] += simd.reduce_sum_f64s(sums[c]);
            }
        }
    }
}

impl Part {
    /// Takes `step`, unless another thread has.
    fn take(&mut self, step: &Step) {
        if self.order > step.order {
            Arch::new().dispatch(Pass(self, step));
            self.order = step.order;
        }
    }
}

/// Waits without sleeping, since a step takes microseconds.
fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    for turn in 1usize.. {
        match attempt() {
            Some(found) => return found,
            None if turn % SPINS == 0 => std::thread::yield_now(),
            None => std::hint::spin_loop(),
        }
    }
    unreachable!("the turns do not end")
}

fn hold(part: &Mutex<Part>) -> MutexGuard<'_, Part> {
    wait_for(|| match part.try_lock() {
        Err(std::sync::TryLockError::Poisoned(error)) => Some(error.into_inner()),
        outcome => outcome.ok(),
    })
}

/// A = Q T Q', where Q is the product of the reflections I - v v', the last one first.
pub(super) struct Reduction {
    pub diagonal: Vec<f64>,
    /// Entry k joins rows k - 1 and k.
    pub beside: Vec<f64>,
    /// Column k is v, which is zero from row k on.
    reflections: DMatrix<f64>,
}

impl Reduction {
    /// Reads the lower triangle, whose entries must not be far above 1.
    pub fn new(matrix: DMatrix<f64>) -> Self {
        let (n, padded) = (matrix.nrows(), matrix.nrows().next_multiple_of(ROWS));
        let work = if n > SHARED_FROM { (n as f64).powi(3) } else { 0.0 };
        let count = threads::sharers(work).min(1 + n / SHARED_FROM);
        let panel = |first: usize| {
            let mut tiles = vec![Tile::default(); first / ROWS + 1];
            for i in 0..n.min(tiles.len() * ROWS) {
                for j in first..n.min(first + COLUMNS) {
                    tiles[i / ROWS].0[j - first][i % ROWS] = matrix[(i.max(j), i.min(j))];
                }
            }
            (first, tiles)
        };
        let part = |k: usize| {
            let panels = (k * COLUMNS..n).step_by(count * COLUMNS).map(panel).collect();
            Mutex::new(Part { panels, product: vec![0.0; padded], order: n })
        };
        let parts: Vec<_> = (0..count).map(part).collect();
        let [u, w, v] = [(); 3].map(|_| vec![0.0; padded]);
        let (step, announced) = (RwLock::new(Step { order: n, u, w, v }), AtomicUsize::new(n));
        let this =
            Mutex::new(Self { diagonal: vec![0.0; n], beside: vec![0.0; n], reflections: matrix });
        // Whoever comes first leads, and takes any part that its helper has not begun.
        let job = |role: usize| {
            if role == 0 {
                return this
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .lead(&parts, &step, &announced);
            }
            let mut seen = n;
            while seen > SHARED_FROM {
                seen = wait_for(|| Some(announced.load(Acquire)).filter(|&order| order < seen));
                if let (Ok(step), Ok(mut part)) = (step.try_read(), parts[role].try_lock()) {
                    part.take(&step);
                }
            }
        };
        threads::distribute(work, 0..count, job, || false);
        this.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn lead(&mut self, parts: &[Mutex<Part>], shared: &RwLock<Step>, announced: &AtomicUsize) {
        let n = self.diagonal.len();
        let [mut product, mut column] = [(); 2].map(|_| vec![0.0; n.next_multiple_of(ROWS)]);
        for k in (0..n).rev() {
            let mut step = wait_for(|| shared.try_write().ok());
            let Step { order, u, w, v } = &mut *step;
            std::mem::swap(u, v);
            w[..=k].copy_from_slice(&product[..=k]);
            w[k + 1..].fill(0.0);
            let along = dot(&w[..=k], u);
            add_scaled(&mut w[..=k], -along / 2.0, u);

            let owner = hold(&parts[k / COLUMNS % parts.len()]);
            for (rows, tile) in
                column.chunks_mut(ROWS).zip(&owner.panels[k / COLUMNS / parts.len()].1)
            {
                rows.copy_from_slice(&tile.0[k % COLUMNS]);
            }
            drop(owner);
            add_scaled(&mut column[..=k], -w[k], u);
            add_scaled(&mut column[..=k], -u[k], w);
            (self.diagonal[k], self.beside[k]) = (column[k], reflect(&mut column[..k]));
            v[..k].copy_from_slice(&column[..k]);
            v[k..].fill(0.0);
            *order = k;
            drop(step);
            announced.store(k, Release);

            let step = shared.read().unwrap_or_else(PoisonError::into_inner);
            dense::slice_mut(&mut self.reflections, k).copy_from_slice(&step.v[..n]);
            product[..k].fill(0.0);
            for part in parts {
                let mut part = hold(part);
                part.take(&step);
                add_scaled(&mut product[..k], 1.0, &part.product);
            }
        }
    }

    /// `vectors = Q vectors`.
    pub fn restore(&self, vectors: &mut DMatrix<f64>) {
        let (n, count) = vectors.shape();
        if count <= COLUMNS {
            for column in vectors.as_mut_slice().chunks_mut(n) {
                for k in 2..n {
                    let v = &dense::slice(&self.reflections, k)[..k];
                    let along = dot(v, column);
                    add_scaled(&mut column[..k], -along, v);
                }
            }
            return;
        }
        // A block of them is I - V T V', where T^-1 is the unit lower triangle of V'V.
        let width = BLOCK.min(count.next_power_of_two());
        let mut blocks: Vec<_> =
            (2..n).step_by(width).map(|first| (first, DMatrix::zeros(0, 0))).collect();
        let block = |first: usize| {
            let width = width.min(n - first);
            view(&self.reflections).submatrix(0, first, first + width - 1, width)
        };
        threads::for_chunks((n * n * width) as f64, &mut blocks, 1, |_, own| {
            let (v, weighted) = (block(own[0].0), &mut own[0].1);
            *weighted = dense::zeros(v.ncols(), v.nrows());
            view_mut(weighted).copy_from(v.transpose());
            let gram = dense::product(view(weighted), v);
            solve_unit_lower_triangular_in_place(view(&gram), view_mut(weighted), faer::Par::Seq);
        });
        let work = (n * n * count) as f64;
        let share = count.div_ceil(threads::sharers(work));
        threads::for_chunks(work, vectors.as_mut_slice(), n * share, |_, columns| {
            let count = columns.len() / n;
            let mut columns = ViewMut::from_column_major_slice_mut(columns, n, count);
            let mut room = dense::zeros(width, count);
            for (first, weighted) in &blocks {
                let rows = columns.as_mut().subrows_mut(0, weighted.ncols());
                let mut along = view_mut(&mut room).subrows_mut(0, weighted.nrows());
                dense::multiply(along.as_mut(), view(weighted), rows.as_ref());
                dense::multiply_add(rows, -1.0, block(*first), along.as_ref());
            }
        });
    }
}

/// Replaces `x` by the v for which (I - v v') x has only its last entry, and returns that entry.
fn reflect(x: &mut [f64]) -> f64 {
    let Some((last, rest)) = x.split_last_mut() else { return 0.0 };
    let (given, others) = (*last, norm(rest));
    // The square of so little would underflow, and it is far below the matrix's rounding.
    if others < 1e-100 {
        x.fill(0.0);
        return given;
    }
    let length = (given * given + others * others).sqrt().copysign(given);
    *last += length;
    crate::vector::scale(x, 1.0 / (length * (given + length)).sqrt());
    -length
}
