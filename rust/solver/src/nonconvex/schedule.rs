//! The choice of mu. It is *free*, set anew at each step by Mehrotra's probe, while the error keeps
//! falling. Otherwise it is *fixed* until the point is near its centre.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Cone;

use super::barrier::Barrier;
use super::direction::Direction;
use crate::knob;
use crate::model::Model;

pub(super) struct Schedule {
    may_be_free: bool,
    is_free: bool,
    /// The errors at the last free steps.
    errors: Vec<f64>,
    /// The steps since mu last changed, and the objective after the first of them.
    steps: usize,
    objective: f64,
    raises: usize,
    pub strictness: f64,
}

/// The directions to try.
pub(super) struct Plan {
    pub direction: Direction,
    /// The same with Mehrotra's term, which is used only if it needs no backtracking.
    pub corrected: Option<Direction>,
    /// Whether the point was near the centre for the mu that it came with.
    pub was_centred: bool,
}

impl Schedule {
    pub fn new(may_be_free: bool) -> Self {
        let may_be_free = may_be_free && knob("FREE", 1.0) > 0.0;
        Self {
            may_be_free,
            is_free: may_be_free && knob("FREE", 1.0) < 2.0,
            errors: Vec::new(),
            steps: 0,
            objective: 0.0,
            raises: 0,
            strictness: 1.0,
        }
    }

    pub fn fix(&mut self) {
        self.is_free = false;
    }

    /// Errors from before a saddle or a restoration say nothing of progress after it.
    pub fn restart(&mut self) {
        self.fix();
        self.errors.clear();
    }

    pub fn fix_for_good(&mut self) {
        (self.is_free, self.may_be_free) = (false, false);
    }
}

impl Barrier {
    pub fn set_mu(&mut self, mu: f64) {
        (self.mu, self.schedule.steps) = (mu, 0);
        self.filter.clear();
    }

    /// The larger of the dual and primal residuals at the point last assessed, and the size of the
    /// multipliers, which makes dual residuals large too.
    fn residual(&self, model: &Model) -> (f64, f64) {
        let point = &self.point;
        let mean = point.y.iter().map(|y| y.abs()).sum::<f64>() / point.y.len().max(1) as f64;
        let size = (mean / 100.0).max(1.0);
        let violation = largest(&vector::difference(&point.values, &point.s));
        ((largest(&model.residual) / size).max(violation), size)
    }

    /// How far the point last assessed is from the centre for `mu`.
    pub fn distance_to_centre(&self, model: &Model, mu: f64) -> f64 {
        let ((residual, size), mut spread) = (self.residual(model), 0.0f64);
        model.cone.for_each_factor(|cone, rows| {
            let degree = if let Cone::Psd(order) = *cone { order as f64 } else { 1.0 };
            if cone.has_interior() {
                let product = dot(&self.point.s[rows.clone()], &self.point.y[rows]) / degree;
                spread = spread.max((product - mu).abs());
            }
        });
        residual.max(spread / size)
    }

    /// Chooses mu for the system just factored, and the directions for it.
    pub fn plan(&mut self, model: &mut Model, floor: f64) -> Plan {
        if self.is_holding() {
            return self.plan_held(model, floor);
        }
        let slack = knob("KEPS", 10.0);
        let was_centred = self.distance_to_centre(model, self.mu) <= slack * self.mu;
        if self.degree > 0.0 && self.schedule.may_be_free {
            let (error, mean) = (self.distance_to_centre(model, 0.0), self.mean_product());
            let errors = &mut self.schedule.errors;
            let memory = knob("FMEM", 4.0) as usize;
            let is_progress = errors.len() < memory
                || errors.iter().rev().take(memory).any(|&old| error <= knob("FRED", 0.99) * old);
            let is_free = is_progress
                && (self.schedule.is_free || was_centred)
                && !(knob("FSH", 1.0) > 0.0 && self.shifts.is_convexified);
            if is_free {
                errors.push(error);
                self.schedule.is_free = true;
                return Plan { was_centred, ..self.plan_freely(model, floor) };
            }
            if self.schedule.is_free {
                self.schedule.fix();
                self.set_mu((0.8 * mean).max(floor));
            }
        }
        while self.mu > floor && self.distance_to_centre(model, self.mu) <= slack * self.mu {
            let mu = (knob("KMU", 0.2) * self.mu).min(self.mu.powf(knob("TMU", 1.5)));
            self.set_mu(mu.max(floor));
        }
        Plan { direction: self.towards(model, self.mu, None), corrected: None, was_centred }
    }

    fn mean_product(&self) -> f64 {
        dot(&self.scaling.point, &self.scaling.point) / self.degree
    }

    fn plan_freely(&mut self, model: &mut Model, floor: f64) -> Plan {
        let (mean, mut affine) = (self.mean_product(), self.towards(model, 0.0, None));
        let reached = |scaled: &[f64]| {
            let (mut point, length) =
                (self.scaling.point.clone(), self.scaling.longest_step(scaled, 1.0));
            vector::add_scaled(&mut point, length, scaled);
            (point, length)
        };
        let ((s, primal), (y, dual)) = (reached(&affine.scaled_s), reached(&affine.scaled_y));
        let share = (dot(&s, &y) / self.degree / mean)
            .powf(knob("SPOW", 3.0))
            .clamp(knob("SMIN", 1e-3), knob("SMAX", 10.0));
        let guard = (knob("GUARD", 1e-2) * self.residual(model).0).min(knob("GUARD2", 0.2) * mean);
        self.set_mu((share * mean).max(guard).max(floor));
        let direction = self.towards(model, self.mu, None);
        if knob("CORW", 1.0) > 0.0 {
            vector::scale(&mut affine.scaled_s, primal);
            vector::scale(&mut affine.scaled_y, dual);
        }
        let reach = |d: &Direction| self.longest(&d.scaled_s).min(self.longest(&d.scaled_y));
        let corrected = (knob("COR", 1.0) > 0.0 && !self.shifts.is_convexified)
            .then(|| self.towards(model, self.mu, Some(&affine)))
            .filter(|corrected| reach(corrected) >= knob("CORR", 0.9) * reach(&direction));
        Plan { direction, corrected, was_centred: false }
    }

    /// Along a curved boundary each step gains only about mu, so with a matrix constraint held, mu
    /// falls only once the Newton decrement, which no change of units alters, is small beside it.
    fn plan_held(&mut self, model: &mut Model, floor: f64) -> Plan {
        let mut direction = self.towards(model, self.mu, None);
        let decrement = self.decrement(model, &direction);
        let allowed =
            if self.shifts.is_shifted() { knob("HELDS", 1.0) } else { knob("HELDK", 2.0) };
        let allowed = allowed * self.schedule.strictness;
        let was_centred = decrement <= allowed * self.mu;
        let schedule = &mut self.schedule;
        schedule.steps += 1;
        if schedule.steps <= knob("RSKIP", 3.0) as usize {
            schedule.objective = self.point.objective;
        }
        let gain = (schedule.objective - self.point.objective) / self.degree;
        let mu = if was_centred {
            (if schedule.steps <= knob("HQ", 2.0) as usize {
                knob("HMU2", 0.2)
            } else {
                knob("HMU", 0.2)
            } * self.mu)
                .max(floor)
                .min(self.mu)
        } else if schedule.steps >= knob("RSTEPS", 10.0) as usize
            && gain > knob("RGAIN", 1.0) * self.mu
            && schedule.raises < knob("RMAX", 0.0) as usize
        {
            schedule.raises += 1;
            knob("RUP", 5.0) * self.mu
        } else {
            self.mu
        };
        if mu != self.mu {
            self.set_mu(mu);
            direction = self.towards(model, mu, None);
        }
        Plan { direction, corrected: None, was_centred }
    }
}
