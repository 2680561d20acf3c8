//! The form that the method works on: x'Px / 2 + c'x, and a convex term on each part of A x + b.
//!
//! Each term is known by its proximal map, which splits any w into a multiplier y and a slack
//! s = y - w. A scalar row's multiplier lies in an interval: the whole line for an equality, a
//! half-line for an inequality, and a bounded one for a kink such as |x|.

use std::ops::Range;

use conewton_algebra::vector::{self, dot, norm};
use conewton_algebra::{OutOfMemory, Sparse, memory, threads};
use conewton_cones::{Operator, Product, Spectrum};

use crate::statement::Error;

/// The scalar rows come first, then the `small` cones, then the `matrices`.
pub(crate) struct Composite {
    pub hessian: Sparse,
    pub linear: Vec<f64>,
    pub matrix: Sparse,
    pub offset: Vec<f64>,
    pub intervals: Vec<(f64, f64)>,
    pub small: Product,
    pub matrices: Vec<MatrixTerm>,
}

/// The term -`barrier` log det on these rows, which is the PSD cone if that weight is zero.
pub(crate) struct MatrixTerm {
    pub rows: Range<usize>,
    pub order: usize,
    pub barrier: f64,
}

#[derive(Clone)]
pub(crate) struct Iterate {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    pub s: Vec<f64>,
}

/// The multiplications that a product does in the time of a decomposition of this order.
pub(super) fn decomposition_work(order: usize) -> f64 {
    (4.0 * order as f64 + 700.0) * (order * order) as f64
}

impl Composite {
    pub fn small_rows(&self) -> Range<usize> {
        self.intervals.len()..self.intervals.len() + self.small.dim()
    }

    pub fn is_equality(&self, i: usize) -> bool {
        self.intervals.get(i).is_some_and(|interval| interval.0 == f64::NEG_INFINITY)
    }

    /// The cold start. A bound that holds there has its slack, or it would pull x all the way.
    pub(super) fn origin(&self) -> Iterate {
        let mut s = vec![0.0; self.offset.len()];
        for i in (0..self.intervals.len()).filter(|&i| self.intervals[i] == (0.0, f64::INFINITY)) {
            s[i] = self.offset[i].max(0.0);
        }
        Iterate { x: vec![0.0; self.linear.len()], y: vec![0.0; s.len()], s }
    }

    /// A x + b.
    pub fn values(&self, x: &[f64]) -> Vec<f64> {
        let mut values = self.offset.clone();
        self.matrix.multiply_add(x, &mut values);
        values
    }

    /// A x + b - s. It is zero where it is within the rounding of a far bound.
    pub fn violations(&self, point: &Iterate) -> Vec<f64> {
        let mut values = self.values(&point.x);
        for (value, s) in values.iter_mut().zip(&point.s) {
            let violation = *value - s;
            *value = if violation.abs() <= 4.0 * f64::EPSILON * s.abs() { 0.0 } else { violation };
        }
        values
    }

    /// P x + c.
    pub fn slope(&self, x: &[f64]) -> Vec<f64> {
        let mut slope = self.linear.clone();
        self.hessian.multiply_add(x, &mut slope);
        slope
    }

    /// The lengths of a point's slacks and multipliers. A far bound's slack says nothing of the
    /// former, nor an equality's multiplier of the latter.
    pub fn sizes(&self, Iterate { y, s, .. }: &Iterate) -> (f64, f64) {
        let count = self.intervals.len();
        let (mut slacks, mut multipliers) = (norm(&s[count..]).powi(2), norm(&y[count..]).powi(2));
        for i in (0..count).filter(|&i| !self.is_equality(i)) {
            slacks += s[i].abs().min((s[i] - self.offset[i]).abs()).powi(2);
            multipliers += y[i] * y[i];
        }
        (slacks.sqrt(), multipliers.sqrt())
    }

    /// Checks that there is room for a decomposition of each matrix, its products, and so many
    /// more vectors of rows and of variables.
    pub fn ensure_memory(&self, vectors: f64) -> Result<(), OutOfMemory> {
        let squares = self.matrices.iter().map(|term| (term.order as f64).powi(2)).sum::<f64>();
        self.small.ensure_memory()?;
        memory::ensure(12.0 * squares + vectors * (self.offset.len() + self.linear.len()) as f64)
    }
}

/// The proximal maps of all the terms, and what the last one left for its Jacobian.
pub(super) struct Projector {
    pub spectra: Vec<Spectrum>,
    pub element: Operator,
}

impl Projector {
    pub fn new(form: &Composite) -> Self {
        let spectra = form.matrices.iter().map(|_| Spectrum::default()).collect();
        Self { spectra, element: Operator::new(&form.small) }
    }

    /// Replaces w by y, for a penalty of 1.
    pub fn split(&mut self, form: &Composite, w: &mut [f64]) -> Result<(), Error> {
        w.iter_mut().zip(&form.intervals).for_each(|(w, &(low, high))| *w = w.max(low).min(high));
        form.small.project_dual(&mut w[form.small_rows()], None)?;
        self.sum_matrices(form, w, |spectrum, w, barrier| {
            spectrum.project_once(w, barrier);
            0.0
        });
        Ok(())
    }

    /// The same for any penalty, keeping the Jacobian. Returns the function whose gradient y is.
    pub fn linearise(
        &mut self,
        form: &Composite,
        w: &mut [f64],
        penalty: f64,
    ) -> Result<f64, Error> {
        let mut function = 0.0;
        for (w, &(low, high)) in w.iter_mut().zip(&form.intervals) {
            let y = w.max(low).min(high);
            function += y * (std::mem::replace(w, y) - y / 2.0);
        }
        let small = &mut w[form.small_rows()];
        form.small.project_dual(small, Some(&mut self.element))?;
        function += dot(small, small) / 2.0;
        let project = |spectrum: &mut Spectrum, w: &mut [f64], barrier: f64| {
            spectrum.project(w, penalty * barrier)
        };
        Ok(function + self.sum_matrices(form, w, project))
    }

    fn sum_matrices(
        &mut self,
        form: &Composite,
        w: &mut [f64],
        project: impl Fn(&mut Spectrum, &mut [f64], f64) -> f64 + Sync + Send,
    ) -> f64 {
        let (mut rest, mut tasks) = (&mut w[form.small_rows().end..], Vec::new());
        for (term, spectrum) in form.matrices.iter().zip(&mut self.spectra) {
            let own;
            (own, rest) = rest.split_at_mut(term.rows.len());
            tasks.push((spectrum, own, term.barrier, 0.0));
        }
        let works: Vec<f64> =
            form.matrices.iter().map(|term| decomposition_work(term.order)).collect();
        // Threads take whole matrices, unless one of them is most of the work.
        let total = works.iter().sum::<f64>();
        let shared = if 1.5 * vector::largest(&works) <= total { total } else { 0.0 };
        threads::for_chunks(shared, &mut tasks, 1, |_, tasks| {
            let (spectrum, w, barrier, function) = &mut tasks[0];
            *function = project(spectrum, w, *barrier);
        });
        tasks.iter().map(|task| task.3).sum()
    }
}
