//! The dense factorisation of an assembled matrix: Bunch-Kaufman, or Cholesky if it is definite.
//!
//! Unknowns that touch none of their own kind can be *folded* first, by one matrix product.

use conewton_algebra::dense::{self, Cholesky, column, column_mut, view};
use conewton_algebra::{Indefinite, Inertia, interrupt, vector};
use nalgebra::DMatrix;

use crate::entries::Sink;

/// A pivot this small beside the largest entry is zero, in a matrix that is not regularised.
const NEGLIGIBLE: f64 = 1e-13;

enum Factor {
    None,
    /// Of the matrix times this sign.
    Definite(Cholesky, f64),
    Pivoted(Indefinite),
}

pub(crate) struct DenseStore {
    /// Each unknown's place: those in the matrix first, then the folded ones.
    places: Vec<u32>,
    size: usize,
    /// The sign that the matrix has if it is definite, when that can be hoped for.
    sign: Option<f64>,
    matrix: DMatrix<f64>,
    /// A column and a pivot for each folded unknown.
    panel: DMatrix<f64>,
    pivots: Vec<f64>,
    scales: Vec<f64>,
    factor: Factor,
    work: Vec<f64>,
}

impl Sink for DenseStore {
    #[inline]
    fn entry(&mut self, i: u32, j: u32, value: f64) {
        let (i, j) = (self.places[i as usize] as usize, self.places[j as usize] as usize);
        let (low, high) = (i.min(j), i.max(j));
        if high < self.size {
            self.matrix.as_mut_slice()[high + low * self.size] += value;
        } else if low < self.size {
            self.panel.as_mut_slice()[low + (high - self.size) * self.size] += value;
        } else {
            self.pivots[low - self.size] += value;
        }
    }
}

impl DenseStore {
    /// The first `variables` unknowns have positive pivots, and the others negative ones.
    pub fn new(folded: &[bool], variables: usize) -> Self {
        let size = folded.iter().filter(|&&folded| !folded).count();
        let mut next = [0, size as u32];
        let place = |&folded: &bool| {
            next[usize::from(folded)] += 1;
            next[usize::from(folded)] - 1
        };
        let kept_variables = folded[..variables].iter().filter(|&&folded| !folded).count();
        Self {
            places: folded.iter().map(place).collect(),
            size,
            sign: if kept_variables == size {
                Some(1.0)
            } else {
                (kept_variables == 0).then_some(-1.0)
            },
            matrix: dense::zeros(0, 0),
            panel: dense::zeros(size, folded.len() - size),
            pivots: vec![0.0; folded.len() - size],
            scales: vec![1.0; size],
            factor: Factor::None,
            work: vec![0.0; folded.len()],
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn clear(&mut self) {
        self.factor = Factor::None;
        self.matrix = dense::zeros(self.size, self.size);
        self.panel.fill(0.0);
        self.pivots.fill(0.0);
    }

    /// With `exact`, a pivot that is zero but for rounding makes the matrix singular.
    pub fn factor(&mut self, exact: bool) -> Inertia {
        let mut matrix = std::mem::replace(&mut self.matrix, dense::zeros(0, 0));
        if !self.pivots.is_empty() {
            let mut divided = self.panel.clone();
            self.pivots.iter().enumerate().for_each(|(k, pivot)| {
                vector::scale(dense::slice_mut(&mut divided, k), -1.0 / pivot)
            });
            dense::multiply_add_lower(
                dense::view_mut(&mut matrix),
                view(&divided),
                view(&self.panel).transpose(),
            );
        }
        let folded_negative = self.pivots.iter().filter(|&&pivot| pivot < 0.0).count();
        if let Some(sign) = self.sign.filter(|_| !exact)
            && let Some(factor) = Cholesky::new(&matrix * sign)
        {
            self.scales.fill(1.0);
            self.factor = Factor::Definite(factor, sign);
            return Inertia {
                negative: folded_negative + if sign < 0.0 { self.size } else { 0 },
                singular: false,
            };
        }
        // Huge diagonals, as on dropped rows, would otherwise set the scale for every pivot.
        (0..self.size).for_each(|i| self.scales[i] = 1.0 / matrix[(i, i)].abs().max(1.0).sqrt());
        for j in 0..self.size {
            for (entry, scale) in
                dense::slice_mut(&mut matrix, j)[j..].iter_mut().zip(&self.scales[j..])
            {
                *entry *= scale * self.scales[j];
            }
        }
        let largest = vector::largest(matrix.as_slice());
        if !largest.is_finite() || interrupt::is_requested() {
            return Inertia { negative: 0, singular: true };
        }
        let factor = Indefinite::new(matrix);
        let inertia = factor.inertia(if exact { NEGLIGIBLE * largest } else { 0.0 });
        self.factor = Factor::Pivoted(factor);
        Inertia { negative: inertia.negative + folded_negative, ..inertia }
    }

    pub fn solve(&mut self, rhs: &mut [f64]) {
        self.places
            .iter()
            .zip(&*rhs)
            .for_each(|(&place, value)| self.work[place as usize] = *value);
        let (kept, folded) = self.work.split_at_mut(self.size);
        if !folded.is_empty() {
            let divided: Vec<f64> =
                folded.iter().zip(&self.pivots).map(|(value, pivot)| value / pivot).collect();
            dense::multiply_add(column_mut(kept), -1.0, view(&self.panel), column(&divided));
        }
        let rescale = |kept: &mut [f64]| {
            kept.iter_mut().zip(&self.scales).for_each(|(value, scale)| *value *= scale)
        };
        rescale(kept);
        match &mut self.factor {
            Factor::None => kept.fill(f64::NAN),
            Factor::Definite(factor, sign) => {
                factor.solve(kept);
                vector::scale(kept, *sign);
            }
            Factor::Pivoted(factor) => factor.solve(kept),
        }
        rescale(kept);
        if !folded.is_empty() {
            dense::multiply_add(
                column_mut(folded),
                -1.0,
                view(&self.panel).transpose(),
                column(kept),
            );
            folded.iter_mut().zip(&self.pivots).for_each(|(value, pivot)| *value /= pivot);
        }
        self.places.iter().zip(rhs).for_each(|(&place, value)| *value = self.work[place as usize]);
    }
}
