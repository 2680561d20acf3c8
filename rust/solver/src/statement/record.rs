//! The one record of each iteration, which the history, the log and the observer all see.

use super::error::Error;
use super::measure::Errors;

/// The kind of step that an iteration took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No step yet: the first record.
    Start,
    /// A semi-smooth Newton step.
    Newton,
    /// Algorithm 1's regularised step, where Newton's fails or does not descend.
    Regularized,
    /// Algorithm 1's step away from a stationary point of its merit function.
    Escape,
    /// A step along the centred path.
    Path,
    /// A step that only lessens the violation of the constraints.
    Restoration,
    /// A step along negative curvature, off a saddle or a maximum.
    Curvature,
    /// A step on the four-variable form of a circular program, with that problem's errors.
    Reduced,
}

impl Phase {
    /// The variant's name in lower case, as logs show it.
    pub fn name(self) -> &'static str {
        ["start", "newton", "regularized", "escape", "path", "restoration", "curvature", "reduced"]
            [self as usize]
    }
}

/// The state after one iteration.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// Zero for the start.
    pub iteration: usize,
    /// The kind of step that led here.
    pub phase: Phase,
    /// The value of f.
    pub objective: f64,
    /// The part of the KKT error that is in the Lagrangian's gradient.
    pub stationarity: f64,
    /// The part that is violation of the constraints.
    pub feasibility: f64,
    /// The part that is in the products of slacks and multipliers.
    pub complementarity: f64,
    /// The worst of those three.
    pub error: f64,
    /// |H| after a Newton step, and otherwise NaN.
    pub residual: f64,
    /// The share of the full step that was taken.
    pub step_length: f64,
    /// The path's parameter, and NaN off it.
    pub mu: f64,
}

impl Record {
    pub(crate) fn new(phase: Phase, objective: f64, errors: &Errors, step_length: f64) -> Self {
        let Errors { stationarity, feasibility, complementarity } = *errors;
        let (error, residual, mu) = (errors.worst(), f64::NAN, f64::NAN);
        Self {
            iteration: 0,
            phase,
            objective,
            stationarity,
            feasibility,
            complementarity,
            error,
            residual,
            step_length,
            mu,
        }
    }
}

/// The current point.
pub struct Snapshot {
    /// The variables, as the problem states them.
    pub x: Vec<f64>,
    /// The unknowns of Algorithm 1, under [`Method::Newton`](crate::Method::Newton).
    pub raw: Option<(Vec<f64>, Vec<f64>)>,
}

/// Sees each record, may ask for the point, and returns true to stop the solve.
pub type Observer<'a> = dyn FnMut(&Record, &dyn Fn() -> Snapshot) -> Result<bool, Error> + 'a;
