//! One predictor-corrector step along the convex path.
//!
//! In the homogeneous embedding the point is divided by tau after each step, so that tau is 1 and
//! the point is always a candidate solution, or diverges along a certificate.

use conewton_algebra::OutOfMemory;
use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_cones::{Basis, Scaling};

use super::soundness::{ACCURACY, ATTAINABLE, Miss, Soundness, attainable};
use crate::methods::centrality::{self, LONG};
use crate::model::{Model, Point};

/// How often a step is worked out again, with other regularisation, if its solve spoils it.
const MAX_REPEATS: usize = 2;
/// The share of the way to the boundary that a step goes. With PSD blocks, or exponential and power
/// cones, a short step keeps further off, since it shows that the point is badly centred.
const FRACTION: f64 = 0.99;
const MATRIX_FRACTION: f64 = 0.9;
const NONSYMMETRIC_FRACTION: f64 = 0.8;
/// There is one centrality correction, and one more for each time that a factorisation costs this
/// many solves.
const SOLVES_PER_CORRECTION: f64 = 30.0;
const MAX_CORRECTIONS: f64 = 3.0;

pub(super) struct Path {
    pub point: Point,
    /// Mehrotra's sigma at the last step: small when the path is nearly straight.
    pub centring: f64,
    embedding: Option<Embedding>,
    degree: f64,
    is_symmetric: bool,
    scaling: Scaling,
    soundness: Soundness,
    /// The rows' residual g - s, in the scaling's basis.
    violation: Vec<f64>,
    direction: Direction,
    spare: Direction,
}

struct Embedding {
    /// The slack of the duality gap, and the product of all the taus divided out.
    kappa: f64,
    tau: f64,
    /// The solution for a unit change of tau, the gap's gradient, and their pivot.
    by_tau: Vec<f64>,
    gap_gradient: Vec<f64>,
    pivot: f64,
}

/// What a direction aims at, beside [`Direction::target`].
#[derive(Clone, Copy)]
struct Aim {
    mu: f64,
    /// The share of the residuals to remove.
    share: f64,
    /// The target for tau and kappa.
    kappa: f64,
    tolerance: f64,
}

#[derive(Clone)]
struct Direction {
    /// The scaled ds + dy aimed at, and the right-hand side for that.
    target: Vec<f64>,
    rhs: Vec<f64>,
    /// (dx, z).
    solution: Vec<f64>,
    /// Scaled ds and dy.
    s: Vec<f64>,
    y: Vec<f64>,
    tau: f64,
    kappa: f64,
    /// The longest primal and dual steps.
    reach: (f64, f64),
}

impl Direction {
    fn lengths(&self) -> (f64, f64) {
        (self.reach.0.min(1.0), self.reach.1.min(1.0))
    }
}

impl Embedding {
    /// Solves for the response to tau, which every direction of a step needs.
    fn prepare(&mut self, model: &mut Model, scaling: &Scaling, x: &[f64]) {
        let mut data = [&model.data.linear[..], &model.data.offset].concat();
        scaling.operator.enter(&mut data[x.len()..]);
        vector::scale(&mut data, -1.0);
        self.by_tau.resize(data.len(), 0.0);
        model.solve(&scaling.operator, &data, &mut self.by_tau, 0.1 * ATTAINABLE * largest(&data));
        // The gap's gradient in (x, z): c + 2 P x, and -b because dy = -z.
        add_scaled(&mut data, 2.0, &model.slopes.gradient);
        let curvature = dot(&model.slopes.gradient, x) - dot(&model.data.linear, x);
        self.pivot = self.kappa + curvature - dot(&data, &self.by_tau);
        self.gap_gradient = data;
    }
}

impl Path {
    pub fn new(model: &Model, point: Point, homogeneous: bool) -> Self {
        let (rows, size) = (vec![0.0; point.y.len()], point.x.len() + point.y.len());
        let direction = Direction {
            target: rows.clone(),
            rhs: vec![0.0; size],
            solution: vec![0.0; size],
            s: rows.clone(),
            y: rows.clone(),
            tau: 0.0,
            kappa: 0.0,
            reach: (0.0, 0.0),
        };
        let degree = model.data.cone.degree() as f64;
        let kappa = if degree > 0.0 { dot(&point.s, &point.y) / degree } else { 1.0 };
        Self {
            point,
            centring: 1.0,
            embedding: homogeneous.then(|| Embedding {
                kappa,
                tau: 1.0,
                by_tau: Vec::new(),
                gap_gradient: Vec::new(),
                pivot: 0.0,
            }),
            degree: degree + f64::from(homogeneous),
            is_symmetric: model.data.cone.is_symmetric(),
            scaling: Scaling::new(model.data.cone.clone()),
            soundness: Soundness::default(),
            violation: rows,
            spare: direction.clone(),
            direction,
        }
    }

    fn kappa(&self) -> f64 {
        self.embedding.as_ref().map_or(0.0, |embedding| embedding.kappa)
    }

    pub fn mu(&self) -> f64 {
        (dot(&self.point.s, &self.point.y) + self.kappa()) / self.degree.max(1.0)
    }

    /// mu as it would be had tau not been divided out.
    pub fn level(&self) -> f64 {
        self.mu() * self.embedding.as_ref().map_or(1.0, |embedding| embedding.tau.powi(2))
    }

    /// Steps from the point last assessed, whose error is `merit`. That point goes to `previous`.
    /// Returns the step's length, or `None` if rounding allows no step.
    pub fn step(
        &mut self,
        model: &mut Model,
        merit: f64,
        previous: &mut Point,
    ) -> Result<Option<f64>, OutOfMemory> {
        if !self.scaling.update(&self.point.s, &self.point.y) {
            return Ok(None);
        }
        vector::step_into(&mut self.violation, &self.point.values, -1.0, &self.point.s);
        self.scaling.operator.enter(&mut self.violation);
        // A certificate needs its digits while the error is still large.
        let tolerance = if self.embedding.is_some() { 0.0 } else { ACCURACY * merit.min(1.0) };
        let mut repeats = 0;
        loop {
            if !model.factor_convex(&self.scaling.operator, 1.0, 0.0)? {
                return Ok(None);
            }
            // While solves are sound, only the direction that is chosen gets refined.
            let is_trusted = self.soundness.miss.is_met()
                && self.embedding.is_none()
                && !model.system.has_schur_matrix();
            let aim =
                self.predict_and_correct(model, if is_trusted { f64::INFINITY } else { tolerance });
            if is_trusted {
                self.improve(model, aim);
                self.verify(model, tolerance);
            }
            let is_adapted =
                self.soundness.take_wish_to_adapt() && model.system.adapt_regularisation();
            let is_spoilt = self.soundness.miss.spoils();
            if is_spoilt
                && (is_trusted
                    || (is_adapted && repeats < MAX_REPEATS && !model.system.is_pivoted()))
            {
                repeats += 1;
                continue;
            }
            if !(is_spoilt || is_trusted) {
                self.improve(model, aim);
            }
            return Ok(self.advance(model, aim.share, previous));
        }
    }

    /// Corrects the direction further, as far as that pays.
    fn improve(&mut self, model: &mut Model, aim: Aim) {
        if !self.is_symmetric {
            self.correct_again(model, aim);
        }
        if !model.data.has_matrices() {
            let allowed = (1.0 + model.system.solves_per_factorisation() / SOLVES_PER_CORRECTION)
                .min(MAX_CORRECTIONS);
            let mut made = 1.0;
            while made <= allowed && self.recentre(model, aim) {
                made += 1.0;
            }
        }
    }

    /// Checks and refines a direction that was taken on trust, if that is due.
    fn verify(&mut self, model: &mut Model, tolerance: f64) {
        if self.soundness.is_check_due() {
            let Direction { rhs, solution, .. } = &mut self.direction;
            let tolerance = attainable(tolerance, rhs);
            let left = model.refine(&self.scaling.operator, rhs, solution, tolerance);
            let before = Miss::new(model.system.first_residual(), tolerance);
            self.soundness.note(before, Miss::new(left, tolerance));
            if !before.is_met() {
                self.complete(2.0);
            }
        }
    }

    /// Goes a little way back, for when rounding has carried a step over the boundary. Returns
    /// whether the point is then interior.
    pub fn retreat(&mut self, previous: &Point) -> bool {
        let Point { x, y, s, .. } = &mut self.point;
        for (now, before) in [(x, &previous.x), (y, &previous.y), (s, &previous.s)] {
            now.iter_mut().zip(before).for_each(|(now, before)| *now += 0.1 * (before - *now));
        }
        self.scaling.update(&self.point.s, &self.point.y)
    }

    /// Mehrotra's pair of directions. Returns what the second aimed at.
    fn predict_and_correct(&mut self, model: &mut Model, tolerance: f64) -> Aim {
        let (mu, kappa, is_embedded) = (self.mu(), self.kappa(), self.embedding.is_some());
        self.embedding
            .iter_mut()
            .for_each(|embedding| embedding.prepare(model, &self.scaling, &self.point.x));
        self.scaling.target(0.0, None, &mut self.direction.target);
        // The predictor only steers, so it goes unrefined while the solves are sound.
        let rough = if self.soundness.miss.is_met() && !is_embedded {
            f64::INFINITY
        } else {
            100.0 * tolerance
        };
        self.solve(model, Aim { mu: 0.0, share: 1.0, kappa: -kappa, tolerance: rough }, 1.0);

        let Direction { target, s, y, tau: d_tau, kappa: d_kappa, reach, .. } = &mut self.direction;
        let ((primal, dual), d_tau, d_kappa) = (*reach, *d_tau, *d_kappa);
        let scaled = &self.scaling.point;
        let products = dot(scaled, scaled)
            + primal * dot(s, scaled)
            + dual * dot(y, scaled)
            + primal * dual * dot(s, y);
        let predicted =
            (products + (1.0 + primal * d_tau) * (kappa + dual * d_kappa)) / self.degree;
        self.centring = if mu > 0.0 { (predicted / mu).clamp(0.0, 1.0).powi(3) } else { 0.0 };
        // Curved cones often leave no interior, and then the residuals must not outrun mu.
        let keeps_pace = is_embedded || model.data.has_matrices() || !self.is_symmetric;
        let share = if keeps_pace { 1.0 - self.centring } else { 1.0 };
        let mu = self.centring * mu;
        let aim = Aim { mu, share, kappa: mu - kappa - d_tau * d_kappa, tolerance };
        self.scaling.target(mu, Some((s, y)), target);
        self.soundness.miss = self.solve(model, aim, 2.0);
        aim
    }

    /// Finds the direction for its target, and how far it reaches up to `cap`.
    fn solve(&mut self, model: &mut Model, aim: Aim, cap: f64) -> Miss {
        let (n, root, direction) = (self.point.x.len(), &self.scaling.root, &mut self.direction);
        let (top, bottom) = direction.rhs.split_at_mut(n);
        top.iter_mut()
            .zip(&model.slopes.residual)
            .for_each(|(top, residual)| *top = -aim.share * residual);
        for (((bottom, root), target), violation) in
            bottom.iter_mut().zip(root).zip(&direction.target).zip(&self.violation)
        {
            *bottom = root * target - aim.share * violation;
        }
        let tolerance = attainable(aim.tolerance, &direction.rhs);
        let left =
            model.solve(&self.scaling.operator, &direction.rhs, &mut direction.solution, tolerance);
        if let Some(Embedding { kappa, by_tau, gap_gradient, pivot, .. }) = &self.embedding {
            let gap = kappa
                + dot(&model.slopes.gradient, &self.point.x)
                + dot(&model.data.offset, &self.point.y);
            direction.tau =
                (aim.share * gap + aim.kappa + dot(gap_gradient, &direction.solution)) / pivot;
            direction.kappa = aim.kappa - kappa * direction.tau;
            add_scaled(&mut direction.solution, direction.tau, by_tau);
        }
        self.complete(cap);
        Miss::new(left, tolerance)
    }

    /// Sets what follows from the direction's solution.
    fn complete(&mut self, cap: f64) {
        let Direction { solution, target, s, y, tau, kappa, reach, .. } = &mut self.direction;
        let given = self.scaling.root.iter().zip(&solution[self.point.x.len()..]).zip(&*target);
        for ((s, y), ((root, z), target)) in s.iter_mut().zip(y.iter_mut()).zip(given) {
            (*s, *y) = (target + root * z, -root * z);
        }
        *reach = (self.scaling.longest_step(s, cap), self.scaling.longest_dual_step(y, cap));
        if self.embedding.is_some() || !self.is_symmetric {
            let inverse =
                self.embedding.as_ref().map_or(0.0, |found| (-*tau).max(-*kappa / found.kappa));
            let length = reach.0.min(reach.1).min(1.0 / inverse.max(1.0 / cap));
            *reach = (length, length);
        }
    }

    /// Takes the third-order term again, from the corrected direction. That of a cone which is not
    /// symmetric is only the first of a series, and a poor guess when taken from the predictor.
    fn correct_again(&mut self, model: &mut Model, aim: Aim) {
        if self.direction.lengths().0 < LONG {
            let predicted = (&self.direction.s[..], &self.direction.y[..]);
            self.scaling.target(aim.mu, Some(predicted), &mut self.spare.target);
            self.try_target(model, aim);
        }
    }

    /// One of Gondzio's centrality corrections. Returns whether it lengthened the step.
    fn recentre(&mut self, model: &mut Model, aim: Aim) -> bool {
        let (Direction { s, y, target, .. }, now) = (&mut self.spare, &self.direction);
        if !centrality::correction(
            &self.scaling,
            aim.mu,
            (&now.s, &now.y),
            now.lengths(),
            (s, y),
            target,
        ) {
            return false;
        }
        add_scaled(target, 1.0, &self.direction.target);
        self.try_target(model, aim)
    }

    /// Solves for the spare target, and keeps that direction if it reaches further.
    fn try_target(&mut self, model: &mut Model, aim: Aim) -> bool {
        let before = self.direction.lengths();
        std::mem::swap(&mut self.direction, &mut self.spare);
        let is_sound = !self.solve(model, aim, 2.0).spoils();
        let is_better = is_sound && centrality::is_longer(self.direction.lengths(), before);
        if !is_better {
            std::mem::swap(&mut self.direction, &mut self.spare);
        }
        is_better
    }

    fn advance(&mut self, model: &Model, share: f64, previous: &mut Point) -> Option<f64> {
        let (point, frames) = (&mut self.point, &self.scaling.operator.frames);
        let Direction { solution, target: moved, s: ds, tau, kappa, reach, .. } =
            &mut self.direction;
        let shortest = reach.0.min(reach.1).min(1.0);
        let fraction = if model.data.has_matrices() || !self.is_symmetric {
            let least = if self.is_symmetric { MATRIX_FRACTION } else { NONSYMMETRIC_FRACTION };
            least + (FRACTION - least) * shortest
        } else if frames.is_empty() && shortest > LONG {
            // An orthant has no curved boundary, so where the path is straight a step can follow it.
            (1.0 - self.centring).clamp(FRACTION, 0.9999)
        } else {
            FRACTION
        };
        let (primal, dual) = ((fraction * reach.0).min(1.0), (fraction * reach.1).min(1.0));
        if !(vector::is_finite(solution) && primal.max(dual) > 1e-10) {
            return None;
        }
        previous.copy_from(point);
        let (dx, z) = solution.split_at_mut(point.x.len());
        self.scaling.operator.leave(z);
        ds.iter_mut().zip(&self.scaling.root).for_each(|(ds, root)| *ds *= root);
        if model.data.has_matrices() {
            model.jacobian().multiply(dx, moved);
        }
        for frame in frames {
            match frame.basis {
                // This basis is far from orthogonal, so the rows give ds more accurately.
                Basis::Congruence(_) => frame.rows.clone().for_each(|i| {
                    ds[i] = moved[i]
                        + *tau * model.data.offset[i]
                        + share * (point.values[i] - point.s[i])
                }),
                _ => frame.basis.leave(&mut ds[frame.rows.clone()]),
            }
        }
        add_scaled(&mut point.x, primal, dx);
        add_scaled(&mut point.s, primal, ds);
        add_scaled(&mut point.y, -dual, z);
        if let Some(embedding) = &mut self.embedding {
            let new_tau = 1.0 + primal * *tau;
            [&mut point.x, &mut point.s, &mut point.y]
                .into_iter()
                .for_each(|v| vector::scale(v, 1.0 / new_tau));
            embedding.kappa = (embedding.kappa + dual * *kappa) / new_tau;
            embedding.tau *= new_tau;
        }
        Some(primal.min(dual))
    }
}
