//! Telling a minimum from a saddle, and leaving a saddle along negative curvature.

use conewton_algebra::vector::{self, add_scaled, dot, largest, norm};
use conewton_systems::{Pivots, Shift};

use super::barrier::Barrier;
use super::direction::Direction;
use super::filter::Score;
use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::run::Halt;
use crate::run::Step;
use crate::statement::{Phase, Problem};
use crate::termination::NEGLIGIBLE_CURVATURE;

/// Curvature that differences show beyond this share is past doubt.
const CERTAIN: f64 = 1e-3;
/// On the way, curvature below this share of the Hessian's size is left to the steps.
const NEGLIGIBLE: f64 = 1e-6;
const REGULARISATION: Shift = Shift { primal: 0.0, dual: 1e-9 };
const INVERSE_ITERATIONS: usize = 20;
/// Without a Hessian: the gradients spent on seeking curvature, and the relative step between
/// them, which is long because they may be differences themselves.
const PROBES: usize = 12;
const PROBE_STEP: f64 = 1e-4;
const MAX_HALVINGS: usize = 30;

pub(super) enum Escape {
    Left(Step),
    NoCurvature,
    /// The curvature leads where the functions are not defined.
    Blocked,
    /// Too many saddles have been left already. This one would have gained so much.
    Spent(f64),
}

/// The direction that the last factor gives for `force`, and the curvature along it for unit
/// length.
struct Bend {
    force: Vec<f64>,
    curvature: f64,
}

impl Barrier {
    /// Steps along negative curvature of the barrier problem, if it has any that lowers the
    /// Lagrangian. Leaves the model differentiated and assessed at the current point.
    pub fn leave_saddle(&mut self, problem: &Problem, model: &mut Model) -> Result<Escape, Halt> {
        self.leave_bend(problem, model, NEGLIGIBLE)
    }

    /// The same for whatever curvature the judge has seen, in the units that showed it.
    pub fn leave_weak_saddle(
        &mut self,
        units: Option<&Units>,
        problem: &Problem,
        model: &mut Model,
    ) -> Result<Escape, Halt> {
        let Some(units) = units else {
            return self.leave_bend(problem, model, NEGLIGIBLE_CURVATURE);
        };
        self.rescale(units);
        let escape =
            model.in_units(units, |model| self.leave_bend(problem, model, NEGLIGIBLE_CURVATURE));
        self.rescale(&units.inverse());
        model.take_residual(&self.point);
        match escape? {
            Escape::Spent(gain) => Ok(Escape::Spent(gain / units.objective)),
            escape => Ok(escape),
        }
    }

    fn leave_bend(
        &mut self,
        problem: &Problem,
        model: &mut Model,
        negligible: f64,
    ) -> Result<Escape, Halt> {
        let is_ready = model.differentiate(problem, &self.point)?
            && model.curve(problem, &self.point)?
            && self.scaling.update(&self.point.s, &self.point.y);
        let bend = match (is_ready, model.curvature.is_known()) {
            (false, _) => None,
            (true, true) => self.bend_by_factors(model, negligible)?,
            (true, false) => self.bend_by_gradients(problem, model)?,
        };
        let mut escape = Escape::NoCurvature;
        if let Some(bend) = bend {
            match self.follow(problem, model, &bend)? {
                Some((gain, ..)) if self.escapes_left == 0 => escape = Escape::Spent(gain),
                Some((gain, length, trial)) if model.differentiate(problem, &trial)? => {
                    self.escape_to(model, trial, gain);
                    escape = Escape::Left(Step { phase: Phase::Curvature, length, level: self.mu });
                }
                None if !self.has_room(problem, model, &bend)? => escape = Escape::Blocked,
                _ => {}
            }
        }
        model.differentiate(problem, &self.point)?;
        model.assess(problem, &self.point);
        Ok(escape)
    }

    /// Whether the functions are defined a short way along a bend, on either side.
    fn has_room(&self, problem: &Problem, model: &mut Model, bend: &Bend) -> Result<bool, Halt> {
        let (along, mut probe) = (self.response(model, &bend.force).x, self.point.clone());
        for step in [PROBE_STEP, -PROBE_STEP] {
            vector::step_into(&mut probe.x, &self.point.x, step / largest(&along), &along);
            if model.data.evaluate(problem, &mut probe)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The direction for a force on x alone.
    fn response(&self, model: &mut Model, force: &[f64]) -> Direction {
        let zeros = vec![0.0; self.point.y.len()];
        self.direction(model, &vector::scaled(force, -1.0), &zeros, &zeros)
    }

    fn random_force(&self) -> Vec<f64> {
        let mut random = fastrand::Rng::with_seed(1);
        self.point.x.iter().map(|_| random.f64() - 0.5).collect()
    }

    /// Inverse iteration, with a shift within a factor of 3 of the most negative eigenvalue.
    fn bend_by_factors(&self, model: &mut Model, negligible: f64) -> Result<Option<Bend>, Halt> {
        let (least, operator) = (negligible * model.hessian_size(), &self.scaling.operator);
        let mut primal = least;
        while model.factor(operator, Shift { primal, dual: 0.0 }, REGULARISATION)?
            != Pivots::Definite
        {
            primal *= 3.0;
            if primal > 1e15 * least {
                return Ok(None);
            }
        }
        if primal == least {
            return Ok(None);
        }
        let mut force = self.random_force();
        let mut solution = vec![0.0; force.len() + self.point.y.len()];
        for _ in 0..INVERSE_ITERATIONS {
            let mut rhs = vector::scaled(&force, 1.0 / norm(&force));
            rhs.resize(solution.len(), 0.0);
            model.solve(operator, &rhs, &mut solution, f64::INFINITY);
            force.copy_from_slice(&solution[..self.point.x.len()]);
        }
        let Direction { x, scaled_s, .. } = self.response(model, &force);
        let curvature =
            (model.hessian().quadratic_form(&x) + dot(&scaled_s, &scaled_s)) / dot(&x, &x);
        Ok((curvature < -least).then_some(Bend { force, curvature }))
    }

    /// Conjugate gradients on differences of the Lagrangian's gradient, preconditioned by the
    /// quasi-Newton system, until a direction has negative curvature.
    fn bend_by_gradients(
        &self,
        problem: &Problem,
        model: &mut Model,
    ) -> Result<Option<Bend>, Halt> {
        let (here, n) = (&self.point, self.point.x.len());
        model.assess(problem, here);
        let (base, mut left) = (model.slopes.residual.clone(), self.random_force());
        let (mut force, mut first, mut last) = (vec![0.0; n], 0.0f64, f64::INFINITY);
        let shift = Shift { primal: NEGLIGIBLE * model.hessian_size(), dual: 0.0 };
        if model.factor(&self.scaling.operator, shift, REGULARISATION)? != Pivots::Definite {
            return Ok(None);
        }
        let mut probe = here.clone();
        for _ in 0..PROBES.min(n) {
            let size = dot(&left, &self.response(model, &left).x);
            first = first.max(size);
            if !(size > 1e-6 * first) {
                break;
            }
            vector::scale(&mut force, size / last);
            add_scaled(&mut force, 1.0, &left);
            last = size;
            let direction = self.response(model, &force);
            let p = &direction.x;
            let step = PROBE_STEP * (1.0 + largest(&here.x)) / largest(p);
            let step = self.scaling.longest_step(&direction.scaled_s, 2.0 * step) / 2.0;
            vector::step_into(&mut probe.x, &here.x, step, p);
            let Some(moved) = model.lagrangian_gradient(problem, &mut probe)? else { break };
            // The system's product with p, once the true Hessian stands in for the learned one.
            let mut product = vector::difference(&force, &model.multiply_hessian(p));
            add_scaled(&mut product, -shift.primal, p);
            add_scaled(&mut product, 1.0 / step, &vector::difference(&moved, &base));
            let curvature = dot(p, &product);
            if !(curvature > 0.0) {
                let is_clear = curvature < -CERTAIN * dot(p, &force).min(dot(p, p));
                return Ok(is_clear.then(|| Bend { force, curvature: curvature / dot(p, p) }));
            }
            add_scaled(&mut left, -size / curvature, &product);
        }
        Ok(None)
    }

    /// The better of the two ways along a bend: the fall of the Lagrangian, the length, the point.
    fn follow(
        &self,
        problem: &Problem,
        model: &mut Model,
        bend: &Bend,
    ) -> Result<Option<(f64, f64, Point)>, Halt> {
        let Some(here) = self.score(model, &self.point) else { return Ok(None) };
        let reach = largest(&self.point.x).max(1.0) / largest(&self.response(model, &bend.force).x);
        let priced = |point: &Point| dot(&point.y, &self.defect(point));
        let mut best = None::<(f64, f64, Point)>;
        for sign in [1.0, -1.0] {
            let direction = self.response(model, &vector::scaled(&bend.force, sign * reach));
            let curvature = bend.curvature * dot(&direction.x, &direction.x);
            let mut length = 0.9 * self.longest(&direction.scaled_s);
            for _ in 0..MAX_HALVINGS {
                let wanted = -0.05 * curvature * length * length;
                if wanted < 1e-15 * here.merit.abs() {
                    break;
                }
                let allowed = 10.0 * here.violation + 0.1 * length * norm(&direction.x);
                let is_near = |_: &Point, score: Score| score.violation <= allowed;
                if let Some((trial, score)) =
                    self.try_length(problem, model, &direction, length, true, &is_near)?
                {
                    let gain = here.merit - priced(&self.point) - (score.merit - priced(&trial));
                    if gain > wanted.max(1e-13 * here.merit.abs()) {
                        best = best.filter(|best| best.0 >= gain).or(Some((gain, length, trial)));
                        break;
                    }
                }
                length /= 2.0;
            }
        }
        Ok(best)
    }

    /// Either mu rises to suit the distance still to go, or the filter forbids the saddle.
    fn escape_to(&mut self, model: &Model, trial: Point, gain: f64) {
        let saddle = self.score(model, &self.point);
        self.move_to(model, trial);
        self.escapes_left -= 1;
        self.schedule.restart();
        let mu = (1e-2 * gain / self.degree.max(1.0)).min(1e-2);
        if mu > self.mu && self.degree > 0.0 {
            self.set_mu(mu);
        } else if let Some(saddle) = saddle {
            self.filter.clear();
            self.filter.add(Score {
                violation: self.violation(&self.point).min(saddle.violation),
                merit: saddle.merit - gain / 2.0,
            });
        }
    }
}
