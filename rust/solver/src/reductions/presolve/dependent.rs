//! Equalities that the others imply, found by the pivots of E E'.

use conewton_algebra::vector::{add_scaled, largest, norm};
use conewton_algebra::{Ordering, Sparse, SparseLdl};
use conewton_systems::DROPPED;

use super::rows::{Kind, Rows};
use crate::reductions::program::Program;

/// The solver copes with dependent rows, so the search may cost no more than about one of its
/// steps: these many multiplications for each entry of the problem, to form E E' and to factor it.
const FORMING: usize = 4;
const FACTORING: f64 = 100.0;
/// With rows of unit length: what keeps a vanishing pivot positive, and the pivot that is suspect.
const SHIFT: f64 = 1e-14;
const SUSPECT: f64 = 1e-9;
/// The relative residual at which a suspect row follows from the others.
const IMPLIED: f64 = 1e-12;

/// Rows that are in conflict with those they depend on are not among them.
pub(super) fn find(program: &Program, rows: &Rows) -> Option<Vec<usize>> {
    let core = unpeeled(program, rows);
    let (mut matrix, mut targets) = (Sparse::new(program.variables()), Vec::new());
    for &i in &core {
        let length = norm(program.matrix.row_values(i));
        program.matrix.row(i).for_each(|(j, value)| matrix.push(j, value / length));
        matrix.end_row();
        targets.push(program.offset[i] / length);
    }
    let (m, entries, by_columns) = (core.len(), program.matrix.values().len(), matrix.transpose());
    let pairs = (0..by_columns.rows()).map(|j| by_columns.row_indices(j).len().pow(2) / 2);
    if m < 2 || pairs.sum::<usize>() > FORMING * entries {
        return None;
    }
    let (mut places, mut values): (Vec<_>, Vec<_>) =
        (0..m as u32).map(|i| ((i, i), 1.0 + SHIFT)).unzip();
    let mut sums = vec![0.0; m];
    for i in 0..m {
        let earlier = |j: usize| by_columns.row(j).take_while(move |entry| entry.0 < i);
        matrix.row(i).for_each(|(j, a)| earlier(j).for_each(|(k, b)| sums[k] += a * b));
        for (k, _) in matrix.row(i).flat_map(|(j, _)| earlier(j)) {
            if sums[k] != 0.0 {
                places.push((i as u32, k as u32));
                values.push(std::mem::take(&mut sums[k]));
            }
        }
    }
    let ordering = Ordering::minimum_degree(m, &places).ok()?;
    if ordering.multiplications > FACTORING * entries as f64 {
        return None;
    }
    let mut factor = SparseLdl::in_order(ordering, &places).ok()?;
    factor.factor(&values, Some(SHIFT));
    let mut suspects: Vec<usize> =
        factor.pivots().filter(|found| found.1 < SUSPECT).map(|found| found.0).collect();
    suspects.first()?;
    suspects.iter().for_each(|&i| values[i] = DROPPED);
    factor.factor(&values, Some(SHIFT));

    // A point that meets the other rows must meet a dependent one: for these constants, and for
    // those of a point without structure.
    let arbitrary: Vec<f64> = (1..=program.variables()).map(|j| ((j * j) as f64).sin()).collect();
    let mut reachable = vec![0.0; m];
    matrix.multiply(&arbitrary, &mut reachable);
    for targets in [reachable, targets] {
        let (mut x, mut residual) = (vec![0.0; program.variables()], targets.clone());
        for _refinement in 0..3 {
            factor.solve(&mut residual);
            matrix.transpose_multiply_add(-1.0, &residual, &mut x);
            matrix.multiply(&x, &mut residual);
            add_scaled(&mut residual, 1.0, &targets);
        }
        let allowed = IMPLIED * largest(&targets);
        suspects.retain(|&i| residual[i].abs() <= allowed);
    }
    Some(suspects.into_iter().map(|i| core[i]).collect())
}

/// The equalities left once each that alone holds some variable is set aside, again and again.
fn unpeeled(program: &Program, rows: &Rows) -> Vec<usize> {
    let matrix = &program.matrix;
    let is_equality =
        |i: usize| rows.kinds[i] == Kind::Equality && !matrix.row_indices(i).is_empty();
    let mut is_left: Vec<bool> = (0..matrix.rows()).map(is_equality).collect();
    // For each variable, the number of rows left that hold it, and the sum of their numbers.
    let mut holders = vec![(0usize, 0usize); program.variables()];
    for i in (0..matrix.rows()).filter(|&i| is_left[i]) {
        matrix.row(i).for_each(|(j, _)| holders[j] = (holders[j].0 + 1, holders[j].1 + i));
    }
    let mut alone: Vec<usize> = (0..holders.len()).filter(|&j| holders[j].0 == 1).collect();
    while let Some(j) = alone.pop() {
        if let (1, i) = holders[j] {
            is_left[i] = false;
            for (k, _) in matrix.row(i) {
                holders[k] = (holders[k].0 - 1, holders[k].1 - i);
                alone.extend((holders[k].0 == 1).then_some(k));
            }
        }
    }
    (0..matrix.rows()).filter(|&i| is_left[i]).collect()
}
