//! Where the nonconvex path starts, and in what units: at the user's point, moved just inside its
//! bounds and cone.

use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Product};

use crate::model::{Model, Point};
use crate::statement::problem::undefined_start;
use crate::statement::{Error, Problem};

/// How far inside a start is put, relative to the bound's size and to the room between bounds.
pub(super) const PUSH: f64 = 1e-2;
/// The push depends on the units and they on the point, so they are found in turn, this often.
const ROUNDS: usize = 3;
/// A start at which a derivative is not finite is moved at random by these shares of its size.
const NUDGES: [f64; 4] = [1e-6, 1e-4, 1e-2, 1e-2];

/// Whose units the variables get.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sizing {
    /// The caller's, unless they are clearly off.
    Either,
    Given,
    Natural,
}

/// The evaluated and differentiated start, with no multipliers or slacks yet. Sets the units, and
/// returns whose they are.
pub(super) fn cold_point(
    problem: &Problem,
    model: &mut Model,
    given: Option<&[f64]>,
    sizing: Sizing,
) -> Result<(Point, Sizing), Error> {
    let zeros = vec![0.0; problem.variables];
    let given = given.unwrap_or(&zeros);
    // A start well inside its bounds, by its own size, is first looked at where it is.
    let own: Vec<f64> =
        given.iter().map(|x| if *x == 0.0 { 1.0 } else { x.abs().min(1.0) }).collect();
    let mut x = interior(problem, given, &own);
    let (mut point, mut chosen) = (point_near(problem, model, &x)?, Sizing::Given);
    let mut curvatures = model.objective_curvatures(problem, &point)?;
    for round in 0..ROUNDS {
        let asked = if chosen == Sizing::Natural { Sizing::Either } else { sizing };
        let is_resized = resize(problem, model, &mut point, given, &mut curvatures, asked);
        chosen = if is_resized { Sizing::Natural } else { chosen };
        let pushed = interior(problem, given, &model.data.units.columns);
        if pushed == x {
            break;
        }
        (point, x) = (point_near(problem, model, &pushed)?, pushed);
        if !is_resized || round + 1 == ROUNDS {
            break;
        }
        curvatures = model.objective_curvatures(problem, &point)?;
    }
    let by = model.natural_functions(&point, &curvatures, chosen == Sizing::Given);
    model.rescale(&by);
    point.rescale(&by);
    Ok((point, chosen))
}

/// The point of a warm start, unless the functions fail there. Sets the units.
pub(super) fn warm_point(
    problem: &Problem,
    model: &mut Model,
    x: &[f64],
    multipliers: &[f64],
) -> Result<Option<Point>, Error> {
    let Some(mut point) = model.data.import(problem, x, multipliers)? else { return Ok(None) };
    if !model.differentiate(problem, &point)? {
        return Ok(None);
    }
    let mut curvatures = model.objective_curvatures(problem, &point)?;
    let is_resized = !model.has_ordinary_units(&point, &curvatures)
        && resize(problem, model, &mut point, x, &mut curvatures, Sizing::Either);
    let by = model.natural_functions(&point, &curvatures, !is_resized);
    model.rescale(&by);
    point.rescale(&by);
    Ok(Some(point))
}

/// Gives the variables their natural units if that is called for, and returns whether the units
/// given have been dropped altogether.
fn resize(
    problem: &Problem,
    model: &mut Model,
    point: &mut Point,
    given: &[f64],
    curvatures: &mut [f64],
    sizing: Sizing,
) -> bool {
    let natural =
        || model.natural_variables(problem, point, given, curvatures, sizing == Sizing::Natural);
    let Some((by, are_all_off)) = (sizing != Sizing::Given).then(natural).flatten() else {
        return false;
    };
    model.rescale(&by);
    point.rescale(&by);
    curvatures.iter_mut().zip(&by.columns).for_each(|(curvature, unit)| *curvature *= unit * unit);
    are_all_off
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
fn interior(problem: &Problem, given: &[f64], sizes: &[f64]) -> Vec<f64> {
    let mut x = given.to_vec();
    for block in problem.cone.iter().flat_map(Product::blocks) {
        let (x, sizes) = (&mut x[block.rows()], &sizes[block.rows()]);
        let size = largest(sizes);
        match block.cone {
            Cone::Zero(_) => x.fill(0.0),
            Cone::Nonnegative(_) => {
                x.iter_mut().zip(sizes).for_each(|(x, size)| *x = x.max(PUSH * size))
            }
            Cone::Circular { angle, .. } => {
                x[0] = x[0].max((1.0 + PUSH) * vector::norm(&x[1..]) / angle.tan()).max(PUSH * size)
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
            let most = room.map_or(upper - lower, |room| (room / PUSH).max(1.0).min(upper - lower));
            let push = |bound: f64| {
                if bound.is_finite() { PUSH * bound.abs().max(sizes[j]).min(most) } else { 0.0 }
            };
            *x = x.max(lower + push(lower)).min(upper - push(upper));
        }
    }
    x
}

/// Leaves a matrix or second-order block alone if it is clearly interior already.
pub(super) fn push_inside(cone: &Cone, v: &mut [f64]) {
    if matches!(cone, Cone::Nonnegative(_)) {
        v.iter_mut().for_each(|v| *v = v.max(PUSH));
    } else if cone.has_interior() {
        let (margin, size) = (cone.margin(v), largest(v));
        if !(margin > 1e-9 * size) {
            cone.shift(v, PUSH * size.max(1.0) - margin.min(0.0) * 1.5);
        }
    }
}
