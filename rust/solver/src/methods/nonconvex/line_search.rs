//! The line search: which trial points are acceptable, and backtracking until one is.

use conewton_algebra::vector::largest;

use super::barrier::Barrier;
use super::direction::Direction;
use super::filter::{MERIT_MARGIN, Score, VIOLATION_MARGIN, is_below};
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::Problem;

const MAX_BACKTRACKS: usize = 60;
/// Armijo's constant for the barrier objective, and for a merit that alone decides.
const ARMIJO: f64 = 1e-8;
const STRICT_ARMIJO: f64 = 1e-4;
/// A step is taken for the objective's sake when its slope, to the first power, outweighs the
/// violation to the second. Wächter and Biegler's values.
const SLOPE_POWER: f64 = 2.3;
const VIOLATION_POWER: f64 = 1.1;
/// No step multiplies the size of x by more than this.
const REACH: f64 = 1e4;
/// No step raises the barrier objective by more than this multiple of its size.
const LARGEST_RISE: f64 = 1e3;
/// A relative change of x that is lost in rounding.
const LOST: f64 = 1e-14;
/// The earlier points that a trial's penalty function is compared with.
const MEMORY: usize = 2;

/// What the trials along one direction are measured against.
struct Standard {
    here: Score,
    slope: f64,
    decrement: f64,
    /// The length beyond which a step must lower the barrier objective.
    switch: f64,
    /// The price of a unit of violation, and the most that merit and violation may cost together.
    /// The filter alone would let a step buy a little of one with any amount of the other.
    price: f64,
    budget: f64,
    /// The largest change of a variable, beside its size, at unit length.
    relative: f64,
    /// Whether the step is so short that rounding would decide every comparison.
    is_tiny: bool,
}

impl Barrier {
    /// Moves along the direction by the first acceptable length, and returns it. Either way the
    /// model is left differentiated at the current point.
    pub fn search(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        direction: &Direction,
        may_backtrack: bool,
    ) -> Result<Option<f64>, Halt> {
        let Some(standard) = self.standard(model, direction) else { return Ok(None) };
        let Standard { here, slope, switch, is_tiny, .. } = standard;
        let mut shortest = VIOLATION_MARGIN;
        if slope < 0.0 {
            shortest = shortest.min(MERIT_MARGIN * here.violation / -slope).min(switch);
        }
        let reach = REACH * (1.0 + largest(&self.point.x)) / largest(&direction.x);
        let longest = self.longest(&direction.scaled_s).min(reach);
        let mut length = longest;
        for backtracks in 0..if may_backtrack { MAX_BACKTRACKS } else { 1 } {
            let accept =
                |point: &Point, score: Score| self.accepts(&standard, length, point, score);
            if let Some((trial, _)) =
                self.try_length(problem, model, direction, length, backtracks == 0, &accept)?
            {
                if model.differentiate(problem, &trial)? {
                    if !(self.wants_descent(&standard, length) || is_tiny) {
                        self.filter.add(here);
                    }
                    let is_holding = self.is_holding();
                    self.shifts.adapt(
                        &direction.x,
                        standard.decrement,
                        length,
                        longest,
                        is_holding,
                    );
                    self.schedule.note_step(length);
                    let is_lost = length * standard.relative <= LOST && here.violation <= 1e-4;
                    self.tiny_steps = if is_tiny || is_lost { self.tiny_steps + 1 } else { 0 };
                    self.recent.insert(0, (self.point.objective, here.violation));
                    self.recent.truncate(MEMORY);
                    let dual_length = self.longest(&direction.scaled_y);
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
            if length < 0.05 * shortest {
                break;
            }
        }
        Ok(None)
    }

    fn standard(&self, model: &Model, direction: &Direction) -> Option<Standard> {
        let (point, slope) = (&self.point, self.slope(model, direction));
        let here = self.score(model, point).filter(|_| slope.is_finite())?;
        let moves = direction.x.iter().zip(&point.x).map(|(dx, x)| dx.abs() / (1.0 + x.abs()));
        let relative = moves.fold(0.0, f64::max);
        let is_flat = slope.abs() <= 1e-13 * here.merit.abs() && here.violation <= 1e-10;
        let multipliers = (0..point.y.len()).filter(|&i| self.is_smooth[i]);
        let sizes = multipliers.map(|i| point.y[i].abs().max((point.y[i] + direction.y[i]).abs()));
        let price = 2.0 * sizes.fold(0.0, f64::max);
        let earlier = self.recent.iter().map(|(objective, violation)| {
            here.merit + (objective - point.objective) + price * violation
        });
        let highest = earlier.fold(here.merit + price * here.violation, f64::max);
        let budget = highest + slope.abs() + price * here.violation + 1e-12 * highest.abs();
        Some(Standard {
            here,
            slope,
            decrement: self.decrement(model, direction),
            switch: here.violation.powf(VIOLATION_POWER) / (-slope).powf(SLOPE_POWER),
            price,
            relative,
            budget: if self.is_holding() { f64::INFINITY } else { budget },
            is_tiny: (relative <= LOST && here.violation <= 1e-4) || (relative < 1e-7 && is_flat),
        })
    }

    fn wants_descent(&self, standard: &Standard, length: f64) -> bool {
        standard.slope < 0.0
            && standard.here.violation <= self.filter.nearly_feasible
            && length > standard.switch
    }

    fn accepts(&self, standard: &Standard, length: f64, point: &Point, trial: Score) -> bool {
        let Standard { here, slope, decrement, price, budget, is_tiny, .. } = *standard;
        let is_augmented_lower = || {
            let before = self.augmented(&self.point, here, price);
            is_below(
                self.augmented(point, trial, price),
                before - STRICT_ARMIJO * length * decrement,
            )
        };
        if is_tiny || (self.shifts.dual > 0.0 && is_augmented_lower()) {
            return true;
        }
        let is_sane = trial.merit + price * trial.violation <= budget
            && trial.merit - here.merit
                <= LARGEST_RISE * (1.0 + here.merit.abs() + price * here.violation);
        let is_progress = if self.wants_descent(standard, length) {
            let armijo = if self.is_holding() { STRICT_ARMIJO } else { ARMIJO };
            is_below(trial.merit, here.merit + armijo * length * slope)
        } else {
            trial.violation < (1.0 - VIOLATION_MARGIN) * here.violation
                || is_below(trial.merit, here.merit - MERIT_MARGIN * here.violation)
        };
        is_sane && is_progress && self.filter.admits(trial)
    }

    /// A direction with a dual shift need improve neither the merit nor the violation. What it
    /// does descend is this augmented Lagrangian.
    fn augmented(&self, point: &Point, score: Score, price: f64) -> f64 {
        let term = |(i, defect): (usize, f64)| match self.is_equality(i) {
            true => defect * (defect / (2.0 * self.shifts.dual) - self.anchor(i)),
            false => price * defect.abs(),
        };
        score.merit + self.defect(point).into_iter().enumerate().map(term).sum::<f64>()
    }
}
