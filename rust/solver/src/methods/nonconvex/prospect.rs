//! What is left to gain at a point, and how little of it the functions could show.
//!
//! A small gradient proves nothing by itself, since its size depends on the units. The decrease that
//! a Newton step predicts, beside the objective and its noise, has none.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::Operator;
use conewton_systems::{Pivots, Shift, newton_weights};

use super::curvature::{NEGLIGIBLE, hessian_size};
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::Problem;
use crate::statement::measure::EXACT;

/// The shifts, beside the Hessian's size, with which the system is tried for definiteness. The
/// first hides no direction that double precision can resolve.
const SHIFTS: [f64; 3] = [1e-14, 1e-10, NEGLIGIBLE];
/// A step below this share of every variable leaves nothing to do, at the default tolerance.
const SHORT: f64 = 1e-6;
/// A variable counts as no smaller than this share of its unit.
const LEAST_SIZE: f64 = 1e-2;
/// So does a gain below the first share of the objective, or the second of its size at the start.
const SLIGHT: f64 = 1e-10;
const NOTHING: f64 = 1e-17;
/// A gain must be this many times the noise to show.
const VISIBLE: f64 = 10.0;
/// The rows' terms count for at most this many times the objective's.
const CANCELLING: f64 = 1e3;
/// Noise is read off this many values, at these distances apart beside each variable's size.
const NOISE_POINTS: usize = 8;
const NOISE_SPACINGS: [f64; 2] = [1e-7, 1e-5];
/// A noisy minimum is checked along so many lines at each of these distances.
const SEARCH_LINES: usize = 2;
const SEARCH_DISTANCES: [f64; 4] = [1e-4, 1e-3, 1e-2, 1e-1];
/// Further away, a lower value may belong to another minimum.
const NEARBY: f64 = 1e-2;
/// Noise or doubt above this share of how the objective varies leaves its minimum unknown.
const BLINDING: f64 = 1e-4;

pub(super) struct Prospect {
    /// The point with the multipliers of its active constraints alone.
    pub point: Point,
    /// Whether the Hessian has no negative curvature along those constraints.
    pub is_convex: bool,
    /// The decrease that a Newton step predicts, and its length beside the variables.
    pub gain: f64,
    length: f64,
    /// The part of the gain that comes from constraints which do not hold exactly.
    priced: f64,
    /// How much the objective varies over the variables' sizes, and the rounding of its terms.
    variation: f64,
    /// The size of the objective's own terms.
    stake: f64,
    rounding: f64,
    /// The errors of finite differences, and by how much they could change that variation.
    doubts: Vec<f64>,
    doubt: f64,
}

impl Prospect {
    /// `None` if the derivatives are not finite there. Leaves the model at that point.
    pub fn at(problem: &Problem, model: &mut Model, point: &Point) -> Result<Option<Self>, Halt> {
        if !(model.differentiate(problem, point)? && model.curve(problem, point)?) {
            return Ok(None);
        }
        // A constraint with no multiplier to speak of does not hold the point.
        let (cone, n) = (model.data.cone.clone(), point.x.len());
        let (mut lambda, mut weights) =
            (vector::difference(&point.y, &point.s), Operator::new(&cone));
        cone.shift(&mut lambda, -1e-12);
        let mut point = Point { y: lambda.clone(), ..point.clone() };
        cone.project_dual(&mut point.y, Some(&mut weights))?;
        vector::step_into(&mut point.s, &point.y, -1.0, &lambda);
        newton_weights(&mut weights);
        model.assess(problem, &point, 0.0);

        let (size, mut pivots) = (hessian_size(model), Pivots::Singular);
        let is_pivoted = model.system.is_pivoted();
        let regularisation =
            Shift { primal: if is_pivoted { 0.0 } else { 1e-8 * size }, dual: 1e-9 };
        for share in &SHIFTS[usize::from(!is_pivoted)..] {
            pivots = model.factor(
                &weights,
                Shift { primal: share * size, dual: 0.0 },
                regularisation,
            )?;
            if pivots == Pivots::Definite {
                break;
            }
        }
        let mut rhs =
            [vector::scaled(&model.slopes.residual, -1.0), vec![0.0; lambda.len()]].concat();
        let mut dx = vec![0.0; rhs.len()];
        if pivots == Pivots::Definite {
            let accuracy = 1e-3 * largest(&rhs);
            model.solve(&weights, &rhs, &mut dx, accuracy);
        }
        dx.truncate(n);
        rhs.truncate(n);
        let priced: f64 = (0..lambda.len())
            .filter(|&i| (point.values[i] - point.s[i]).abs() > EXACT * model.slopes.magnitudes[i])
            .map(|i| point.y[i] * (point.values[i] - point.s[i]))
            .sum();
        let sizes: Vec<f64> = point.x.iter().map(|x| x.abs().max(LEAST_SIZE)).collect();
        let length =
            dx.iter().zip(&sizes).map(|(dx, size)| dx.abs() / size).fold(0.0, vector::worst);
        // No model is trusted beyond the variables' own sizes.
        let gain = dot(&rhs, &dx).abs() / 2.0 / length.max(1.0) + priced.abs();

        let absolute =
            |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| (a * b).abs()).sum::<f64>();
        let mut bends = vec![0.0; n];
        model.hessian().multiply_magnitudes(&sizes, &mut bends);
        let own = point.objective.abs() + absolute(&model.slopes.gradient, &point.x);
        // Dependent rows can have any multipliers, which excuse nothing.
        let terms = own + absolute(&point.y, &model.slopes.magnitudes).min(CANCELLING * own);
        let (bend, doubts) = (dot(&bends, &sizes), model.doubt(problem, &point)?);
        Ok(Some(Self {
            is_convex: pivots != Pivots::Indefinite,
            gain,
            length,
            stake: own,
            priced: priced.abs(),
            variation: absolute(&model.slopes.gradient, &sizes) + bend,
            rounding: f64::EPSILON * (terms + f64::EPSILON * bend),
            doubt: dot(&doubts, &sizes),
            doubts,
            point,
        }))
    }

    /// Whether what remains is within `tolerance`. `scale` is the objective's size at the start.
    pub fn is_settled(&self, tolerance: f64, scale: f64) -> bool {
        let slight = SLIGHT.max(tolerance.powi(2)) * self.point.objective.abs();
        let nothing = NOTHING.max(tolerance.powi(3)) * scale;
        (self.length <= SHORT.max(tolerance)
            && self.priced <= tolerance * (self.point.objective.abs() + scale))
            || self.gain <= slight.max(nothing).max(VISIBLE * self.rounding)
    }

    /// Whether finite differences can see the objective at all, beside its constant part.
    pub fn is_seen(&self, tolerance: f64, unit: f64) -> bool {
        self.doubt <= (BLINDING * self.variation).max(tolerance * unit)
    }

    /// Whether each residual is within the tolerance in the caller's units or beside its own terms,
    /// or could gain no more than the `noise`. No choice of the model's units can hide one from this.
    pub fn is_explained(&self, model: &Model, tolerance: f64, noise: f64) -> bool {
        let (Point { x, y, s, values, .. }, units) = (&self.point, &model.data.units);
        let (slopes, jacobian, mut terms) =
            (&model.slopes, model.jacobian().sparse(), vec![0.0; x.len()]);
        model.hessian().multiply_magnitudes(x, &mut terms);
        // Dependent rows can have any multipliers, which excuse nothing.
        let most: Vec<f64> = (0..x.len())
            .map(|j| terms[j] + CANCELLING * self.stake / x[j].abs().max(LEAST_SIZE))
            .collect();
        for i in 0..y.len() {
            jacobian
                .row(i)
                .for_each(|(j, value)| terms[j] = (terms[j] + (value * y[i]).abs()).min(most[j]));
        }
        let is_stationary = |j: usize| {
            let (residual, unit) = (slopes.residual[j].abs(), units.objective * units.columns[j]);
            let hidden =
                (2.0 * VISIBLE * noise.max(self.rounding) * model.hessian().get(j, j).abs()).sqrt();
            residual
                <= tolerance * (unit + slopes.gradient[j].abs() + terms[j])
                    + hidden
                    + self.doubts[j]
        };
        let mut is_feasible = true;
        model.data.cone.for_each_factor(|_, rows| {
            let size = units.rows[rows.start] + largest(&slopes.magnitudes[rows.clone()]);
            is_feasible &= rows.into_iter().all(|i| (values[i] - s[i]).abs() <= tolerance * size);
        });
        let is_inflated =
            f64::EPSILON * largest(y) > tolerance * (1.0 + largest(&slopes.gradient)) * 1e3;
        is_feasible && !is_inflated && (0..x.len()).all(is_stationary)
    }

    /// The error of the gradient in the caller's units, as the KKT error would count it.
    pub fn doubt_as_error(&self, model: &Model) -> f64 {
        let units = &model.data.units;
        let own = |v: &[f64]| {
            v.iter()
                .zip(&units.columns)
                .map(|(v, unit)| v.abs() / (unit * units.objective))
                .fold(0.0, f64::max)
        };
        own(&self.doubts) / (1.0 + own(&model.slopes.gradient))
    }

    /// Whether the gain is lost in the objective's rounding, or in noise that is measured here.
    pub fn is_lost_in_noise(
        &self,
        problem: &Problem,
        model: &Model,
        tolerance: f64,
    ) -> Result<bool, Halt> {
        let mut noise = self.rounding;
        if self.gain > BLINDING * self.variation {
            return Ok(false);
        }
        let is_lost =
            |noise: f64| self.gain <= VISIBLE * noise && self.is_explained(model, tolerance, noise);
        for spacing in NOISE_SPACINGS {
            if !is_lost(noise) {
                noise = noise.max(self.noise(problem, model, spacing)?);
            }
        }
        Ok(is_lost(noise) && self.is_lowest(problem, model, noise)?)
    }

    /// Whether the values themselves bear a noisy minimum out, since noise can spoil every estimated
    /// derivative: none nearby is clearly lower, and some are so much higher that it is a minimum.
    pub fn is_lowest(&self, problem: &Problem, model: &Model, noise: f64) -> Result<bool, Halt> {
        let (here, mut random) = (&self.point, fastrand::Rng::with_seed(6));
        let (mut probe, mut highest, noise) = (here.clone(), 0.0f64, noise.max(self.rounding));
        let blocks = model.data.cone.blocks().iter().filter(|block| block.cone.has_interior());
        let idle: Vec<_> = blocks
            .flat_map(|block| block.rows().filter(|_| block.cone.is_separable()))
            .filter(|&i| here.y[i] == 0.0)
            .collect();
        for distance in SEARCH_DISTANCES.into_iter().flat_map(|distance| [distance; SEARCH_LINES]) {
            let size = |x: &f64| x.abs().max(LEAST_SIZE) * (2.0 * random.f64() - 1.0);
            let along: Vec<f64> = here.x.iter().map(size).collect();
            for length in [distance, -distance] {
                vector::step_into(&mut probe.x, &here.x, length, &along);
                if model.data.evaluate(problem, &mut probe)?
                    && idle.iter().all(|&i| probe.values[i] >= 0.0)
                {
                    let moved = |i: usize| (here.y[i] * (probe.values[i] - here.values[i])).abs();
                    let priced: f64 = (0..here.y.len()).map(moved).sum();
                    let rise = probe.objective - here.objective + 2.0 * priced;
                    if rise < -VISIBLE * noise - self.gain && distance <= NEARBY {
                        return Ok(false);
                    }
                    highest = highest.max(rise);
                }
            }
        }
        Ok(noise <= self.rounding.max(VISIBLE * BLINDING * highest))
    }

    /// The scatter of the Lagrangian along a short line, after Moré and Wild. The line starts some
    /// way from the point, and the median is taken, so that a kink is not mistaken for noise.
    fn noise(&self, problem: &Problem, model: &Model, spacing: f64) -> Result<f64, Halt> {
        let (mut probe, mut random) = (self.point.clone(), fastrand::Rng::with_seed(4));
        let (mut values, x) = (Vec::new(), &self.point.x);
        let mut along: Vec<f64> =
            x.iter().map(|x| spacing * x.abs().max(LEAST_SIZE) * (0.5 + random.f64())).collect();
        // Away from the bounds, where the line would be bent.
        vector::step_into(&mut probe.x, x, 4.0 * NOISE_POINTS as f64, &along);
        let free = probe.x.clone();
        model.data.evaluate(problem, &mut probe)?;
        (0..x.len()).filter(|&j| probe.x[j] != free[j]).for_each(|j| along[j] = 0.0);
        for k in NOISE_POINTS..2 * NOISE_POINTS {
            vector::step_into(&mut probe.x, x, k as f64, &along);
            if !model.data.evaluate(problem, &mut probe)? {
                return Ok(0.0);
            }
            values.push(probe.objective - dot(&probe.y, &probe.values));
        }
        let fourth = |w: &[f64]| (w[0] - 4.0 * w[1] + 6.0 * w[2] - 4.0 * w[3] + w[4]).abs();
        let mut scatter: Vec<f64> = values.windows(5).map(fourth).collect();
        scatter.sort_by(f64::total_cmp);
        // A fourth difference of independent errors is sqrt(70) times as large as they are.
        Ok(scatter[scatter.len() / 2] / 70f64.sqrt())
    }
}
