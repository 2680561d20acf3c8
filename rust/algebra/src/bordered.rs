//! A small Cholesky factor that gains and loses one row at a time, as an active set does.

use crate::vector::vectorised;

/// L by rows, each up to the inverse of its diagonal entry. The zeros that a row starts with are
/// skipped, so a diagonal or a banded matrix costs what it should.
#[derive(Clone, Default)]
pub struct Bordered {
    values: Vec<f64>,
    firsts: Vec<usize>,
    rotations: Vec<(f64, f64)>,
}

fn start(i: usize) -> usize {
    i * (i + 1) / 2
}

/// In four lanes, since the rows are too short for more.
#[inline(always)]
fn short_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_quads, a_rest), (b_quads, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut lanes = [0.0; 4];
    for (a, b) in a_quads.iter().zip(b_quads) {
        lanes = std::array::from_fn(|k| lanes[k] + a[k] * b[k]);
    }
    let sum = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
    a_rest.iter().zip(b_rest).fold(sum, |sum, (a, b)| sum + a * b)
}

impl Bordered {
    pub fn order(&self) -> usize {
        self.firsts.len()
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.firsts.clear();
    }

    /// `v = L^-1 v`.
    pub fn forward(&self, v: &mut [f64]) {
        let skipped = v.iter().take_while(|&&entry| entry == 0.0).count();
        vectorised(
            #[inline(always)]
            || {
                for i in skipped..self.order() {
                    let (first, row) = (self.firsts[i].max(skipped), &self.values[start(i)..]);
                    v[i] = (v[i] - short_dot(&row[first..i], &v[first..i])) * row[i];
                }
            },
        )
    }

    /// `v = L'^-1 v`.
    pub fn backward(&self, v: &mut [f64]) {
        vectorised(
            #[inline(always)]
            || {
                for i in (0..self.order()).rev() {
                    let (first, row) = (self.firsts[i], &self.values[start(i)..]);
                    let value = v[i] * row[i];
                    v[i] = value;
                    v[first..i].iter_mut().zip(&row[first..i]).for_each(|(v, l)| *v -= value * l);
                }
            },
        )
    }

    pub fn solve(&self, v: &mut [f64]) {
        self.forward(v);
        self.backward(v);
    }

    /// Turns the matrix's next row, less its `diagonal` entry, into L's, and returns its pivot.
    pub fn reduce(&self, row: &mut [f64], diagonal: f64) -> f64 {
        self.forward(row);
        diagonal - short_dot(row, row)
    }

    /// Adds a row that has been [reduced](Self::reduce) to a positive pivot.
    pub fn push(&mut self, row: &[f64], pivot: f64) {
        self.firsts.push(row.iter().take_while(|&&entry| entry == 0.0).count());
        self.values.extend(row);
        self.values.push(1.0 / pivot.sqrt());
    }

    /// Deletes row and column `gone` of the matrix. Givens rotations make L triangular again.
    pub fn remove(&mut self, gone: usize) {
        let Self { values, firsts, rotations } = self;
        firsts.remove(gone);
        rotations.clear();
        for i in gone..firsts.len() {
            let (to, from) = (start(i), start(i + 1));
            values.copy_within(from..from + gone, to);
            let mut carried = values[from + gone];
            for (k, (cos, sin)) in (gone..).zip(&*rotations) {
                let next = values[from + k + 1];
                (values[to + k], carried) =
                    (cos * carried + sin * next, cos * next - sin * carried);
            }
            let last = 1.0 / values[from + i + 1];
            let inverse = 1.0 / (carried * carried + last * last).sqrt();
            rotations.push((carried * inverse, last * inverse));
            (values[to + i], firsts[i]) = (inverse, firsts[i].min(gone));
        }
        values.truncate(start(firsts.len()));
    }
}
