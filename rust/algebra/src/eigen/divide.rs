//! Cuppen's divide and conquer for a symmetric tridiagonal matrix.

use std::ops::Range;

use faer::diag::{DiagMut, DiagRef};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{self, ComputeEigenvectors};
use nalgebra::DMatrix;

use super::secular::Secular;
use crate::dense::{self, ViewMut, view};
use crate::{threads, vector};

/// Up to this order the QR iteration is faster.
const LEAF: usize = 12;
/// The most eigenvectors that are worked out together.
const PANEL: usize = 256;

/// Chooses among the increasing eigenvalues those whose vectors are wanted.
pub(super) type Choice = fn(&[f64]) -> Range<usize>;

/// The chosen eigenvalues and their vectors. Entry k of `beside` joins rows k - 1 and k.
pub(super) fn decompose(
    diagonal: &mut [f64],
    beside: &[f64],
    choice: Choice,
) -> (Vec<f64>, DMatrix<f64>) {
    let (n, middle) = (diagonal.len(), diagonal.len() / 2);
    if n <= LEAF {
        let (values, vectors) = iterate(diagonal, beside);
        let chosen = choice(&values);
        return (values[chosen.clone()].to_vec(), vectors.columns_range(chosen).into());
    }
    // The matrix is two smaller ones, and z z' for a z with two entries.
    let link = beside[middle];
    diagonal[middle - 1..=middle].iter_mut().for_each(|entry| *entry -= link.abs());
    let ((top, bottom), empty) =
        (diagonal.split_at_mut(middle), || (Vec::new(), DMatrix::zeros(0, 0)));
    let mut halves = [(top, &beside[..middle], empty()), (bottom, &beside[middle..], empty())];
    threads::for_chunks(((n + 200) * n * n / 4) as f64, &mut halves, 1, |_, half| {
        half[0].2 = decompose(half[0].0, half[0].1, |values| 0..values.len());
    });
    let [(mut poles, top), (more, bottom)] = halves.map(|half| half.2);
    poles.extend(more);
    let root = link.abs().sqrt();
    let (last, first) = (top.row(middle - 1), bottom.row(0));
    let z = last.iter().map(|q| q * root).chain(first.iter().map(|q| q * root.copysign(link)));
    let merger = Merger::new(poles, z.collect());

    let chosen = choice(&merger.values);
    let (mut vectors, work) =
        (dense::zeros(n, chosen.len()), ((n / 2 + 50) * n * chosen.len()) as f64);
    let panels = chosen.len().div_ceil(PANEL).max(1).next_multiple_of(threads::sharers(work));
    let width = chosen.len().div_ceil(panels);
    threads::for_chunks(work, vectors.as_mut_slice(), n * width, |panel, out| {
        let (first, count) = (chosen.start + panel * width, out.len() / n);
        let own = merger.vectors(first..first + count);
        let (upper, lower) =
            ViewMut::from_column_major_slice_mut(out, n, count).split_at_row_mut(middle);
        dense::multiply(upper, view(&top), view(&own).subrows(0, middle));
        dense::multiply(lower, view(&bottom), view(&own).subrows(middle, n - middle));
    });
    (merger.values[chosen].to_vec(), vectors)
}

/// faer's QR iteration. The eigenvalues are NaN if it fails.
fn iterate(diagonal: &[f64], beside: &[f64]) -> (Vec<f64>, DMatrix<f64>) {
    let (n, par) = (diagonal.len(), faer::Par::Seq);
    let (mut values, mut vectors, mut below) = (vec![0.0; n], dense::zeros(n, n), [0.0; LEAF]);
    below[..n - 1].copy_from_slice(&beside[1..]);
    let need =
        evd::self_adjoint_evd_scratch::<f64>(n, ComputeEigenvectors::Yes, par, Default::default());
    let outcome = evd::tridiagonal_self_adjoint_evd(
        DiagRef::from_slice(diagonal),
        DiagRef::from_slice(&below[..n]),
        DiagMut::from_slice_mut(&mut values),
        Some(dense::view_mut(&mut vectors)),
        par,
        MemStack::new(&mut MemBuffer::new(need)),
        Default::default(),
    );
    vector::scale(&mut values, if outcome.is_ok() { 1.0 } else { f64::NAN });
    (values, vectors)
}

/// The decomposition of a diagonal matrix plus z z'.
struct Merger {
    values: Vec<f64>,
    /// For each of those: a root of the secular equation, or a coordinate that z does not touch.
    sources: Vec<Result<usize, usize>>,
    secular: Secular,
    /// The coordinate of each of its poles.
    kept: Vec<usize>,
    /// The rotations that cleared z at the first of two close poles: both, the cosine and the sine.
    rotations: Vec<(usize, usize, f64, f64)>,
}

impl Merger {
    fn new(mut poles: Vec<f64>, mut z: Vec<f64>) -> Self {
        let mut order: Vec<usize> = (0..poles.len()).collect();
        order.sort_by(|&i, &j| poles[i].total_cmp(&poles[j]));
        // The whole matrix has entries near 1, so below the floor nothing matters or underflows.
        let length = vector::norm(&z);
        let negligible =
            4.0 * f64::EPSILON * vector::largest(&poles).max(length * length).max(1e-30);
        let (mut kept, mut rotations) = (Vec::<usize>::with_capacity(z.len()), Vec::new());
        let mut found = Vec::with_capacity(z.len());
        for j in order {
            if !(length * z[j].abs() > negligible) {
                found.push((poles[j], Err(j)));
                continue;
            }
            let square = |i: usize| z[i] * z[i] + z[j] * z[j];
            let is_close = |i: &mut usize| {
                ((poles[j] - poles[*i]) * z[*i] * z[j]).abs() <= negligible * square(*i)
            };
            if let Some(i) = kept.pop_if(is_close) {
                let joined = square(i).sqrt();
                let (cos, sin) = (z[j] / joined, z[i] / joined);
                let shift = sin * sin * (poles[j] - poles[i]);
                (poles[j], z[j]) = (poles[j] - shift, joined);
                found.push((poles[i] + shift, Err(i)));
                rotations.push((i, j, cos, sin));
            }
            kept.push(j);
        }
        let pick = |v: &[f64]| kept.iter().map(|&j| v[j]).collect::<Vec<_>>();
        let secular = Secular::new(pick(&poles), &pick(&z));
        found.extend(secular.values().enumerate().map(|(j, value)| (value, Ok(j))));
        found.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (values, sources) = found.into_iter().unzip();
        Self { values, sources, secular, kept, rotations }
    }

    fn vectors(&self, chosen: Range<usize>) -> DMatrix<f64> {
        let (mut vectors, mut own) = (dense::zeros(self.values.len(), chosen.len()), Vec::new());
        for (k, &source) in self.sources[chosen].iter().enumerate() {
            let column = dense::slice_mut(&mut vectors, k);
            match source {
                Ok(j) => {
                    let factor = 1.0 / self.secular.vector(j, &mut own);
                    self.kept.iter().zip(&own).for_each(|(&i, entry)| column[i] = entry * factor);
                }
                Err(i) => column[i] = 1.0,
            }
            for &(i, j, cos, sin) in self.rotations.iter().rev() {
                (column[i], column[j]) =
                    (cos * column[i] + sin * column[j], cos * column[j] - sin * column[i]);
            }
        }
        vectors
    }
}
