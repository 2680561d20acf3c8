//! The projection onto a large PSD cone, for methods that repeat it many times.
//!
//! With a `barrier` weight mu it is smoothed: Y is the matrix with Y (Y - W) = mu I, which is the
//! proximal point of -mu log det.

use conewton_algebra::dense::Cholesky;
use conewton_algebra::{Eigen, vector};

use crate::psd::{add_magnitudes, index, keep_positive, smat};

#[derive(Default)]
pub struct Spectrum {
    pub(crate) barrier: f64,
    /// Of the last matrix. `None` if that was negative definite, or if nothing was to be kept.
    pub(crate) eigen: Option<Eigen>,
    /// Whether the last projection was zero. The next is then likely to be.
    was_zero: bool,
}

impl Spectrum {
    /// Projects `v`, and keeps nothing for a Jacobian. Only the smaller side of the spectrum is
    /// worked out, so the result is rounded as `v` is.
    pub fn project_once(&mut self, v: &mut [f64], barrier: f64) {
        if barrier > 0.0 {
            self.project(v, barrier);
        } else if !self.is_zero_again(v) {
            let Eigen { values, vectors } = Eigen::smaller_side(smat(v));
            let trace = || (0..vectors.nrows()).map(|j| v[index(j, j)]).sum::<f64>();
            let is_positive_part =
                values.first().map_or_else(|| trace() < 0.0, |&value| !(value < 0.0));
            self.was_zero = is_positive_part && values.is_empty();
            if is_positive_part {
                v.fill(0.0);
            }
            add_magnitudes(vectors, &values, v);
        }
        self.eigen = None;
    }

    /// Projects `v`, and returns the convex function whose gradient that is.
    pub fn project(&mut self, v: &mut [f64], barrier: f64) -> f64 {
        (self.eigen, self.barrier) = (None, barrier);
        if barrier == 0.0 && self.is_zero_again(v) {
            return 0.0;
        }
        self.project_decomposed(Eigen::new(smat(v)), v)
    }

    /// The same for `v + shift I` and no barrier, with the shift that gives the projection a
    /// positive `trace`. The eigenvectors do not depend on it, so it costs nothing more. Returns
    /// the function and the shift.
    pub fn project_with_trace(&mut self, v: &mut [f64], trace: f64) -> (f64, f64) {
        *self = Self::default();
        let (mut eigen, mut shift, mut sum) = (Eigen::new(smat(v)), f64::INFINITY, 0.0);
        for (count, value) in eigen.values.iter().rev().enumerate() {
            sum += value;
            shift = shift.min((trace - sum) / (count + 1) as f64);
        }
        for (j, value) in eigen.values.iter_mut().enumerate() {
            *value += shift;
            v[index(j, j)] += shift;
        }
        (self.project_decomposed(eigen, v), shift)
    }

    /// What an eigenvalue becomes.
    pub(crate) fn image(&self, value: f64) -> f64 {
        let root = value.hypot(2.0 * self.barrier.sqrt());
        if value < 0.0 { 2.0 * self.barrier / (root - value) } else { (value + root) / 2.0 }
    }

    fn project_decomposed(&mut self, eigen: Eigen, v: &mut [f64]) -> f64 {
        let images: Vec<f64> = eigen.values.iter().map(|&value| self.image(value)).collect();
        let mut function = vector::dot(&images, &images) / 2.0;
        self.was_zero = function == 0.0;
        if self.barrier > 0.0 {
            v.fill(0.0);
            add_magnitudes(eigen.vectors.clone(), &images, v);
            function += self.barrier * images.iter().map(|image| image.ln()).sum::<f64>();
        } else {
            keep_positive(&eigen, v);
        }
        self.eigen = Some(eigen);
        function
    }

    /// Clears `v` if a Cholesky factor shows that its projection is zero, as it stays for a
    /// constraint that is not active.
    fn is_zero_again(&self, v: &mut [f64]) -> bool {
        let is_zero = self.was_zero && Cholesky::new(-smat(v)).is_some();
        if is_zero {
            v.fill(0.0);
        }
        is_zero
    }
}
