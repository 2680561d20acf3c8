//! Products, linear systems and eigenvalues of matrices of symbols, each given by its rows.

use std::sync::Arc;

use conewton::{Sparse, memory};
use conewton_algebra::eigenvalues;
use conewton_algebra::vector::dot;
use conewton_cones::svec;

use super::{MOST_ENTRIES, Recorded, Recorder, Refusal, has_symbols};
use crate::builder::Operation;
use crate::listing::{Group, Instruction, Results};
use crate::operators::{Binary, Unary};
use crate::spectral::{self, Spectral};

/// A constant matrix with fewer entries is multiplied out, so that its constants fold.
const LEAST_GROUPED: usize = 64;
/// From one nonzero in this many, a matrix is kept with its zeros, for the dense kernels.
const DENSE_FROM: usize = 4;
const MULTIPLY: Operation = Operation::Binary(Binary::Multiply);

fn transposed(matrix: &[f64], columns: usize) -> Vec<f64> {
    (0..columns).flat_map(|j| matrix[j..].iter().step_by(columns).copied()).collect()
}

impl Results {
    /// Tells most groups with the same operands apart.
    pub(super) fn mark(&self) -> u64 {
        match self {
            Self::Product(matrix) => dot(matrix.values(), matrix.values()).to_bits(),
            Self::Spectrum(_) => 0,
            Self::Single(_) => 1,
        }
    }
}

impl Group {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.operands == other.operands
            && match (&self.results, &other.results) {
                (Results::Product(a), Results::Product(b)) => {
                    a.same_pattern(b) && a.values() == b.values()
                }
                (Results::Spectrum(a), Results::Spectrum(b)) => a == b,
                (Results::Single(a), Results::Single(b)) => a == b,
                _ => false,
            }
    }
}

impl Recorder {
    /// The product of matrices with these rows, inner dimension and columns.
    pub fn product(&mut self, a: &[f64], b: &[f64], shape: [usize; 3]) -> Recorded<Vec<f64>> {
        let [rows, inner, columns] = shape;
        if shape.contains(&0) {
            return Ok(vec![0.0; rows * columns]);
        }
        let is_large_constant =
            |matrix: &[f64]| matrix.len() >= LEAST_GROUPED && !has_symbols(matrix);
        if is_large_constant(a) {
            return self.sparse_product(compressed(a, inner)?, b, columns);
        }
        if is_large_constant(b) {
            let matrix = compressed(&transposed(b, columns), inner)?;
            return Ok(transposed(
                &self.sparse_product(matrix, &transposed(a, inner), rows)?,
                rows,
            ));
        }
        self.expect((rows * columns).saturating_mul(inner))?;
        let mut product = vec![0.0; rows * columns];
        for (place, sum) in product.iter_mut().enumerate() {
            for k in 0..inner {
                let (left, right) =
                    (a[place / columns * inner + k], b[k * columns + place % columns]);
                let term = self.apply(MULTIPLY, left, right)?;
                *sum = self.apply(Operation::Add, *sum, term)?;
            }
        }
        Ok(product)
    }

    /// The product of a constant matrix with one that has these columns.
    pub fn sparse_product(&mut self, a: Sparse, b: &[f64], columns: usize) -> Recorded<Vec<f64>> {
        self.expect(a.rows().saturating_mul(columns))?;
        let (matrix, mut product) = (Arc::new(a), Vec::new());
        for j in 0..columns {
            let column: Vec<f64> = b.iter().skip(j).step_by(columns).copied().collect();
            let (operands, point) = self.operands(&column)?;
            let mut values = vec![0.0; matrix.rows()];
            matrix.multiply(&point, &mut values);
            if has_symbols(&column) {
                let results = Results::Product(matrix.clone());
                values = self.group(Group { operands, results }, values)?;
            }
            product.extend(values);
        }
        Ok(transposed(&product, matrix.rows()))
    }

    /// The places of these numbers, and their values.
    fn operands(&mut self, numbers: &[f64]) -> Recorded<(Vec<usize>, Vec<f64>)> {
        numbers.iter().map(|&number| Ok((self.place(number)?, self.value(number)?))).collect()
    }

    /// In increasing order, for the symmetric matrix with this lower triangle.
    pub fn eigenvalues(&mut self, matrix: &[f64], order: usize) -> Recorded<Vec<f64>> {
        let lower = (0..order).flat_map(|j| &matrix[j * order..][..=j]);
        let (operands, point) = self.operands(&lower.copied().collect::<Vec<_>>())?;
        let values = eigenvalues(spectral::matrix(&point));
        self.group(Group { operands, results: Results::Spectrum(None) }, values)
    }

    /// The upper triangle of [0, A; A', 0], whose largest eigenvalues are A's singular values.
    fn dilation(&mut self, a: &[f64], rows: usize) -> Recorded<(Vec<usize>, Vec<f64>)> {
        let columns = a.len() / rows;
        let size = svec::index(0, rows + columns);
        self.expect(size)?;
        let entry = |(i, j)| if i < rows && j >= rows { a[i * columns + j - rows] } else { 0.0 };
        self.operands(&(0..size).map(svec::entry).map(entry).collect::<Vec<_>>())
    }

    /// In decreasing order, for a matrix that has entries.
    pub fn singular_values(&mut self, a: &[f64], rows: usize) -> Recorded<Vec<f64>> {
        let (operands, point) = self.dilation(a, rows)?;
        let values = eigenvalues(spectral::matrix(&point));
        let all = self.group(Group { operands, results: Results::Spectrum(Some(rows)) }, values)?;
        Ok(all.into_iter().rev().take(rows.min(a.len() / rows)).collect())
    }

    /// The largest or least of one matrix's eigenvalues, or the largest of their absolute values,
    /// in terms of the outermost ones alone. Only those are convex or concave.
    pub(super) fn extreme_eigenvalue(
        &mut self,
        operation: Operation,
        operands: &[f64],
    ) -> Recorded<Option<f64>> {
        let Operation::Binary(which @ (Binary::Min | Binary::Max)) = operation else {
            return Ok(None);
        };
        let (mut kind, mut least, mut most) = (None, usize::MAX, 0);
        for &operand in operands {
            let Some(outer) = self.find(operand)? else { return Ok(None) };
            let place = match self.instructions[outer] {
                Instruction::Apply(Operation::Unary(Unary::Abs), [inner, _]) => inner,
                _ => outer,
            };
            let Instruction::Member(group, _) = self.instructions[place] else { return Ok(None) };
            let own = (group, place != outer);
            if *kind.get_or_insert(own) != own
                || !matches!(self.groups[group].results, Results::Spectrum(_))
            {
                return Ok(None);
            }
            (least, most) = (least.min(place), most.max(place));
        }
        let (least, most) = (self.symbol(least), self.symbol(most));
        Ok(match (which, kind) {
            (Binary::Max, Some((_, false))) => Some(most),
            (Binary::Min, Some((_, false))) => Some(least),
            (Binary::Max, Some(_)) => {
                let negated = self.apply(Operation::Scale(-1.0), least, least)?;
                Some(self.apply(operation, negated, most)?)
            }
            _ => None,
        })
    }

    /// The nuclear norm, for a sum of all of one matrix's singular values.
    pub(super) fn singular_sum(&mut self, operands: &[f64]) -> Recorded<Option<f64>> {
        let Some(first) = self.find(operands[0])? else { return Ok(None) };
        let Instruction::Member(group, index) = self.instructions[first] else { return Ok(None) };
        let Group { operands: entries, results: Results::Spectrum(Some(rows)) } =
            &self.groups[group]
        else {
            return Ok(None);
        };
        let (rows, order) = (*rows, svec::order(entries.len()));
        let is_next = |(k, own): (usize, &f64)| own.to_bits() == self.symbol(first - k).to_bits();
        if (index + 1, operands.len()) != (order, rows.min(order - rows))
            || !operands.iter().enumerate().all(is_next)
        {
            return Ok(None);
        }
        let value = (0..operands.len()).map(|k| self.facts[first - k].value).sum();
        let results = Results::Single(Spectral::Nuclear(rows));
        Ok(Some(self.group(Group { operands: entries.clone(), results }, vec![value])?[0]))
    }

    /// Turns the rows of [A, B] into those of [U, A^-1 B], and returns factors of det A.
    /// The exchanges of partial pivoting are recorded as choices, so they hold at every point.
    pub fn eliminate(&mut self, rows: &mut [f64], order: usize) -> Recorded<Vec<f64>> {
        let (width, mut factors) = (rows.len() / order.max(1), Vec::new());
        self.expect(order.saturating_mul(rows.len()))?;
        let at = |i: usize, j: usize| i * width + j;
        let subtract = |own: &mut Self, rows: &mut [f64], i: usize, k: usize, factor, first| {
            for j in first..width {
                let term = own.apply(MULTIPLY, factor, rows[at(k, j)])?;
                rows[at(i, j)] = own.apply(Operation::Subtract, rows[at(i, j)], term)?;
            }
            Recorded::Ok(())
        };
        for k in 0..order {
            let below: Vec<usize> = (k + 1..order).filter(|&i| rows[at(i, k)] != 0.0).collect();
            let mut sign = 1.0;
            for &i in &below {
                let [pivot, other] = [k, i].map(|row| self.unary(Unary::Abs, rows[at(row, k)]));
                let is_larger = self.binary(Binary::Greater, other?, pivot?)?;
                for j in k..width {
                    let (upper, lower) = (rows[at(k, j)], rows[at(i, j)]);
                    rows[at(k, j)] = self.choose(is_larger, lower, upper)?;
                    rows[at(i, j)] = self.choose(is_larger, upper, lower)?;
                }
                let flip = self.choose(is_larger, -1.0, 1.0)?;
                sign = self.apply(MULTIPLY, sign, flip)?;
            }
            factors.push(self.apply(MULTIPLY, sign, rows[at(k, k)])?);
            for &i in &below {
                let factor = self.binary(Binary::Divide, rows[at(i, k)], rows[at(k, k)])?;
                subtract(self, rows, i, k, factor, k + 1)?;
            }
        }
        for k in (0..order).rev() {
            for j in order..width {
                rows[at(k, j)] = self.binary(Binary::Divide, rows[at(k, j)], rows[at(k, k)])?;
            }
            for i in 0..k {
                subtract(self, rows, i, k, rows[at(i, k)], order)?;
            }
        }
        Ok(factors)
    }

    /// Turns a matrix's lower triangle into that of its Cholesky factor, and clears the rest.
    pub fn cholesky(&mut self, matrix: &mut [f64], order: usize) -> Recorded<()> {
        self.expect(order.saturating_mul(matrix.len()) / 3)?;
        for i in 0..order {
            for j in 0..=i {
                let (own, other) = (&matrix[i * order..][..j], &matrix[j * order..][..j]);
                let known = self.product(own, other, [1, j, 1])?[0];
                let rest = self.apply(Operation::Subtract, matrix[i * order + j], known)?;
                matrix[i * order + j] = match i == j {
                    true => self.unary(Unary::Sqrt, rest)?,
                    false => self.binary(Binary::Divide, rest, matrix[j * order + j])?,
                };
            }
            matrix[i * order..][i + 1..order].fill(0.0);
        }
        Ok(())
    }
}

fn compressed(matrix: &[f64], columns: usize) -> Recorded<Sparse> {
    let nonzeros = matrix.iter().filter(|&&value| value != 0.0).count();
    let is_dense = DENSE_FROM * nonzeros >= matrix.len();
    let entries = if is_dense { matrix.len() } else { nonzeros };
    if entries > MOST_ENTRIES {
        return Err(Refusal::TooLarge);
    }
    memory::ensure(2.0 * entries as f64)?;
    let mut sparse = Sparse::new(columns);
    sparse.reserve(matrix.len() / columns, entries);
    for row in matrix.chunks(columns) {
        let kept = row.iter().enumerate().filter(|entry| is_dense || *entry.1 != 0.0);
        kept.for_each(|(j, &value)| sparse.push(j, value));
        sparse.end_row();
    }
    Ok(sparse)
}
