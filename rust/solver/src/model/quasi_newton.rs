//! Damped BFGS, whole or with limited memory, for functions that come without Hessians.

use std::collections::VecDeque;

use conewton_algebra::Sparse;
use conewton_algebra::vector::{self, add_scaled, dot, norm};
use conewton_systems::LowRank;
use nalgebra::{DMatrix, DVector};

/// Up to this many variables the matrix is kept whole.
const LARGEST_DENSE: usize = 200;
/// The steps that a limited-memory matrix remembers.
const MEMORY: usize = 10;
/// Powell's damping keeps at least this share of the present curvature along a step.
const DAMPING: f64 = 0.2;

/// The first guess is the identity in the caller's units, unless that is stiffer than this in the
/// model's. Damping would need many steps to lower it.
const STIFFEST_GUESS: f64 = 100.0;

pub(crate) struct QuasiNewton {
    variables: usize,
    /// The multiple of the identity that the updates start from.
    base: f64,
    whole: Option<DMatrix<f64>>,
    /// Steps, and the changes of gradient along them.
    pairs: VecDeque<(Vec<f64>, Vec<f64>)>,
    pub low_rank: Option<LowRank>,
}

impl QuasiNewton {
    pub fn new(variables: usize) -> Self {
        Self { variables, base: 1.0, whole: None, pairs: VecDeque::new(), low_rank: None }
    }

    /// Applies further units. A limited memory keeps its size, and forgets its steps.
    pub fn rescale(&mut self, columns: &[f64], objective: f64) {
        if let Some(whole) = &mut self.whole {
            for (j, mut column) in whole.column_iter_mut().enumerate() {
                column
                    .iter_mut()
                    .zip(columns)
                    .for_each(|(entry, unit)| *entry *= objective * (unit * columns[j]));
            }
        }
        let is_guess = self.whole.is_none() && self.base == 1.0;
        self.base *= if is_guess { objective.min(STIFFEST_GUESS) } else { objective };
        self.low_rank = None;
        self.pairs.clear();
    }

    /// The matrix, less its [`low_rank`](Self::low_rank) part.
    pub fn matrix(&self) -> Sparse {
        let Some(whole) = &self.whole else {
            return Sparse::diagonal(vec![self.base; self.variables]);
        };
        let mut matrix = Sparse::new(self.variables);
        for column in whole.column_iter() {
            column.iter().enumerate().for_each(|(j, &value)| matrix.push(j, value));
            matrix.end_row();
        }
        matrix
    }

    fn multiply(&self, v: &[f64]) -> Vec<f64> {
        if let Some(whole) = &self.whole {
            return (whole * DVector::from_column_slice(v)).data.into();
        }
        let mut out = vector::scaled(v, self.base);
        self.low_rank.iter().for_each(|low_rank| low_rank.multiply_add(v, &mut out));
        out
    }

    /// Learns that the Lagrangian's gradient changed by `change` over `step`. The low-rank
    /// vectors are padded to `width` entries.
    pub fn update(&mut self, step: &[f64], mut change: Vec<f64>, width: usize) {
        let (length, measured) = (dot(step, step), dot(step, &change));
        if !(length > 0.0 && measured.is_finite()) {
            return;
        }
        let is_dense = self.variables <= LARGEST_DENSE;
        let scale = |size: f64| size.clamp(1e-8, 1e8);
        if self.whole.is_none() && self.pairs.is_empty() && measured > 0.0 {
            self.base = scale(measured / length);
        }
        let mut predicted = self.multiply(step);
        // BFGS is slow to lower a curvature that it has overrated, so the whole matrix is sized down,
        // after Oren and Luenberger. A few variables need no help, and a limited memory has its own,
        // unless the gradient is constant.
        let ratio = measured / dot(step, &predicted);
        if (0.0..1.0).contains(&ratio) && self.variables > MEMORY && (is_dense || ratio == 0.0) {
            let share = ratio.max(DAMPING);
            self.base *= share;
            self.whole.iter_mut().for_each(|whole| *whole *= share);
            self.low_rank.iter_mut().for_each(|low_rank| low_rank.vectors *= share.sqrt());
            vector::scale(&mut predicted, share);
        }
        let expected = dot(step, &predicted);
        if measured < DAMPING * expected {
            let share = (1.0 - DAMPING) * expected / (expected - measured);
            vector::scale(&mut change, share);
            add_scaled(&mut change, 1.0 - share, &predicted);
        }
        let measured = dot(step, &change);
        if !(measured > 1e-10 * length.sqrt() * norm(&change) && expected > 0.0) {
            return;
        }
        if is_dense {
            let whole = self
                .whole
                .get_or_insert_with(|| DMatrix::identity(step.len(), step.len()) * self.base);
            let (gained, lost) = (
                DVector::from_vec(change) / measured.sqrt(),
                DVector::from_vec(predicted) / expected.sqrt(),
            );
            whole.ger(1.0, &gained, &gained, 1.0);
            whole.ger(-1.0, &lost, &lost, 1.0);
            return;
        }
        self.base = scale(norm(&change) / length.sqrt());
        self.pairs.push_back((step.to_vec(), change));
        if self.pairs.len() > MEMORY {
            self.pairs.pop_front();
        }
        self.unroll(width);
    }

    /// Writes the remembered updates as a sum of rank-one terms.
    fn unroll(&mut self, width: usize) {
        let mut low_rank =
            LowRank { vectors: DMatrix::zeros(width, 2 * self.pairs.len()), signs: Vec::new() };
        for (step, change) in &self.pairs {
            let mut predicted = vector::scaled(step, self.base);
            low_rank.multiply_add(step, &mut predicted);
            for (sign, v) in [(1.0, change), (-1.0, &predicted)] {
                let column =
                    conewton_algebra::dense::slice_mut(&mut low_rank.vectors, low_rank.signs.len());
                add_scaled(column, 1.0 / dot(step, v).max(f64::MIN_POSITIVE).sqrt(), v);
                low_rank.signs.push(sign);
            }
        }
        self.low_rank = Some(low_rank);
    }
}
