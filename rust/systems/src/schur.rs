//! The Schur matrix of a PSD block, M[i][j] = <F_i, L(F_j)>, formed from the sparsity of each F.
//!
//! L is either a congruence X -> U X U, or G (weights o (G' X G)) G' with a table of weights.

use std::f64::consts::FRAC_1_SQRT_2;
use std::ops::Range;

use conewton_algebra::dense::{self, slice, slice_mut, view, view_mut};
use conewton_algebra::vector::{add_scaled, dot};
use conewton_algebra::{Sparse, interrupt, threads};
use conewton_cones::psd;
use nalgebra::DMatrix;

/// How many multiplications a matrix product does in the time of one by scattered indices.
const PRODUCT_SPEED: f64 = 16.0;
/// The words in one panel of rotated matrices.
const PANEL: usize = 2_000_000;
/// Multiplications beyond which a table's Schur matrix gives way to its diagonal.
const DEAREST_TABLE: f64 = 4e10;

/// A term `value (e_a e_b' + e_b e_a')` of a constraint matrix.
#[derive(Clone, Copy)]
struct Term {
    a: u32,
    b: u32,
    value: f64,
}

/// Where a term comes from: its row in the block, and its place among the Jacobian's values.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub row: u32,
    pub place: u32,
}

pub(crate) struct Schur {
    order: usize,
    /// The variable or row that each matrix belongs to, densest first.
    members: Vec<u32>,
    starts: Vec<usize>,
    /// Each matrix's terms, grouped by `b` into as few groups as a greedy choice gives.
    terms: Vec<Term>,
    sources: Vec<Source>,
    groups: Vec<usize>,
    /// The matrices that are `sign v v'`.
    rank_one: Vec<Option<(f64, Vec<f64>)>>,
    /// Whether only the diagonal is ever formed.
    pub is_too_large: bool,
    /// Whether the last matrix formed was only the diagonal.
    pub is_approximate: bool,
}

impl Schur {
    pub fn new(order: usize, mut matrices: Vec<(u32, Vec<Source>)>, is_too_large: bool) -> Self {
        matrices.sort_by_key(|(_, sources)| std::cmp::Reverse(sources.len()));
        let (mut starts, mut terms, mut sources, mut groups) =
            (vec![0], Vec::new(), Vec::new(), Vec::new());
        let mut degree = vec![0u32; order];
        for (_, matrix) in &matrices {
            let mut placed: Vec<_> =
                matrix.iter().map(|&source| (psd::entry(source.row as usize), source)).collect();
            placed.iter().flat_map(|((a, b), _)| [*a, *b]).for_each(|end| degree[end] += 1);
            for ((a, b), _) in &mut placed {
                if degree[*a] > degree[*b] {
                    std::mem::swap(a, b);
                }
            }
            placed.iter().flat_map(|((a, b), _)| [*a, *b]).for_each(|end| degree[end] = 0);
            placed.sort_by_key(|((_, b), _)| *b);
            groups.push(placed.chunk_by(|p, q| p.0.1 == q.0.1).count());
            terms.extend(placed.iter().map(|&((a, b), _)| Term {
                a: a as u32,
                b: b as u32,
                value: 0.0,
            }));
            sources.extend(placed.iter().map(|(_, source)| *source));
            starts.push(terms.len());
        }
        let members: Vec<u32> = matrices.iter().map(|matrix| matrix.0).collect();
        let rank_one = vec![None; members.len()];
        Self {
            order,
            members,
            starts,
            terms,
            sources,
            groups,
            rank_one,
            is_too_large,
            is_approximate: is_too_large,
        }
    }

    /// The matrices that are the given columns of a block of rows.
    pub fn of_columns(
        jacobian: &Sparse,
        rows: Range<usize>,
        columns: &[u32],
        is_too_large: bool,
    ) -> Self {
        let mut matrices: Vec<_> = columns.iter().map(|&j| (j, Vec::new())).collect();
        for i in rows.clone() {
            for place in jacobian.span(i..i + 1) {
                let k = columns.partition_point(|&j| j < jacobian.indices()[place]);
                matrices[k].1.push(Source { row: (i - rows.start) as u32, place: place as u32 });
            }
        }
        Self::new(psd::order(rows.len()), matrices, is_too_large)
    }

    pub fn members(&self) -> &[u32] {
        &self.members
    }

    /// The words that forming the matrix needs.
    pub fn words(&self) -> f64 {
        let size = if self.is_too_large { 0 } else { self.members.len() };
        (size * size + 8 * self.order * self.order + PANEL.min(size * self.order * self.order))
            as f64
    }

    fn terms(&self, k: usize) -> &[Term] {
        &self.terms[self.starts[k]..self.starts[k + 1]]
    }

    /// Reads the matrices' svec entries.
    pub fn load(&mut self, entry: impl Fn(Source) -> f64) {
        for (term, &source) in self.terms.iter_mut().zip(&self.sources) {
            term.value = entry(source) * if term.a == term.b { 0.5 } else { FRAC_1_SQRT_2 };
        }
        for k in 0..self.members.len() {
            self.rank_one[k] = self.as_rank_one(k);
        }
    }

    fn as_rank_one(&self, k: usize) -> Option<(f64, Vec<f64>)> {
        let (terms, support) = (self.terms(k), self.groups[k]);
        if terms.len() <= self.order || terms.len() != psd::index(0, support) {
            return None;
        }
        let entry = |term: &Term| if term.a == term.b { 2.0 * term.value } else { term.value };
        let pivot = terms
            .iter()
            .filter(|term| term.a == term.b)
            .max_by(|p, q| p.value.abs().total_cmp(&q.value.abs()))?;
        let (sign, root) = (pivot.value.signum(), entry(pivot).abs().sqrt());
        let mut v = vec![0.0; self.order];
        for term in terms.iter().filter(|term| term.a == pivot.a || term.b == pivot.a) {
            v[(term.a + term.b - pivot.a) as usize] = sign * entry(term) / root;
        }
        let fits = |term: &Term| {
            (entry(term) - sign * v[term.a as usize] * v[term.b as usize]).abs()
                <= 1e-15 * root * root
        };
        terms.iter().all(fits).then_some((sign, v))
    }

    /// Calls `emit(i, j, value)` for one triangle, by member. Without `weights`, L is the
    /// congruence with U = G G'. The places emitted are the same on every call.
    pub fn form(
        &mut self,
        g: &DMatrix<f64>,
        weights: Option<&[f64]>,
        mut emit: impl FnMut(usize, usize, f64),
    ) {
        let (size, order) = (self.members.len() as f64, self.order as f64);
        let live = weights.map_or(self.order, |weights| {
            (0..self.order).filter(|&j| weights[psd::index(j, j)] > 0.0).count()
        });
        let rotating = size * size * live as f64 * (order - live as f64 / 2.0) / 2.0;
        self.is_approximate = self.is_too_large || (weights.is_some() && rotating > DEAREST_TABLE);
        let matrix = if self.is_approximate {
            let diagonal = self.diagonal(g, weights);
            if self.is_too_large {
                return self
                    .members
                    .iter()
                    .zip(diagonal)
                    .for_each(|(&i, value)| emit(i as usize, i as usize, value));
            }
            DMatrix::from_diagonal(&diagonal.into())
        } else {
            let scattered: f64 = (0..self.members.len()).map(|k| self.column_cost(k).0).sum();
            let factors: f64 = self
                .groups
                .iter()
                .map(|&groups| order * order * (groups as f64 / PRODUCT_SPEED + 1.0))
                .sum();
            if weights.is_none() && scattered < rotating / PRODUCT_SPEED + factors {
                self.by_congruence(&dense::gram(view(g)), scattered)
            } else {
                self.by_panels(g, weights)
            }
        };
        self.emit_lower(|i, j| matrix[(i, j)], emit);
    }

    /// The places that [`form`](Self::form) emits.
    pub fn pattern(&self, mut emit: impl FnMut(usize, usize, f64)) {
        match self.is_too_large {
            true => self.members.iter().for_each(|&i| emit(i as usize, i as usize, 0.0)),
            false => self.emit_lower(|_, _| 0.0, emit),
        }
    }

    fn emit_lower(
        &self,
        value: impl Fn(usize, usize) -> f64,
        mut emit: impl FnMut(usize, usize, f64),
    ) {
        for (j, &column) in self.members.iter().enumerate() {
            for (i, &row) in self.members.iter().enumerate().skip(j) {
                emit(row as usize, column as usize, value(i, j));
            }
        }
    }

    /// The cost of column `k` under a congruence, and whether U F U should be formed whole for it.
    fn column_cost(&self, k: usize) -> (f64, bool) {
        let (own, later) = (self.terms(k).len() as f64, (self.terms.len() - self.starts[k]) as f64);
        let order = self.order as f64;
        if self.rank_one[k].is_some() {
            return (order * (order + self.members.len() as f64) / 4.0, false);
        }
        let whole = own * order / 4.0
            + order * order * (2.0 * self.groups[k] as f64 / PRODUCT_SPEED + 0.5)
            + later;
        let by_pairs = 2.0 * own * later;
        (whole.min(by_pairs), whole < by_pairs)
    }

    /// Matrices P and Q with H F H' = P Q'.
    fn factors(&self, k: usize, h: &DMatrix<f64>) -> (DMatrix<f64>, DMatrix<f64>) {
        if let Some((sign, v)) = &self.rank_one[k] {
            let image = dense::product(view(h), dense::column(v));
            return (&image * *sign, image);
        }
        let groups = self.groups[k];
        let (mut left, mut right) =
            (dense::zeros(self.order, 2 * groups), dense::zeros(self.order, 2 * groups));
        for (group, terms) in self.terms(k).chunk_by(|p, q| p.b == q.b).enumerate() {
            let sum = slice_mut(&mut left, group);
            terms.iter().for_each(|term| add_scaled(sum, term.value, slice(h, term.a as usize)));
            slice_mut(&mut right, groups + group).copy_from_slice(sum);
            let shared = slice(h, terms[0].b as usize);
            slice_mut(&mut left, groups + group).copy_from_slice(shared);
            slice_mut(&mut right, group).copy_from_slice(shared);
        }
        (left, right)
    }

    fn by_congruence(&self, u: &DMatrix<f64>, cost: f64) -> DMatrix<f64> {
        let (size, order) = (self.members.len(), self.order);
        let mut matrix = dense::zeros(size, size);
        let inner = |i: usize, entry: &dyn Fn(usize, usize) -> f64| {
            2.0 * self
                .terms(i)
                .iter()
                .map(|term| term.value * entry(term.a as usize, term.b as usize))
                .sum::<f64>()
        };
        let images: Vec<_> =
            (0..size).map(|k| self.rank_one[k].as_ref().map(|_| self.factors(k, u))).collect();
        const COLUMNS: usize = 16;
        let chunks = matrix.as_mut_slice().chunks_mut((COLUMNS * size).max(1)).enumerate();
        threads::share(cost * PRODUCT_SPEED, chunks, |(chunk, columns)| {
            let mut whole = dense::zeros(0, 0);
            for (j, column) in (chunk * COLUMNS..).zip(columns.chunks_mut(size)) {
                let is_whole = self.column_cost(j).1;
                if is_whole {
                    let (left, right) = self.factors(j, u);
                    whole.resize_mut(order, order, 0.0);
                    dense::multiply(view_mut(&mut whole), view(&left), view(&right).transpose());
                }
                for i in j..size {
                    column[i] = match (&self.rank_one[i], &images[i], &images[j]) {
                        (Some((sign, v)), _, Some((p, q))) => {
                            sign * dot(v, p.as_slice()) * dot(v, q.as_slice())
                        }
                        (_, _, Some((p, q))) => inner(i, &|a, b| p[a] * q[b]),
                        (_, Some((p, q)), _) => inner(j, &|a, b| p[a] * q[b]),
                        _ if is_whole => {
                            let whole = whole.as_slice();
                            2.0 * self
                                .terms(i)
                                .iter()
                                .map(|term| {
                                    term.value * whole[term.a as usize + order * term.b as usize]
                                })
                                .sum::<f64>()
                        }
                        _ => self.by_pairs(i, j, u),
                    };
                }
            }
        });
        matrix
    }

    #[inline]
    fn by_pairs(&self, i: usize, j: usize, u: &DMatrix<f64>) -> f64 {
        let mut sum = 0.0;
        for own in self.terms(j) {
            let (first, second) = (slice(u, own.a as usize), slice(u, own.b as usize));
            for other in self.terms(i) {
                let (a, b) = (other.a as usize, other.b as usize);
                sum += own.value * other.value * (first[a] * second[b] + first[b] * second[a]);
            }
        }
        2.0 * sum
    }

    /// Rotates every matrix into the basis, a few columns at a time, and sums the panels' Gram
    /// matrices. Only the side of the spectrum that has weight is visited.
    fn by_panels(&self, g: &DMatrix<f64>, weights: Option<&[f64]>) -> DMatrix<f64> {
        let (size, order) = (self.members.len(), self.order);
        let weight = |a: usize, b: usize| {
            weights.map_or(1.0, |weights| weights[psd::index(a.min(b), a.max(b))])
        };
        let (mut sorted, dead): (Vec<usize>, Vec<usize>) =
            (0..order).partition(|&j| weight(j, j) > 0.0);
        let live = sorted.len();
        sorted.extend(dead);
        let turn = g.select_columns(&sorted).transpose();
        let mut matrix = dense::zeros(size, size);
        let width = (PANEL / (size * order).max(1)).max(1);
        for first in (0..live).step_by(width).take_while(|_| !interrupt::is_requested()) {
            let last = live.min(first + width);
            let pairs = || (first..last).flat_map(|b| (b..order).map(move |a| (a, b)));
            let roots: Vec<f64> = pairs()
                .map(|(a, b)| {
                    (weight(sorted[a], sorted[b]) * if a == b { 1.0 } else { 2.0 }).sqrt()
                })
                .collect();
            let (mut panel, mut rotated) =
                (dense::zeros(roots.len(), size), dense::zeros(order - first, last - first));
            for k in 0..size {
                let (left, right) = self.factors(k, &turn);
                dense::multiply(
                    view_mut(&mut rotated),
                    view(&left).get(first.., ..),
                    view(&right).get(first..last, ..).transpose(),
                );
                let (column, mut at) = (slice_mut(&mut panel, k), 0);
                for b in 0..last - first {
                    let values = &slice(&rotated, b)[b..];
                    for ((target, root), value) in
                        column[at..].iter_mut().zip(&roots[at..]).zip(values)
                    {
                        *target = root * value;
                    }
                    at += values.len();
                }
            }
            dense::multiply_add_lower(
                view_mut(&mut matrix),
                view(&panel).transpose(),
                view(&panel),
            );
        }
        matrix
    }

    /// An estimate of the diagonal that ignores the products of different terms.
    fn diagonal(&self, g: &DMatrix<f64>, weights: Option<&[f64]>) -> Vec<f64> {
        let gains = entry_gains(g, weights);
        let gain = |term: &Term| {
            term.value.powi(2)
                * gains[(term.a as usize, term.b as usize)]
                * if term.a == term.b { 4.0 } else { 2.0 }
        };
        (0..self.members.len()).map(|k| self.terms(k).iter().map(gain).sum()).collect()
    }
}

/// About <E, L(E)> for the unit matrix E at each entry; exact on the diagonal.
pub(crate) fn entry_gains(g: &DMatrix<f64>, weights: Option<&[f64]>) -> DMatrix<f64> {
    let squares = g.component_mul(g);
    let table = DMatrix::from_fn(g.ncols(), g.ncols(), |a, b| {
        weights.map_or(1.0, |weights| weights[psd::index(a.min(b), a.max(b))])
    });
    dense::product(view(&dense::product(view(&squares), view(&table))), view(&squares).transpose())
}
