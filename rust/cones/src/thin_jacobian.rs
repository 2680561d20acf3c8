//! Products with the Jacobian V of a [`Spectrum`]'s projection: V(H) = Q (table o Q'HQ) Q'.
//!
//! The table is 0 where both eigenvalues are negative, and 1 where both are positive. So V, or
//! I - V, lives on the smaller side of the spectrum, and a product costs that side's rank times the
//! square of the order.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};
use std::ops::Range;

use conewton_algebra::dense::{self, View, slice, slice_mut, view, view_mut};
use conewton_algebra::vector::{add_scaled, dot};
use conewton_algebra::{Eigen, threads};
use nalgebra::DMatrix;

use crate::spectrum::Spectrum;
use crate::svec::{add_svec, entry, smat_into};

/// One entry in this many, or fewer, is cheaper to visit than a product is to form.
const SPARSE: usize = 10;

/// The entries of a block that products read and write, if they are few. Its vectors then have
/// only those.
pub struct Held(Option<Vec<(usize, usize)>>);

impl Held {
    /// `places` are in an svec vector of length `dim`.
    pub fn new(places: impl Iterator<Item = usize> + Clone, dim: usize) -> Self {
        Self((SPARSE * places.clone().count() <= dim).then(|| places.map(entry).collect()))
    }

    pub fn is_sparse(&self) -> bool {
        self.0.is_some()
    }
}

pub struct ThinJacobian<'a> {
    held: &'a Held,
    vectors: View<'a>,
    /// Whether the panels make up I - V.
    is_complement: bool,
    panels: Vec<Panel>,
    /// H, if it is dense.
    matrix: DMatrix<f64>,
    /// The multiplications of a product.
    pub work: f64,
}

/// Some of the side's eigenvectors, whose share of a product one thread works out.
struct Panel {
    side: Range<usize>,
    table: DMatrix<f64>,
    turned: DMatrix<f64>,
    room: Room,
}

/// The panel's eigenvectors T, the matrix W of their shape, and the share W T' + T W'.
enum Room {
    /// T, W and T side by side, so that the share is one product.
    Dense { sides: DMatrix<f64>, share: DMatrix<f64> },
    /// T' and W', so that an entry's terms lie together.
    Sparse { thin: DMatrix<f64>, half: DMatrix<f64>, share: Vec<f64> },
}

impl Room {
    fn new(thin: View, held: &Held) -> Self {
        let (order, rank) = thin.shape();
        let Some(entries) = &held.0 else {
            let mut sides = dense::zeros(order, 3 * rank);
            for first in [0, 2 * rank] {
                view_mut(&mut sides).subcols_mut(first, rank).copy_from(thin);
            }
            return Self::Dense { sides, share: dense::zeros(order, order) };
        };
        let (mut turned, half) = (dense::zeros(rank, order), dense::zeros(rank, order));
        view_mut(&mut turned).copy_from(thin.transpose());
        Self::Sparse { thin: turned, half, share: vec![0.0; entries.len()] }
    }

    /// Works out the share for W = `vectors` times `turned`.
    fn spread(&mut self, vectors: View, turned: View, entries: &[(usize, usize)]) {
        let rank = turned.ncols();
        match self {
            Self::Dense { sides, share } => {
                dense::multiply(view_mut(sides).subcols_mut(rank, rank), vectors, turned);
                let [left, right] = [0, rank].map(|first| view(sides).subcols(first, 2 * rank));
                dense::multiply_upper(view_mut(share), left, right.transpose());
            }
            Self::Sparse { thin, half, share } => {
                dense::multiply(view_mut(half), turned.transpose(), vectors.transpose());
                let term = |a: usize, b: usize| dot(slice(half, a), slice(thin, b));
                for (&(a, b), share) in entries.iter().zip(share) {
                    *share =
                        if a == b { 2.0 * term(a, a) } else { SQRT_2 * (term(a, b) + term(b, a)) };
                }
            }
        }
    }

    fn add_share(&self, factor: f64, out: &mut [f64]) {
        match self {
            Self::Dense { share, .. } => add_svec(factor, share, out),
            Self::Sparse { share, .. } => add_scaled(out, factor, share),
        }
    }
}

impl<'a> ThinJacobian<'a> {
    /// For the last matrix that `spectrum` projected. `None` if V is zero.
    pub fn new(spectrum: &'a Spectrum, held: &'a Held) -> Option<Self> {
        let Eigen { values, vectors } = spectrum.eigen.as_ref()?;
        let (order, negative) = (values.len(), values.partition_point(|&value| value < 0.0));
        let is_smooth = spectrum.barrier > 0.0;
        let is_complement = !is_smooth && 2 * negative < order;
        let side = match () {
            _ if is_smooth => 0..order,
            _ if is_complement => 0..negative,
            _ => negative..order,
        };
        let images: Vec<f64> = values.iter().map(|&value| spectrum.image(value)).collect();
        let weight = |i: usize, k: usize| {
            let sum = images[i] + images[k];
            let rest = sum - values[i] - values[k];
            match side.contains(&i) {
                // The share counts these twice.
                true if is_smooth => 0.5 * sum / (sum + rest),
                true => 0.5,
                false => values[k] / (values[k] - values[i]),
            }
        };
        let work = side.len() as f64
            * held.0.as_ref().map_or(4.0 * (order * order) as f64, |entries| {
                2.0 * (order * order) as f64 + dense::READ_COST * entries.len() as f64
            });
        let width = side.len().div_ceil(threads::sharers(work)).max(1);
        let panels = side.clone().step_by(width).map(|first| {
            let width = width.min(side.end - first);
            Panel {
                side: first..first + width,
                table: DMatrix::from_fn(order, width, |i, k| weight(i, first + k)),
                turned: dense::zeros(order, width),
                room: Room::new(view(vectors).subcols(first, width), held),
            }
        });
        let size = if held.is_sparse() { 0 } else { order };
        let (panels, matrix) = (panels.collect(), dense::zeros(size, size));
        Some(Self { held, vectors: view(vectors), is_complement, panels, matrix, work })
    }

    /// `v = V v`.
    pub fn apply(&mut self, v: &mut [f64]) {
        let (vectors, entries) = (self.vectors, self.held.0.as_deref().unwrap_or_default());
        smat_into(v, &mut self.matrix);
        threads::for_chunks(self.work, &mut self.panels, 1, |_, panels| {
            let Panel { table, turned, room, .. } = &mut panels[0];
            let half = match room {
                Room::Dense { sides, .. } => {
                    let (thin, rest) = view_mut(sides).split_at_col_mut(table.ncols());
                    let mut half = rest.subcols_mut(0, table.ncols());
                    dense::multiply(half.as_mut(), view(&self.matrix), thin.as_ref());
                    view(sides).subcols(table.ncols(), table.ncols())
                }
                Room::Sparse { thin, half, .. } => {
                    half.fill(0.0);
                    for (&(a, b), &value) in entries.iter().zip(&*v) {
                        let value = if a == b { value } else { value * FRAC_1_SQRT_2 };
                        add_scaled(slice_mut(half, a), value, slice(thin, b));
                        if a != b {
                            add_scaled(slice_mut(half, b), value, slice(thin, a));
                        }
                    }
                    view(half).transpose()
                }
            };
            dense::multiply(view_mut(turned), vectors.transpose(), half);
            turned.as_mut_slice().iter_mut().zip(table.as_slice()).for_each(|(x, by)| *x *= by);
            room.spread(vectors, view(turned), entries);
        });
        if !self.is_complement {
            v.fill(0.0);
        }
        let sign = if self.is_complement { -1.0 } else { 1.0 };
        self.panels.iter().for_each(|panel| panel.room.add_share(sign, v));
    }

    /// V's diagonal, without the terms of mixed sign that mostly cancel off the matrix's diagonal.
    pub fn diagonal(&self, out: &mut [f64]) {
        let (order, entries) = (self.vectors.nrows(), self.held.0.as_deref().unwrap_or_default());
        let squares = DMatrix::from_fn(order, order, |i, j| self.vectors[(i, j)].powi(2));
        out.fill(0.0);
        for Panel { side, table, .. } in &self.panels {
            let mut room = Room::new(view(&squares).subcols(side.start, side.len()), self.held);
            room.spread(view(&squares), view(table), entries);
            room.add_share(1.0, out);
        }
        let mut settle = |k: usize, is_diagonal: bool| {
            let gain = if is_diagonal { out[k] } else { out[k] * FRAC_1_SQRT_2 };
            out[k] = if self.is_complement { 1.0 - gain } else { gain }.max(0.0);
        };
        match &self.held.0 {
            Some(entries) => entries.iter().enumerate().for_each(|(k, (a, b))| settle(k, a == b)),
            None => (0..order)
                .flat_map(|j| (0..=j).map(move |i| i == j))
                .enumerate()
                .for_each(|(k, is_diagonal)| settle(k, is_diagonal)),
        }
    }
}
