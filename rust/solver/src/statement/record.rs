//! The one record of each iteration, which the history, the log and the observer all see.

use super::error::Error;
use super::measure::Errors;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Start,
    Newton,
    Regularized,
    Escape,
    Path,
    Restoration,
    Curvature,
    /// A step on the four-variable form of a circular program, with that problem's errors.
    Reduced,
}

impl Phase {
    pub fn name(self) -> &'static str {
        ["start", "newton", "regularized", "escape", "path", "restoration", "curvature", "reduced"]
            [self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub iteration: usize,
    /// The kind of step that led here.
    pub phase: Phase,
    pub objective: f64,
    pub stationarity: f64,
    pub feasibility: f64,
    pub complementarity: f64,
    /// The worst of those three.
    pub error: f64,
    /// |H| after a Newton step, and otherwise NaN.
    pub residual: f64,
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
    pub x: Vec<f64>,
    /// The unknowns of Algorithm 1, under [`Method::Newton`](crate::Method::Newton).
    pub raw: Option<(Vec<f64>, Vec<f64>)>,
}

/// Sees each record, may ask for the point, and returns true to stop the solve.
pub type Observer<'a> = dyn FnMut(&Record, &dyn Fn() -> Snapshot) -> Result<bool, Error> + 'a;
