//! The iterative back end for a projection onto a PSD cone under equalities E x = b: the system
//! (E V E' + delta I) z = r, by preconditioned conjugate gradients.
//!
//! A product touches only the entries that E holds, and the smaller side of the spectrum.

use std::cell::Cell;
use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

use conewton_algebra::dense::{self, slice, slice_mut, view, view_mut};
use conewton_algebra::vector::{add_scaled, dot};
use conewton_algebra::{Sparse, krylov};
use conewton_cones::{Basis, Operator, psd};
use nalgebra::DMatrix;

const MAX_PRODUCTS: usize = 300;

pub struct ProjectedGram {
    /// The matrix entries that E holds, and E on those alone.
    entries: Vec<(usize, usize)>,
    equalities: Sparse,
    work: Cell<f64>,
}

impl ProjectedGram {
    /// `equalities` acts on an svec vector.
    pub fn new(equalities: &Sparse) -> Self {
        let mut places = equalities.indices().to_vec();
        places.sort_unstable();
        places.dedup();
        let mut packed = Sparse::new(places.len());
        for i in 0..equalities.rows() {
            equalities.row(i).for_each(|(j, value)| {
                packed.push(places.partition_point(|&place| (place as usize) < j), value)
            });
            packed.end_row();
        }
        Self {
            entries: places.iter().map(|&place| psd::entry(place as usize)).collect(),
            equalities: packed,
            work: Cell::new(0.0),
        }
    }

    /// About how many multiplications the products of all solves have taken.
    pub fn work(&self) -> f64 {
        self.work.get()
    }

    /// Solves until the residual falls by `reduction`. `element` is V for the one PSD block.
    pub fn solve(&self, element: &Operator, delta: f64, rhs: &[f64], reduction: f64) -> Vec<f64> {
        let Some(Basis::Congruence(basis)) = element.frames.first().map(|frame| &frame.basis)
        else {
            return rhs.to_vec();
        };
        let (vectors, order) = (&basis.forward, basis.forward.nrows());
        let weight = |a: usize, b: usize| element.values[psd::index(a.min(b), a.max(b))];
        let negative = (0..order).take_while(|&j| weight(j, j) == 0.0).count();
        // When the negative side is the smaller, apply I - V, which lives there.
        let complement = 2 * negative < order;
        let side = if complement { 0..negative } else { negative..order };
        let thin = vectors.columns_range(side.clone()).transpose();
        // The block with both indices on the chosen side is counted twice below.
        let table = DMatrix::from_fn(side.len(), order, |k, j| match weight(side.start + k, j) {
            _ if side.contains(&j) => 0.5,
            weight if complement => 1.0 - weight,
            weight => weight,
        });

        let squares = vectors.component_mul(vectors);
        let (spread, thin_squares) =
            (dense::product(view(&table), view(&squares).transpose()), thin.component_mul(&thin));
        let crossed = |left: &DMatrix<f64>, right: &DMatrix<f64>, a: usize, b: usize| {
            dot(slice(left, a), slice(right, b)) + dot(slice(left, b), slice(right, a))
        };
        let gains: Vec<f64> = self
            .entries
            .iter()
            .map(|&(a, b)| crossed(&spread, &thin_squares, a, b))
            .map(|gain| if complement { 1.0 - gain } else { gain })
            .collect();
        let diagonal: Vec<f64> = (0..rhs.len())
            .map(|i| {
                self.equalities
                    .row(i)
                    .map(|(k, value)| value * value * gains[k].max(1e-8))
                    .sum::<f64>()
                    + delta
            })
            .collect();

        let (mut half, mut turned) =
            (dense::zeros(side.len(), order), dense::zeros(side.len(), order));
        let mut values = vec![0.0; self.entries.len()];
        let cost = 2.0 * (side.len() * order * order) as f64
            + dense::READ_COST
                * (side.len() * values.len() + 2 * self.equalities.values().len()) as f64;
        let product = |z: &[f64], out: &mut [f64]| {
            self.work.set(self.work.get() + cost);
            values.fill(0.0);
            self.equalities.transpose_multiply_add(1.0, z, &mut values);
            half.fill(0.0);
            for (&(a, b), &value) in self.entries.iter().zip(&values) {
                if a == b {
                    add_scaled(slice_mut(&mut half, a), value, slice(&thin, a));
                } else {
                    add_scaled(slice_mut(&mut half, a), value * FRAC_1_SQRT_2, slice(&thin, b));
                    add_scaled(slice_mut(&mut half, b), value * FRAC_1_SQRT_2, slice(&thin, a));
                }
            }
            dense::multiply(view_mut(&mut turned), view(&half), view(vectors));
            turned.component_mul_assign(&table);
            dense::multiply(view_mut(&mut half), view(&turned), view(vectors).transpose());
            for (&(a, b), value) in self.entries.iter().zip(&mut values) {
                let image = crossed(&half, &thin, a, b) * if a == b { 1.0 } else { SQRT_2 };
                *value = if complement { *value - image } else { image };
            }
            self.equalities.multiply(&values, out);
            add_scaled(out, delta, z);
        };
        krylov::conjugate_gradients(product, Some(&diagonal), rhs, reduction, MAX_PRODUCTS)
    }
}
