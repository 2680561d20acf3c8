//! Trial points: a step along a direction, corrected for the curvature of the constraints.

use conewton_algebra::vector::{self, add_scaled, largest};
use conewton_cones::Cone;

use super::barrier::{Score, defect, violation};
use super::direction::Direction;
use super::feasible_mode::local_norm;
use super::iterate::Iterate;
use super::parameters::{CONTRACTION, CORRECTIONS, MATRIX_MISS};
use crate::model::Point;
use crate::run::Halt;

/// The point at `length` along the direction, if `accept` takes it as it is or corrected.
///
/// Only a trial that `is_first` is corrected, and only until it is accepted. In feasible mode every
/// one is, until it is close: a point left near a curved boundary costs many steps.
pub(super) fn trial(
    at: &mut Iterate,
    direction: &Direction,
    (length, is_first): (f64, bool),
    accept: &dyn Fn(&Point, Score) -> bool,
) -> Result<Option<(Point, Score)>, Halt> {
    let (mut trial, before, is_feasible_mode) =
        (at.point.clone(), defect(&at.point), at.feasible_mode.is_on());
    add_scaled(&mut trial.x, length, &direction.x);
    add_scaled(&mut trial.s, length, &direction.s);
    let mut scaled_move = vector::scaled(&direction.scaled_s, length);
    let (mut last_size, mut best) = (f64::INFINITY, None::<(Point, Score)>);
    for corrections in 0..=CORRECTIONS {
        if !at.model.data.evaluate(at.problem, &mut trial)? {
            break;
        }
        if let Some(point) = with_slacks_reset(at, &trial)
            && let Some(score) = at.score(&point).filter(|&score| accept(&point, score))
        {
            if best.as_ref().is_some_and(|best| best.1.objective <= score.objective) {
                break;
            }
            best = Some((point, score));
            if !is_feasible_mode {
                break;
            }
        }
        let mut miss = defect(&trial);
        for (i, miss) in miss.iter_mut().enumerate() {
            *miss = if at.is_smooth[i] { *miss - (1.0 - length) * before[i] } else { 0.0 };
        }
        let (size, is_due) = if is_feasible_mode {
            let size = local_norm(&at.scaling, at.barrier.mu, &miss);
            (size, best.is_none() || size > MATRIX_MISS)
        } else {
            let has_grown = violation(&trial) >= violation(&at.point);
            (largest(&miss), is_first && (corrections > 0 || has_grown))
        };
        if !(is_due && size > 0.0 && size < CONTRACTION * last_size && corrections < CORRECTIONS) {
            break;
        }
        last_size = size;
        let correction = at.direction(&vec![0.0; trial.x.len()], &miss, &vec![0.0; miss.len()]);
        add_scaled(&mut trial.x, 1.0, &correction.x);
        add_scaled(&mut trial.s, 1.0, &correction.s);
        add_scaled(&mut scaled_move, 1.0, &correction.scaled_s);
        // A correction may use half of the room that the step itself had to leave.
        if !is_feasible_mode
            && at.scaling.longest_step(&scaled_move, 2.0) * (1.0 + at.fraction()) < 2.0
        {
            break;
        }
    }
    Ok(best)
}

/// The trial with each slack made equal to its row, where that is pure gain or feasible mode asks
/// for it. `None` if that mode refuses the trial.
fn with_slacks_reset(at: &Iterate, trial: &Point) -> Option<Point> {
    let mut point = trial.clone();
    for block in at.model.data.cone.blocks() {
        if matches!(block.cone, Cone::Nonnegative(_)) {
            block.rows().for_each(|i| point.s[i] = point.s[i].max(point.values[i]));
        }
    }
    at.feasible_mode.settle(at.model, &at.point, &mut point).then_some(point)
}
