//! Units that follow a point which grows far beyond what the data suggested.
//!
//! The path does not depend on units, but the regularisation and the accuracy of its solves do.
//! Every factor is a power of two, so that the model can be put back exactly as it was.

use conewton_algebra::vector::largest;

use crate::model::{Model, Point};
use crate::reductions::Units;
use crate::run::Run;
use crate::statement::Status;

/// The size of a variable at which the units change. The entries of an exponential or power cone
/// differ in size already, so with one that comes sooner, and for a multiplier too.
const OUTGROWN: f64 = 2e3;
const NONSYMMETRIC_OUTGROWN: f64 = 1e2;
/// No unit changes by more than this in all: a diverging point would go on until it overflowed.
const FURTHEST: f64 = 1e40;

#[derive(Default)]
pub(super) struct Growth {
    /// The product of the changes made so far, if any.
    total: Option<Units>,
    is_forbidden: bool,
}

impl Growth {
    pub fn forbidden() -> Self {
        Self { total: None, is_forbidden: true }
    }

    /// Changes the units if the first of `points` has outgrown them, and returns the factor that
    /// this puts on mu.
    pub fn follow(&mut self, run: &mut Run, model: &mut Model, points: [&mut Point; 2]) -> f64 {
        let (x, y) = (largest(&points[0].x), largest(&points[0].y));
        let (size, limit) = match model.data.cone.is_symmetric() {
            _ if self.is_forbidden || model.data.cone.degree() == 0 => return 1.0,
            // The variables of semidefinite programs often diverge while the path converges, and
            // the multipliers of linear ones drift along an unbounded face.
            true if model.data.has_matrices() => return 1.0,
            true => (x, OUTGROWN),
            false => (x.max(y), NONSYMMETRIC_OUTGROWN),
        };
        let is_spent =
            |total: &Units| largest(&total.columns).max(1.0 / total.objective) > FURTHEST;
        if !(size > limit && size < FURTHEST) || self.total.as_ref().is_some_and(is_spent) {
            return 1.0;
        }
        let units = fitted(model, points[0]);
        adopt(run, model, &units);
        points.into_iter().for_each(|point| point.rescale(&units));
        let total =
            self.total.get_or_insert_with(|| Units::ones(units.columns.len(), units.rows.len()));
        for (totals, factors) in
            [(&mut total.columns, &units.columns), (&mut total.rows, &units.rows)]
        {
            totals.iter_mut().zip(factors).for_each(|(total, factor)| *total *= factor);
        }
        total.objective *= units.objective;
        units.objective
    }

    /// Returns to the first units, so that no solve depends on where an earlier one strayed.
    /// Returns whether they had changed.
    pub fn undo(&mut self, run: &mut Run, model: &mut Model) -> bool {
        let Some(total) = self.total.take() else { return false };
        adopt(run, model, &total.inverse());
        true
    }
}

/// The units in which no variable, multiplier or term of a scalar row is much above 1.
fn fitted(model: &Model, point: &Point) -> Units {
    let rounded = |size: f64| size.max(1.0).log2().floor().exp2();
    let (matrix, mut units) = (model.jacobian().sparse(), Units::ones(0, point.y.len()));
    units.columns = point.x.iter().map(|x| rounded(x.abs())).collect();
    // A block's rows must share one unit, and its small entries matter as much as its large ones.
    let blocks = model.data.cone.blocks().iter().filter(|block| block.cone.is_separable());
    for i in blocks.flat_map(|block| block.rows()) {
        let terms = matrix.row(i).map(|(j, value)| value.abs() * units.columns[j]);
        units.rows[i] = 1.0 / rounded(terms.fold(0.0, f64::max));
    }
    let weights = point.y.iter().zip(&units.rows).map(|(y, unit)| y.abs() / unit);
    units.objective = 1.0 / rounded(weights.fold(0.0, f64::max));
    units
}

/// Puts the model, and all that the run has kept of it, into further units.
fn adopt(run: &mut Run, model: &mut Model, units: &Units) {
    model.rescale(units);
    model.system.factored_for = None;
    run.best.iter_mut().for_each(|best| best.0.rescale(units));
    if let Some(found) = &mut run.certificate {
        let by = if found.status == Status::Infeasible { &units.rows } else { &units.columns };
        found.vector.iter_mut().zip(by).for_each(|(entry, unit)| *entry /= unit);
    }
}
