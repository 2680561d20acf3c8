//! Variables that have strayed to where the objective no longer depends on them, as a rate does once its
//! exponential has underflowed. No derivative shows that, but the values on the way back do.

use conewton_algebra::ByRows;

use super::sizes::Sizes;
use super::trail::Course;
use crate::model::{Model, Point};
use crate::statement::{Error, Problem};

/// The shares of the way back that are tried first, so that the wall of a true minimum is met.
const FIRST_SHARES: [f64; 3] = [1e-3, 1e-2, 1e-1];
/// Then what is left of the way is halved, until rounding would lose it.
const HALVINGS: i32 = 60;

/// Whether the objective falls by more than `clearly` as its inert variables go back to where they
/// mattered most, before it has risen by more than `margin`.
pub(super) fn has_lower_ground(
    (problem, model): (&Problem, &Model),
    (centre, sizes, course): (&Point, &Sizes, &Course),
    (margin, clearly): (f64, f64),
) -> Result<bool, Error> {
    let inert = inert_variables(problem, model, (sizes, course), clearly);
    if inert.is_empty() {
        return Ok(false);
    }
    let (mut probe, first) = (centre.clone(), FIRST_SHARES.into_iter().map(|share| 1.0 - share));
    for left in first.chain((1..=HALVINGS).map(|k| 0.5f64.powi(k))) {
        for &j in &inert {
            probe.x[j] = course.steepest_at[j] + left * (centre.x[j] - course.steepest_at[j]);
        }
        if !model.data.evaluate(problem, &mut probe)? || probe.objective > centre.objective + margin
        {
            break;
        }
        if probe.objective < centre.objective - margin - clearly {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Those that once moved the objective `clearly` and no longer do, and that are free to move alone.
fn inert_variables(
    problem: &Problem,
    model: &Model,
    (sizes, course): (&Sizes, &Course),
    clearly: f64,
) -> Vec<usize> {
    // A function may depend on a variable in which it has no slope here.
    if model.data.smooth_rows(problem).next().is_some() {
        return Vec::new();
    }
    let mut is_held = vec![false; sizes.columns.len()];
    for i in (0..model.data.cone.dim()).filter(|i| !model.data.bound_rows().contains(i)) {
        model.jacobian().for_each_in_row(i, |j, a| is_held[j] |= a != 0.0);
    }
    let is_inert = |&j: &usize| {
        let column = &sizes.columns[j];
        let slope = model.slopes.gradient[j].abs() + column.curvature.abs() * column.extent;
        slope * column.extent <= clearly && clearly < course.slopes[j] * course.travels[j]
    };
    (0..is_held.len()).filter(|&j| !is_held[j]).filter(is_inert).collect()
}
