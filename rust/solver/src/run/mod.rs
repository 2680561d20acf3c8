//! What all methods share: the record, the limits and the best point.

mod measured;
mod monitor;
mod state;

pub(crate) use measured::Measured;
pub(crate) use monitor::{Halt, Monitor};
pub(crate) use state::{Run, Step};
