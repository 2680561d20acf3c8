//! The filter line search, with second-order corrections.

use conewton_algebra::vector::{self, add_scaled, largest};
use conewton_cones::Cone;

use super::barrier::Barrier;
use super::direction::Direction;
use super::filter::{MERIT_MARGIN, Score, VIOLATION_MARGIN, is_below, violation};
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Problem, knob};

const MAX_BACKTRACKS: usize = 60;
/// A step is taken for the objective's sake when its promised fall, to the first power, exceeds the
/// violation to the second. Wächter and Biegler's values.
const SLOPE_POWER: f64 = 2.3;
const VIOLATION_POWER: f64 = 1.1;

impl Barrier {
    /// Tries at most so many lengths along the direction, and moves by the first that is
    /// acceptable. Either way the model is left differentiated at the current point.
    pub fn search(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        direction: &Direction,
        tries: usize,
    ) -> Result<Option<f64>, Halt> {
        let slope = self.slope(model, direction);
        let Some(here) = self.score(model, &self.point).filter(|_| slope.is_finite()) else {
            return Ok(None);
        };
        let moves =
            || direction.x.iter().zip(&self.point.x).map(|(dx, x)| dx.abs() / (1.0 + x.abs()));
        let relative = moves().fold(0.0, f64::max);
        // Rounding decides every comparison of such a step.
        let is_tiny = (relative <= 1e-14 && here.violation <= 1e-4)
            || (relative < knob("TINY", 1e-7)
                && slope.abs() <= 1e-13 * here.merit.abs()
                && here.violation <= 1e-10);
        let switch = here.violation.powf(VIOLATION_POWER) / (-slope).powf(SLOPE_POWER);
        let shortest = match slope < 0.0 {
            true => 0.05 * VIOLATION_MARGIN.min(MERIT_MARGIN * here.violation / -slope).min(switch),
            false => 0.05 * VIOLATION_MARGIN,
        };
        let armijo = if self.is_holding() { knob("HARM", 1e-4) } else { knob("ARM", 1e-8) };

        let mut length = self
            .longest(&direction.scaled_s)
            .min(knob("REACH", 1e4) * (1.0 + largest(&self.point.x)) / largest(&direction.x));
        let (longest, decrement) = (length, self.decrement(model, direction));
        for backtracks in 0..tries.min(MAX_BACKTRACKS) {
            let wants_descent =
                slope < 0.0 && here.violation <= self.filter.nearly_feasible && length > switch;
            let is_descent =
                |trial: Score| is_below(trial.merit, here.merit + armijo * length * slope);
            let is_progress = |trial: Score| {
                trial.violation < (1.0 - VIOLATION_MARGIN) * here.violation
                    || is_below(trial.merit, here.merit - MERIT_MARGIN * here.violation)
            };
            let accept = |trial: Score| {
                is_tiny
                    || (self.filter.admits(trial)
                        && trial.violation <= knob("GROW", 1e9) * here.violation.max(1.0)
                        && if wants_descent { is_descent(trial) } else { is_progress(trial) })
            };
            if let Some((trial, _)) =
                self.try_length(problem, model, direction, length, backtracks == 0, &accept)?
            {
                if model.differentiate(problem, &trial)? {
                    if !(wants_descent || is_tiny) {
                        self.filter.add(here);
                    }
                    let mut dual_length = self.longest(&direction.scaled_y);
                    if self.is_holding() && knob("HDUAL", 0.0) > 0.0 {
                        dual_length = dual_length.min(knob("HDUAL", 0.0) * length);
                    }
                    self.adapt_damping(direction, decrement, length, longest);
                    self.move_to(model, trial);
                    self.step_multipliers(model, &direction.y, length, dual_length);
                    return Ok(Some(length));
                }
                model.differentiate(problem, &self.point)?;
                if !self.factor(problem, model)? {
                    break;
                }
            }
            length /= 2.0;
            if length < shortest {
                break;
            }
        }
        Ok(None)
    }

    /// The point at `length` along the direction, if `accept` takes it as it is or once it is
    /// corrected for the curvature of the constraints.
    pub fn try_length(
        &self,
        problem: &Problem,
        model: &mut Model,
        direction: &Direction,
        length: f64,
        is_first: bool,
        accept: &dyn Fn(Score) -> bool,
    ) -> Result<Option<(Point, Score)>, Halt> {
        let (from, is_holding) = (&self.point, self.is_holding());
        let mut trial = from.clone();
        add_scaled(&mut trial.x, length, &direction.x);
        add_scaled(&mut trial.s, length, &direction.s);
        let mut scaled_move = vector::scaled(&direction.scaled_s, length);
        let (mut last_size, mut best) = (f64::INFINITY, None::<(Point, Score)>);
        // What the corrections so far have made up for.
        let limit = if is_holding { knob("HSOC", 6.0) as usize } else { 4 };
        for corrections in 0..=limit {
            if !model.evaluate(problem, &mut trial)? {
                break;
            }
            let found = self.settle_slack(model, &trial).and_then(|point| {
                self.score(model, &point).filter(|&score| accept(score)).map(|score| (point, score))
            });
            if let Some((point, score)) = found {
                if best.as_ref().is_some_and(|best| best.1.merit <= score.merit) {
                    break;
                }
                best = Some((point, score));
                if !is_holding {
                    break;
                }
            }
            // What the linearisation missed.
            let mut miss = vector::difference(&trial.values, &trial.s);
            for (i, miss) in miss.iter_mut().enumerate() {
                let expected = (1.0 - length) * (from.values[i] - from.s[i]);
                *miss = if self.is_smooth[i] { *miss - expected } else { 0.0 };
            }
            let size = if is_holding { self.local_size(&miss) } else { largest(&miss) };
            let is_worth_it = match is_holding {
                true => best.is_none() || size > knob("HMISS", 0.1),
                false => is_first && (corrections > 0 || violation(&trial) >= violation(from)),
            };
            if !(is_worth_it && size > 0.0 && size < knob("SOCK", 0.9) * last_size)
                || corrections == limit
            {
                break;
            }
            last_size = size;
            let correction =
                self.direction(model, &vec![0.0; trial.x.len()], &miss, &vec![0.0; miss.len()]);
            add_scaled(&mut trial.x, 1.0, &correction.x);
            add_scaled(&mut trial.s, 1.0, &correction.s);
            add_scaled(&mut scaled_move, 1.0, &correction.scaled_s);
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
        for (k, block) in model.cone.blocks().iter().enumerate() {
            let (s, values) = (&mut point.s[block.rows()], &trial.values[block.rows()]);
            if self.is_matrix[k] {
                let mut room = values.to_vec();
                match self.is_held[k] {
                    true => add_scaled(
                        &mut room,
                        (self.fraction() - 1.0) * knob("HKEEP", 0.5),
                        &self.point.s[block.rows()],
                    ),
                    false => add_scaled(&mut room, -0.1, s),
                }
                match block.cone.barrier(&room) {
                    Some(_) => s.copy_from_slice(values),
                    None if self.is_held[k] => return None,
                    None => {}
                }
            } else if matches!(block.cone, Cone::Nonnegative(_)) && knob("RESET", 1.0) > 0.0 {
                for (s, &value) in s.iter_mut().zip(values) {
                    if value > knob("RESETSHARE", 1.0) * *s {
                        *s = value;
                    }
                }
            }
        }
        Some(point)
    }
}
