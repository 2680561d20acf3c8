//! What all methods share: the record, the limits, the best point and the proofs.

pub(crate) mod certificate;
mod monitor;
mod state;

pub(crate) use monitor::{Halt, Monitor};
pub(crate) use state::{Run, Step};
