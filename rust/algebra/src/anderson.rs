//! Anderson's acceleration of a fixed-point iteration, of type II.

use nalgebra::{DMatrix, DVector};
use pulp::{Arch, Simd, WithSimd};

use crate::dense::READ_COST;
use crate::threads;
use crate::vector::{self, norm, vectorised};

/// The shift of the least-squares problem, whose columns have unit length.
const SHIFT: f64 = 1e-8;
/// Sums of so many terms in single precision are added up in double.
const RUN: usize = 256;
/// So many entries of the image stay in the cache while all changes are applied to them.
const CHUNK: usize = 8192;

pub struct Anderson {
    depth: usize,
    /// The changes of the residual and of the image from one step to the next, over the length of
    /// the former. They only steer, so single precision serves, and halves the memory that is read.
    changes: Vec<(Vec<f32>, Vec<f32>)>,
    gram: DMatrix<f64>,
    /// How many changes have been seen since the last restart.
    seen: usize,
    /// The last residual and image, unless it has just restarted.
    last: Option<(Vec<f64>, Vec<f64>)>,
}

impl Anderson {
    pub fn new(depth: usize) -> Self {
        Self { depth, changes: Vec::new(), gram: DMatrix::zeros(depth, depth), seen: 0, last: None }
    }

    /// Forgets the past. Returns the last image, if an extrapolation took its place.
    pub fn restart(&mut self) -> Option<Vec<f64>> {
        let has_extrapolated = std::mem::take(&mut self.seen) > 0;
        self.last.take().filter(|_| has_extrapolated).map(|last| last.1)
    }

    /// Whether the last image was replaced.
    pub fn has_extrapolated(&self) -> bool {
        self.seen > 0
    }

    /// Replaces `image` by the mix of recent ones whose residuals cancel best.
    pub fn extrapolate(&mut self, image: &mut [f64], residual: &[f64]) {
        let Some((old_residual, old_image)) = &mut self.last else {
            return self.last = Some((residual.to_vec(), image.to_vec()));
        };
        vector::add_scaled(old_residual, -1.0, residual);
        let (slot, length, size) = (self.seen % self.depth, norm(old_residual), norm(residual));
        if !(length.is_normal() && size.is_normal()) {
            return drop(self.restart());
        }
        if slot == self.changes.len() {
            self.changes.push((vec![0.0; image.len()], vec![0.0; image.len()]));
        }
        let (of_residual, of_image) = &mut self.changes[slot];
        let (factor, mut single) = (1.0 / length, vec![0.0; image.len()]);
        vectorised(
            #[inline(always)]
            || {
                narrow(of_residual, old_residual.iter().map(|change| change * factor));
                narrow(of_image, old_image.iter().zip(&*image).map(|(a, b)| (a - b) * factor));
                narrow(&mut single, residual.iter().map(|entry| entry * (1.0 / size)));
            },
        );
        old_residual.copy_from_slice(residual);
        old_image.copy_from_slice(image);
        self.seen += 1;

        let changes = &self.changes[..self.seen.min(self.depth)];
        let (work, mut dots) =
            (READ_COST * (changes.len() * image.len()) as f64, vec![[0.0; 2]; changes.len()]);
        threads::for_chunks(work, &mut dots, 1, |k, own| {
            own[0] = Arch::new().dispatch(Dots(&changes[k].0, [&changes[slot].0, &single]))
        });
        for (k, &[entry, _]) in dots.iter().enumerate() {
            (self.gram[(k, slot)], self.gram[(slot, k)]) = (entry, entry);
        }
        let mut weights = DVector::from_fn(changes.len(), |k, _| dots[k][1]);
        let mut gram = self.gram.view((0, 0), (changes.len(), changes.len())).into_owned();
        (0..changes.len()).for_each(|k| gram[(k, k)] += SHIFT * changes.len() as f64);
        let Some(factor) = gram.cholesky() else { return drop(self.restart()) };
        factor.solve_mut(&mut weights);
        threads::for_chunks(work, image, CHUNK, |k, image| {
            for ((_, change), weight) in changes.iter().zip(&weights) {
                subtract(image, weight * size, &change[k * CHUNK..]);
            }
        });
    }
}

#[inline(always)]
fn narrow(out: &mut [f32], values: impl Iterator<Item = f64>) {
    for (out, value) in out.iter_mut().zip(values) {
        *out = value as f32;
    }
}

fn subtract(out: &mut [f64], factor: f64, v: &[f32]) {
    vectorised(
        #[inline(always)]
        || {
            for (out, &v) in out.iter_mut().zip(v) {
                *out -= factor * f64::from(v);
            }
        },
    )
}

/// The inner products of one vector with two others. The compiler leaves such sums scalar.
struct Dots<'a>(&'a [f32], [&'a [f32]; 2]);

impl WithSimd for Dots<'_> {
    type Output = [f64; 2];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f64; 2] {
        let (Self(own, others), mut totals) = (self, [0.0; 2]);
        for (k, own) in own.chunks(RUN).enumerate() {
            for (total, other) in totals.iter_mut().zip(others) {
                let (a, a_rest) = S::as_simd_f32s(own);
                let (b, b_rest) = S::as_simd_f32s(&other[k * RUN..][..own.len()]);
                let mut sum = simd.splat_f32s(0.0);
                for (&a, &b) in a.iter().zip(b) {
                    sum = simd.mul_add_e_f32s(a, b, sum);
                }
                let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>();
                *total += f64::from(simd.reduce_sum_f32s(sum) + rest);
            }
        }
        totals
    }
}
