//! The units of the rows, which are the method's penalties: one that is scaled by t has t^2.
//!
//! Splitting is fastest where each multiplier is as large as its slack, and moves as far. A matrix
//! may be scaled to D X D, so that holds for each of its diagonal entries too. Any other row follows
//! the matrix entries that it holds.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;

use conewton_algebra::vector::{self, norm};
use conewton_cones::psd;

use super::composite::{Composite, Iterate, MatrixTerm};

/// An equality is always active, so it is longer than any other row by this factor.
const EQUALITY: f64 = 10.0;
/// How many rows may lie between a variable and a matrix that gives it a unit.
const REACH: usize = 4;
/// A diagonal entry counts for at least this share of their mean, and a group of rows for this share
/// of all. Where one side vanishes, the ratio of the two sides says nothing.
const DIAGONAL_FLOOR: f64 = 0.1;
const GROUP_FLOOR: f64 = 1e-3;
/// The most that one change multiplies all penalties by, and those of one group beside the rest.
const MOST: f64 = 100.0;
const MOST_APART: f64 = 4.0;
/// A change costs a factor and the acceleration's memory. It is made if the penalties change by this
/// much in the mean.
const WORTHWHILE: f64 = 1.4;

/// What each row and each variable of the form has been multiplied and divided by.
pub(super) struct Metric {
    rows: Vec<f64>,
    columns: Vec<f64>,
}

impl Metric {
    /// Gives `form` its first units, from its data alone.
    pub fn new(form: &mut Composite) -> Self {
        let (m, n) = (form.offset.len(), form.linear.len());
        let mut this = Self { rows: vec![1.0; m], columns: vec![1.0; n] };
        let mut factors = vec![1.0; m];
        follow_largest(form, &mut factors);
        follow_matrices(form, &mut factors);
        (0..m).filter(|&i| form.is_equality(i)).for_each(|i| factors[i] *= EQUALITY);
        let squares = column_squares(form, &factors);
        let costs = form.linear.iter().zip(&squares).filter(|(_, square)| **square > 0.0);
        let mut prices = costs.map(|(cost, square)| cost * cost / square).sum::<f64>();
        let mut constants = 0.0;
        for i in 0..m {
            let cap = form.intervals.get(i).map_or(0.0, |interval| interval.1);
            let constant = form.offset[i] * factors[i];
            match () {
                _ if form.is_equality(i) => constants += (constant / EQUALITY).powi(2),
                // A bound that holds at the origin may be anywhere.
                _ if cap == f64::INFINITY => constants += constant.min(0.0).powi(2),
                _ => {
                    constants += constant * constant;
                    prices += (cap / factors[i]).powi(2);
                }
            }
        }
        let barriers = form.matrices.iter().map(|term| term.barrier * term.order as f64);
        let constants = constants.max(barriers.sum::<f64>().powi(2) / prices);
        let curvature = (0..n).filter(|&j| squares[j] > 0.0);
        let curvature = curvature.map(|j| form.hessian.get(j, j) / squares[j]).sum::<f64>();
        let guesses = [(prices / constants).sqrt(), curvature / n as f64];
        let penalty = guesses.into_iter().find(|guess| guess.is_normal()).unwrap_or(1.0);
        vector::scale(&mut factors, penalty.sqrt());
        this.rescale(form, &factors);
        this
    }

    /// Multiplies the rows by `factors`, and gives the columns unit length. Returns what they were
    /// multiplied by.
    fn rescale(&mut self, form: &mut Composite, factors: &[f64]) -> Vec<f64> {
        let mut columns = column_squares(form, factors);
        for (j, column) in columns.iter_mut().enumerate() {
            let square = *column + form.hessian.get(j, j);
            *column = if square.is_normal() { 1.0 / square.sqrt() } else { 1.0 };
            form.linear[j] *= *column;
            self.columns[j] *= *column;
        }
        form.matrix.update(|i, j, value| value * factors[i] * columns[j]);
        form.hessian.update(|i, j, value| value * columns[i] * columns[j]);
        form.intervals.iter_mut().zip(factors).for_each(|(interval, by)| interval.1 /= by);
        multiply(&mut form.offset, factors);
        multiply(&mut self.rows, factors);
        columns
    }

    /// Changes the units to suit `point`, which came from `earlier` if that is given, and puts it in
    /// the new ones. Returns whether anything changed.
    pub fn adapt(
        &mut self,
        form: &mut Composite,
        point: &mut Iterate,
        earlier: Option<&Iterate>,
    ) -> bool {
        let (m, (slacks, multipliers)) = (form.offset.len(), form.sizes(point));
        let (mut factors, mut before) = (vec![1.0; m], vec![1.0; m]);
        for term in &form.matrices {
            let rows = term.rows.clone();
            balance_diagonal(&point.y[rows.clone()], &point.s[rows.clone()], &mut factors[rows]);
        }
        share_congruences(form, &mut factors);
        follow_matrices(form, &mut factors);
        follow_matrices(form, &mut before);
        factors.iter_mut().zip(&before).for_each(|(factor, before)| *factor /= before);
        let mut penalty = multipliers.max(GROUP_FLOOR * norm(&form.slope(&point.x))) / slacks;
        if let Some(earlier) = earlier {
            penalty = (penalty * balance_groups(form, point, earlier, &mut factors)).sqrt();
        }
        let most = if earlier.is_some() { MOST } else { MOST * MOST };
        let penalty = if penalty.is_nan() { 1.0 } else { penalty.clamp(1.0 / most, most) };
        vector::scale(&mut factors, penalty.sqrt());
        let change = factors.iter().map(|factor| (factor - 1.0 / factor).powi(2)).sum::<f64>();
        if !(change.is_finite() && change > m as f64 * WORTHWHILE.ln().powi(2)) {
            return false;
        }
        divide(&mut point.x, &self.rescale(form, &factors));
        divide(&mut point.y, &factors);
        multiply(&mut point.s, &factors);
        true
    }

    /// The point with this x and these multipliers, in the present units.
    pub fn import(&self, form: &Composite, (mut x, mut y): (Vec<f64>, Vec<f64>)) -> Iterate {
        divide(&mut x, &self.columns);
        divide(&mut y, &self.rows);
        Iterate { s: form.values(&x), x, y }
    }

    /// A point in the units that the form had at first.
    pub fn export(&self, point: &Iterate) -> Iterate {
        let mut point = point.clone();
        multiply(&mut point.x, &self.columns);
        multiply(&mut point.y, &self.rows);
        divide(&mut point.s, &self.rows);
        point
    }
}

fn multiply(v: &mut [f64], factors: &[f64]) {
    v.iter_mut().zip(factors).for_each(|(v, factor)| *v *= factor);
}

fn divide(v: &mut [f64], factors: &[f64]) {
    v.iter_mut().zip(factors).for_each(|(v, factor)| *v /= factor);
}

/// The squared length of each column, if the rows were multiplied by `factors`. An equality counts
/// as any other row would.
fn column_squares(form: &Composite, factors: &[f64]) -> Vec<f64> {
    let mut squares = vec![0.0; form.linear.len()];
    for (i, &factor) in factors.iter().enumerate() {
        let factor = if form.is_equality(i) { factor / EQUALITY } else { factor };
        form.matrix.row(i).for_each(|(j, value)| squares[j] += (factor * value).powi(2));
    }
    squares
}

/// Adds the squares of these rows' entries, times their `factors`, to those of their columns.
fn add_squares(form: &Composite, rows: Range<usize>, factors: &[f64], squares: &mut [f64]) {
    for i in rows {
        form.matrix.row(i).for_each(|(j, value)| squares[j] += (factors[i] * value).powi(2));
    }
}

/// The factor that gives these rows unit length in the mean, where a column has the squared length
/// `square`. `None` if that is zero for all of theirs.
fn unit_factor(form: &Composite, rows: Range<usize>, square: impl Fn(usize) -> f64) -> Option<f64> {
    let (mut sum, mut held) = (0.0, 0.0);
    for i in rows {
        let known = form.matrix.row(i).filter(|&(j, _)| square(j) > 0.0);
        let length = known.map(|(j, value)| value * value / square(j)).sum::<f64>();
        (sum, held) = (sum + length, held + f64::from(length > 0.0));
    }
    sum.is_normal().then(|| (held / sum).sqrt())
}

/// Sets each matrix's factor by the variables that it shares with larger ones.
fn follow_largest(form: &Composite, factors: &mut [f64]) {
    let (mut squares, mut terms) = (vec![0.0; form.linear.len()], Vec::from_iter(&form.matrices));
    terms.sort_by_key(|term| Reverse(term.order));
    for MatrixTerm { rows, .. } in terms {
        factors[rows.clone()].fill(unit_factor(form, rows.clone(), |j| squares[j]).unwrap_or(1.0));
        add_squares(form, rows.clone(), factors, &mut squares);
    }
}

/// Given the factors of the matrices' rows, sets those that give each other row, or small cone, unit
/// length in the variables that the matrices give unit length.
fn follow_matrices(form: &Composite, factors: &mut [f64]) {
    let (count, mut squares) = (form.intervals.len(), vec![0.0; form.linear.len()]);
    add_squares(form, form.small_rows().end..factors.len(), factors, &mut squares);
    let cones = form.small.blocks().iter().map(|block| count + block.start..count + block.end);
    let mut left: Vec<Range<usize>> = (0..count).map(|i| i..i + 1).chain(cones).collect();
    for round in 0..=REACH {
        let mut added = vec![0.0; if left.is_empty() { 0 } else { squares.len() }];
        let square = |j: usize| if round == REACH && squares[j] == 0.0 { 1.0 } else { squares[j] };
        left.retain(|rows| {
            let Some(factor) = unit_factor(form, rows.clone(), square) else { return true };
            factors[rows.clone()].fill(factor);
            add_squares(form, rows.clone(), factors, &mut added);
            false
        });
        squares
            .iter_mut()
            .zip(added)
            .filter(|(old, _)| **old == 0.0)
            .for_each(|(old, new)| *old = new);
    }
}

/// The factors of a congruence that evens out the ratios of the diagonals of `y` and `s`.
fn balance_diagonal(y: &[f64], s: &[f64], factors: &mut [f64]) {
    let order = psd::order(y.len());
    let [y, s] = [y, s].map(|v| {
        let diagonal = || (0..order).map(|j| v[psd::index(j, j)].abs());
        let floor = DIAGONAL_FLOOR * diagonal().sum::<f64>() / order as f64;
        diagonal().map(|entry| (entry + floor + f64::MIN_POSITIVE).ln()).collect::<Vec<_>>()
    });
    let logarithms = vector::difference(&y, &s);
    let mean = logarithms.iter().sum::<f64>() / order as f64;
    let sides: Vec<f64> = logarithms.iter().map(|own| ((own - mean) / 4.0).exp()).collect();
    for j in 0..order {
        (0..=j).for_each(|i| factors[psd::index(i, j)] = sides[i] * sides[j]);
    }
}

/// Gives matrices with the same variables in the same places, as in 0 <= X <= I, the mean of their
/// congruences. Otherwise each would outweigh the other on some entries, and hold those back.
fn share_congruences(form: &Composite, factors: &mut [f64]) {
    let mut twins = HashMap::<_, Vec<usize>>::new();
    for MatrixTerm { rows, .. } in &form.matrices {
        if rows.clone().all(|i| form.matrix.single(i).is_some()) {
            let variables = &form.matrix.indices()[form.matrix.span(rows.clone())];
            twins.entry(variables).or_default().push(rows.start);
        }
    }
    for (variables, starts) in twins.iter().filter(|twins| twins.1.len() > 1) {
        for k in 0..variables.len() {
            let sum = starts.iter().map(|start| factors[start + k].ln()).sum::<f64>();
            starts.iter().for_each(|start| factors[start + k] = (sum / starts.len() as f64).exp());
        }
    }
}

/// Returns how far the multipliers have moved beside the slacks. The inequalities, each kind of
/// small cone and each matrix then get the factor by which they differ from that.
fn balance_groups(
    form: &Composite,
    point: &Iterate,
    earlier: &Iterate,
    factors: &mut [f64],
) -> f64 {
    let (count, small) = (form.intervals.len(), form.small.blocks());
    let kinds = small.chunk_by(|a, b| a.cone.is_nonsymmetric() == b.cone.is_nonsymmetric());
    let groups: Vec<Range<usize>> = std::iter::once(0..count)
        .chain(kinds.map(|run| count + run[0].start..count + run[run.len() - 1].end))
        .chain(form.matrices.iter().map(|term| term.rows.clone()))
        .collect();
    let members = |rows: &Range<usize>| rows.clone().filter(|&i| !form.is_equality(i));
    let moves = |now: &[f64], then: &[f64]| -> Vec<f64> {
        let square = |rows| members(rows).map(|i| (now[i] - then[i]).powi(2)).sum::<f64>();
        groups.iter().map(|rows| square(rows).sqrt()).collect()
    };
    let (y, s) = (moves(&point.y, &earlier.y), moves(&point.s, &earlier.s));
    let totals = (norm(&y), norm(&s));
    if totals.0 > 0.0 && totals.1 > 0.0 {
        for (k, rows) in groups.iter().enumerate() {
            let ratio = (y[k] / totals.0 + GROUP_FLOOR) / (s[k] / totals.1 + GROUP_FLOOR);
            let factor = ratio.clamp(1.0 / MOST_APART, MOST_APART).sqrt();
            members(rows).for_each(|i| factors[i] *= factor);
        }
    }
    totals.0 / totals.1
}
