//! The choice of mu. It is *free*, set anew at each step by Mehrotra's probe, while the error keeps
//! falling and the system is definite. Otherwise it is *fixed* until the point is near its centre.

use conewton_algebra::vector::{self, dot, largest};

use super::barrier::Barrier;
use super::direction::Direction;
use crate::model::{Model, Point};

/// A point is centred when its residuals are within this multiple of mu. Then mu falls by the
/// factor, or to the power if that is further.
const CENTRED: f64 = 10.0;
const FALL: f64 = 0.2;
const POWER: f64 = 1.5;
/// So is one whose decrement is within this multiple, and a feasible one that has gained less than
/// the whole gap in so many steps.
const AT_REST: f64 = 0.1;
const STAY: usize = 8;
const NEARLY_FEASIBLE: f64 = 1e-6;
/// A gap this many times the objective's terms dwarfs them.
const DWARFS: f64 = 1e3;
/// With a block held: the decrement, over mu, of a centred point. A shift understates it,
/// and a mu that falls while the valley is still long makes every later step short.
const CENTRED_HELD: f64 = 2.0;
const CENTRED_SHIFTED: f64 = 0.1;
/// A free mu falls at most to this share, and not below that share of the residual unless the
/// fixed rule would take it there too: iterates jam at a boundary that they reach too soon.
const STEEPEST_FALL: f64 = 1e-3;
const RESIDUAL_SHARE: f64 = 1e-2;
/// With so many inequalities, a step shorter than this gets up to so many centrality corrections.
const MANY: f64 = 50.0;
const LONG: f64 = 0.9;
const CORRECTIONS: usize = 3;
/// So many short steps in a row are a crawl, which a larger mu may end.
const CRAWL_STEPS: usize = 5;
/// How often a fixed mu may rise, so that it cannot cycle, and by how much.
const MAX_RAISES: usize = 10;
const LARGEST_RAISE: f64 = 100.0;

/// The directions to try.
pub(super) struct Plan {
    pub direction: Direction,
    /// The same with Mehrotra's term, which is used only if it needs no backtracking.
    pub corrected: Option<Direction>,
    /// Whether the point was near the centre for the mu that it came with.
    pub was_centred: bool,
}

impl Barrier {
    /// Chooses mu for the system just factored, and the directions for it.
    pub fn plan(&mut self, model: &mut Model, floor: f64) -> Plan {
        if self.is_holding() {
            return self.plan_held(model, floor);
        }
        let is_centred = |path: &Self| path.distance_to_centre(model, path.mu) <= CENTRED * path.mu;
        let was_centred = is_centred(self);
        if self.degree > 0.0 && self.schedule.may_be_free {
            let (error, was_free) = (self.distance_to_centre(model, 0.0), self.schedule.is_free);
            self.schedule.is_free = (was_free || was_centred)
                && !self.shifts.is_convexified
                && self.schedule.admits(error);
            if self.schedule.is_free {
                return Plan { was_centred, ..self.plan_freely(model, floor) };
            }
            if was_free {
                self.set_mu((0.8 * self.mean_product()).max(floor));
            }
        }
        let is_idle = !self.schedule.is_steady && self.is_barrier_idle(model);
        if !(is_idle || self.schedule.is_steady)
            && self.schedule.short_steps >= CRAWL_STEPS
            && self.schedule.raises < MAX_RAISES
            && self.degree > 0.0
        {
            self.schedule.raises += 1;
            self.set_mu(10.0 * self.mu);
        }
        while self.mu > floor && is_centred(self) {
            self.set_mu((FALL * self.mu).min(self.mu.powf(POWER)).max(floor));
        }
        let mut direction = self.towards(model, self.mu, None);
        let is_done =
            self.is_at_rest(model, &direction) || (is_idle && self.is_barrier_idle(model));
        if is_done && !was_centred && self.mu > floor && self.degree > 0.0 {
            self.set_mu((FALL * self.mu).max(floor));
            direction = self.towards(model, self.mu, None);
        }
        let least = self.least_for(model, &direction);
        if least > self.mu && self.schedule.short_steps > 0 && self.schedule.raises < MAX_RAISES {
            self.schedule.raises += 1;
            self.set_mu(least.min(LARGEST_RAISE * self.mu));
            direction = self.towards(model, self.mu, None);
        }
        Plan { direction, corrected: None, was_centred }
    }

    /// Whether so little is left to gain for this mu that the point is as good as centred. The
    /// decrement has no unit, and can show that where large multipliers hide it.
    fn is_at_rest(&mut self, model: &Model, direction: &Direction) -> bool {
        let (decrement, violation) =
            (self.decrement(model, direction), largest(&self.defect(&self.point)));
        let (gap, objective, schedule) =
            (self.mu * self.degree, self.point.objective, &mut self.schedule);
        let (steps, since) = schedule.stay.get_or_insert((0, objective));
        *steps += 1;
        let is_slow = *steps >= STAY
            && *since - objective <= gap
            && violation <= (CENTRED * self.mu).max(NEARLY_FEASIBLE);
        schedule.stay.take_if(|stay| stay.0 >= STAY);
        (is_slow && self.scaling.operator.frames.is_empty())
            || (decrement <= AT_REST * self.mu && violation <= self.mu && schedule.short_steps == 0)
    }

    /// Whether centring is not worth its steps: the point is about feasible, and the barrier's
    /// gap dwarfs all that the objective has to gain.
    fn is_barrier_idle(&self, model: &Model) -> bool {
        let (gap, Point { x, objective, .. }) = (self.mu * self.degree, &self.point);
        let gain = objective.abs()
            + model.slopes.gradient.iter().zip(x).map(|(g, x)| (g * x).abs()).sum::<f64>();
        self.scaling.operator.frames.is_empty()
            && gap > DWARFS * gain
            && largest(&self.defect(&self.point)) <= 1e-2 * gap.min(1.0)
    }

    /// The least mu that suits what a direction still has to gain. A curved boundary can be
    /// followed only in steps that gain about mu, so an iterate that nears it too soon jams there.
    fn least_for(&self, model: &Model, direction: &Direction) -> f64 {
        if self.scaling.operator.frames.is_empty() {
            return 0.0;
        }
        // The Lagrangian's slope vanishes at a solution. The objective's is not swollen by the
        // multipliers of a point that is far from feasible.
        let [lagrangian, objective] = [&model.slopes.residual, &model.slopes.gradient]
            .map(|slope| dot(&direction.x, slope).abs());
        FALL * lagrangian.min(objective) / self.degree
    }

    fn plan_freely(&mut self, model: &mut Model, floor: f64) -> Plan {
        let (mean, mut affine) = (self.mean_product(), self.towards(model, 0.0, None));
        let floor = floor.max(self.least_for(model, &affine));
        let primal = self.scaling.longest_step(&affine.scaled_s, 1.0);
        let dual = self.scaling.longest_dual_step(&affine.scaled_y, 1.0);
        let sides = [(&mut affine.scaled_s, primal), (&mut affine.scaled_y, dual)];
        let [s, y] = sides.map(|(scaled, length)| {
            vector::scale(scaled, length);
            scaled.iter().zip(&self.scaling.point).map(|(a, b)| a + b).collect::<Vec<_>>()
        });
        let share = (dot(&s, &y) / self.degree / mean).powi(3).clamp(STEEPEST_FALL, 1.0);
        let guard = (RESIDUAL_SHARE * self.residual(model).0).min(FALL * mean);
        self.set_mu((share * mean).max(guard).max(floor));
        let direction = self.towards(model, self.mu, None);
        let reach = |along: &Direction| {
            self.longest(&along.scaled_s).min(self.longest_dual(&along.scaled_y))
        };
        let corrected = Some(self.towards(model, self.mu, Some(&affine)))
            .filter(|corrected| reach(corrected) >= 0.9 * reach(&direction));
        let corrected =
            self.recentred(model, corrected.as_ref().unwrap_or(&direction)).or(corrected);
        Plan { direction, corrected, was_centred: false }
    }

    /// The direction after Gondzio's centrality corrections, if any lengthens its step. Among many
    /// inequalities a few always block it, and a solve costs far less than new derivatives.
    fn recentred(&self, model: &mut Model, first: &Direction) -> Option<Direction> {
        let lengths =
            |along: &Direction| [self.longest(&along.scaled_s), self.longest_dual(&along.scaled_y)];
        let pays = self.degree >= MANY
            && self.scaling.operator.frames.is_empty()
            && model.curvature.is_known();
        let mut best = None;
        for _ in 0..if pays { CORRECTIONS } else { 0 } {
            let last = best.as_ref().unwrap_or(first);
            let [primal, dual] = lengths(last);
            if primal.min(dual) >= LONG {
                break;
            }
            let (point, mut target) = (&self.scaling.point, vec![0.0; last.y.len()]);
            let [s, y] =
                [(&last.scaled_s, primal), (&last.scaled_y, dual)].map(|(along, length)| {
                    let mut trial = point.clone();
                    vector::add_scaled(&mut trial, (1.5 * length + 0.2).min(1.0), along);
                    trial
                });
            self.scaling.recentre(&s, &y, 0.1 * self.mu, 10.0 * self.mu, &mut target);
            [&last.scaled_s, &last.scaled_y]
                .into_iter()
                .for_each(|part| vector::add_scaled(&mut target, 1.0, part));
            let next = self.aimed(model, self.mu, &target);
            if !(lengths(&next).iter().product::<f64>() > 1.02 * primal * dual) {
                break;
            }
            best = Some(next);
        }
        best
    }

    /// Along a curved boundary each step gains only about mu, so with a block held, mu falls only
    /// once Newton's decrement, which no change of units alters, is as small.
    fn plan_held(&mut self, model: &mut Model, floor: f64) -> Plan {
        let mut direction = self.towards(model, self.mu, None);
        let allowed = if self.shifts.is_shifted() { CENTRED_SHIFTED } else { CENTRED_HELD };
        let was_centred =
            self.decrement(model, &direction) <= self.schedule.leniency * allowed * self.mu;
        if was_centred && self.mu > floor {
            self.set_mu((FALL * self.mu).max(floor));
            direction = self.towards(model, self.mu, None);
        }
        Plan { direction, corrected: None, was_centred }
    }

    /// How far the point last assessed is from the centre for `mu`.
    pub fn distance_to_centre(&self, model: &Model, mu: f64) -> f64 {
        let ((residual, size), mut spread) = (self.residual(model), 0.0f64);
        model.data.cone.for_each_factor(|cone, rows| {
            let degree = if cone.is_separable() { 1.0 } else { cone.degree() as f64 };
            if cone.has_interior() {
                let product = dot(&self.point.s[rows.clone()], &self.point.y[rows]) / degree;
                spread = spread.max((product - mu).abs());
            }
        });
        residual.max(spread / size)
    }

    /// The larger of the dual and primal residuals at the point last assessed, and the unit of the
    /// dual one: large multipliers make it large too.
    fn residual(&self, model: &Model) -> (f64, f64) {
        let point = &self.point;
        let mean = point.y.iter().map(|y| y.abs()).sum::<f64>() / point.y.len().max(1) as f64;
        let size = (mean / 100.0).max(1.0);
        ((largest(&model.slopes.residual) / size).max(largest(&self.defect(point))), size)
    }

    fn mean_product(&self) -> f64 {
        dot(&self.scaling.point, &self.scaling.point) / self.degree
    }
}
