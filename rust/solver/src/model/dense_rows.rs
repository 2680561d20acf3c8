//! A fit's dense rows as a low-rank term, so that its Hessian stays sparse.

use conewton_algebra::{OutOfMemory, Sparse, dense, memory, vector};
use conewton_systems::LowRank;

use crate::reductions::Units;
use crate::statement::FitCurvature;

/// The term for `rows`, together with the one `learned`, in `size` variables.
///
/// A dense row often fixes what the others leave free, as a mean does, and Woodbury's formula
/// needs the sparse part regular. So each row adds one diagonal entry to that, and takes it off here.
pub(super) fn low_rank(
    rows: &Sparse,
    sparse: &mut Sparse,
    learned: Option<&LowRank>,
    size: usize,
) -> Result<LowRank, OutOfMemory> {
    let mut signs = learned.map_or_else(Vec::new, |part| part.signs.clone());
    let count = signs.len() + 2 * rows.rows();
    memory::ensure(3.0 * size as f64 * count as f64)?;
    let (mut vectors, mut added) = (dense::zeros(size, count), vec![0.0; sparse.rows()]);
    if let Some(part) = learned {
        vectors.view_mut((0, 0), part.vectors.shape()).copy_from(&part.vectors);
    }
    for i in 0..rows.rows() {
        let k = signs.len();
        rows.row(i).for_each(|(j, value)| vectors[(j, k)] = value);
        let share = |&(j, value): &(usize, f64)| {
            value * value / (sparse.get(j, j).abs() + value * value).max(f64::MIN_POSITIVE)
        };
        let free = rows.row(i).filter(|&(j, _)| added[j] == 0.0);
        if let Some((j, value)) = free.max_by(|a, b| share(a).total_cmp(&share(b))) {
            added[j] = sparse.get(j, j).abs() + value * value;
            vectors[(j, k + 1)] = added[j].sqrt();
        }
        signs.extend([1.0, -1.0]);
    }
    sparse.add(1.0, &Sparse::diagonal(added));
    Ok(LowRank { vectors, signs })
}

pub(super) fn rescale(part: &mut LowRank, by: &Units) {
    for (mut row, unit) in part.vectors.row_iter_mut().zip(&by.columns) {
        row *= unit * by.objective.sqrt();
    }
}

/// The sparse part, with the diagonal of the whole.
pub(super) fn with_their_diagonal(FitCurvature { mut matrix, rows }: FitCurvature) -> Sparse {
    if rows.rows() > 0 {
        let mut diagonal = vec![0.0; matrix.rows()];
        (0..rows.rows()).flat_map(|i| rows.row(i)).for_each(|(j, a)| diagonal[j] += a * a);
        matrix.add(1.0, &Sparse::diagonal(diagonal));
    }
    matrix
}

/// `step` may go on to further variables.
pub(super) fn quadratic_form(FitCurvature { matrix, rows }: &FitCurvature, step: &[f64]) -> f64 {
    let (step, mut along) = (&step[..matrix.rows()], vec![0.0; rows.rows()]);
    rows.multiply(step, &mut along);
    matrix.quadratic_form(step) + vector::dot(&along, &along)
}
