//! The choice of mu. It is *adaptive*, set at each step by Mehrotra's probing, while the error keeps
//! falling and the Hessian needs no shift. Otherwise it is *monotone*: it falls at centred points.

use conewton_algebra::vector::{self, dot};

use super::direction::Direction;
use super::iterate::Iterate;
use super::parameters::*;
use crate::methods::centrality;

pub(super) struct BarrierUpdate {
    may_adapt: bool,
    is_adaptive: bool,
    /// The errors at the last adaptive steps, the latest first.
    errors: Vec<f64>,
    short_steps: usize,
    raises: usize,
    /// The latest steps at the present mu, and the objective before them.
    stay: Option<(usize, f64)>,
    /// In feasible mode, a factor on the decrement that counts as centred.
    pub centring: f64,
    /// Whether the last point was near the centre for the mu that it came with.
    pub was_centred: bool,
}

/// The direction for the new mu, and a corrected one that is used if it needs no backtracking.
pub(super) type Directions = (Direction, Option<Direction>);

impl BarrierUpdate {
    pub fn new(may_adapt: bool) -> Self {
        Self {
            may_adapt,
            is_adaptive: may_adapt,
            errors: Vec::new(),
            short_steps: 0,
            raises: 0,
            stay: None,
            centring: 1.0,
            was_centred: false,
        }
    }

    /// After a jump, mu is monotone until the point is centred again.
    pub fn interrupt(&mut self) {
        self.is_adaptive = false;
    }

    /// For when earlier errors say nothing of those to come.
    pub fn forget(&mut self) {
        self.errors.clear();
    }

    pub fn note_step(&mut self, length: f64) {
        self.short_steps = if length < SHORT { self.short_steps + 1 } else { 0 };
    }

    fn set(&mut self, at: &mut Iterate, mu: f64) {
        (at.barrier.mu, self.short_steps, self.stay) = (mu, 0, None);
    }

    /// Chooses mu, no less than `floor`, for the system just factored.
    pub fn update(&mut self, at: &mut Iterate, floor: f64) -> Directions {
        if at.feasible_mode.is_on() {
            return (self.by_decrement(at, floor), None);
        }
        self.was_centred = is_centred(at);
        if at.barrier.degree > 0.0 && self.may_adapt {
            let was_adaptive = self.is_adaptive;
            self.is_adaptive = (was_adaptive || self.was_centred)
                && !at.factor.is_indefinite
                && self.is_progress(at.error(0.0));
            if self.is_adaptive {
                self.was_centred = false;
                return self.adaptive(at, floor);
            }
            if was_adaptive {
                self.set(at, (RESUMED_MU * mean_product(at)).max(floor));
            }
        }
        (self.monotone(at, floor), None)
    }

    /// Whether an error beats a recent one, in which case it is noted.
    fn is_progress(&mut self, error: f64) -> bool {
        let is_progress = self.errors.len() < ERROR_MEMORY
            || self.errors.iter().any(|&old| error <= ERROR_MARGIN * old);
        if is_progress {
            self.errors.insert(0, error);
            self.errors.truncate(ERROR_MEMORY);
        }
        is_progress
    }

    fn monotone(&mut self, at: &mut Iterate, floor: f64) -> Direction {
        let may_rise = self.raises < MAX_RAISES && at.barrier.degree > 0.0;
        if may_rise && self.short_steps >= CRAWL_STEPS {
            self.raises += 1;
            self.set(at, CENTRED * at.barrier.mu);
        }
        while at.barrier.mu > floor && is_centred(at) {
            let mu = at.barrier.mu;
            self.set(at, (MU_FACTOR * mu).min(mu.powf(MU_POWER)).max(floor));
        }
        let (mu, direction) = (at.barrier.mu, at.towards(at.barrier.mu, None));
        let is_at_rest = self.is_at_rest(at, &direction) && !self.was_centred;
        let least = least_on_curves(at, &direction);
        if is_at_rest && mu > floor && at.barrier.degree > 0.0 {
            self.set(at, (MU_FACTOR * mu).max(floor));
        } else if may_rise && least > mu && self.short_steps > 0 {
            self.raises += 1;
            self.set(at, least.min(CENTRED * CENTRED * mu));
        } else {
            return direction;
        }
        at.towards(at.barrier.mu, None)
    }

    /// Whether so little is left to gain for this mu that the point is as good as centred. The
    /// decrement has no unit, and can show that where large multipliers hide it.
    fn is_at_rest(&mut self, at: &Iterate, direction: &Direction) -> bool {
        let (mu, objective, violation) =
            (at.barrier.mu, at.point.objective, at.largest_violation());
        let (steps, since) = self.stay.get_or_insert((0, objective));
        *steps += 1;
        let is_slow = *steps >= SLOW_STEPS
            && *since - objective <= mu * at.barrier.degree
            && violation <= (CENTRED * mu).max(NEARLY_FEASIBLE);
        self.stay.take_if(|stay| stay.0 >= SLOW_STEPS);
        (is_slow && at.is_polyhedral())
            || (violation <= mu
                && self.short_steps == 0
                && at.decrement(direction) <= CENTRED_DECREMENT * mu)
    }

    fn adaptive(&mut self, at: &mut Iterate, floor: f64) -> Directions {
        let (mean, mut affine) = (mean_product(at), at.towards(0.0, None));
        let floor = floor.max(least_on_curves(at, &affine));
        let primal = at.scaling.longest_step(&affine.scaled_s, 1.0);
        let dual = at.scaling.longest_dual_step(&affine.scaled_y, 1.0);
        let sides = [(&mut affine.scaled_s, primal), (&mut affine.scaled_y, dual)];
        let [s, y] = sides.map(|(scaled, length)| {
            vector::scale(scaled, length);
            scaled.iter().zip(&at.scaling.point).map(|(a, b)| a + b).collect::<Vec<_>>()
        });
        let share = (dot(&s, &y) / at.barrier.degree / mean).powi(3).clamp(STEEPEST_FALL, 1.0);
        let mu = (share * mean).max(floor);
        self.set(at, mu);
        let (direction, corrected) = (at.towards(mu, None), at.towards(mu, Some(&affine)));
        let reach = |along: &Direction| at.longest(along).min(at.longest_dual(along));
        let corrected =
            Some(corrected).filter(|found| reach(found) >= CONTRACTION * reach(&direction));
        let corrected = recentred(at, corrected.as_ref().unwrap_or(&direction)).or(corrected);
        (direction, corrected)
    }

    /// Along a curved boundary each step gains only about mu, and a mu that falls while the valley
    /// is still long makes every later step short. So in feasible mode it waits for the decrement.
    fn by_decrement(&mut self, at: &mut Iterate, floor: f64) -> Direction {
        let (mu, direction) = (at.barrier.mu, at.towards(at.barrier.mu, None));
        let allowed = if at.factor.shift > 0.0 { CENTRED_DECREMENT } else { MATRIX_DECREMENT };
        self.was_centred = at.decrement(&direction) <= self.centring * allowed * mu;
        if !(self.was_centred && mu > floor) {
            return direction;
        }
        self.set(at, (MU_FACTOR * mu).max(floor));
        at.towards(at.barrier.mu, None)
    }
}

fn is_centred(at: &Iterate) -> bool {
    at.error(at.barrier.mu) <= CENTRED * at.barrier.mu
}

fn mean_product(at: &Iterate) -> f64 {
    dot(&at.scaling.point, &at.scaling.point) / at.barrier.degree
}

/// The least mu that suits what a direction still has to gain. A curved boundary can be followed
/// only in steps that gain about mu, so an iterate that nears it too soon jams there.
fn least_on_curves(at: &Iterate, direction: &Direction) -> f64 {
    if at.is_polyhedral() {
        return 0.0;
    }
    // The Lagrangian's slope vanishes at a solution. The objective's is not swollen by the
    // multipliers of a point that is far from feasible.
    let [lagrangian, objective] = [&at.model.slopes.residual, &at.model.slopes.gradient]
        .map(|slope| dot(&direction.x, slope).abs());
    MU_FACTOR * lagrangian.min(objective) / at.barrier.degree
}

/// The direction after centrality corrections, if any lengthens its step. Among many inequalities a
/// few always block it, and a solve costs far less than new derivatives.
fn recentred(at: &mut Iterate, first: &Direction) -> Option<Direction> {
    let lengths = |at: &Iterate, along: &Direction| (at.longest(along), at.longest_dual(along));
    let pays = at.barrier.degree >= MANY_INEQUALITIES
        && at.is_polyhedral()
        && at.model.curvature.is_known();
    let (mut best, mu) = (None, at.barrier.mu);
    for _ in 0..if pays { CENTRALITY_CORRECTIONS } else { 0 } {
        let last = best.as_ref().unwrap_or(first);
        let before = lengths(at, last);
        let [mut s, mut y, mut target] = [(); 3].map(|()| vec![0.0; last.y.len()]);
        let (along, room) = ((&last.scaled_s[..], &last.scaled_y[..]), (&mut s[..], &mut y[..]));
        if !centrality::correction(&at.scaling, mu, along, before, room, &mut target) {
            break;
        }
        vector::add_scaled(&mut target, 1.0, &last.scaled_s);
        vector::add_scaled(&mut target, 1.0, &last.scaled_y);
        let next = at.aimed(mu, &target);
        if !centrality::is_longer(lengths(at, &next), before) {
            break;
        }
        best = Some(next);
    }
    best
}
