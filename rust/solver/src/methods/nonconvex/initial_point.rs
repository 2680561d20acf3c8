//! Where the path starts: at the caller's point, moved just inside its bounds and cone, with slacks
//! and multipliers to match.

use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Product};

use super::feasible_mode::weigh_barrier;
use super::iterate::Iterate;
use super::parameters::{
    BOUND_PUSH, CLEARLY_INSIDE, FIRST_MU, LARGEST_MULTIPLIER, NUDGES, WARM_MU,
};
use super::scaling::{Sizing, scale_functions, scale_variables};
use crate::model::{Model, Point};
use crate::run::Halt;
use crate::statement::problem::undefined_start;
use crate::statement::{Error, Problem};

/// The evaluated and differentiated start, with no multipliers or slacks yet. Sets the units, and
/// returns whose they are.
pub(super) fn cold(
    problem: &Problem,
    model: &mut Model,
    given: Option<&[f64]>,
    sizing: Sizing,
) -> Result<(Point, Sizing), Error> {
    problem.restart_estimates();
    let zeros = vec![0.0; problem.variables];
    let given = given.unwrap_or(&zeros);
    // The push depends on the units and they on the point, so it is first pushed by its own size.
    let own: Vec<f64> =
        given.iter().map(|x| if *x == 0.0 { 1.0 } else { x.abs().min(1.0) }).collect();
    let first = pushed(problem, given, &own);
    let mut point = point_near(problem, model, &first)?;
    let mut curvatures = model.objective_curvatures(problem, &point)?;
    let is_resized = scale_variables((problem, model), &mut point, given, &mut curvatures, sizing);
    let second = pushed(problem, given, &model.data.units.columns);
    if second != first {
        point = point_near(problem, model, &second)?;
    }
    scale_functions(model, &mut point, &curvatures, !is_resized);
    Ok((point, if is_resized { Sizing::Natural } else { Sizing::Given }))
}

/// The point of a warm start, unless the functions fail there. Sets the units.
pub(super) fn warm(
    problem: &Problem,
    model: &mut Model,
    x: &[f64],
    multipliers: &[f64],
) -> Result<Option<Point>, Error> {
    problem.restart_estimates();
    let Some(mut point) = model.data.import(problem, x, multipliers)? else { return Ok(None) };
    if !model.differentiate(problem, &point)? {
        return Ok(None);
    }
    let mut curvatures = model.objective_curvatures(problem, &point)?;
    let is_resized = !model.has_ordinary_units(&point, &curvatures)
        && scale_variables((problem, model), &mut point, x, &mut curvatures, Sizing::Either);
    scale_functions(model, &mut point, &curvatures, !is_resized);
    Ok(Some(point))
}

/// The first iterate at a [`cold`] point, with the multipliers of a warm start if there is one.
pub(super) fn iterate<'a>(
    problem: &'a Problem,
    model: &'a mut Model,
    mut point: Point,
    warm: Option<Vec<f64>>,
) -> Result<Iterate<'a>, Halt> {
    let (mu, bound_rows) =
        (if warm.is_some() { WARM_MU } else { FIRST_MU }, model.data.bound_rows());
    model.data.cone.for_each_factor(|cone, rows| {
        let (s, y) = (&mut point.s[rows.clone()], &mut point.y[rows.clone()]);
        if matches!(cone, Cone::Nonnegative(_)) {
            // A bound's slack stays its true distance, so that the bound holds at every iterate.
            // Another that is tiny beside its row's violation would block every step.
            let value = point.values[rows.start];
            let is_distance = bound_rows.contains(&rows.start) && value > 0.0;
            s[0] = if is_distance { value } else { value.abs().max(BOUND_PUSH) };
            y[0] = (LARGEST_MULTIPLIER / s[0]).min(1.0);
        } else if cone.has_interior() {
            s.copy_from_slice(&point.values[rows]);
            push_inside(cone, s);
            y.copy_from_slice(s);
            cone.invert(y);
            vector::scale(y, mu);
            cone.shift(y, (LARGEST_MULTIPLIER / largest(s)).min(1.0));
        }
    });
    let mut at = Iterate::new(problem, model, point, mu)?.ok_or_else(undefined_start)?;
    if at.feasible_mode.is_on() && !at.feasible_mode.is_wanting() {
        weigh_barrier(&mut at.barrier, at.model, &at.point);
        at.centre_multipliers();
    }
    match warm {
        Some(mut y) => {
            at.model.data.cone.project_dual(&mut y, None)?;
            at.centre_multipliers();
            vector::add_scaled(&mut at.point.y, 1.0, &y);
        }
        None => at.estimate_multipliers()?,
    }
    Ok(at)
}

/// The point at `x` or, if only a derivative fails there, as for a norm at zero, one very near.
fn point_near(problem: &Problem, model: &mut Model, x: &[f64]) -> Result<Point, Error> {
    let mut point = model.data.import(problem, x, &[])?.ok_or_else(undefined_start)?;
    let (centre, mut random) = (point.x.clone(), fastrand::Rng::with_seed(5));
    let mut nudges = NUDGES.into_iter();
    let mut is_defined = true;
    while !(is_defined && model.differentiate(problem, &point)?) {
        let share = nudges.next().ok_or_else(undefined_start)?;
        // Upwards first, since that is where roots and logarithms are defined.
        let low = if nudges.len() % 2 == 1 { 0.5 } else { -1.0 };
        for (x, centre) in point.x.iter_mut().zip(&centre) {
            let size = if *centre == 0.0 { 1.0 } else { centre.abs() };
            *x = centre + share * size * (low + (1.0 - low) * random.f64());
        }
        is_defined = model.data.evaluate(problem, &mut point)?;
    }
    Ok(point)
}

/// `given` moved inside the problem's `cone` and then its bounds, for variables of these sizes.
fn pushed(problem: &Problem, given: &[f64], sizes: &[f64]) -> Vec<f64> {
    let mut x = given.to_vec();
    for block in problem.cone.iter().flat_map(Product::blocks) {
        let (x, sizes) = (&mut x[block.rows()], &sizes[block.rows()]);
        let size = largest(sizes);
        match block.cone {
            Cone::Zero(_) => x.fill(0.0),
            Cone::Nonnegative(_) => {
                x.iter_mut().zip(sizes).for_each(|(x, size)| *x = x.max(BOUND_PUSH * size))
            }
            Cone::Circular { angle, .. } => {
                x[0] = x[0]
                    .max((1.0 + BOUND_PUSH) * vector::norm(&x[1..]) / angle.tan())
                    .max(BOUND_PUSH * size)
            }
            _ => {
                let size = if size < 1.0 && largest(x) == size { 1.0 } else { size };
                vector::scale(x, 1.0 / size);
                push_inside(&block.cone, x);
                vector::scale(x, size);
            }
        }
    }
    if let Some(bounds) = &problem.bounds {
        for (j, x) in x.iter_mut().enumerate() {
            let (lower, upper) = (bounds.lower[j], bounds.upper[j]);
            // A unit can be overrated and a bound remote from the origin, and a start that is
            // inside already shows how much room will do.
            let room = Some((*x - lower).min(upper - *x)).filter(|&room| room > 0.0);
            let most =
                room.map_or(upper - lower, |room| (room / BOUND_PUSH).max(1.0).min(upper - lower));
            let push = |bound: f64| {
                let size = bound.abs().max(sizes[j]);
                let is_inside = room.is_some_and(|room| room > CLEARLY_INSIDE * size);
                if bound.is_finite() && !is_inside { BOUND_PUSH * size.min(most) } else { 0.0 }
            };
            *x = x.max(lower + push(lower)).min(upper - push(upper));
        }
    }
    x
}

/// Leaves a matrix or second-order block alone if it is clearly interior already.
fn push_inside(cone: &Cone, v: &mut [f64]) {
    if matches!(cone, Cone::Nonnegative(_)) {
        v.iter_mut().for_each(|v| *v = v.max(BOUND_PUSH));
    } else if cone.has_interior() {
        let (margin, size) = (cone.margin(v), largest(v));
        if !(margin > 1e-9 * size) {
            cone.shift(v, BOUND_PUSH * size.max(1.0) - margin.min(0.0) * 1.5);
        }
    }
}
