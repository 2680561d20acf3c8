//! The line search: which trial points are acceptable, and backtracking until one is.

use conewton_algebra::vector::{self, largest};

use super::barrier::{Barrier, WIDEST};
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
/// A step cut to this share of the longest allowed is a sign of noise or of a kink.
const FEEBLE: f64 = 1e-3;
/// A step that the boundary allows only this share of is blocked.
const BLOCKED: f64 = 1e-2;
/// A slope that falls to this share, over a step of more than that share of its variable, has gone.
/// A function may be flat at its minimum, so only so many steps are refused for it.
const DEAF: f64 = 1e-7;
const LONG: f64 = 0.02;
const MAX_PLATEAUS: usize = 5;
/// A step that gains this much more than it promised is tried at twice the length, and so on.
const SURPLUS: f64 = 1.1;
const MAX_DOUBLINGS: usize = 6;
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
        let reach = self.radius / self.extent(&direction.x);
        let longest = self.longest(&direction.scaled_s).min(reach);
        let mut length = longest;
        for backtracks in 0..if may_backtrack { MAX_BACKTRACKS } else { 1 } {
            let accept =
                |point: &Point, score: Score| self.accepts(&standard, length, point, score);
            if let Some((trial, _)) =
                self.try_length(problem, model, direction, length, backtracks == 0, &accept)?
            {
                let (trial, length) = match length == 1.0 {
                    true => self.extend(problem, model, direction, &standard, trial)?,
                    false => (trial, length),
                };
                let before = (self.radius < WIDEST && self.counts.plateaus < MAX_PLATEAUS)
                    .then(|| model.slopes.gradient.clone());
                if model.differentiate(problem, &trial)?
                    && !self.is_plateau(model, before, &trial, length * slope)
                {
                    let is_feeble =
                        length < FEEBLE * longest || standard.decrement <= 1e-14 * here.merit.abs();
                    self.counts.blocked =
                        if longest < BLOCKED { self.counts.blocked + 1 } else { 0 };
                    self.counts.feeble =
                        if is_tiny || is_feeble { self.counts.feeble + 1 } else { 0 };
                    if backtracks == 0 && 2.0 * length * self.extent(&direction.x) >= self.radius {
                        self.radius = (2.0 * self.radius).min(WIDEST);
                    }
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
                    self.counts.tiny = if is_tiny || is_lost { self.counts.tiny + 1 } else { 0 };
                    self.recent.insert(0, (self.point.objective, here.violation));
                    self.recent.truncate(MEMORY);
                    if here.violation < self.restored / 2.0 {
                        self.restored = f64::INFINITY;
                    }
                    let dual_length = self.longest_dual(&direction.scaled_y);
                    self.move_to(model, trial);
                    self.step_multipliers(model, &direction.y, length.min(1.0), dual_length);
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

    /// Whether a long step has left the objective deaf to a variable, as when a peak is moved off
    /// its data. Nothing leads back from there, so the step is refused and the radius shrinks.
    fn is_plateau(
        &mut self,
        model: &Model,
        before: Option<Vec<f64>>,
        trial: &Point,
        slope: f64,
    ) -> bool {
        let dx = vector::difference(&trial.x, &self.point.x);
        let is_deaf = |(j, before): (usize, &f64)| {
            model.slopes.gradient[j].abs() < DEAF * before.abs()
                && dx[j].abs() > LONG * self.point.x[j].abs()
        };
        // The minimum of a quadratic has no slope either.
        let is_quadratic =
            (trial.objective - self.point.objective - slope / 2.0).abs() <= 1e-3 * slope.abs();
        let is_plateau =
            !is_quadratic && before.is_some_and(|before| before.iter().enumerate().any(is_deaf));
        if is_plateau {
            (self.counts.plateaus, self.radius) =
                (self.counts.plateaus + 1, self.radius.min(self.extent(&dx)) / 4.0);
        }
        is_plateau
    }

    /// The largest change of a variable, beside its size.
    pub fn extent(&self, dx: &[f64]) -> f64 {
        if self.radius >= WIDEST {
            return largest(dx) / (1.0 + largest(&self.point.x));
        }
        dx.iter().zip(&self.point.x).map(|(dx, x)| dx.abs() / x.abs().max(1.0)).fold(0.0, f64::max)
    }

    /// Newton's steps fall short on an exponential and at a flat minimum. Where no function
    /// constrains them, they are doubled for as long as that gains.
    fn extend(
        &self,
        problem: &Problem,
        model: &mut Model,
        direction: &Direction,
        standard: &Standard,
        mut trial: Point,
    ) -> Result<(Point, f64), Halt> {
        let (here, mut length) = (standard.here, 1.0);
        let mut merit = self.score(model, &trial).map_or(f64::INFINITY, |score| score.merit);
        let is_free = here.violation <= 1e-10
            && !self.is_smooth.contains(&true)
            && model.curvature.is_known();
        let has_surplus = here.merit - merit > SURPLUS * standard.slope.abs() / 2.0;
        if !(is_free && has_surplus && !standard.is_tiny) {
            return Ok((trial, length));
        }
        let room = 0.5 * self.scaling.longest_step(&direction.scaled_s, 1e3);
        let longest = room.min(self.radius.min(1.0) / self.extent(&direction.x));
        for _ in 0..MAX_DOUBLINGS {
            // The barrier alone always gains more than it promised, and would carry the step uphill.
            let is_lower = |point: &Point, score: Score| {
                score.merit < merit && point.objective < trial.objective && score.violation <= 1e-10
            };
            if 2.0 * length > longest {
                break;
            }
            let Some((further, score)) =
                self.try_length(problem, model, direction, 2.0 * length, false, &is_lower)?
            else {
                break;
            };
            (trial, merit, length) = (further, score.merit, 2.0 * length);
        }
        Ok((trial, length))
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
        let Standard { here, slope, decrement, price, budget, relative, is_tiny, .. } = *standard;
        let is_augmented_lower = || {
            let before = self.augmented(&self.point, here, price);
            is_below(
                self.augmented(point, trial, price),
                before - STRICT_ARMIJO * length * decrement,
            )
        };
        // A step that leaves x and a violation where they were is one for restoration to take.
        let is_idle =
            relative <= LOST && trial.violation >= here.violation && here.violation > 1e-4;
        if is_tiny || is_idle {
            return is_tiny;
        }
        if self.shifts.dual > 0.0 && is_augmented_lower() {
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
