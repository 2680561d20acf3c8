//! Telling a minimum from a saddle, and leaving a saddle along negative curvature.

use conewton_algebra::vector::{self, dot, largest, norm};
use conewton_cones::Operator;
use conewton_systems::{Pivots, Shift, newton_weights};

use super::direction::Barrier;
use super::line_search::{Score, violation};
use crate::Problem;
use crate::auto::Run;
use crate::model::Model;
use crate::monitor::Halt;

/// Curvature no more negative than this, beside the Hessian's size, is within the error of a
/// point that is only nearly stationary.
const NEGLIGIBLE: f64 = 1e-6;
const REGULARISATION: Shift = Shift { primal: 0.0, dual: 1e-9 };
const INVERSE_ITERATIONS: usize = 30;

fn negligible(model: &Model) -> f64 {
    NEGLIGIBLE * largest(model.hessian().values()).max(1e-2)
}

/// Whether the Hessian at the best point has no negative curvature along its active constraints.
/// A quasi-Newton matrix never has any.
pub(super) fn is_minimum(run: &Run, model: &mut Model) -> Result<bool, Halt> {
    let Some((point, _)) = run.best.as_ref().filter(|_| model.has_exact_hessian()) else {
        return Ok(true);
    };
    if !(model.differentiate(run.problem, point)? && model.curve(run.problem, point)?) {
        return Ok(true);
    }
    // A constraint with no multiplier to speak of does not hold the point.
    let (mut lambda, mut weights) =
        (vector::difference(&point.y, &point.s), Operator::new(&model.cone));
    model.cone.shift(&mut lambda, -1e-12);
    model.cone.project_dual(&mut lambda, Some(&mut weights))?;
    newton_weights(&mut weights);
    Ok(model.factor(&weights, Shift { primal: negligible(model), dual: 0.0 }, REGULARISATION)?
        != Pivots::Indefinite)
}

impl Barrier {
    /// Steps along negative curvature of the barrier problem, if it has any that lowers the
    /// Lagrangian. Leaves the model differentiated and assessed at the current point.
    pub fn leave_saddle(
        &mut self,
        problem: &Problem,
        model: &mut Model,
    ) -> Result<Option<f64>, Halt> {
        model.differentiate(problem, &self.point)?;
        let found = match model.has_exact_hessian()
            && model.curve(problem, &self.point)?
            && self.scaling.update(&self.point.s, &self.point.y)
        {
            true => self.follow_curvature(problem, model)?,
            false => None,
        };
        model.differentiate(problem, &self.point)?;
        model.assess(problem, &self.point, 0.0);
        Ok(found)
    }

    fn follow_curvature(
        &mut self,
        problem: &Problem,
        model: &mut Model,
    ) -> Result<Option<f64>, Halt> {
        let (least, mut shift) = (negligible(model), negligible(model));
        while model.factor(
            &self.scaling.operator,
            Shift { primal: shift, dual: 0.0 },
            REGULARISATION,
        )? != Pivots::Definite
        {
            shift *= 3.0;
            if shift > 1e12 * least {
                return Ok(None);
            }
        }
        if shift == least {
            return Ok(None);
        }
        // Inverse iteration: the shift is within a factor of 3 of the most negative eigenvalue.
        let (zeros, mut random) = (vec![0.0; self.point.y.len()], fastrand::Rng::with_seed(1));
        let mut x: Vec<f64> = self.point.x.iter().map(|_| random.f64() - 0.5).collect();
        for _ in 0..INVERSE_ITERATIONS {
            x = self.direction(model, &vector::scaled(&x, -1.0 / norm(&x)), &zeros, &zeros).x;
        }
        let reach = largest(&self.point.x).max(1.0) / largest(&x) / norm(&x);
        let mut best = None::<(f64, f64, crate::model::Point)>;
        let Some(here) = self.score(model, &self.point) else { return Ok(None) };
        for sign in [1.0, -1.0] {
            let direction = self.direction(
                model,
                &vector::scaled(&x, sign * reach * norm(&x) * shift),
                &zeros,
                &zeros,
            );
            let curvature = model.hessian().quadratic_form(&direction.x)
                + dot(&direction.scaled_s, &direction.scaled_s);
            if !(curvature < -least * dot(&direction.x, &direction.x)) {
                return Ok(None);
            }
            let mut length = 0.9 * self.longest(&direction.scaled_s);
            for _ in 0..25 {
                let allowed = 10.0 * here.violation + 0.1 * length * largest(&direction.x);
                let is_near = |score: Score| score.violation <= allowed;
                if let Some((trial, score)) =
                    self.try_length(problem, model, &direction, length, true, &is_near)?
                {
                    let priced = |point: &crate::model::Point| {
                        dot(&point.y, &vector::difference(&point.values, &point.s))
                    };
                    let gain = here.merit - priced(&self.point) - (score.merit - priced(&trial));
                    if gain > (-0.05 * curvature * length * length).max(1e-13 * here.merit.abs()) {
                        best = best.filter(|best| best.0 >= gain).or(Some((gain, length, trial)));
                        break;
                    }
                }
                length /= 2.0;
            }
        }
        let Some((gain, length, trial)) = best else { return Ok(None) };
        if !model.differentiate(problem, &trial)? {
            return Ok(None);
        }
        self.move_to(model, trial);
        // The filter now forbids the saddle, and mu rises to suit the distance still to go.
        self.filter.clear();
        let mu = (1e-2 * gain / self.point.y.len().max(1) as f64).min(1e-2);
        if mu > self.mu {
            self.mu = mu;
        } else {
            self.filter.add(Score {
                violation: violation(&self.point).min(here.violation),
                merit: here.merit - gain / 2.0,
            });
        }
        Ok(Some(length))
    }
}
