//! The history of a solve, its observer and its limits.

use conewton_algebra::{OutOfMemory, interrupt};
use conewton_cones::ConeError;

use super::measured::Measured;
use crate::statement::watch::is_interruption;
use crate::statement::{Error, Observer, Phase, Record, Settings, Snapshot, Solution, Status};
use crate::termination::{Judge, Verdict};

/// Why a method ended early: a limit, which still yields a solution, or an error.
pub(crate) enum Halt {
    Status(Status),
    Error(Error),
}

impl Halt {
    /// The status that a method ended with, by either route. An interrupted kernel looks to a
    /// method like one that failed, so then only a status that was proved stands.
    pub fn settle(outcome: Result<Status, Halt>) -> Result<Status, Error> {
        use Status::{Infeasible, Optimal, TimeLimit, Unbounded};
        match outcome {
            Ok(status @ (Optimal | Infeasible | Unbounded)) => Ok(status),
            Ok(_) if interrupt::has_occurred() => Ok(TimeLimit),
            Ok(status) | Err(Self::Status(status)) => Ok(status),
            Err(Self::Error(error)) => Err(error),
        }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        if is_interruption(&error) { Self::Status(Status::TimeLimit) } else { Self::Error(error) }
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

/// The verdict on the problem as it was given, for a solution of a reduced one.
pub(crate) type Appeal<'a> = dyn FnMut(&Solution) -> Result<Verdict, Error> + 'a;

pub(crate) struct Monitor<'a> {
    pub settings: &'a Settings,
    pub history: Vec<Record>,
    observer: Option<&'a mut Observer<'a>>,
    pub appeal: Option<&'a mut Appeal<'a>>,
    constant: f64,
    stop_asked: bool,
    is_restarting: bool,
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
            appeal: None,
            constant,
            stop_asked: false,
            is_restarting: false,
        }
    }

    pub fn judge(&self) -> Judge {
        Judge::new(self.settings.tolerance)
    }

    /// Whether a point is a solution. If its problem is a reduced one, it must be so of the one
    /// given, and then gets that verdict.
    pub fn accepts(&mut self, found: &mut Measured) -> Result<bool, Error> {
        let judge = self.judge();
        if let Some(appeal) = self.appeal.as_mut().filter(|_| judge.accepts(found.verdict)) {
            found.verdict = appeal(&found.solution)?;
        }
        Ok(judge.accepts(found.verdict))
    }

    /// Makes the next start show in the history, since the solve goes back to it.
    pub fn note_restart(&mut self) {
        self.is_restarting = true;
    }

    /// Records an iteration. A later method's start is none, unless it is a restart.
    pub fn record(
        &mut self,
        mut record: Record,
        snapshot: &dyn Fn() -> Snapshot,
    ) -> Result<(), Error> {
        let is_restart = std::mem::take(&mut self.is_restarting);
        if record.phase == Phase::Start && !self.history.is_empty() && !is_restart {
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

    /// Records an iteration of a problem that serves this one, whose point is `x` in this one's
    /// terms. Returns whether it must stop.
    pub fn relay(&mut self, record: Record, x: &dyn Fn() -> Vec<f64>) -> Result<bool, Error> {
        self.record(record, &|| Snapshot { x: x(), raw: None })?;
        Ok(self.permit_step().is_err())
    }

    /// Called before each step: halts if a limit or the observer forbids it.
    pub fn permit_step(&self) -> Result<(), Halt> {
        if self.stop_asked {
            Err(Halt::Status(Status::Stopped))
        } else if self.history.len() > self.settings.iteration_limit() {
            Err(Halt::Status(Status::IterationLimit))
        } else if interrupt::is_requested() {
            Err(Halt::Status(Status::TimeLimit))
        } else {
            Ok(())
        }
    }
}
