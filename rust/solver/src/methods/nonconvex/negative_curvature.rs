//! Telling a minimum from a saddle, and leaving a saddle along negative curvature.

use conewton_algebra::vector::{self, add_scaled, dot, largest, norm};
use conewton_systems::{Pivots, Shift};

use super::barrier::{Score, defect};
use super::direction::Direction;
use super::filter_line_search::ROUNDING;
use super::iterate::Iterate;
use super::parameters::*;
use super::second_order_correction::trial;
use crate::model::Point;
use crate::reductions::Units;
use crate::run::Halt;
use crate::termination::NEGLIGIBLE_CURVATURE;

const REGULARISATION: Shift = Shift { primal: 0.0, dual: STABLE_DUAL };

pub(super) enum Curvature {
    /// A step of this length leads to a point where the Lagrangian is lower by `gain`.
    Descent { point: Point, length: f64, gain: f64 },
    /// There is none that leads down.
    None,
    /// It leads where the functions are not defined.
    Blocked,
}

/// A force on x, and the curvature for unit length along the direction that answers it.
type Bend = (Vec<f64>, f64);

/// Looks for curvature of the barrier problem below `-share` of the Hessian's size. The system must
/// be factored again afterwards.
pub(super) fn search(at: &mut Iterate, share: f64) -> Result<Curvature, Halt> {
    if !(at.model.curve(at.problem, &at.point)? && at.scaling.update(&at.point.s, &at.point.y)) {
        return Ok(Curvature::None);
    }
    let bend = match at.model.curvature.is_known() {
        true => by_inverse_iteration(at, share)?,
        false => by_gradients(at)?,
    };
    let Some(bend) = bend else { return Ok(Curvature::None) };
    Ok(match descend(at, &bend)? {
        Curvature::None if !has_room(at, &bend)? => Curvature::Blocked,
        found => found,
    })
}

/// The same for all the curvature that the judge can see, in the `units` that showed it.
pub(super) fn search_faint(at: &mut Iterate, units: Option<&Units>) -> Result<Curvature, Halt> {
    let Some(units) = units else { return search(at, NEGLIGIBLE_CURVATURE) };
    at.rescale(units);
    let (mut found, back) = (search(at, NEGLIGIBLE_CURVATURE), units.inverse());
    at.rescale(&back);
    at.assess();
    if let Ok(Curvature::Descent { point, gain, .. }) = &mut found {
        point.rescale(&back);
        *gain *= back.objective;
    }
    found
}

/// The direction for a force on x alone.
fn response(at: &mut Iterate, force: &[f64]) -> Direction {
    let zeros = vec![0.0; at.point.y.len()];
    at.direction(&vector::scaled(force, -1.0), &zeros, &zeros)
}

fn random_force(at: &Iterate) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(1);
    at.point.x.iter().map(|_| random.f64() - 0.5).collect()
}

fn is_definite(at: &mut Iterate, primal: f64) -> Result<bool, Halt> {
    let shift = Shift { primal, dual: 0.0 };
    Ok(at.model.factor(&at.scaling.operator, shift, REGULARISATION)? == Pivots::Definite)
}

/// With a shift just beyond the most negative eigenvalue.
fn by_inverse_iteration(at: &mut Iterate, share: f64) -> Result<Option<Bend>, Halt> {
    let least = share * at.model.hessian_size();
    let mut shift = least;
    while !is_definite(at, shift)? {
        shift *= SHIFT_DECAY;
        if !(shift * f64::EPSILON < least) {
            return Ok(None);
        }
    }
    if shift == least {
        return Ok(None);
    }
    let mut force = random_force(at);
    let mut solution = vec![0.0; force.len() + at.point.y.len()];
    for _ in 0..CURVATURE_ITERATIONS {
        let mut rhs = vector::scaled(&force, 1.0 / norm(&force));
        rhs.resize(solution.len(), 0.0);
        at.model.solve(&at.scaling.operator, &rhs, &mut solution, f64::INFINITY);
        force.copy_from_slice(&solution[..at.point.x.len()]);
    }
    let Direction { x, scaled_s, .. } = response(at, &force);
    let curvature =
        (dot(&x, &at.model.multiply_hessian(&x)) + dot(&scaled_s, &scaled_s)) / dot(&x, &x);
    Ok((curvature < -least).then_some((force, curvature)))
}

/// Conjugate gradients on differences of the Lagrangian's gradient, preconditioned by the
/// quasi-Newton system, until a direction has negative curvature.
fn by_gradients(at: &mut Iterate) -> Result<Option<Bend>, Halt> {
    let (n, shift) = (at.point.x.len(), FAINT_CURVATURE * at.model.hessian_size());
    at.assess();
    if !is_definite(at, shift)? {
        return Ok(None);
    }
    let (mut left, mut probe) = (random_force(at), at.point.clone());
    let (mut force, mut first, mut last) = (vec![0.0; n], 0.0f64, f64::INFINITY);
    for _ in 0..CURVATURE_ITERATIONS.min(n) {
        let size = dot(&left, &response(at, &left).x);
        first = first.max(size);
        if !(size > FAINT_CURVATURE * first) {
            break;
        }
        vector::scale(&mut force, size / last);
        add_scaled(&mut force, 1.0, &left);
        last = size;
        let Direction { x: p, scaled_s, .. } = response(at, &force);
        let step = PROBE_STEP * (1.0 + largest(&at.point.x)) / largest(&p);
        let step = at.scaling.longest_step(&scaled_s, 2.0 * step) / 2.0;
        vector::step_into(&mut probe.x, &at.point.x, step, &p);
        let Some(moved) = at.model.lagrangian_gradient(at.problem, &mut probe)? else { break };
        // The system's product with p, once the true Hessian stands in for the learned one.
        let mut product = vector::difference(&force, &at.model.multiply_hessian(&p));
        add_scaled(&mut product, -shift, &p);
        add_scaled(
            &mut product,
            1.0 / step,
            &vector::difference(&moved, &at.model.slopes.residual),
        );
        let curvature = dot(&p, &product);
        if !(curvature > 0.0) {
            let is_clear = curvature < -CLEAR_CURVATURE * dot(&p, &force).min(dot(&p, &p));
            return Ok(is_clear.then(|| (force, curvature / dot(&p, &p))));
        }
        add_scaled(&mut left, -size / curvature, &product);
    }
    Ok(None)
}

/// The better of the two ways along a bend.
fn descend(at: &mut Iterate, (force, curvature): &Bend) -> Result<Curvature, Halt> {
    let lagrangian = |point: &Point, score: Score| score.objective - dot(&point.y, &defect(point));
    let Some(here) = at.score(&at.point) else { return Ok(Curvature::None) };
    let reach = largest(&at.point.x).max(1.0) / largest(&response(at, force).x);
    let (mut best, mut most, rounding) = (Curvature::None, 0.0, ROUNDING * here.objective.abs());
    for sign in [1.0, -1.0] {
        let direction = response(at, &vector::scaled(force, sign * reach));
        let (size, mut length) = (norm(&direction.x), CONTRACTION * at.longest(&direction));
        let wanted = |length: f64| -CURVATURE_GAIN * curvature * (length * size).powi(2);
        while wanted(length) > rounding / 10.0 && length > FAINT_CURVATURE * CLEAR_CURVATURE {
            // The constraints must have bent less than the step is long.
            let allowed = CENTRED * here.violation + length * size / CENTRED;
            let is_near = |_: &Point, score: Score| score.violation <= allowed;
            if let Some((point, score)) = trial(at, &direction, (length, true), &is_near)? {
                let gain = lagrangian(&at.point, here) - lagrangian(&point, score);
                if gain > wanted(length).max(10.0 * rounding) {
                    if gain > most {
                        (best, most) = (Curvature::Descent { point, length, gain }, gain);
                    }
                    break;
                }
            }
            length /= 2.0;
        }
    }
    Ok(best)
}

/// Whether the functions are defined a short way along a bend, on either side.
fn has_room(at: &mut Iterate, (force, _): &Bend) -> Result<bool, Halt> {
    let (along, mut probe) = (response(at, force).x, at.point.clone());
    for step in [PROBE_STEP, -PROBE_STEP] {
        vector::step_into(&mut probe.x, &at.point.x, step / largest(&along), &along);
        if at.model.data.evaluate(at.problem, &mut probe)? {
            return Ok(true);
        }
    }
    Ok(false)
}
