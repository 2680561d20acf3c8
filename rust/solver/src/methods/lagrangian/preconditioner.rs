//! Preconditioners for Newton's system.
//!
//! The plain one has V's diagonal in place of V. Where the solution is nearly degenerate that takes
//! thousands of products. A matrix variable of low rank then gets V = I, and a dense factor on the
//! few directions in which that is wrong.

use std::ops::Range;

use conewton_algebra::dense::{self, Cholesky};
use conewton_algebra::{Sparse, memory, vector};
use conewton_cones::{Spectrum, ThinFactor};

use super::composite::Composite;
use super::coupling::{Coupling, Weights};
use super::normal::Normal;

/// What an entry of a dense factor costs to form and to store, in multiplications.
const ENTRY_WORK: f64 = 60.0;

pub(super) struct Preconditioner {
    /// Without a sparse factor, the `pivots` serve.
    normal: Option<Normal>,
    pivots: Vec<f64>,
    /// Each dense factor, with its rows of the coupling.
    thin: Vec<(Sparse, ThinFactor)>,
    /// The multiplications of one use.
    pub work: f64,
}

/// The matrices that can have a dense factor, each with the order of that.
fn candidates<'a>(
    coupling: &'a Coupling,
    spectra: &'a [Spectrum],
) -> impl Iterator<Item = (&'a Range<usize>, &'a Spectrum, f64)> {
    coupling.matrices.iter().zip(spectra).filter_map(|((rows, held), spectrum)| {
        let is_variable =
            !held.is_sparse() && rows.clone().all(|k| coupling.matrix.single(k).is_some());
        Some((rows, spectrum, ThinFactor::unknowns(spectrum).filter(|_| is_variable)? as f64))
    })
}

impl Preconditioner {
    pub fn new(normal: Option<Normal>) -> Self {
        Self { normal, pivots: Vec::new(), thin: Vec::new(), work: 0.0 }
    }

    pub fn is_dense(&self) -> bool {
        !self.thin.is_empty()
    }

    /// What the dense factors would cost, if there can be any.
    pub fn dense_work(&self, coupling: &Coupling, spectra: &[Spectrum]) -> Option<f64> {
        let work = |size: f64| {
            (size / 6.0 + ENTRY_WORK + coupling.scalars.min(size as usize) as f64 / 2.0)
                * size
                * size
        };
        let total = candidates(coupling, spectra).map(|found| work(found.2)).sum();
        (self.normal.is_some() && total > 0.0).then_some(total)
    }

    /// Makes the plain one. Returns the work of that.
    pub fn plain(&mut self, form: &Composite, coupling: &Coupling, weights: &Weights) -> f64 {
        self.thin.clear();
        let Some(normal) = &mut self.normal else {
            self.pivots = coupling.pivots(form, weights, 0);
            return 0.0;
        };
        let mut rows = weights.slopes.clone();
        rows.resize(form.offset.len(), 0.0);
        coupling.sources.iter().zip(&weights.gains).for_each(|(&i, &gain)| rows[i as usize] = gain);
        normal.factor(form, |i| rows[i], weights.curvature, weights.shift);
        self.work = normal.works().1;
        normal.works().0
    }

    /// Makes the one with dense factors. `None` if memory or rounding forbids it.
    pub fn dense(
        &mut self,
        form: &Composite,
        coupling: &Coupling,
        spectra: &[Spectrum],
        weights: &Weights,
    ) -> Option<()> {
        let (mut weights, matrix) = (weights.clone(), &coupling.matrix);
        let (mut entries, mut largest) = (0.0, 0.0f64);
        for (rows, _, size) in candidates(coupling, spectra) {
            weights.gains[rows.clone()].fill(1.0);
            (entries, largest) = (entries + size * size, largest.max(size));
        }
        self.plain(form, coupling, &weights);
        memory::ensure(entries + 2.0 * largest * largest).ok()?;
        // The scalar rows that join variables are a border, unless they are too many.
        let mut border: Vec<usize> =
            (0..coupling.scalars).filter(|&k| weights.gains[k] > 0.0).collect();
        let has_border = 2 * border.len() <= largest as usize;
        border.retain(|_| has_border);
        let pivots = coupling.pivots(form, &weights, if has_border { coupling.scalars } else { 0 });
        let solved = |k: usize| {
            let mut v = vec![0.0; pivots.len()];
            matrix.row(border[k]).for_each(|(j, a)| v[j] = a / pivots[j]);
            v
        };
        let mut corner = dense::zeros(border.len(), border.len());
        for k in 0..border.len() {
            let v = solved(k);
            for l in k..border.len() {
                corner[(l, k)] = matrix.row(border[l]).map(|(j, a)| a * v[j]).sum();
            }
            corner[(k, k)] += 1.0 / weights.gains[border[k]];
        }
        let corner = Cholesky::new(corner)?;
        let factored = |(rows, spectrum, _): (&Range<usize>, &Spectrum, f64)| {
            let mut own = Sparse::new(pivots.len());
            own.append_rows(matrix, rows.clone());
            let entries = own.indices().iter().zip(own.values());
            let others: Vec<f64> =
                entries.map(|(&j, a)| (1.0 - a * a / pivots[j as usize]).max(0.0)).collect();
            let column = |k: usize| {
                let mut column = vec![0.0; rows.len()];
                own.multiply(&solved(k), &mut column);
                column
            };
            let factor = ThinFactor::new(spectrum, &others, column, &corner)?;
            Some((own, factor))
        };
        self.thin = candidates(coupling, spectra).map(factored).collect::<Option<_>>()?;
        self.work = 2.0 * self.work + dense::READ_COST * entries;
        Some(())
    }

    pub fn apply(&mut self, v: &mut [f64]) {
        let Some(normal) = &mut self.normal else {
            return v.iter_mut().zip(&self.pivots).for_each(|(v, pivot)| *v /= pivot);
        };
        normal.solve(v);
        if self.thin.is_empty() {
            return;
        }
        let mut correction = vec![0.0; v.len()];
        for (rows, factor) in &self.thin {
            let mut image = vec![0.0; rows.rows()];
            rows.multiply(v, &mut image);
            factor.apply(&mut image);
            rows.transpose_multiply_add(1.0, &image, &mut correction);
        }
        normal.solve(&mut correction);
        vector::add_scaled(v, 1.0, &correction);
    }
}
