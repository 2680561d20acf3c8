//! The natural size of each variable of a nonlinear problem, read off one point.
//!
//! In the right units the start, the bounds, the derivatives and the rows' values are all near 1.
//! Least squares on their logarithms, after Curtis and Reid, finds the units that come nearest to
//! that, and finds the same ones whatever units the problem was stated in.

use std::ops::Range;

use conewton_algebra::krylov::conjugate_gradients;
use conewton_algebra::{Sparse, vector};
use conewton_cones::Product;

/// The weights of a variable's start and of its bounds, and of a row's value. The derivatives in a
/// variable weigh 1 together.
const START: f64 = 2.0;
const BOUND: f64 = 0.3;
const VALUE: f64 = 0.3;
/// The share of that weight which starts and bounds have in the first fit.
const HUSHED: f64 = 0.03;
/// No size is more powers of ten from its start, unless towards the unit given.
const STRAY: f64 = 2.0;
/// A row or an objective with more terms than this is a long sum.
const LONG_SUM: usize = 200;
/// The share of the square of a factor common to all rows that is forgiven: they may just be steep.
const ALIKE: f64 = 0.6;
/// The pull towards the units given, which settles what nothing else does.
const GIVEN: f64 = 1e-4;
/// The fit is made again with less weight on outliers, each time with at most so many products.
const REFITS: usize = 3;
const PRODUCTS: usize = 30;

/// What one point shows of a problem.
pub(crate) struct SizeEvidence<'a> {
    /// For each variable, the size of its start and of its bounds; zero where those say nothing.
    pub starts: &'a [f64],
    pub bounds: &'a [f64],
    pub gradient: &'a [f64],
    /// The diagonal of the objective's Hessian.
    pub curvatures: &'a [f64],
    pub jacobian: &'a Sparse,
    pub values: &'a [f64],
    pub cone: &'a Product,
    pub bound_rows: Range<usize>,
}

/// Says that `log + a u[first] + u[second]` should vanish, for the logarithms u of the units.
struct Term {
    log: f64,
    a: f64,
    first: u32,
    second: u32,
    weight: f64,
    /// The sign of a misfit that is no surprise: a start or a derivative may be tiny by chance, and
    /// a bound may be remote.
    excused: f64,
}

impl Term {
    fn of(&self, u: &[f64]) -> f64 {
        self.a * u[self.first as usize] + u[self.second as usize]
    }

    fn spread(&self, amount: f64, out: &mut [f64]) {
        out[self.first as usize] += self.a * amount;
        out[self.second as usize] += amount;
    }
}

impl SizeEvidence<'_> {
    /// The unknowns are the variables, the rows, the objective, and a last one that stays zero.
    fn terms(&self) -> Vec<Term> {
        let (n, m) = (self.gradient.len(), self.values.len());
        let (objective, none, mut terms) = (n + m, n + m + 1, Vec::new());
        let mut add =
            |size: f64, a: f64, first: usize, second: usize, weight: f64, excused: f64| {
                if size != 0.0 && size.is_finite() {
                    let (log, first, second) = (size.abs().log10(), first as u32, second as u32);
                    terms.push(Term { log, a, first, second, weight, excused });
                }
            };
        let mut counts: Vec<f64> = (0..n)
            .map(|j| f64::from(self.gradient[j] != 0.0) + f64::from(self.curvatures[j] != 0.0))
            .collect();
        for i in (0..m).filter(|i| !self.bound_rows.contains(i)) {
            self.jacobian.row(i).for_each(|(j, value)| counts[j] += f64::from(value != 0.0));
        }
        for j in 0..n {
            add(self.starts[j], -1.0, j, none, START, -1.0);
            add(self.bounds[j], -1.0, j, none, BOUND, 1.0);
            add(self.gradient[j], 1.0, j, objective, 1.0 / counts[j], -1.0);
            add(self.curvatures[j], 2.0, j, objective, 0.5 / counts[j], -1.0);
        }
        self.cone.for_each_factor(|_, rows| {
            for i in rows.clone().filter(|i| !self.bound_rows.contains(i)) {
                let unit = n + rows.start;
                self.jacobian
                    .row(i)
                    .for_each(|(j, value)| add(value, 1.0, j, unit, 1.0 / counts[j], -1.0));
                add(self.values[i], 0.0, none, unit, VALUE / rows.len() as f64, -1.0);
            }
        });
        terms
    }

    /// For each variable, by how many powers of ten its own numbers are from 1: its start or else
    /// its largest derivative. Ordinary numbers clear a unit, whatever a fit may make of them.
    pub fn suspicions(&self) -> Vec<f64> {
        // The terms of a long sum, as of an integral, are small by their number alone.
        let summed = |size: f64, count: usize| {
            if count > LONG_SUM { (size * count as f64).min(size.max(1.0)) } else { size }
        };
        let n = self.gradient.len();
        let own: Vec<f64> =
            (0..n).map(|j| self.gradient[j].abs().max(self.curvatures[j].sqrt())).collect();
        let most = vector::largest(&own).max(f64::MIN_POSITIVE);
        let count = own.iter().filter(|&&size| size > 0.0).count();
        let mut sizes: Vec<f64> = own.iter().map(|&size| summed(size, count)).collect();
        let mut shares: Vec<f64> = own.iter().map(|size| summed(size / most, count)).collect();
        for i in (0..self.values.len()).filter(|i| !self.bound_rows.contains(i)) {
            let values = self.jacobian.row_values(i);
            let (most, count) = (vector::largest(values).max(f64::MIN_POSITIVE), values.len());
            for (j, value) in self.jacobian.row(i) {
                sizes[j] = sizes[j].max(summed(value.abs(), count));
                shares[j] = shares[j].max(summed(value.abs() / most, count));
            }
        }
        let decades = |size: f64| if size > 0.0 { size.log10().abs() } else { 0.0 };
        // What each variable means to the objective, if its start is its size.
        let influence = |j: usize| self.curvatures[j].sqrt() * self.starts[j];
        let notable = (0..n).map(influence).fold(0.0, f64::max) / 10f64.powf(STRAY);
        let unevenness = (0..n).filter(|&j| influence(j) > notable).map(|j| decades(shares[j]));
        let unevenness = unevenness.fold(0.0, f64::max);
        let suspicion = |j: usize| match (self.starts[j], decades(sizes[j]).max(decades(shares[j])))
        {
            (0.0, derivatives) => derivatives,
            // An earlier solution is full of entries that are zero but for rounding. Those mean
            // nothing to the objective beside the others.
            (start, derivatives) if start < 1.0 => {
                let shared = if influence(j) > notable { unevenness } else { 0.0 };
                decades(start).min((2.0 * derivatives).max(shared))
            }
            (start, _) => decades(start),
        };
        (0..sizes.len()).map(suspicion).collect()
    }

    /// By how many powers of ten the rows' slopes differ from 1 and from each other, on the whole.
    pub fn spread_of_rows(&self) -> f64 {
        let rows = (0..self.values.len()).filter(|i| !self.bound_rows.contains(i));
        let slopes =
            rows.map(|i| vector::largest(self.jacobian.row_values(i))).filter(|&slope| slope > 0.0);
        let logs: Vec<f64> = slopes.map(f64::log10).collect();
        let count = logs.len().max(1) as f64;
        let common = logs.iter().sum::<f64>() / count;
        (vector::dot(&logs, &logs) / count - ALIKE * common * common).sqrt()
    }

    /// The decimal logarithm of each variable's size.
    pub fn log_sizes(&self) -> Vec<f64> {
        let (terms, n) = (self.terms(), self.gradient.len());
        let none = n + self.values.len() + 1;
        let (mut u, mut weights) =
            (vec![0.0; none + 1], Vec::from_iter(terms.iter().map(|term| term.weight)));
        // A start may be tiny by chance, so the derivatives speak first.
        for (term, weight) in terms.iter().zip(&mut weights) {
            *weight *= if term.a < 0.0 { HUSHED } else { 1.0 };
        }
        let pull = |k: usize| if k < n { GIVEN } else { GIVEN * GIVEN };
        for _ in 0..=REFITS {
            let mut rhs: Vec<f64> = (0..=none).map(|k| -pull(k) * u[k]).collect();
            let mut diagonal: Vec<f64> = (0..=none).map(pull).collect();
            for (term, weight) in terms.iter().zip(&weights) {
                term.spread(-weight * (term.log + term.of(&u)), &mut rhs);
                diagonal[term.first as usize] += weight * term.a * term.a;
                diagonal[term.second as usize] += weight;
            }
            rhs[none] = 0.0;
            let product = |v: &[f64], out: &mut [f64]| {
                (0..=none).for_each(|k| out[k] = pull(k) * v[k]);
                terms
                    .iter()
                    .zip(&weights)
                    .for_each(|(term, weight)| term.spread(weight * term.of(v), out));
                out[none] = 0.0;
            };
            let change = conjugate_gradients(product, Some(&diagonal), &rhs, 1e-3, PRODUCTS);
            vector::add_scaled(&mut u, 1.0, &change);
            for (term, weight) in terms.iter().zip(&mut weights) {
                let misfit = term.log + term.of(&u);
                let is_excused = misfit * term.excused > 1.0;
                *weight = if is_excused { term.weight / (misfit * misfit) } else { term.weight };
            }
        }
        u.truncate(n);
        for (log, start) in u.iter_mut().zip(self.starts).filter(|(_, start)| **start > 0.0) {
            *log = log.clamp(start.log10() - STRAY, (start.log10() + STRAY).max(0.0));
        }
        u
    }
}
