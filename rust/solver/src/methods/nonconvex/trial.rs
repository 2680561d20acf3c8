//! Trial points: a step along a direction, corrected for the curvature of the constraints.

use conewton_algebra::vector::{self, add_scaled, largest};
use conewton_cones::Cone;

use super::barrier::Barrier;
use super::direction::Direction;
use super::filter::Score;
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::Problem;

/// Second-order corrections to one trial, without and with a block held.
const CORRECTIONS: usize = 4;
const CORRECTIONS_HELD: usize = 6;
/// Each must cut what the linearisation missed to this share.
const CONTRACTION: f64 = 0.9;
/// With a block held even an acceptable trial is corrected, until it misses by this share of the
/// room that the slacks have: a point left near the boundary costs many steps.
const CLOSE: f64 = 0.1;
/// A matrix block becomes held once its value exceeds this share of its slack.
const HOLD: f64 = 0.1;

impl Barrier {
    /// The point at `length` along the direction, if `accept` takes it as it is or corrected.
    pub fn try_length(
        &self,
        problem: &Problem,
        model: &mut Model,
        direction: &Direction,
        length: f64,
        is_first: bool,
        accept: &dyn Fn(&Point, Score) -> bool,
    ) -> Result<Option<(Point, Score)>, Halt> {
        let (from, is_holding) = (&self.point, self.is_holding());
        let (mut trial, defect) = (from.clone(), self.defect(from));
        add_scaled(&mut trial.x, length, &direction.x);
        add_scaled(&mut trial.s, length, &direction.s);
        let mut scaled_move = vector::scaled(&direction.scaled_s, length);
        let (mut last_size, mut best) = (f64::INFINITY, None::<(Point, Score)>);
        let limit = if is_holding { CORRECTIONS_HELD } else { CORRECTIONS };
        for corrections in 0..=limit {
            if !model.data.evaluate(problem, &mut trial)? {
                break;
            }
            if let Some(point) = self.settle_slack(model, &trial)
                && let Some(score) =
                    self.score(model, &point).filter(|&score| accept(&point, score))
            {
                if best.as_ref().is_some_and(|best| best.1.merit <= score.merit) {
                    break;
                }
                best = Some((point, score));
                if !is_holding {
                    break;
                }
            }
            let mut miss = self.defect(&trial);
            for (i, miss) in miss.iter_mut().enumerate() {
                *miss = if self.is_smooth[i] { *miss - (1.0 - length) * defect[i] } else { 0.0 };
            }
            let size = if is_holding { self.local_size(&miss) } else { largest(&miss) };
            let is_worth_it = match is_holding {
                true => best.is_none() || size > CLOSE,
                false => {
                    is_first && (corrections > 0 || self.violation(&trial) >= self.violation(from))
                }
            };
            if !(is_worth_it && size > 0.0 && size < CONTRACTION * last_size && corrections < limit)
            {
                break;
            }
            last_size = size;
            let correction =
                self.direction(model, &vec![0.0; trial.x.len()], &miss, &vec![0.0; miss.len()]);
            add_scaled(&mut trial.x, 1.0, &correction.x);
            add_scaled(&mut trial.s, 1.0, &correction.s);
            add_scaled(&mut scaled_move, 1.0, &correction.scaled_s);
            // A correction may use half of the room that the step itself had to leave.
            if !is_holding
                && self.scaling.longest_step(&scaled_move, 2.0) * (1.0 + self.fraction()) < 2.0
            {
                break;
            }
        }
        Ok(best)
    }

    /// The size of a change of the rows, beside the room that the slacks have.
    fn local_size(&self, change: &[f64]) -> f64 {
        let mut scaled = change.to_vec();
        self.scaling.operator.enter(&mut scaled);
        for (entry, &root) in scaled.iter_mut().zip(&self.scaling.root) {
            *entry /= if root > 0.0 { root * self.mu.sqrt() } else { 1.0 };
        }
        vector::norm(&scaled)
    }

    /// The trial with each slack made equal to its row where that is required or is pure gain.
    /// `None` if a held block has come too near its boundary.
    fn settle_slack(&self, model: &Model, trial: &Point) -> Option<Point> {
        let mut point = trial.clone();
        for (k, block) in model.data.cone.blocks().iter().enumerate() {
            let (s, values) = (&mut point.s[block.rows()], &trial.values[block.rows()]);
            if self.is_matrix[k] {
                let mut room = values.to_vec();
                match self.is_held[k] {
                    true => add_scaled(
                        &mut room,
                        (self.fraction() - 1.0) / 2.0,
                        &self.point.s[block.rows()],
                    ),
                    false => add_scaled(&mut room, -HOLD, s),
                }
                match block.cone.barrier(&room) {
                    Some(_) => s.copy_from_slice(values),
                    None if self.is_held[k] => return None,
                    None => {}
                }
            } else if matches!(block.cone, Cone::Nonnegative(_)) {
                s.iter_mut().zip(values).for_each(|(s, &value)| *s = s.max(value));
            }
        }
        Some(point)
    }
}
