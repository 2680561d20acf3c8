//! Which rows keep a constant when the variables that have nearly vanished are set to zero. Only
//! the others can lose all their terms, as x^2 = 0 does.

use crate::model::{Model, Point};
use crate::statement::{Error, Problem};

/// A variable that carries an equality's constant has not vanished, however small it is, and it is
/// a constant to the other rows. Such chains are followed this far.
const ROUNDS: usize = 8;

/// For the point last assessed.
pub(super) fn rows_with_constants(
    (problem, model): (&Problem, &Model),
    point: &Point,
    mut vanishing: Vec<bool>,
    tolerance: f64,
) -> Result<Vec<bool>, Error> {
    let (jacobian, terms) = (model.jacobian().sparse(), &model.slopes.magnitudes);
    let (mut probe, mut found) = (point.clone(), vec![false; terms.len()]);
    for _ in 0..ROUNDS {
        (0..point.x.len()).for_each(|j| probe.x[j] = if vanishing[j] { 0.0 } else { point.x[j] });
        model.data.evaluate_rows(problem, &mut probe)?;
        // A bound may have stopped a variable short of zero.
        let mut left = vec![0.0; terms.len()];
        model.jacobian().multiply(&probe.x, &mut left);
        for (i, value) in probe.values.iter().enumerate() {
            found[i] = !(value.abs().min((value - left[i]).abs()) <= tolerance * terms[i]);
        }
        let (blocks, mut is_settled) = (model.data.cone.blocks().iter(), true);
        let equalities = blocks.filter(|block| !block.cone.has_interior()).flat_map(|b| b.rows());
        // The row has lost a fair share of its terms, and has been left that far from holding.
        for i in equalities.filter(|&i| found[i]) {
            let share = terms[i] / (2 * jacobian.row_indices(i).len()) as f64;
            let is_broken = probe.values[i].abs() > share + point.values[i].abs();
            for (j, _) in
                jacobian.row(i).filter(|&(j, a)| is_broken && (a * point.x[j]).abs() > share)
            {
                is_settled &= !std::mem::take(&mut vanishing[j]);
            }
        }
        if is_settled {
            break;
        }
    }
    Ok(found)
}
