//! Carrying points between the problem's own terms and the model's.

use conewton_algebra::vector;
use nalgebra::DVector;

use super::{Model, Point, Units};
use crate::{Error, Problem};

/// A variable this near a bound, relatively, has missed it only by rounding.
const ROUNDING: f64 = 1e-14;

impl Model {
    pub fn units(&self) -> (&[f64], &[f64]) {
        (&self.units.columns, &self.units.rows)
    }

    pub fn export_objective(&self, objective: f64) -> f64 {
        objective / self.units.objective
    }

    pub fn export_direction(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        x.iter()
            .zip(&self.units.columns)
            .take(problem.variables)
            .map(|(x, unit)| x * unit)
            .collect()
    }

    pub fn export_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        let mut x = self.export_direction(problem, x);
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

    pub fn export_multipliers(&self, problem: &Problem, y: &[f64]) -> Vec<f64> {
        let (layout, mut multipliers) = (&self.layout, vec![0.0; self.layout.own_rows]);
        for i in layout.rows_from(0..layout.own_rows) {
            let (source, value) =
                (layout.sources[i], y[i] * self.units.rows[i] / self.units.objective);
            if !value.is_finite() {
                continue;
            }
            // Only a fixed variable's can be negative, and then it belongs to the upper bound.
            match source >= layout.bounds_start
                && value < 0.0
                && source + problem.variables < layout.own_rows
            {
                true => multipliers[source + problem.variables] = -value,
                false => multipliers[source] = value,
            }
        }
        multipliers
    }

    /// The evaluated point for the problem's `x` and multipliers, with no slack yet. `None` if
    /// the functions are not defined there.
    pub fn import(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<Option<Point>, Error> {
        let (layout, Units { columns, rows, objective }, n) =
            (&self.layout, &self.units, problem.variables);
        let mut point = self.origin();
        point.x.iter_mut().zip(x).zip(columns).for_each(|((scaled, x), unit)| *scaled = x / unit);
        let mut y = multipliers.to_vec();
        y.resize(layout.own_rows + layout.columns - n, 0.0);
        for (j, bounds) in problem.bounds.iter().flat_map(|bounds| (0..n).map(move |j| (j, bounds)))
        {
            if bounds.lower[j] == bounds.upper[j] {
                y[layout.bounds_start + j] -= y[layout.bounds_start + n + j];
            }
        }
        let mut is_defined = self.evaluate(problem, &mut point)?;
        for lift in layout.lifts.iter().take_while(|_| is_defined).collect::<Vec<_>>() {
            let values: Vec<f64> =
                layout.rows_from(lift.rows.clone()).map(|i| point.values[i] / rows[i]).collect();
            // A start need not be exact, so a projection that fails leaves z at the apex.
            let z = lift.image.preimage(&values).unwrap_or_default();
            lift.columns.clone().zip(z).for_each(|(j, z)| point.x[j] = z / columns[j]);
            let pulled =
                lift.image.balanced().tr_mul(&DVector::from_column_slice(&y[lift.rows.clone()]));
            y[layout.own_rows + lift.columns.start - n..][..pulled.len()]
                .copy_from_slice(pulled.as_slice());
            is_defined &= self.evaluate(problem, &mut point)?;
        }
        for (i, &source) in layout.sources.iter().enumerate() {
            point.y[i] = y[source] * objective / rows[i];
        }
        Ok((is_defined && vector::is_finite(&point.y)).then_some(point))
    }

    /// How many rows belong to the constraints, as against the problem's `cone` and bounds.
    pub fn constraint_rows(&self) -> usize {
        self.layout.rows_from(0..self.layout.cone_start).end
    }

    /// The rows of the bounds.
    pub fn bound_rows(&self) -> std::ops::Range<usize> {
        self.layout.rows_from(self.layout.bounds_start..self.layout.own_rows)
    }
}
