//! Choosing the variables to eliminate, each with the row that defines it.

use conewton_algebra::vector::largest;
use conewton_cones::Cone;

use super::rows::{Kind, Rows};
use crate::reductions::program::Program;

/// A pivot is at least this share of the largest entry in its row, so that few digits are lost.
const STABLE: f64 = 1e-3;
/// A cost this many times the median is a penalty. Its variable ends near zero, so spreading it
/// over others would make the objective a small difference of large terms.
const PENALTY: f64 = 100.0;
/// A matrix variable is given up if that shrinks its Schur matrix to this share of the order.
const SMALLER_SCHUR: f64 = 0.8;

#[derive(Clone, Copy)]
pub(super) struct Pivot {
    pub row: usize,
    pub column: usize,
    pub value: f64,
}

#[derive(Clone, Copy, Default)]
struct Column {
    entries: u32,
    /// Those that are bounds, and whether one is in a block whose rows mix.
    bounds: u32,
    is_mixed: bool,
    /// How many rows stop it rising, and falling. A row that is no inequality counts twice.
    locks: [u32; 2],
    /// Whether it must stay, or is going already.
    is_held: bool,
    is_going: bool,
}

/// Pivots that can be applied together: no chosen row holds another's variable.
pub(super) fn choose(program: &Program, rows: &Rows) -> Vec<Pivot> {
    let (matrix, mut columns) = (&program.matrix, survey(program, rows));
    hold_matrix_variables(program, rows, &mut columns);
    let (mut pivots, dearest) = (Vec::new(), PENALTY * median_cost(program));
    let is_curved = |j: usize| !program.hessian.row_indices(j).is_empty();
    // Only these can leave a row of three entries or more.
    let is_light: Vec<bool> = columns
        .iter()
        .enumerate()
        .map(|(j, column)| column.stays_sparse(3) && !is_curved(j))
        .collect();
    let mut by_length: [Vec<usize>; 3] = Default::default();
    for row in (0..matrix.rows()).filter(|&i| rows.is_scalar(i)) {
        let is_equality = rows.kinds[row] == Kind::Equality;
        let may_go = |(j, value): (usize, f64)| {
            is_equality || columns[j].locks[usize::from(value > 0.0)] == 1
        };
        let length = matrix.row_indices(row).len();
        if matrix.row(row).any(|entry| (length <= 2 || is_light[entry.0]) && may_go(entry)) {
            by_length[length.min(3) - 1].push(row);
        }
    }
    for row in by_length.into_iter().flatten() {
        let indices = matrix.row_indices(row);
        if indices.iter().any(|&j| columns[j as usize].is_going)
            || pivots.len() + 1 >= program.variables()
        {
            continue;
        }
        let (least, is_equality) =
            (STABLE * largest(matrix.row_values(row)), rows.kinds[row] == Kind::Equality);
        let candidates = matrix.row(row).filter(|&(j, value)| {
            let column = &columns[j];
            // If nothing else stops a variable, it may as well move until this row does.
            let is_tight = || {
                column.locks[usize::from(value > 0.0)] == 1
                    && value * program.linear[j] >= 0.0
                    && !is_curved(j)
            };
            (indices.len() <= 2 || (is_light[j] && column.stays_sparse(indices.len())))
                && !column.is_held
                && value.abs() >= least
                && (indices.len() == 1 || program.linear[j].abs() <= dearest)
                && (is_equality || is_tight())
        });
        let best = candidates.min_by_key(|&(j, _)| (is_curved(j), columns[j].entries));
        if let Some((column, value)) = best {
            indices.iter().for_each(|&j| columns[j as usize].is_held = true);
            columns[column].is_going = true;
            pivots.push(Pivot { row, column, value });
        }
    }
    pivots
}

impl Column {
    /// Whether putting a row of this length in its place makes the linear system no larger.
    fn stays_sparse(&self, length: usize) -> bool {
        let others = (self.entries as usize).saturating_sub(1);
        !self.is_mixed && self.bounds <= 1 && (length - 1) * others <= length + others
    }
}

fn median_cost(program: &Program) -> f64 {
    let mut costs: Vec<f64> =
        program.linear.iter().filter(|&&c| c != 0.0).map(|c| c.abs()).collect();
    let middle = costs.len() / 2;
    if costs.is_empty() { 0.0 } else { *costs.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

fn survey(program: &Program, rows: &Rows) -> Vec<Column> {
    let mut columns = vec![Column::default(); program.variables()];
    for block in program.cone.blocks() {
        let is_mixed = !block.cone.is_separable() && !matches!(block.cone, Cone::Psd(_));
        for i in block.rows().filter(|&i| rows.kinds[i] != Kind::Dropped) {
            let kind = rows.kinds[i];
            let is_bound = kind == Kind::Inequality && program.matrix.single(i).is_some();
            let (along, against) = match kind {
                Kind::Inequality => (0, 1),
                Kind::Head => (0, 2),
                _ => (2, 2),
            };
            for (j, value) in program.matrix.row(i) {
                let (column, raises) = (&mut columns[j], usize::from(value < 0.0));
                column.entries += 1;
                column.bounds += u32::from(is_bound);
                column.is_mixed |= is_mixed;
                column.locks[raises] += along;
                column.locks[1 - raises] += against;
            }
        }
    }
    columns
}

/// A PSD block whose entries are variables costs a Schur matrix on the rows that hold them, but
/// only while it is whole. It stays so unless it is a mere copy of a smaller expression.
fn hold_matrix_variables(program: &Program, rows: &Rows, columns: &mut [Column]) {
    let matrix = &program.matrix;
    let blocks: Vec<_> = (program.cone.blocks().iter())
        .filter(|block| matches!(block.cone, Cone::Psd(_)))
        .filter(|block| block.rows().all(|i| matrix.single(i).is_some()))
        .map(|block| &matrix.indices()[matrix.span(block.rows())])
        .collect();
    if blocks.is_empty() {
        return;
    }
    let (by_columns, mut is_own) = (matrix.transpose(), vec![false; columns.len()]);
    let distinct = |mut items: Vec<u32>| {
        items.sort_unstable();
        items.dedup();
        items
    };
    for own in blocks {
        own.iter().for_each(|&j| is_own[j as usize] = true);
        let touching = own.iter().flat_map(|&j| by_columns.row_indices(j as usize)).copied();
        let touching = distinct(touching.filter(|&i| rows.is_scalar(i as usize)).collect());
        let (mut defined, mut others) = (Vec::new(), Vec::new());
        for &i in touching.iter().filter(|&&i| rows.kinds[i as usize] == Kind::Equality) {
            let indices = matrix.row_indices(i as usize).iter();
            if indices.clone().filter(|&&j| is_own[j as usize]).count() == 1 {
                indices.for_each(
                    |&j| if is_own[j as usize] { defined.push(j) } else { others.push(j) },
                );
            }
        }
        let left = distinct(own.to_vec()).len() - distinct(defined).len() + distinct(others).len();
        for &j in own {
            is_own[j as usize] = false;
            columns[j as usize].is_held |= left as f64 >= SMALLER_SCHUR * touching.len() as f64;
        }
    }
}
