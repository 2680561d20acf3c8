//! Choosing the units of a nonconvex model at its start, and revising them on the way.

use conewton_algebra::vector::{self, largest};

use super::point::Point;
use super::sizes::Evidence;
use super::whole::Model;
use crate::reductions::Units;
use crate::statement::{Error, Problem};

/// The powers of ten by which the units given may be off, on the whole, and still be kept. Steps
/// with an estimated Hessian depend on them far more than Newton's do, but only measured curvature
/// shows them that well.
const LEEWAY: f64 = 2.0;
const LEEWAY_ESTIMATED: f64 = 0.5;
/// Rows whose slopes are so many powers of ten from 1, on the whole, are in wild units.
const WILD: f64 = 3.0;
/// The objective is not raised so far that its curvature exceeds this.
const STIFFEST: f64 = 1e6;
/// A start with no entry above this, and next to no zeros, is small by its units and not by chance.
const SMALL_START: f64 = 3e-3;
/// Numbers within this factor of 1 raise no suspicion of the units.
const ORDINARY: f64 = 1e4;
/// Units are revised once a variable or the objective has changed its size by this factor, and
/// then every variable is that has changed by its square root.
const DRIFT: f64 = 100.0;

impl Model {
    /// The diagonal of the objective's Hessian at the point last differentiated, if it is cheap.
    pub fn objective_curvatures(
        &mut self,
        problem: &Problem,
        point: &Point,
    ) -> Result<Vec<f64>, Error> {
        let hessian = self.curvature.of_objective(&self.data, problem, point)?;
        let diagonal = |j: usize| hessian.as_ref().map_or(0.0, |hessian| hessian.get(j, j).abs());
        Ok((0..point.x.len()).map(diagonal).map(|v| if v.is_finite() { v } else { 0.0 }).collect())
    }

    /// The units that suit the variables at the point last differentiated, if they are others.
    /// `given` is the caller's start, before it was moved inside the bounds.
    pub fn natural_variables(
        &self,
        problem: &Problem,
        point: &Point,
        given: &[f64],
        curvatures: &[f64],
        is_forced: bool,
    ) -> Option<(Units, bool)> {
        let (mut starts, mut bounds) = (vec![0.0; point.x.len()], vec![0.0; point.x.len()]);
        for (j, unit) in self.data.units.columns.iter().enumerate().take(problem.variables) {
            let (lower, upper) =
                problem.bounds.as_ref().map_or((f64::NEG_INFINITY, f64::INFINITY), |bounds| {
                    (bounds.lower[j], bounds.upper[j])
                });
            let width = if upper > lower { upper - lower } else { f64::INFINITY };
            starts[j] = given[j].clamp(lower, upper).abs().min(width) / unit;
            let side = [lower, upper]
                .into_iter()
                .filter(|side| side.is_finite())
                .fold(0.0, |most, side| side.abs().max(most));
            bounds[j] = if width.is_finite() {
                width
            } else if starts[j] == 0.0 {
                side
            } else {
                0.0
            } / unit;
        }
        let evidence = Evidence {
            starts: &starts,
            bounds: &bounds,
            gradient: &self.slopes.gradient,
            curvatures,
            jacobian: &self.jacobian().sparse(),
            values: &point.values,
            cone: &self.data.cone,
            bound_rows: self.data.bound_rows(),
        };
        let is_small_fit = !problem.has_hessians() && largest(curvatures) > 0.0;
        let leeway = if is_small_fit { LEEWAY_ESTIMATED } else { LEEWAY };
        // Rows in wild units show that nobody has chosen any.
        let is_small = largest(&starts) <= SMALL_START
            && 10 * starts.iter().filter(|&&start| start == 0.0).count() < starts.len();
        let is_forced = is_forced || is_small || evidence.spread_of_rows() > WILD;
        let leeway = if is_forced { 0.0 } else { leeway };
        let suspicions =
            if is_forced || is_small_fit { vec![1e3; starts.len()] } else { evidence.suspicions() };
        let (mut units, are_all_off) =
            Units::for_variables(&suspicions, || evidence.log_sizes(), point.y.len(), leeway)?;
        units.keep_bounds(evidence.jacobian, self.data.bound_rows());
        Some((units, are_all_off))
    }

    /// Whether every variable has derivatives of an ordinary size at the point last differentiated.
    /// That is enough for Newton steps, and much quicker to see than what the best units are.
    pub fn has_ordinary_units(&self, point: &Point, curvatures: &[f64]) -> bool {
        let (jacobian, bound_rows) = (self.jacobian().sparse(), self.data.bound_rows());
        let mut sizes: Vec<f64> = curvatures.iter().map(|curvature| curvature.sqrt()).collect();
        for i in (0..jacobian.rows()).filter(|i| !bound_rows.contains(i)) {
            jacobian.row(i).for_each(|(j, value)| sizes[j] = sizes[j].max(value.abs()));
        }
        let is_ordinary = |size: &f64| *size == 0.0 || (1.0 / ORDINARY..=ORDINARY).contains(size);
        largest(&point.x) <= ORDINARY && sizes.iter().all(is_ordinary)
    }

    /// The units that suit the rows and the objective at the point last differentiated.
    pub fn natural_functions(&self, point: &Point, curvatures: &[f64], trusted: bool) -> Units {
        // A small gradient means a flat objective only if its value and curvature are small too.
        let gradient = &self.slopes.gradient;
        let (slope, reach) = (largest(gradient), largest(&point.x).max(1.0));
        // Its value says nothing if it is but the sum of many small terms, as an integral is.
        let explained = reach * gradient.iter().map(|entry| entry.abs()).sum::<f64>();
        let mut size = slope.max((point.objective.abs() - explained) / reach);
        if !trusted {
            size = Some(slope.max(1e-2 * largest(curvatures)))
                .filter(|&size| size > 0.0)
                .unwrap_or(size);
        } else if size < 1.0 {
            size = match largest(curvatures) {
                0.0 if size < 1e-3
                    && (f64::MIN_POSITIVE..100.0 * slope * slope)
                        .contains(&point.objective.abs()) =>
                {
                    1.0
                }
                curvature => size.max(curvature * reach),
            };
        }
        let jacobian = self.jacobian().sparse();
        Units::for_functions((slope, size), &jacobian, &point.values, &self.data.cone, trusted)
    }

    /// New units for the variables, completed by those that keep the rows in range.
    fn with_rows(&self, mut units: Units, point: &Point) -> Units {
        let mut jacobian = self.jacobian().sparse().into_owned();
        jacobian.update(|_, j, value| value * units.columns[j]);
        let rows =
            Units::for_functions((1.0, 1.0), &jacobian, &point.values, &self.data.cone, true).rows;
        units.rows = rows.into_iter().map(Units::exact).collect();
        units.keep_bounds(&jacobian, self.data.bound_rows());
        units
    }

    /// Better units for the point last curved, if the present ones have come to be far off. The
    /// objective is raised only if it `may_rise`, as it could be for ever near a flat minimum. With
    /// an exact Hessian it is raised past the caller's unit only when `is_pressed` for accuracy.
    pub fn revised_units(
        &self,
        point: &Point,
        may_rise: bool,
        is_pressed: bool,
        is_exact: bool,
    ) -> Option<Units> {
        let (hessian, gradient, n) = (self.hessian(), &self.slopes.gradient, point.x.len());
        // A variable that has become small gets a smaller unit only if its curvature stands out.
        let shown = |j: usize| {
            point.x[j].abs() * (gradient[j].abs() + (hessian.get(j, j) * point.x[j]).abs())
        };
        let shown = (0..n).map(shown).fold(point.objective.abs(), f64::max);
        let may_shrink = may_rise
            && self.curvature.is_known()
            && shown > 0.0
            && largest(gradient) > 0.0
            && !is_exact;
        let size = |j: usize| {
            let stiff =
                if may_shrink { (shown / hessian.get(j, j).abs()).sqrt().min(1.0) } else { 1.0 };
            point.x[j].abs().max(stiff).max(1.0 / (DRIFT * DRIFT))
        };
        let is_off = |size: f64, limit: f64| size > limit || size * limit < 1.0;
        let mut units = Units::ones(n, point.y.len());
        let jacobian = self.jacobian().sparse();
        // Regularisation would swamp an equality whose slopes have faded with its variables.
        let has_faded = |i: usize| {
            let size = largest(jacobian.row_values(i));
            size > 0.0 && size.max(point.values[i].abs()) * ORDINARY < 1.0
        };
        let equalities = self.data.cone.blocks().iter().filter(|block| !block.cone.has_interior());
        let has_drifted = (0..n).any(|j| is_off(size(j), DRIFT))
            || equalities.flat_map(|block| block.rows()).any(has_faded);
        if has_drifted {
            (0..n)
                .filter(|&j| is_off(size(j), DRIFT.sqrt()))
                .for_each(|j| units.columns[j] = Units::exact(size(j)));
            units = self.with_rows(units, point);
        }
        let scaled = |j: usize| {
            let curvature =
                hessian.row(j).map(|(k, value)| value.abs() * units.columns[k]).fold(0.0, f64::max);
            [gradient[j].abs(), curvature].map(|size| size * units.columns[j])
        };
        let [slope, curvature] = (0..n).map(scaled).fold([0.0; 2], |most, own| {
            [vector::worst(most[0], own[0]), vector::worst(most[1], own[1])]
        });
        let size = slope.max(curvature);
        // What was flattened for a steep start gets its weight back once that is behind.
        let undone = (1.0 / self.data.units.objective).min(1.0 / slope).min(STIFFEST / curvature);
        let rise = if is_exact && !is_pressed { undone } else { undone.max(1.0 / size) };
        if slope > 0.0 && may_rise && rise > DRIFT {
            units.objective = Units::exact(rise);
        } else if has_drifted && slope > DRIFT {
            units.objective = Units::exact(DRIFT / slope);
        }
        (has_drifted || units.objective != 1.0).then_some(units)
    }
}
