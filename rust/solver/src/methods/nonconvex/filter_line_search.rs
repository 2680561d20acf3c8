//! The filter line search: which trial points are acceptable, and backtracking until one is.

use super::barrier::{Score, violation};
use super::direction::Direction;
use super::iterate::Iterate;
use super::parameters::*;
use super::second_order_correction::trial;
use super::trust_radius::TrustRadius;
use crate::model::Point;
use crate::run::Halt;

/// A relative change that is lost in rounding.
pub(super) const ROUNDING: f64 = 50.0 * f64::EPSILON;

pub(super) struct FilterLineSearch {
    /// The scores that a trial must improve on, and the mu for which they hold.
    filter: Vec<Score>,
    mu: f64,
    first_violation: f64,
    /// The objective and the violation at the last few points, the latest first.
    recent: Vec<(f64, f64)>,
    radius: TrustRadius,
}

/// How a step went.
pub(super) struct Accepted {
    pub length: f64,
    /// What the boundary and the trust radius allowed.
    pub longest: f64,
    pub decrement: f64,
    /// Whether it changed x by no more than rounding; and whether it did that, promised no gain
    /// that could show, or had to be cut very short.
    pub is_tiny: bool,
    pub is_feeble: bool,
}

/// What the trials along one direction are measured against.
struct Reference {
    here: Score,
    slope: f64,
    /// The length beyond which the switching condition holds.
    switch: f64,
    /// The price of a unit of violation, and the most that a trial may cost at that price. The
    /// filter alone would let a step buy a little of one measure with any amount of the other.
    price: f64,
    ceiling: f64,
    /// The largest change of a variable, beside its size, at unit length.
    relative: f64,
    /// Whether rounding would decide every comparison.
    is_tiny: bool,
}

/// `a <= b`, but for rounding.
fn is_below(a: f64, b: f64) -> bool {
    a <= b + 10.0 * f64::EPSILON * b.abs()
}

impl FilterLineSearch {
    pub fn new(at: &Iterate) -> Self {
        Self {
            filter: Vec::new(),
            mu: at.barrier.mu,
            first_violation: violation(&at.point).max(1.0),
            recent: Vec::new(),
            radius: TrustRadius::new(at.problem),
        }
    }

    /// Starts afresh, as in new units, but for the trust radius.
    pub fn reset(&mut self, at: &Iterate) {
        (self.first_violation, self.recent) = (violation(&at.point).max(1.0), Vec::new());
        self.clear();
    }

    pub fn clear(&mut self) {
        self.filter.clear();
    }

    /// Bars the points that are no better than this.
    pub fn bar(&mut self, Score { violation, objective }: Score) {
        self.filter.push(Score {
            violation: (1.0 - VIOLATION_MARGIN) * violation,
            objective: objective - OBJECTIVE_MARGIN * violation,
        });
    }

    pub fn admits(&self, trial: Score) -> bool {
        trial.violation <= VIOLATION_RANGE * self.first_violation
            && self.filter.iter().all(|&entry| is_better(trial, entry))
    }

    /// A filter belongs to one barrier problem.
    pub fn follow(&mut self, mu: f64) {
        if std::mem::replace(&mut self.mu, mu) != mu {
            self.clear();
        }
    }

    /// Moves along the direction by the first acceptable length.
    pub fn search(
        &mut self,
        at: &mut Iterate,
        direction: &Direction,
        may_backtrack: bool,
    ) -> Result<Option<Accepted>, Halt> {
        let Some(reference) = self.reference(at, direction) else { return Ok(None) };
        let Reference { here, slope, switch, relative, is_tiny, .. } = reference;
        let mut shortest = VIOLATION_MARGIN;
        if slope < 0.0 {
            shortest = shortest.min(OBJECTIVE_MARGIN * here.violation / -slope).min(switch);
        }
        let (extent, decrement) =
            (self.radius.extent(&at.point.x, &direction.x), at.decrement(direction));
        let longest = at.longest(direction).min(self.radius.longest(extent));
        let (dual, mut length) = (at.longest_dual(direction), longest);
        let least = (SHORTEST_SHARE * shortest).max(f64::EPSILON * longest).min(longest);
        while length > 0.0 && length >= if may_backtrack { least } else { longest } {
            let accept = |_: &Point, score: Score| self.accepts(&reference, length, score);
            if let Some(found) = trial(at, direction, (length, length == longest), &accept)? {
                let (point, taken) = match length == 1.0 && !is_tiny {
                    true => self.extrapolate(at, direction, &reference, found)?,
                    false => (found.0, length),
                };
                let before = (at.point.objective, here.violation);
                if self.move_to(at, point, taken * slope)? {
                    if length == longest {
                        self.radius.note_success(taken * extent);
                    }
                    if !(self.wants_descent(&reference, taken) || is_tiny) {
                        self.bar(here);
                    }
                    self.recent.insert(0, before);
                    self.recent.truncate(PENALTY_MEMORY);
                    at.step_multipliers(direction, length, dual);
                    let is_lost = taken * relative <= ROUNDING && here.violation <= NEARLY_FEASIBLE;
                    let is_feeble =
                        length < FEEBLE * longest || decrement <= ROUNDING * here.objective.abs();
                    return Ok(Some(Accepted {
                        length: taken,
                        longest,
                        decrement,
                        is_tiny: is_tiny || is_lost,
                        is_feeble: is_tiny || is_feeble,
                    }));
                }
            }
            length /= 2.0;
        }
        Ok(None)
    }

    /// Unless the derivatives there fail, or show a plateau.
    fn move_to(&mut self, at: &mut Iterate, point: Point, slope: f64) -> Result<bool, Halt> {
        if !self.radius.watches_plateaus() {
            return at.move_to(point);
        }
        let (from, gradient) = (at.point.clone(), at.model.slopes.gradient.clone());
        at.move_if(point, |model, to| {
            !self.radius.refuses((&from, &gradient), (to, &model.slopes.gradient), slope)
        })
    }

    /// Newton's steps fall short on an exponential and at a flat minimum. Where no function
    /// constrains them, they are doubled for as long as that gains.
    fn extrapolate(
        &self,
        at: &mut Iterate,
        direction: &Direction,
        Reference { here, slope, .. }: &Reference,
        (mut point, mut score): (Point, Score),
    ) -> Result<(Point, f64), Halt> {
        let is_free = here.violation <= ACCURACY
            && !at.is_smooth.contains(&true)
            && at.model.curvature.is_known();
        let mut length = 1.0;
        if is_free && here.objective - score.objective > SURPLUS * slope.abs() / 2.0 {
            let extent = self.radius.extent(&at.point.x, &direction.x);
            let reach = self.radius.longest(extent).min(1.0 / extent).min(LONGEST_EXTRAPOLATION);
            let longest = at.scaling.longest_step(&direction.scaled_s, 2.0 * reach) / 2.0;
            while 2.0 * length <= longest {
                // The barrier alone always gains more than it promised, and would lead uphill.
                let is_lower = |further: &Point, its: Score| {
                    its.objective < score.objective
                        && further.objective < point.objective
                        && its.violation <= ACCURACY
                };
                let Some(found) = trial(at, direction, (2.0 * length, false), &is_lower)? else {
                    break;
                };
                ((point, score), length) = (found, 2.0 * length);
            }
        }
        Ok((point, length))
    }

    fn reference(&self, at: &Iterate, direction: &Direction) -> Option<Reference> {
        let (point, slope) = (&at.point, at.slope(direction));
        let here = at.score(point).filter(|_| slope.is_finite())?;
        let moves = direction.x.iter().zip(&point.x).map(|(dx, x)| dx.abs() / (1.0 + x.abs()));
        let relative = moves.fold(0.0, f64::max);
        let is_level = slope.abs() <= 10.0 * ROUNDING * here.objective.abs()
            && here.violation <= ACCURACY
            && relative < ROUNDING.sqrt();
        let rows = (0..point.y.len()).filter(|&i| at.is_smooth[i]);
        let sizes = rows.map(|i| point.y[i].abs().max((point.y[i] + direction.y[i]).abs()));
        let price = 2.0 * sizes.fold(0.0, f64::max);
        let earlier = self.recent.iter().map(|(objective, violation)| {
            here.objective + (objective - point.objective) + price * violation
        });
        let highest = earlier.fold(here.objective + price * here.violation, f64::max);
        let ceiling = highest + slope.abs() + price * here.violation + POLISHED * highest.abs();

        Some(Reference {
            here,
            slope,
            switch: here.violation.powf(VIOLATION_POWER) / (-slope).powf(SLOPE_POWER),
            price,
            ceiling,
            relative,
            is_tiny: is_level || (relative <= ROUNDING && here.violation <= NEARLY_FEASIBLE),
        })
    }

    /// Whether a step of this length must lower the barrier objective by Armijo's rule.
    fn wants_descent(&self, reference: &Reference, length: f64) -> bool {
        reference.slope < 0.0
            && VIOLATION_RANGE * reference.here.violation <= self.first_violation
            && length > reference.switch
    }

    fn accepts(&self, reference: &Reference, length: f64, trial: Score) -> bool {
        let Reference { here, slope, price, ceiling, relative, is_tiny, .. } = *reference;
        // A step that leaves x and a violation where they were is one for restoration to take.
        if is_tiny || (relative <= ROUNDING && trial.violation >= here.violation) {
            return is_tiny;
        }
        let is_progress = if self.wants_descent(reference, length) {
            is_below(trial.objective, here.objective + ARMIJO * length * slope)
        } else {
            trial.violation < (1.0 - VIOLATION_MARGIN) * here.violation
                || is_below(trial.objective, here.objective - OBJECTIVE_MARGIN * here.violation)
        };
        is_progress && trial.objective + price * trial.violation <= ceiling && self.admits(trial)
    }
}

fn is_better(trial: Score, entry: Score) -> bool {
    trial.violation < entry.violation || is_below(trial.objective, entry.objective)
}
