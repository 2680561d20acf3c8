//! One predictor-corrector step along the convex path.
//!
//! In the homogeneous embedding the point is divided by tau after each step, so that tau is 1 and
//! the point is always a candidate solution, or diverges along a certificate.

use conewton_algebra::OutOfMemory;
use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_cones::{Basis, Scaling};

use crate::knob;
use crate::model::{Model, Point};

pub(super) struct Path {
    pub point: Point,
    /// The slack of the duality gap, in the homogeneous embedding.
    kappa: Option<f64>,
    /// The product of all the taus divided out.
    tau: f64,
    degree: f64,
    /// Mehrotra's sigma at the last step: small when the path is nearly straight.
    pub centring: f64,
    scaling: Scaling,
    regularisation: f64,
    /// Whether the last solve met its tolerance.
    is_accurate: bool,
    is_broken: bool,
    /// The rows' residual g - s, in the scaling's basis.
    violation: Vec<f64>,
    rhs: Vec<f64>,
    target: Vec<f64>,
    /// In the embedding: the solution for a unit change of tau, the gap's gradient, and their pivot.
    by_tau: Vec<f64>,
    gap_gradient: Vec<f64>,
    pivot: f64,
    direction: Direction,
    spare: Direction,
}

#[derive(Clone)]
struct Direction {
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

impl Path {
    pub fn new(model: &Model, point: Point, homogeneous: bool) -> Self {
        let (rows, size) = (vec![0.0; point.y.len()], point.x.len() + point.y.len());
        let direction = Direction {
            solution: vec![0.0; size],
            s: rows.clone(),
            y: rows.clone(),
            tau: 0.0,
            kappa: 0.0,
            reach: (0.0, 0.0),
        };
        let degree = model.cone.degree() as f64;
        Self {
            kappa: homogeneous
                .then(|| if degree > 0.0 { dot(&point.s, &point.y) / degree } else { 1.0 }),
            tau: 1.0,
            degree: degree + f64::from(homogeneous),
            centring: 1.0,
            scaling: Scaling::new(model.cone.clone()),
            regularisation: knob("REG", 1e-13),
            is_accurate: false, is_broken: false, violation: rows.clone(),
            rhs: vec![0.0; size],
            target: rows,
            by_tau: vec![0.0; if homogeneous { size } else { 0 }],
            gap_gradient: Vec::new(),
            pivot: 0.0,
            spare: direction.clone(),
            direction,
            point,
        }
    }

    pub fn mu(&self) -> f64 {
        (dot(&self.point.s, &self.point.y) + self.kappa.unwrap_or(0.0)) / self.degree.max(1.0)
    }

    /// mu as it would be had tau not been divided out.
    pub fn level(&self) -> f64 {
        self.mu() * self.tau * self.tau
    }

    /// Steps from the point last assessed, whose error is `merit`. Returns the step's length, or
    /// `None` if rounding allows no step.
    pub fn step(&mut self, model: &mut Model, merit: f64) -> Result<Option<f64>, OutOfMemory> {
        if !self.scaling.update(&self.point.s, &self.point.y) {
            return Ok(None);
        }
        let wanted = (self.regularisation / knob("LOWER", 3.0))
            .max(knob("REG", 1e-13).min(knob("REGMU", 1e30) * merit).max(1e-15));
        let Some(regularisation) = model.factor_convex(&self.scaling.operator, wanted)? else {
            return Ok(None);
        };
        self.regularisation = regularisation;
        vector::step_into(&mut self.violation, &self.point.values, -1.0, &self.point.s);
        self.scaling.operator.enter(&mut self.violation);
        let tolerance = if self.kappa.is_some() { 0.0 } else { (knob("ACC", 1e-4) * merit.min(1.0)).min(knob("ACCMU", 1e30) * self.mu()) };
        if self.kappa.is_some() {
            self.prepare_embedding(model);
        }

        let (mu, kappa) = (self.mu(), self.kappa.unwrap_or(0.0));
        self.scaling.target(0.0, None, &mut self.target);
        self.aim(model, 1.0, -kappa, if self.is_accurate { f64::INFINITY } else { tolerance * knob("PACC", 100.0) }, 1.0);
        let Direction { s, y, tau: d_tau, kappa: d_kappa, reach: (primal, dual), .. } =
            &self.direction;
        let scaled = &self.scaling.point;
        let gap = dot(scaled, scaled)
            + primal * dot(s, scaled)
            + dual * dot(y, scaled)
            + primal * dual * dot(s, y)
            + (1.0 + primal * d_tau) * (kappa + dual * d_kappa);
        let shortest = primal.min(*dual);
        self.centring = if mu > 0.0 {
            (gap / self.degree / mu).clamp(0.0, 1.0).powf(if self.kappa.is_some() {
                3.0
            } else {
                (3.0 * shortest * shortest).max(knob("EXPON", 3.0))
            })
        } else {
            0.0
        };

        if self.kappa.is_none() && self.degree * mu < knob("AHEAD", 1e-4) * merit.min(1.0) * self.point.objective.abs().min(1.0) {
            self.centring = self.centring.max(knob("HOLD", 0.3));
        }
        let goal = self.centring * mu;
        let kappa_target = goal - kappa - d_tau * d_kappa;
        self.scaling.target(goal, Some((s, y)), &mut self.target);
        let share = if self.kappa.is_some() || knob("SHARE", 0.0) > 0.0 {
            1.0 - self.centring
        } else {
            1.0
        };
        self.aim(model, share, kappa_target, tolerance, 2.0);
        if self.is_broken && self.regularisation < knob("MAXREG", 1e-8) {
            self.regularisation *= 100.0 * knob("LOWER", 3.0);
            return self.step(model, merit);
        }
        let correctors = if model.back_end() == "schur" {
            0
        } else {
            (knob("GOND", 1.0) + model.solves_per_factorisation() / knob("GONDR", 30.0)).min(3.0)
                as usize
        };
        for _ in 0..correctors {
            if !self.correct(model, share, goal, kappa_target, tolerance) {
                break;
            }
        }
        Ok(self.advance(model, share))
    }

    /// Solves for the response to tau, which every direction of this step needs.
    fn prepare_embedding(&mut self, model: &mut Model) {
        let n = self.point.x.len();
        let mut data = [model.linear.clone(), model.offset.clone()].concat();
        self.scaling.operator.enter(&mut data[n..]);
        model.solve(
            &self.scaling.operator,
            &vector::scaled(&data, -1.0),
            &mut self.by_tau,
            1e-14 * largest(&data),
        );
        // The gap's gradient in (x, z): c + 2 P x, and -b because dy = -z.
        for j in 0..n {
            data[j] = 2.0 * model.gradient[j] - data[j];
        }
        vector::scale(&mut data[n..], -1.0);
        let curvature = dot(&model.gradient, &self.point.x) - dot(&model.linear, &self.point.x);
        self.pivot = self.kappa.unwrap_or(0.0) + curvature - dot(&data, &self.by_tau);
        self.gap_gradient = data;
    }

    /// Finds the direction that removes `share` of the residuals and meets the targets, and how
    /// far it reaches, up to `cap`.
    fn aim(&mut self, model: &mut Model, share: f64, kappa_target: f64, tolerance: f64, cap: f64) {
        let (n, root, direction) = (self.point.x.len(), &self.scaling.root, &mut self.direction);
        let (top, bottom) = self.rhs.split_at_mut(n);
        top.iter_mut().zip(&model.residual).for_each(|(top, residual)| *top = -share * residual);
        for i in 0..bottom.len() {
            bottom[i] = root[i] * self.target[i] - share * self.violation[i];
        }
        let tolerance = if tolerance > 0.0 { tolerance } else { 1e-14 * largest(&self.rhs) };
        let left = model.solve(&self.scaling.operator, &self.rhs, &mut direction.solution, tolerance);
        if cap > 1.0 {
            self.is_accurate = self.kappa.is_none() && left <= knob("TRUST", 1.0) * tolerance;
            self.is_broken = !(left <= tolerance.max(knob("BROKEN", 1e-3) * largest(&self.rhs)));
        }
        if knob("DEBUG", 0.0) > 0.0 && cap > 1.0 { print!("[reg {:.0e} left {:.0e} tol {:.0e} x {:.0e} y {:.0e}] ", self.regularisation, left, tolerance, largest(&self.point.x), largest(&self.point.y)); use std::io::Write; std::io::stdout().flush().ok(); }
        if let Some(kappa) = self.kappa {
            let gap =
                kappa + dot(&model.gradient, &self.point.x) + dot(&model.offset, &self.point.y);
            direction.tau =
                (share * gap + kappa_target + dot(&self.gap_gradient, &direction.solution))
                    / self.pivot;
            direction.kappa = kappa_target - kappa * direction.tau;
            add_scaled(&mut direction.solution, direction.tau, &self.by_tau);
        }
        for (i, z) in direction.solution[n..].iter().enumerate() {
            direction.y[i] = -root[i] * z;
            direction.s[i] = self.target[i] - direction.y[i];
        }
        let (primal, dual) = (
            self.scaling.longest_step(&direction.s, cap),
            self.scaling.longest_step(&direction.y, cap),
        );
        direction.reach = match self.kappa {
            Some(kappa) => {
                let length = primal
                    .min(dual)
                    .min(1.0 / (-direction.tau).max(-direction.kappa / kappa).max(1.0 / cap));
                (length, length)
            }
            None if model.quadratic.values().is_empty() || knob("SPLIT", 0.0) > 0.0 => {
                (primal, dual)
            }
            None => (primal.min(dual), primal.min(dual)),
        };
    }

    /// One of Gondzio's centrality corrections. Returns whether it lengthened the step.
    fn correct(
        &mut self,
        model: &mut Model,
        share: f64,
        goal: f64,
        kappa_target: f64,
        tolerance: f64,
    ) -> bool {
        let (primal, dual) = (self.direction.reach.0.min(1.0), self.direction.reach.1.min(1.0));
        if primal.min(dual) >= knob("GONDMAX", 0.9) {
            return false;
        }
        let further = |length: f64| (1.5 * length + 0.2).min(1.0);
        vector::step_into(
            &mut self.spare.s,
            &self.scaling.point,
            further(primal),
            &self.direction.s,
        );
        vector::step_into(&mut self.spare.y, &self.scaling.point, further(dual), &self.direction.y);
        let change = &mut self.rhs[..self.target.len()];
        self.scaling.recentre(&self.spare.s, &self.spare.y, 0.1 * goal, 10.0 * goal, change);
        add_scaled(&mut self.target, 1.0, change);
        std::mem::swap(&mut self.direction, &mut self.spare);
        self.aim(model, share, kappa_target, tolerance, 2.0);
        let (new_primal, new_dual) =
            (self.direction.reach.0.min(1.0), self.direction.reach.1.min(1.0));
        let is_better = new_primal * new_dual > 1.02 * primal * dual;
        if !is_better {
            std::mem::swap(&mut self.direction, &mut self.spare);
        }
        is_better
    }

    fn advance(&mut self, model: &Model, share: f64) -> Option<f64> {
        let (point, n) = (&mut self.point, self.scaling.root.len());
        let Direction { solution, s: ds, tau, kappa, reach, .. } = &mut self.direction;
        let shortest = reach.0.min(reach.1).min(1.0);
        let has_matrices = self
            .scaling
            .operator
            .frames
            .iter()
            .any(|frame| matches!(frame.basis, Basis::Congruence(_)));
        let fraction = match () {
            _ if has_matrices => knob("PFRAC", 0.9) + (0.99 - knob("PFRAC", 0.9)) * shortest,
            _ if !self.scaling.operator.frames.is_empty() => knob("SFRAC", 0.99),
            _ => knob("FRAC", 0.99).max(1.0 - self.centring.max(1e-4)).min(if shortest > 0.9 {
                1.0
            } else {
                knob("FRAC", 0.99)
            }),
        };
        let (primal, dual) = ((fraction * reach.0).min(1.0), (fraction * reach.1).min(1.0));
        if !(vector::is_finite(solution) && primal.max(dual) > 1e-10) {
            return None;
        }
        let (dx, z) = solution.split_at_mut(point.x.len());
        self.scaling.operator.leave(z);
        (0..n).for_each(|i| ds[i] *= self.scaling.root[i]);
        if has_matrices {
            model.jacobian().multiply(dx, &mut self.target);
        }
        for frame in &self.scaling.operator.frames {
            match frame.basis {
                // This basis is far from orthogonal, so the rows give ds more accurately.
                Basis::Congruence(_) => frame.rows.clone().for_each(|i| {
                    ds[i] = self.target[i]
                        + *tau * model.offset[i]
                        + share * (point.values[i] - point.s[i])
                }),
                _ => frame.basis.leave(&mut ds[frame.rows.clone()]),
            }
        }
        add_scaled(&mut point.x, primal, dx);
        add_scaled(&mut point.s, primal, ds);
        add_scaled(&mut point.y, -dual, z);
        if let Some(slack) = &mut self.kappa {
            let new_tau = 1.0 + primal * *tau;
            [&mut point.x, &mut point.s, &mut point.y]
                .into_iter()
                .for_each(|v| vector::scale(v, 1.0 / new_tau));
            *slack = (*slack + dual * *kappa) / new_tau;
            self.tau *= new_tau;
        }
        Some(primal.min(dual))
    }
}
