//! Semi-smooth Newton steps on the augmented Lagrangian, with the slacks minimised out.
//!
//! What is left is convex and has the gradient P x + c - A'y + proximal (x - x0), where y is the
//! multiplier's part of w = y0 - penalty (A x + b). So a line search cannot stall.

use std::mem::take;

use conewton_algebra::interrupt;
use conewton_algebra::vector::{self, add_scaled, dot, norm};
use conewton_cones::psd;

use super::composite::{Composite, Iterate, Projector};
use super::hessian::{Hessian, System};
use super::normal::Normal;
use crate::statement::Error;

const MAX_BACKTRACKS: usize = 12;
const ARMIJO: f64 = 1e-4;
/// Where rounding hides the decrease, a step may end on a slope of this share of the first.
const OVERSHOOT: f64 = 0.5;
/// A failed step shrinks to where the slope would vanish if it were linear, within these shares.
const SHRINKING: (f64, f64) = (0.1, 0.7);
/// The search on the model ends at this share of the first slope.
const FLAT: f64 = 0.1;
const BISECTIONS: usize = 50;
/// After so many steps whose decrease rounding hides, and none of which cuts the gradient to this
/// share, only rounding is left.
const PROGRESS: f64 = 0.9;
const PATIENCE: usize = 3;

pub(crate) struct Subproblem<'a> {
    form: &'a Composite,
    projector: Projector,
    hessian: Hessian,
    /// x0 and y0. Empty vectors stand for zeros.
    centre: (Vec<f64>, Vec<f64>),
    penalty: f64,
    proximal: f64,
    /// A direction d with A d = -I, for a form that is one matrix and has no centre. The least along
    /// it comes free with the eigenvalues.
    level: Option<Vec<f64>>,
    /// The least gradient, and the unmeasurable steps since.
    least: (f64, usize),
    /// The points evaluated since the work was last taken.
    evaluations: usize,
}

pub(crate) struct Point {
    pub iterate: Iterate,
    pub gradient: Vec<f64>,
    merit: f64,
    /// The size of the merit's terms.
    terms: f64,
}

impl<'a> Subproblem<'a> {
    /// With no centre, and a penalty of 1.
    pub fn plain(form: &'a Composite, level: Option<Vec<f64>>) -> Self {
        Self { level, ..Self::new(form, None) }
    }

    pub(super) fn new(form: &'a Composite, normal: Option<Normal>) -> Self {
        Self {
            form,
            projector: Projector::new(form),
            hessian: Hessian::new(form, normal),
            centre: Default::default(),
            penalty: 1.0,
            proximal: 0.0,
            level: None,
            least: (f64::INFINITY, 0),
            evaluations: 0,
        }
    }

    /// The multiplications since the last call, if a point costs so many for its `evaluation`.
    pub(super) fn take_work(&mut self, evaluation: f64) -> f64 {
        take(&mut self.hessian.work) + evaluation * take(&mut self.evaluations) as f64
    }

    /// Begins again around `centre`.
    pub(super) fn aim(
        &mut self,
        centre: Iterate,
        penalty: f64,
        proximal: f64,
    ) -> Result<Point, Error> {
        (self.centre, self.least) = ((centre.x.clone(), centre.y), (f64::INFINITY, 0));
        (self.penalty, self.proximal) = (penalty, proximal);
        self.evaluate(centre.x)
    }

    pub fn evaluate(&mut self, mut x: Vec<f64>) -> Result<Point, Error> {
        let (form, mut y) = (self.form, self.form.values(&x));
        vector::scale(&mut y, -self.penalty);
        add_scaled(&mut y, 1.0, &self.centre.1);
        let mut s = y.clone();
        let function = match &self.level {
            Some(level) => {
                let (spectrum, trace) = (&mut self.projector.spectra[0], -dot(level, &form.linear));
                let (function, shift) = spectrum.project_with_trace(&mut y, trace);
                add_scaled(&mut x, shift, level);
                (0..form.matrices[0].order).for_each(|j| s[psd::index(j, j)] += shift);
                function
            }
            None => self.projector.linearise(form, &mut y, self.penalty)?,
        } / self.penalty;
        s.iter_mut().zip(&y).for_each(|(s, y)| *s = (y - *s) * (1.0 / self.penalty));
        let (mut gradient, moved) = (form.slope(&x), vector::difference(&x, &self.centre.0));
        let own =
            (dot(&gradient, &x) + dot(&form.linear, &x) + self.proximal * dot(&moved, &moved))
                / 2.0;
        add_scaled(&mut gradient, self.proximal, &moved);
        form.matrix.transpose_multiply_add(-1.0, &y, &mut gradient);
        self.evaluations += 1;
        // w is rounded as its larger part is, and the function changes by y times that.
        let terms = own.abs() + function.abs() + norm(&y) * norm(&s);
        Ok(Point { iterate: Iterate { x, y, s }, gradient, merit: own + function, terms })
    }

    /// The least along `direction`, up to 1, of a model that has the scalar rows exactly and the rest
    /// by its Hessian. A kink is so narrow that backtracking would step over it again and again.
    fn first_length(
        &self,
        from: &Point,
        direction: &[f64],
        slopes: &[f64],
        (slope, mut curvature): (f64, f64),
    ) -> f64 {
        let (Iterate { y, s, .. }, mut crossing) = (&from.iterate, Vec::new());
        for (i, &(low, high)) in self.form.intervals.iter().enumerate() {
            let rate = self.form.matrix.row(i).map(|(j, a)| a * direction[j]).sum::<f64>();
            let (w, change) = (y[i] - self.penalty * s[i], -self.penalty * rate);
            let side = |w: f64| (w <= low, w >= high);
            if side(w) != side(w + change) {
                curvature += slopes[i] * rate * change;
                crossing.push((i, w, change, rate));
            }
        }
        let slope_at = |t: f64| {
            let pull = |&(i, w, change, rate): &(usize, f64, f64, f64)| {
                let (low, high) = self.form.intervals[i];
                rate * ((w + t * change).max(low).min(high) - y[i])
            };
            slope + t * curvature - crossing.iter().map(pull).sum::<f64>()
        };
        let (mut short, mut long) = (0.0, 1.0);
        for _ in 0..BISECTIONS {
            if slope_at(long) <= -FLAT * slope {
                break;
            }
            let middle = (short + long) / 2.0;
            *if slope_at(middle) < 0.0 { &mut short } else { &mut long } = middle;
        }
        long
    }

    /// A Newton step from the point last evaluated, and its length. The system is shifted by `shift`
    /// and solved until its residual falls by `reduction`. `None` if only rounding is left.
    pub fn step(
        &mut self,
        from: &Point,
        shift: f64,
        reduction: f64,
    ) -> Result<Option<(Point, f64)>, Error> {
        let Self { form, projector, penalty, .. } = self;
        let slope_of = |(&(low, high), &y): (&(f64, f64), &f64)| f64::from(low < y && y < high);
        let slopes: Vec<f64> = form.intervals.iter().zip(&from.iterate.y).map(slope_of).collect();
        let system = System {
            slopes: slopes.clone(),
            projector,
            penalty: *penalty,
            shift: shift + self.proximal,
        };
        let direction =
            self.hessian.solve(form, system, &vector::scaled(&from.gradient, -1.0), reduction);
        let slope = dot(&from.gradient, &direction);
        let is_measurable = -slope > 1e2 * f64::EPSILON * from.terms;
        let length = norm(&from.gradient);
        self.least = match length < PROGRESS * self.least.0 || is_measurable {
            true => (length, 0),
            false => (self.least.0, self.least.1 + 1),
        };
        if !(slope < 0.0) || self.least.1 >= PATIENCE {
            return Ok(None);
        }
        let curvature = -slope - shift * dot(&direction, &direction);
        let mut step_length = self.first_length(from, &direction, &slopes, (slope, curvature));
        for _ in (0..MAX_BACKTRACKS).take_while(|_| !interrupt::is_requested()) {
            let mut x = from.iterate.x.clone();
            add_scaled(&mut x, step_length, &direction);
            let trial = self.evaluate(x)?;
            let end = dot(&trial.gradient, &direction);
            let is_better = match is_measurable {
                true => trial.merit <= from.merit + ARMIJO * step_length * slope,
                false => end <= -OVERSHOOT * slope,
            };
            if is_better {
                return Ok(Some((trial, step_length)));
            }
            step_length *= (slope / (slope - end)).max(SHRINKING.0).min(SHRINKING.1);
        }
        Ok(None)
    }
}
