//! Anderson's acceleration of a fixed-point iteration, of type II.

use nalgebra::{DMatrix, DVector};

use crate::vector::{self, norm, vectorised};

/// The shift of the least-squares problem, whose columns have unit length.
const SHIFT: f64 = 1e-8;
/// Sums of so many terms in single precision are added up in double.
const RUN: usize = 512;
const LANES: usize = 32;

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
        let mut weights = DVector::zeros(changes.len());
        for (k, (change, _)) in changes.iter().enumerate() {
            self.gram[(k, slot)] = dot(change, &changes[slot].0);
            self.gram[(slot, k)] = self.gram[(k, slot)];
            weights[k] = dot(change, &single);
        }
        let mut gram = self.gram.view((0, 0), (changes.len(), changes.len())).into_owned();
        (0..changes.len()).for_each(|k| gram[(k, k)] += SHIFT * changes.len() as f64);
        let Some(factor) = gram.cholesky() else { return drop(self.restart()) };
        factor.solve_mut(&mut weights);
        vectorised(
            #[inline(always)]
            || {
                for ((_, change), weight) in changes.iter().zip(&weights) {
                    let weight = weight * size;
                    image.iter_mut().zip(change).for_each(|(x, &by)| *x -= weight * f64::from(by));
                }
            },
        );
    }
}

#[inline(always)]
fn narrow(out: &mut [f32], values: impl Iterator<Item = f64>) {
    out.iter_mut().zip(values).for_each(|(out, value)| *out = value as f32);
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    vectorised(
        #[inline(always)]
        || {
            let mut total = 0.0;
            for (a, b) in a.chunks(RUN).zip(b.chunks(RUN)) {
                let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
                let mut lanes = [0.0f32; LANES];
                for (a, b) in a.iter().zip(b) {
                    (0..LANES).for_each(|k| lanes[k] += a[k] * b[k]);
                }
                lanes.iter_mut().zip(a_rest).zip(b_rest).for_each(|((sum, a), b)| *sum += a * b);
                total += lanes.iter().map(|&sum| f64::from(sum)).sum::<f64>();
            }
            total
        },
    )
}
