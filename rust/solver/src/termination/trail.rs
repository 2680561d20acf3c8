//! How far the iterates of a problem of functions have gone. Functions have no data from which to
//! read a size, and a distance between iterates does not depend on the origin.

use crate::model::{Model, Point};

/// In the caller's units, which outlast the model's.
#[derive(Clone, Default)]
pub(crate) struct Trail {
    /// Whether the start was near a solution already, so that the distances say little.
    pub is_warm: bool,
    start: Vec<f64>,
    travels: Vec<f64>,
    slopes: Vec<f64>,
    steepest_at: Vec<f64>,
    values: Vec<f64>,
    /// The least and the greatest objective.
    range: (f64, f64),
}

/// The same in the units of one point.
#[derive(Default)]
pub(crate) struct Course {
    pub is_warm: bool,
    /// The furthest that each variable has been from the start, and where its slope was steepest.
    pub travels: Vec<f64>,
    pub steepest_at: Vec<f64>,
    /// The largest magnitude of each entry of the objective's gradient, and of each row.
    pub slopes: Vec<f64>,
    pub values: Vec<f64>,
    /// How much the objective has varied, and how far it now is above its least.
    pub variation: f64,
    pub excess: f64,
}

impl Course {
    /// The objective's size where it has this value. That may be mostly a constant, and its
    /// variation mostly a poor start, so the smaller is taken.
    pub(super) fn varied(&self, objective: f64) -> f64 {
        self.variation.min(objective.abs())
    }

    /// The course from one point to another, each with its gradient and its rows' values.
    pub fn between(from: [&[f64]; 3], to: [&[f64]; 3]) -> Self {
        let pairs = |k: usize, join: fn(f64, f64) -> f64| {
            from[k].iter().zip(to[k]).map(|(&a, &b)| join(a, b)).collect()
        };
        let larger = |a: f64, b: f64| a.abs().max(b.abs());
        Self {
            travels: pairs(0, |a, b| (a - b).abs()),
            slopes: pairs(1, larger),
            values: pairs(2, larger),
            ..Self::default()
        }
    }
}

impl Trail {
    /// Notes the point last differentiated.
    pub fn note(&mut self, model: &Model, point: &Point) {
        let (units, objective) = (&model.data.units, model.data.export_objective(point.objective));
        if self.start.len() != point.x.len() || self.values.len() != point.values.len() {
            *self = Self {
                start: point.x.iter().zip(&units.columns).map(|(x, unit)| x * unit).collect(),
                travels: vec![0.0; point.x.len()],
                slopes: vec![0.0; point.x.len()],
                steepest_at: vec![0.0; point.x.len()],
                values: vec![0.0; point.values.len()],
                range: (objective, objective),
                is_warm: self.is_warm,
            };
        }
        for (j, unit) in units.columns.iter().enumerate() {
            let slope = model.slopes.gradient[j] / (unit * units.objective);
            self.travels[j] = self.travels[j].max((point.x[j] * unit - self.start[j]).abs());
            if slope.abs() > self.slopes[j] {
                (self.slopes[j], self.steepest_at[j]) = (slope.abs(), point.x[j] * unit);
            }
        }
        for ((most, value), unit) in self.values.iter_mut().zip(&point.values).zip(&units.rows) {
            *most = most.max(value.abs() / unit);
        }
        self.range = (self.range.0.min(objective), self.range.1.max(objective));
    }

    /// The course up to the point last differentiated, in the model's units.
    pub(super) fn course(&self, model: &Model, point: &Point) -> Course {
        let (mut trail, units) = (self.clone(), &model.data.units);
        trail.note(model, point);
        let Self { mut steepest_at, mut travels, mut slopes, mut values, range, .. } = trail;
        for (j, unit) in units.columns.iter().enumerate() {
            steepest_at[j] /= unit;
            (travels[j], slopes[j]) = (travels[j] / unit, slopes[j] * unit * units.objective);
        }
        values.iter_mut().zip(&units.rows).for_each(|(value, unit)| *value *= unit);
        Course {
            is_warm: self.is_warm,
            steepest_at,
            travels,
            slopes,
            values,
            variation: (range.1 - range.0) * units.objective,
            excess: (model.data.export_objective(point.objective) - range.0) * units.objective,
        }
    }
}
