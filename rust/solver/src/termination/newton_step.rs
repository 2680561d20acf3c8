//! What a Newton step on the whole system would do, with the active rows held and the others
//! dropped.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Cone, Operator};
use conewton_systems::{Pivots, Shift, newton_weights};

use super::active_set::IDLE;
use super::sizes::{Column, Sizes};
use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Error;

/// Curvature no more negative than this, beside the Hessian's size, is within the error of a point
/// that is only nearly stationary.
pub(crate) const NEGLIGIBLE_CURVATURE: f64 = 1e-9;
/// The shifts, beside the Hessian's size, with which the system is tried for definiteness. The
/// first hides no direction that double precision can resolve, and needs a pivoted factor.
const SHIFTS: [f64; 2] = [1e-14, NEGLIGIBLE_CURVATURE];

/// By default there is none, and nothing against the point.
#[derive(Default)]
pub(crate) struct NewtonStep {
    /// Whether the Hessian has negative curvature along the active rows.
    pub(super) is_concave: bool,
    /// The decrease that the step predicts, and the most that it moves a variable, beside its size.
    pub(super) gain: f64,
    pub(super) length: f64,
    /// The point that it starts from, and (dx, -dy). `None` unless the system is definite.
    direction: Option<(Point, Vec<f64>)>,
}

impl NewtonStep {
    /// From a point whose rows are split into active and idle ones, where the model is curved. It
    /// is taken in `units` that balance the system, so that no shift or regularisation hides a
    /// variable whose curvature is small only by its unit. The model must be assessed again.
    pub(super) fn at(
        model: &mut Model,
        point: &Point,
        sizes: &Sizes,
        units: Option<&Units>,
    ) -> Result<Self, Error> {
        let (pivots, solution, gain) = match units {
            None => solve(model, point)?,
            Some(units) => {
                let mut there = point.clone();
                there.rescale(units);
                let (pivots, mut solution, gain) =
                    model.in_units(units, |model| solve(model, &there))?;
                let of_rows = units.rows.iter().map(|unit| unit / units.objective);
                let back = units.columns.iter().copied().chain(of_rows);
                solution.iter_mut().zip(back).for_each(|(entry, unit)| *entry *= unit);
                (pivots, solution, gain / units.objective)
            }
        };
        let longest = |size: fn(&Column) -> f64| {
            let moves = sizes.columns.iter().zip(&solution);
            moves.map(|(column, dx)| dx.abs() / size(column)).fold(0.0, vector::worst)
        };
        Ok(Self {
            is_concave: pivots == Pivots::Indefinite,
            // No model is trusted beyond the variables' own sizes.
            gain: gain / longest(|column| column.extent).max(1.0),
            length: longest(|column| column.size),
            direction: (pivots == Pivots::Definite).then(|| (point.clone(), solution)),
        })
    }

    /// How it changes each variable, if there is such a step.
    pub(super) fn moves(&self) -> &[f64] {
        self.direction.as_ref().map_or(&[], |(point, solution)| &solution[..point.x.len()])
    }

    /// The point that it leads to, yet to be evaluated. The model is differentiated where it
    /// starts.
    pub fn end(&self, model: &Model) -> Result<Option<Point>, Error> {
        let Some((from, solution)) =
            self.direction.as_ref().filter(|found| vector::is_finite(&found.1))
        else {
            return Ok(None);
        };
        let (dx, fall) = solution.split_at(from.x.len());
        let (x, mut lambda) = (advanced(model, from, dx), vec![0.0; fall.len()]);
        model.jacobian().multiply(&vector::difference(&x, &from.x), &mut lambda);
        model.data.cone.for_each_factor(|cone, rows| {
            for i in rows {
                let (y, s) = (from.y[i] - fall[i], from.values[i] + lambda[i]);
                // What the solve leaves of a zero can outweigh the other side, in the model's
                // units.
                lambda[i] = match cone {
                    Cone::Zero(_) => y,
                    Cone::Nonnegative(_) if from.y[i] > 0.0 => y,
                    Cone::Nonnegative(_) => -s,
                    _ => y - s,
                };
            }
        });
        let mut y = lambda.clone();
        model.data.cone.project_dual(&mut y, None)?;
        Ok(Some(Point { x, s: vector::difference(&y, &lambda), y, ..from.clone() }))
    }
}

/// The x that a step leads to. Where it goes most of the way to a bound that does not hold, it is
/// taken in the logarithm of the distance instead.
fn advanced(model: &Model, point: &Point, dx: &[f64]) -> Vec<f64> {
    let (jacobian, mut x) = (model.jacobian().sparse(), point.x.clone());
    vector::add_scaled(&mut x, 1.0, dx);
    for i in model.data.bound_rows().filter(|&i| point.s[i] > 0.0 && point.values[i] > 0.0) {
        let distance = point.values[i];
        if let Some((j, a)) = jacobian.single(i).filter(|&(j, a)| a * dx[j] < -distance / 2.0) {
            x[j] = (distance * (a * dx[j] / distance).exp() - model.data.offset[i]) / a;
        }
    }
    x
}

/// The signs of the pivots, the step (dx, -dy), and its gain. The step is zero unless they are
/// definite.
fn solve(model: &mut Model, point: &Point) -> Result<(Pivots, Vec<f64>, f64), Error> {
    let (cone, n) = (model.data.cone.clone(), point.x.len());
    let (mut lambda, mut weights) = (vector::difference(&point.y, &point.s), Operator::new(&cone));
    // A row with neither a multiplier nor a slack is dropped.
    for block in cone.blocks().iter().filter(|block| block.cone.has_interior()) {
        let share = if block.cone.is_separable() { 0.0 } else { IDLE };
        let amount = (share * largest(&lambda[block.rows()])).max(f64::MIN_POSITIVE.sqrt());
        block.cone.shift(&mut lambda[block.rows()], -amount);
    }
    cone.project_dual(&mut lambda, Some(&mut weights))?;
    newton_weights(&mut weights);
    model.take_residual(point);
    let (size, mut pivots) = (model.hessian_size(), Pivots::Singular);
    for (k, share) in SHIFTS.into_iter().enumerate() {
        // Which kind of factor it is shows only once there is one.
        let is_unpivoted = |model: &Model| model.system.exists() && !model.system.is_pivoted();
        if k == 0 && is_unpivoted(model) {
            continue;
        }
        let primal = if is_unpivoted(model) { 1e-8 * size } else { 0.0 };
        let shift = Shift { primal: share * size, dual: 0.0 };
        pivots = model.factor(&weights, shift, Shift { primal, dual: 1e-9 })?;
        if pivots == Pivots::Definite && model.system.is_pivoted() {
            break;
        }
    }
    let mut rhs = vector::scaled(&model.slopes.residual, -1.0);
    rhs.extend(vector::difference(&point.s, &point.values));
    weights.enter(&mut rhs[n..]);
    let mut solution = vec![0.0; rhs.len()];
    if pivots == Pivots::Definite {
        let held = rhs[n..].iter().zip(&weights.values).map(|(by, d)| by.abs() / d.max(1.0));
        let accuracy = 1e-3 * held.fold(largest(&rhs[..n]), f64::max);
        model.solve(&weights, &rhs, &mut solution, accuracy);
        weights.leave(&mut solution[n..]);
    }
    let gain = dot(&rhs[..n], &solution[..n]).abs() / 2.0;
    Ok((pivots, solution, gain))
}
