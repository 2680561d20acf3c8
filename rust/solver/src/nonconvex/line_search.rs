//! The filter line search, with second-order corrections.

use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_cones::Cone;

use super::direction::{Barrier, Direction};
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Problem, knob};

/// The margins by which a trial must beat a filter entry, and Armijo's constant.
const VIOLATION_MARGIN: f64 = 1e-5;
const MERIT_MARGIN: f64 = 1e-8;
const ARMIJO: f64 = 1e-8;
const MAX_CORRECTIONS: usize = 4;
const MAX_BACKTRACKS: usize = 50;
/// A multiplier stays within this factor of mu over its slack.
const MULTIPLIER_RANGE: f64 = 1e10;

/// A point's violation |g - s| and its barrier objective.
#[derive(Clone, Copy)]
pub(super) struct Score {
    pub violation: f64,
    pub merit: f64,
}

pub(super) struct Filter {
    entries: Vec<Score>,
    /// No trial may be violated more than the first; below the second, descent is insisted on.
    ceiling: f64,
    nearly_feasible: f64,
}

pub(super) fn violation(point: &Point) -> f64 {
    point.values.iter().zip(&point.s).map(|(value, s)| (value - s).abs()).sum()
}

impl Filter {
    pub fn new(start: &Point) -> Self {
        let size = violation(start).max(1.0);
        Self {
            entries: Vec::new(),
            ceiling: knob("CEIL", 1e4) * size,
            nearly_feasible: 1e-4 * size,
        }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn add(&mut self, score: Score) {
        let Score { violation, merit } = score;
        self.entries.push(Score {
            violation: (1.0 - VIOLATION_MARGIN) * violation,
            merit: merit - MERIT_MARGIN * violation,
        });
    }

    pub fn admits(&self, trial: Score) -> bool {
        trial.violation <= self.ceiling
            && self.entries.iter().all(|entry| {
                trial.violation < entry.violation || is_below(trial.merit, entry.merit)
            })
    }
}

/// `a <= b`, but for rounding.
fn is_below(a: f64, b: f64) -> bool {
    a <= b + 10.0 * f64::EPSILON * b.abs()
}

impl Barrier {
    /// `None` unless the slack is interior.
    pub fn score(&self, model: &Model, point: &Point) -> Option<Score> {
        Some(Score {
            violation: violation(point),
            merit: point.objective + self.mu * model.cone.barrier(&point.s)?,
        })
    }

    /// The share of the way to the boundary that a step may go.
    pub fn fraction(&self) -> f64 {
        if self.scaling.operator.frames.is_empty() {
            (1.0 - self.mu).max(0.99)
        } else {
            (1.0 - self.mu).clamp(knob("NFRAC", 0.95), 0.995)
        }
    }

    pub fn longest(&self, scaled: &[f64]) -> f64 {
        self.fraction() * self.scaling.longest_step(scaled, 1.0 / self.fraction())
    }

    /// One iteration from the point last assessed. Returns the step's length, or `None` if no
    /// step is acceptable. Either way the model is left differentiated at the current point.
    pub fn step(&mut self, problem: &Problem, model: &mut Model) -> Result<Option<f64>, Halt> {
        let (Some(here), true) = (self.score(model, &self.point), self.factor(problem, model)?)
        else {
            return Ok(None);
        };
        let (residual, defect) =
            (model.residual.clone(), vector::difference(&self.point.values, &self.point.s));
        let mut target = vec![0.0; defect.len()];
        self.scaling.target(self.mu, None, &mut target);
        let direction = self.direction(model, &residual, &defect, &target);
        // The scaled mu / s is the target plus the scaled point.
        let slope = dot(&model.gradient, &direction.x)
            - dot(&target, &direction.scaled_s)
            - dot(&self.scaling.point, &direction.scaled_s);
        if !slope.is_finite() {
            return Ok(None);
        }
        let is_tiny = direction
            .x
            .iter()
            .zip(&self.point.x)
            .all(|(dx, x)| dx.abs() <= 1e-14 * (1.0 + x.abs()))
            && here.violation <= 1e-4;
        let shortest = match slope < 0.0 {
            true => {
                0.05 * VIOLATION_MARGIN
                    .min(MERIT_MARGIN * here.violation / -slope)
                    .min(here.violation.powf(1.1) / (-slope).powf(2.3))
            }
            false => 0.05 * VIOLATION_MARGIN,
        };

        let mut length = self.longest(&direction.scaled_s);
        for backtracks in 0..MAX_BACKTRACKS {
            let wants_descent = slope < 0.0
                && here.violation <= self.filter.nearly_feasible
                && length * (-slope).powf(2.3) > here.violation.powf(1.1);
            let is_descent =
                |trial: Score| is_below(trial.merit, here.merit + ARMIJO * length * slope);
            let is_progress = |trial: Score| {
                trial.violation < (1.0 - VIOLATION_MARGIN) * here.violation
                    || is_below(trial.merit, here.merit - MERIT_MARGIN * here.violation)
            };
            let accept = |trial: Score| {
                is_tiny
                    || (self.filter.admits(trial)
                        && if wants_descent { is_descent(trial) } else { is_progress(trial) })
            };
            if let Some((trial, score)) =
                self.try_length(problem, model, &direction, length, backtracks == 0, &accept)?
            {
                if model.differentiate(problem, &trial)? {
                    if !(wants_descent && is_descent(score)) && !is_tiny {
                        self.filter.add(here);
                    }
                    self.accept(model, trial, &direction, length);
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
        let (from, is_holding) = (&self.point, self.is_held.contains(&true));
        let mut trial = from.clone();
        add_scaled(&mut trial.x, length, &direction.x);
        add_scaled(&mut trial.s, length, &direction.s);
        let mut scaled_move = vector::scaled(&direction.scaled_s, length);
        let mut last_size = f64::INFINITY;
        for corrections in 0..=MAX_CORRECTIONS {
            if !model.evaluate(problem, &mut trial)? {
                break;
            }
            // What the linearisation missed.
            let miss: Vec<f64> = (0..trial.s.len())
                .map(|i| {
                    if self.is_smooth[i] {
                        trial.values[i] - trial.s[i] - (1.0 - length) * (from.values[i] - from.s[i])
                    } else {
                        0.0
                    }
                })
                .collect();
            let settled = self.settle_slack(model, &trial);
            if let Some((point, score)) = settled.and_then(|point| {
                self.score(model, &point).filter(|&score| accept(score)).map(|score| (point, score))
            }) {
                return Ok(Some((point, score)));
            }
            let size = largest(&miss);
            let is_worth_it = is_holding
                || (is_first && (corrections > 0 || violation(&trial) >= violation(from)));
            if !(is_worth_it && size > 0.0 && size < knob("SOCK", 0.9) * last_size)
                || corrections == MAX_CORRECTIONS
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
                && self.scaling.longest_step(&scaled_move, 2.0) * (1.0 + self.fraction()) / 2.0
                    < 1.0
            {
                break;
            }
        }
        Ok(None)
    }

    /// The trial with each slack made equal to its row where that is required or is pure gain.
    /// `None` if a held block has come too near its boundary.
    fn settle_slack(&self, model: &Model, trial: &Point) -> Option<Point> {
        let mut point = trial.clone();
        for (k, block) in model.cone.blocks().iter().enumerate() {
            let (s, values) = (&mut point.s[block.rows()], &trial.values[block.rows()]);
            if self.is_matrix[k] {
                let mut room = values.to_vec();
                let kept = if self.is_held[k] { (1.0 - self.fraction()) / 2.0 } else { 0.1 };
                add_scaled(
                    &mut room,
                    -kept,
                    if self.is_held[k] { &self.point.s[block.rows()] } else { s },
                );
                match block.cone.barrier(&room) {
                    Some(_) => s.copy_from_slice(values),
                    None if self.is_held[k] => return None,
                    None => {}
                }
            } else if matches!(block.cone, Cone::Nonnegative(_)) && knob("RESET", 1.0) > 0.0 {
                let share = knob("RESETSHARE", 1.0);
                s.iter_mut().zip(values).for_each(|(s, &value)| {
                    if value > share * *s {
                        *s = value
                    }
                });
            }
        }
        Some(point)
    }

    /// Moves to the trial, and steps the multipliers.
    fn accept(&mut self, model: &Model, trial: Point, direction: &Direction, length: f64) {
        let dual_length = self.longest(&direction.scaled_y);
        self.move_to(model, trial);
        let point = &mut self.point;
        for block in model.cone.blocks() {
            let (y, rows) = (&mut point.y[block.rows()], block.rows());
            add_scaled(
                y,
                if block.cone.has_interior() { dual_length } else { length },
                &direction.y[rows.clone()],
            );
            if matches!(block.cone, Cone::Nonnegative(_)) {
                for (y, s) in y.iter_mut().zip(&point.s[rows]) {
                    *y = y.max(self.mu / s / MULTIPLIER_RANGE).min(self.mu / s * MULTIPLIER_RANGE);
                }
            }
        }
    }

    /// Moves to a point, and holds every matrix constraint that is strictly feasible there.
    pub fn move_to(&mut self, model: &Model, point: Point) {
        for (k, block) in model.cone.blocks().iter().enumerate() {
            self.is_held[k] =
                self.is_matrix[k] && point.s[block.rows()] == point.values[block.rows()];
        }
        self.point = point;
    }

    /// Sets the multipliers of the inequalities to mu over their slacks.
    pub fn centre_multipliers(&mut self, model: &Model) {
        for block in model.cone.blocks().iter().filter(|block| block.cone.has_interior()) {
            let y = &mut self.point.y[block.rows()];
            y.copy_from_slice(&self.point.s[block.rows()]);
            block.cone.invert(y);
            vector::scale(y, self.mu);
        }
    }
}
