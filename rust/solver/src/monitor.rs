//! The one record of each iteration, which the history, the limits and the observer all see.

use std::time::Instant;

use conewton_algebra::OutOfMemory;
use conewton_cones::ConeError;

use crate::measure::Errors;
use crate::{Error, Settings, Status};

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

/// Why a method ended early: a limit, which still yields a solution, or an error.
pub(crate) enum Halt {
    Status(Status),
    Error(Error),
}

impl Halt {
    /// The status that a method ended with, by either route.
    pub fn settle(outcome: Result<Status, Halt>) -> Result<Status, Error> {
        match outcome {
            Ok(status) | Err(Self::Status(status)) => Ok(status),
            Err(Self::Error(error)) => Err(error),
        }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<OutOfMemory> for Halt {
    fn from(error: OutOfMemory) -> Self {
        Self::Error(error.into())
    }
}

impl From<ConeError> for Halt {
    fn from(error: ConeError) -> Self {
        Self::Error(error.into())
    }
}

pub(crate) struct Monitor<'a> {
    pub settings: &'a Settings,
    pub history: Vec<Record>,
    observer: Option<&'a mut Observer<'a>>,
    constant: f64,
    started: Instant,
    stop_asked: bool,
}

impl<'a> Monitor<'a> {
    /// `constant` is added to the objective of every record.
    pub fn new(
        settings: &'a Settings,
        constant: f64,
        observer: Option<&'a mut Observer<'a>>,
    ) -> Self {
        Self {
            settings,
            history: Vec::new(),
            observer,
            constant,
            started: Instant::now(),
            stop_asked: false,
        }
    }

    /// Records an iteration. Only the first start is one: a later method's start is not a step.
    pub fn record(
        &mut self,
        mut record: Record,
        snapshot: &dyn Fn() -> Snapshot,
    ) -> Result<(), Error> {
        if record.phase == Phase::Start && !self.history.is_empty() {
            return Ok(());
        }
        record.iteration = self.history.len();
        record.objective += self.constant;
        self.history.push(record);
        if let Some(observer) = &mut self.observer {
            self.stop_asked |= observer(&record, snapshot)?;
        }
        Ok(())
    }

    /// Called before each step: halts if a limit or the observer forbids it.
    pub fn permit_step(&self) -> Result<(), Halt> {
        if self.stop_asked {
            Err(Halt::Status(Status::Stopped))
        } else if self.history.len() > self.settings.iteration_limit() {
            Err(Halt::Status(Status::IterationLimit))
        } else if self.started.elapsed().as_secs_f64() >= self.settings.time_limit {
            Err(Halt::Status(Status::TimeLimit))
        } else {
            Ok(())
        }
    }
}
