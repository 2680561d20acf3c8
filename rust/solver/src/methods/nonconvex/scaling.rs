//! The units in which the path works: chosen at its start, and revised on the way.

use conewton_algebra::vector::{self, largest};

use super::iterate::Iterate;
use super::parameters::DIVERGENT;
use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::statement::Problem;

/// Whose units the variables get.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sizing {
    /// The caller's, unless they are clearly off.
    Either,
    Given,
    Natural,
}

/// Gives the variables their natural units if that is called for, and returns whether the units
/// given have been dropped altogether. `curvatures` is the diagonal of the objective's Hessian.
pub(super) fn scale_variables(
    (problem, model): (&Problem, &mut Model),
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

/// Scales each function by its derivatives: mildly if the caller's units are `trusted`.
pub(super) fn scale_functions(
    model: &mut Model,
    point: &mut Point,
    curvatures: &[f64],
    trusted: bool,
) {
    let by = model.natural_functions(point, curvatures, trusted);
    model.rescale(&by);
    point.rescale(&by);
}

/// The units and the size of the start, by which divergence is measured whatever units follow.
pub(super) struct Origin {
    columns: Vec<f64>,
    objective: f64,
    size: f64,
}

impl Origin {
    pub fn new(at: &Iterate) -> Self {
        let Units { columns, objective, .. } = &at.model.data.units;
        Self { columns: columns.clone(), objective: *objective, size: 1.0 + largest(&at.point.x) }
    }

    pub fn is_diverging(&self, at: &Iterate) -> bool {
        let (Units { columns, objective, .. }, point) = (&at.model.data.units, &at.point);
        let sizes = (0..columns.len()).map(|j| (point.x[j] * columns[j] / self.columns[j]).abs());
        sizes.fold(0.0, vector::worst) > DIVERGENT * self.size.sqrt()
            || point.objective < -DIVERGENT * DIVERGENT * objective / self.objective.min(1.0)
    }
}
