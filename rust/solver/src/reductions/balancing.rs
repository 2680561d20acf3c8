//! Data restated so that the parts of each cone are of one size at a point.
//!
//! p q >= |w|^2 is written as (p + q, p - q, 2 w) in a second-order cone, which rounds q away if p
//! is far larger, and (x, 1, exp x) loses x likewise. One unit for a block cannot mend that. A
//! linear map of the cone onto itself can, and leaves the solutions as they are.

use conewton_algebra::Sparse;
use conewton_algebra::vector::{self, largest};
use conewton_cones::{Block, Cone};
use nalgebra::{Matrix2, Vector2};

use super::program::Program;
use super::seam::{Chain, Reduction};
use super::units::Units;
use crate::statement::{Error, Problem};

/// Parts that differ by less than this factor lose too few digits to matter.
const LOPSIDED: f64 = 1e2;
/// No part is taken to be further than this factor from 1, so that products stay finite.
const FURTHEST: f64 = 1e100;
/// A solve can hardly see a shortfall beyond this factor, so an exponent that asks for more has
/// more likely strayed.
const SHORTFALL: f64 = 1e12;

pub(crate) struct Balanced {
    pub chain: Chain,
    pub program: Program,
}

impl Balanced {
    /// `None` if no cone is lopsided at the point, and no column's size hides the gradient there.
    pub fn new(given: &Program, (x, y): (&[f64], &[f64]), tolerance: f64) -> Option<Self> {
        let (mut before, mut after) = (Mixing::default(), Mixing::default());
        let mut units = Units::ones(given.variables(), given.offset.len());
        for block in given.cone.blocks() {
            let (head, factors) = (block.start, &mut units.rows[block.rows()]);
            let part = |k: usize| Part::of(given, head + k, x);
            match block.cone {
                Cone::SecondOrder(dim) => {
                    let Some(k) = (1..dim).find(|k| is_mirror(&given.matrix, head, head + k))
                    else {
                        continue;
                    };
                    let rest = Vec::from_iter((1..dim).filter(|&i| i != k).map(|i| part(i).value));
                    let sides = [1.0, -1.0].map(|sign| Part::mean(given, block, (k, sign), x));
                    if let Some([p, q, w]) = power_factors(0.5, sides, vector::norm(&rest) / 2.0) {
                        factors.fill(w);
                        (factors[0], factors[k]) = (p, q);
                        let join = Matrix2::new(1.0, 1.0, 1.0, -1.0);
                        before.0.push(([head, head + k], join / 2.0));
                        after.0.push(([head, head + k], join));
                    }
                }
                Cone::Power(alpha) | Cone::DualPower(alpha) => {
                    if let Some(found) = power_factors(alpha, [part(0), part(1)], part(2).value) {
                        factors.copy_from_slice(&found);
                    }
                }
                // Both say that |b| exp(a / b) is at most a multiple of w.
                Cone::Exponential | Cone::DualExponential => {
                    let (a, b) = if let Cone::Exponential = block.cone { (0, 1) } else { (1, 0) };
                    if let Some(t) = exponent(part(a).value, part(b).value, part(2)) {
                        factors.fill(1.0 / moderate(part(b).value.abs()));
                        factors[2] *= (-t).exp();
                        before.0.push(([head + a, head + b], Matrix2::new(1.0, -t, 0.0, 1.0)));
                    }
                }
                _ => {}
            }
        }
        let is_lopsided = units.rows.iter().any(|&factor| factor != 1.0);
        if !is_lopsided && !hides_gradient(given, (x, y), tolerance) {
            return None;
        }
        // The sides are separated before they are scaled, or the smaller would be lost after all.
        let mut chain = Chain::default();
        let program = chain.push(before.apply(given));
        let program = chain.push(rescaled(program, units));
        let program = chain.push(after.apply(&program));
        let units = column_units(&program);
        let program = chain.push(rescaled(program, units));
        Some(Self { chain, program })
    }
}

/// An entry of a cone at the point. One that is no constant may be far from its final value.
#[derive(Clone, Copy)]
struct Part {
    value: f64,
    is_constant: bool,
}

impl Part {
    fn of(program: &Program, i: usize, x: &[f64]) -> Self {
        let is_constant = program.matrix.row_indices(i).is_empty();
        Self { value: program.value(i, x, 1.0), is_constant }
    }

    /// Half of a block's first row plus `sign` times its mirror, row k.
    fn mean(program: &Program, block: &Block, (k, sign): (usize, f64), x: &[f64]) -> Self {
        let (Program { matrix, offset, .. }, i) = (program, block.start);
        let entries = matrix.row(i).zip(matrix.row_values(i + k));
        let entries = entries.map(|((j, a), b)| (j, (a + sign * b) / 2.0));
        let constant = (offset[i] + sign * offset[i + k]) / 2.0;
        Self {
            value: entries.clone().map(|(j, a)| a * x[j]).sum::<f64>() + constant,
            is_constant: entries.clone().all(|entry| entry.1 == 0.0),
        }
    }
}

/// Whether two rows differ only in signs, as those of p + q and p - q do.
fn is_mirror(matrix: &Sparse, i: usize, k: usize) -> bool {
    let magnitudes = |i: usize| matrix.row(i).map(|(j, value)| (j, value.abs()));
    !matrix.row_indices(i).is_empty() && magnitudes(i).eq(magnitudes(k))
}

fn moderate(size: f64) -> f64 {
    size.clamp(1.0 / FURTHEST, FURTHEST)
}

/// The factors that bring both sides of u^alpha v^(1 - alpha) >= |w| to 1, if they are lopsided.
fn power_factors(alpha: f64, sides: [Part; 2], w: f64) -> Option<[f64; 3]> {
    let (mut sizes, powers) = (sides.map(|side| side.value.abs()), [alpha, 1.0 - alpha]);
    // The smaller side may be mostly error, but cannot be below what the cone asks of it.
    let trust = |k: usize| (sides[k].is_constant, sizes[k]);
    let (weak, firm) = if trust(0) < trust(1) { (0, 1) } else { (1, 0) };
    let asked = (w.abs() / sizes[firm].powf(powers[firm])).powf(1.0 / powers[weak]);
    sizes[weak] = sizes[weak].max(asked);
    let [u, v] = sizes.map(|size| 1.0 / moderate(size));
    let is_lopsided = sizes.iter().all(|&size| size > 0.0) && u.max(v) > LOPSIDED * u.min(v);
    is_lopsided.then(|| [u, v, v * (u / v).powf(alpha)])
}

/// The logarithm of w / |b| in |b| exp(a / b) <= w, if it is far from zero.
fn exponent(a: f64, b: f64, w: Part) -> Option<f64> {
    let shown = (w.value / b.abs()).ln();
    let asked = (a / b).min(shown.max(0.0) + SHORTFALL.ln());
    let t = if w.is_constant { shown } else { shown.max(asked) };
    (t.is_finite() && t.abs() > LOPSIDED.ln()).then(|| t.clamp(-FURTHEST.ln(), FURTHEST.ln()))
}

/// The units in which each column's largest entry is 1. A bound's row follows its variable.
fn column_units(program: &Program) -> Units {
    let mut units = Units::ones(0, program.offset.len());
    let (mut sizes, mut bounds) = (vec![0.0f64; program.variables()], Vec::new());
    program.cone.for_each_factor(|cone, rows| {
        match program.matrix.single(rows.start).filter(|_| matches!(cone, Cone::Nonnegative(_))) {
            Some((j, _)) => bounds.push((rows.start, j)),
            None => (rows.flat_map(|i| program.matrix.row(i)))
                .for_each(|(j, value)| sizes[j] = sizes[j].max(value.abs())),
        }
    });
    units.columns = sizes.iter().map(|&by| if by > 0.0 { 1.0 / by } else { 1.0 }).collect();
    bounds.into_iter().for_each(|(i, j)| units.rows[i] = 1.0 / units.columns[j]);
    units
}

/// Whether large columns round the gradient by about the tolerance, as other units would not.
fn hides_gradient(program: &Program, (x, y): (&[f64], &[f64]), tolerance: f64) -> bool {
    let (mut gradient, mut terms) = (program.linear.clone(), vec![0.0; x.len()]);
    program.hessian.multiply_add(x, &mut gradient);
    program.hessian.multiply_magnitudes(x, &mut terms);
    for (i, y) in y.iter().enumerate() {
        program.matrix.row(i).for_each(|(j, value)| terms[j] += (value * y).abs());
    }
    let rounding = |units: &[f64]| {
        let size = |v: &[f64]| largest(&Vec::from_iter(v.iter().zip(units).map(|(v, by)| v * by)));
        f64::EPSILON * size(&terms) / (1.0 + size(&gradient))
    };
    let present = rounding(&vec![1.0; x.len()]);
    LOPSIDED * present > tolerance && present > LOPSIDED * rounding(&column_units(program).columns)
}

fn rescaled(mut program: Program, units: Units) -> (Units, Program) {
    let Units { columns, rows, .. } = &units;
    program.hessian.update(|i, j, value| value * (columns[i] * columns[j]));
    program.matrix.update(|i, j, value| value * rows[i] * columns[j]);
    for (target, units) in [(&mut program.linear, columns), (&mut program.offset, rows)] {
        target.iter_mut().zip(units).for_each(|(target, unit)| *target *= unit);
    }
    (units, program)
}

/// Pairs of rows, each replaced by an invertible matrix times it.
#[derive(Default)]
struct Mixing(Vec<([usize; 2], Matrix2<f64>)>);

impl Mixing {
    fn apply(self, given: &Program) -> (Self, Program) {
        let mut weights = vec![None; given.offset.len()];
        for (rows, by) in &self.0 {
            (0..2).for_each(|k| weights[rows[k]] = Some([0, 1].map(|l| (rows[l], by[(k, l)]))));
        }
        let mut program = Program::new(given.hessian.clone(), given.linear.clone(), given.constant);
        for (i, weights) in weights.iter().enumerate() {
            let Some(weights) = weights else {
                program.push_row(given.matrix.row(i), given.offset[i]);
                continue;
            };
            let scaled =
                |&(l, by): &(usize, f64)| given.matrix.row(l).map(move |e| (e.0, by * e.1));
            let mut row = Sparse::new(given.variables());
            row.push_unsorted_row(&mut Vec::from_iter(weights.iter().flat_map(scaled)));
            let offset = weights.iter().map(|&(l, by)| by * given.offset[l]).sum();
            program.push_row(row.row(0).filter(|entry| entry.1 != 0.0), offset);
        }
        program.cone = given.cone.clone();
        (self, program)
    }

    /// `y` with each pair multiplied by the transpose of what `map` makes of its matrix.
    fn pulled(&self, y: &[f64], map: impl Fn(Matrix2<f64>) -> Matrix2<f64>) -> Vec<f64> {
        let mut y = y.to_vec();
        for &([i, k], by) in &self.0 {
            [y[i], y[k]] = map(by).tr_mul(&Vector2::new(y[i], y[k])).into();
        }
        y
    }
}

impl Reduction for Mixing {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        y: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        Ok((x.to_vec(), self.pulled(y, |by| by.try_inverse().unwrap_or(by))))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        x.to_vec()
    }

    fn restore_multipliers(&self, _: &Problem, _: &[f64], y: &[f64]) -> Vec<f64> {
        self.pulled(y, |by| by)
    }
}
