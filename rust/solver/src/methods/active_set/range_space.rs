//! A strictly convex quadratic with equalities, factored once: P, and then E P^-1 E'.

use conewton_algebra::vector;
use conewton_algebra::{Bordered, Sparse};

/// P counts as definite if no pivot falls below this share of its diagonal entry. Beyond that the
/// inverse has too few digits for refinement.
const DEFINITE: f64 = 1e-8;
/// A row whose pivot falls below this share of a'P^-1 a depends on the earlier ones.
pub(super) const DEPENDENT: f64 = 1e-11;

pub(super) struct RangeSpace {
    hessian: Bordered,
    /// The equalities that are independent, and their factor.
    rows: Vec<usize>,
    gram: Bordered,
    multipliers: Vec<f64>,
    pull: Vec<f64>,
}

pub(super) fn row_times(matrix: &Sparse, i: usize, x: &[f64]) -> f64 {
    matrix.row(i).map(|(j, value)| value * x[j]).sum()
}

impl RangeSpace {
    /// `None` unless P is positive definite.
    pub fn new(hessian: &Sparse, matrix: &Sparse, equalities: &[usize]) -> Option<Self> {
        let (mut factor, mut work) = (Bordered::default(), Vec::new());
        for i in 0..hessian.rows() {
            work.clear();
            work.resize(i, 0.0);
            hessian.row(i).take_while(|entry| entry.0 < i).for_each(|(j, value)| work[j] = value);
            let diagonal = hessian.get(i, i);
            let pivot = factor.reduce(&mut work, diagonal);
            (pivot > DEFINITE * diagonal.abs()).then(|| factor.push(&work, pivot))?;
        }
        let (rows, gram, pull) = (Vec::new(), Bordered::default(), vec![0.0; hessian.rows()]);
        let mut this = Self { hessian: factor, rows, gram, multipliers: work, pull };
        let mut moved = this.pull.clone();
        for &i in equalities {
            let own = this.free_response(matrix, i, &mut moved);
            this.multipliers.clear();
            this.multipliers.extend(this.rows.iter().map(|&k| row_times(matrix, k, &moved)));
            let pivot = this.gram.reduce(&mut this.multipliers, own);
            if pivot > DEPENDENT * own {
                this.gram.push(&this.multipliers, pivot);
                this.rows.push(i);
            }
        }
        Some(this)
    }

    /// Sets `x = P^-1 a` for row `i`, and returns a'x.
    fn free_response(&self, matrix: &Sparse, i: usize, x: &mut [f64]) -> f64 {
        x.fill(0.0);
        matrix.row(i).for_each(|(j, value)| x[j] = value);
        self.hessian.solve(x);
        row_times(matrix, i, x)
    }

    /// How x moves for a unit of row `i`'s multiplier. Returns a'P^-1 a.
    pub fn response(&mut self, matrix: &Sparse, i: usize, x: &mut [f64]) -> f64 {
        let own = self.free_response(matrix, i, x);
        self.meet(matrix, |_| 0.0, x);
        own
    }

    /// Replaces a force `x` by the x with P x = force + E'y and E x + offset = 0.
    pub fn solve(&mut self, matrix: &Sparse, offset: &[f64], x: &mut [f64]) {
        self.hessian.solve(x);
        self.meet(matrix, |i| offset[i], x);
    }

    /// Each equality's row, and its y in the last solve.
    pub fn multipliers(&self) -> impl Iterator<Item = (usize, f64)> {
        self.rows.iter().copied().zip(self.multipliers.iter().copied())
    }

    fn meet(&mut self, matrix: &Sparse, offset: impl Fn(usize) -> f64, x: &mut [f64]) {
        if self.rows.is_empty() {
            return;
        }
        let Self { hessian, rows, gram, multipliers, pull } = self;
        multipliers.clear();
        multipliers.extend(rows.iter().map(|&i| -row_times(matrix, i, x) - offset(i)));
        gram.solve(multipliers);
        pull.fill(0.0);
        for (&i, y) in rows.iter().zip(&*multipliers) {
            matrix.row(i).for_each(|(j, value)| pull[j] += value * y);
        }
        hessian.solve(pull);
        vector::add_scaled(x, 1.0, pull);
    }
}
