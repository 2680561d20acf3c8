//! Carrying points between the problem's own terms and the model's.

use conewton_algebra::vector;

use super::data::Data;
use super::point::Point;
use crate::reductions::{Lifting, Reduction, Units};
use crate::statement::{Error, Problem};

/// A variable this near a bound, relatively, has missed it only by rounding.
const ROUNDING: f64 = 1e-14;

impl Data {
    /// The reductions that lead from the problem to this data.
    pub fn reductions(&self) -> (&Lifting, &Units) {
        (&self.lifting, &self.units)
    }

    pub fn export_objective(&self, objective: f64) -> f64 {
        objective / self.units.objective
    }

    pub fn export_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        let mut x = self.reductions().restore_x(problem, x);
        if let Some(bounds) = &problem.bounds {
            for (j, x) in x.iter_mut().enumerate() {
                let inside = x.clamp(bounds.lower[j], bounds.upper[j]);
                if (inside - *x).abs() <= ROUNDING * (self.units.columns[j] + x.abs()) {
                    *x = inside;
                }
            }
        }
        x
    }

    /// The evaluated point for the problem's `x` and multipliers, with no slack yet. `None` if
    /// the functions are not defined there.
    pub fn import(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<Option<Point>, Error> {
        let (x, y) = self.reductions().reduce_point(problem, x, multipliers)?;
        let mut point = Point { x, y, ..self.origin() };
        Ok((self.evaluate(problem, &mut point)? && vector::is_finite(&point.y)).then_some(point))
    }
}
