//! The primal-dual scaling and third-order corrector of Dahl and Andersen.
//!
//! No scaling point serves a cone that is not symmetric. In its place, the barrier's Hessian gets
//! the BFGS update after which D takes y to s, and the inverse of s to the inverse of y.

use nalgebra::Matrix3;

use super::kind::Nonsymmetric;
use super::parts::{Chart, Terms, Triple};

/// Nearer than this to its own centre, a pair's second secant says little and is mostly rounding.
const CENTRED: f64 = 0.1;
/// Rows whose cosine is below this are orthogonal. Jacobi's method needs about four sweeps for that.
const ORTHOGONAL: f64 = 1e-14;
const MAX_SWEEPS: usize = 12;
/// A step is found to 2^-12 of its length, and is taken for zero below 2^-60 of the cap.
const REFINEMENTS: usize = 12;
const MAX_HALVINGS: usize = 60;

/// A trial is clear of the boundary if its step could be this many times as long. One that
/// overshoots counts as if it reached at least the second share, since no correction mends more.
const CLEAR: f64 = 2.0;
const SHORTEST: f64 = 0.1;
/// A target is shared between ds and dy, so a push on one of them needs this much more.
const PUSH: f64 = 1.5;

/// A slack and its multiplier, and what their scaling needs to remember. For a dual cone the two
/// are exchanged, so that `x` always lies in the primal cone, whose barrier is explicit.
#[derive(Clone, Debug)]
pub(crate) struct Pair {
    cone: Nonsymmetric,
    /// x and its partner, and the maps from scaled coordinates to each.
    sides: [(Triple, Matrix3<f64>); 2],
    /// The maps from scaled coordinates to the chart's, for x and for its partner.
    to_chart: [Matrix3<f64>; 2],
    centre: Triple,
    terms: Terms,
}

impl Pair {
    pub fn new(cone: Nonsymmetric) -> Self {
        let (zero, terms) = (Matrix3::zeros(), Terms::default());
        let centre = Triple::zeros();
        Self { cone, sides: [(centre, zero); 2], to_chart: [zero; 2], centre, terms }
    }

    /// Sets the square roots of D's eigenvalues and the scaled point, and returns D's eigenvectors
    /// by rows. `None` unless both vectors are interior.
    pub fn scale(
        &mut self,
        (s, y): (&[f64], &[f64]),
        root: &mut [f64],
        point: &mut [f64],
    ) -> Option<Matrix3<f64>> {
        let (x, partner) = self.exchanged(s, y);
        let chart = self.cone.family.chart(&x)?;
        let (factor, length) = self.secant_factor(&chart, &partner)?;
        let (axes, sizes, turn) = singular_values(chart.from_local * factor);
        let inverses = sizes.map(f64::recip);
        root.copy_from_slice(if self.cone.is_dual { &inverses } else { &sizes }.as_slice());
        point.copy_from_slice((turn.column(0) * length).as_slice());

        let to_own = |sizes: &Triple| axes.transpose() * Matrix3::from_diagonal(sizes);
        self.sides = [(x, to_own(&sizes)), (partner, to_own(&inverses))];
        let to_chart = factor * turn.transpose();
        self.to_chart = [to_chart, to_chart.try_inverse()?.transpose()];
        (self.centre, self.terms) = (chart.centre, chart.terms);
        Some(axes)
    }

    fn exchanged(&self, s: &[f64], y: &[f64]) -> (Triple, Triple) {
        let (s, y) = (Triple::from_column_slice(s), Triple::from_column_slice(y));
        if self.cone.is_dual { (y, s) } else { (s, y) }
    }

    /// G, for which D = G G' in the chart and x is a multiple of the first column, and that multiple.
    fn secant_factor(&self, chart: &Chart, partner: &Triple) -> Option<(Matrix3<f64>, f64)> {
        let (x, y) = (chart.centre, chart.from_local.tr_mul(partner));
        let product = x.dot(&y);
        let mu = product / 3.0;
        if !(mu > 0.0) {
            return None;
        }
        let mut dy = y / mu - x;
        let mut dx = Triple::z();
        if dy.norm() > CENTRED {
            dx = x - chart.to_local * self.cone.family.conjugate(partner)? * mu;
        }
        // Only rounding makes dx meet y, or fail to agree with dy.
        let clear = |dx: Triple| dx - x * (dx.dot(&y) / product);
        dx = clear(dx);
        if !(dy.norm() > CENTRED && dx.dot(&dy) > 0.0) {
            (dx, dy) = (clear(Triple::z()), Triple::z());
        }
        let across = y.cross(&dy);
        let third = across / across.dot(&x.cross(&dx).normalize());
        let columns = [x / 3f64.sqrt(), dx / dx.dot(&dy).sqrt(), third];
        Some((Matrix3::from_columns(&columns) / mu.sqrt(), product.sqrt()))
    }

    /// The scaled mu times the inverse of s, less the third-order term for a predicted scaled pair.
    pub fn target(&self, mu: f64, predicted: Option<(&[f64], &[f64])>, out: &mut [f64]) {
        let mut aim = self.centre * mu;
        if let Some((ds, dy)) = predicted {
            let (dx, dy) = self.exchanged(ds, dy);
            aim -= self.terms.third_order(&(self.to_chart[0] * dx), &(self.to_chart[1] * dy));
        }
        out.copy_from_slice(self.to_chart[0].tr_mul(&aim).as_slice());
    }

    /// Gondzio's addition to the target, where `change` says how far a product should move.
    ///
    /// The scaled trial pair has no eigenvalues. In place of its least product stands the share of
    /// the way to the boundary that is left at it, which is negative beyond.
    pub fn recentre(
        &self,
        [point, s, y]: [&[f64]; 3],
        change: impl Fn(f64) -> f64,
        out: &mut [f64],
    ) {
        let [point, s, y] = [point, s, y].map(Triple::from_column_slice);
        let (mu, mean) = (point.norm_squared() / 3.0, s.dot(&y) / 3.0);
        let reach = self.longest_step(false, (s - point).as_slice(), CLEAR);
        let reach = self.longest_step(true, (y - point).as_slice(), reach);
        let left = if reach < CLEAR { 1.0 - 1.0 / reach.max(SHORTEST) } else { f64::INFINITY };
        let rise = change((PUSH * mu * left).min(mean));
        self.target(if rise > 0.0 { rise } else { change(mean) }, None, out);
    }

    /// The longest step along a scaled ds, or dy if `is_dual`, that stays inside, up to `cap`.
    pub fn longest_step(&self, is_dual: bool, direction: &[f64], cap: f64) -> f64 {
        let cone = self.cone.dual_if(is_dual);
        let (from, to_own) = &self.sides[usize::from(cone.is_dual)];
        let direction = to_own * Triple::from_column_slice(direction);
        let is_inside = |length: f64| cone.slack(&(from + direction * length)) > 0.0;
        let mut lengths = std::iter::successors(Some(cap), |length| Some(length / 2.0));
        let found = lengths.by_ref().take(MAX_HALVINGS).find(|&length| is_inside(length));
        let Some(mut length) = found.filter(|&length| length < cap) else {
            return found.unwrap_or(0.0);
        };
        for more in lengths.take(REFINEMENTS) {
            length += if is_inside(length + more) { more } else { 0.0 };
        }
        length
    }
}

/// `matrix = axes' diag(sizes) turn`, by Jacobi rotations of the rows. Unlike a library's method,
/// that keeps the digits of a small singular value when the rows differ greatly in size.
fn singular_values(matrix: Matrix3<f64>) -> (Matrix3<f64>, Triple, Matrix3<f64>) {
    let mut rows = [0, 1, 2].map(|i| matrix.row(i).transpose());
    let mut axes = [Triple::x(), Triple::y(), Triple::z()];
    for _ in 0..MAX_SWEEPS {
        let mut is_done = true;
        for (i, j) in [(0, 1), (0, 2), (1, 2)] {
            let (first, second) = (rows[i].norm_squared(), rows[j].norm_squared());
            let overlap = rows[i].dot(&rows[j]);
            if overlap * overlap > ORTHOGONAL * ORTHOGONAL * first * second {
                is_done = false;
                let half = (second - first) / 2.0;
                let tan =
                    overlap / (half + (half * half + overlap * overlap).sqrt().copysign(half));
                let cos = 1.0 / (1.0 + tan * tan).sqrt();
                for v in [&mut rows, &mut axes] {
                    (v[i], v[j]) = ((v[i] - v[j] * tan) * cos, (v[j] + v[i] * tan) * cos);
                }
            }
        }
        if is_done {
            break;
        }
    }
    let sizes = rows.map(|row| row.norm());
    let turn = super::parts::rows([0, 1, 2].map(|i| rows[i] / sizes[i]));
    (super::parts::rows(axes), sizes.into(), turn)
}
