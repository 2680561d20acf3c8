//! What a caller sees: the problem, the settings, the solution and how its error is measured.

mod cause;
mod error;
mod function;
pub(crate) mod measure;
pub(crate) mod problem;
mod record;
mod settings;
mod solution;
pub(crate) mod stacked;
pub(crate) mod validate;
pub(crate) mod watch;

pub use cause::{Cause, Diagnosis};
pub use conewton_systems::Choice as BackEnd;
pub use error::Error;
pub use function::{Estimates, Fit, FitCurvature, Function};
pub use problem::{Bounds, Constraint, Map, Objective, Problem, Update};
pub use record::{Observer, Phase, Record, Snapshot};
pub use settings::{Method, Settings, Start};
pub use solution::{Solution, Status};
pub use watch::Poll;
