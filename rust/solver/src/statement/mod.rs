//! What a caller sees: the problem, the settings, the solution and how its error is measured.

mod error;
mod function;
pub(crate) mod measure;
pub(crate) mod problem;
mod record;
mod settings;
mod solution;
pub(crate) mod validate;

pub use conewton_systems::Choice as BackEnd;
pub use error::Error;
pub use function::{Estimates, Function};
pub use problem::{Bounds, Constraint, Map, Objective, Problem, Update};
pub use record::{Observer, Phase, Record, Snapshot};
pub use settings::{Method, Settings, Start};
pub use solution::{Solution, Status};

pub(crate) fn tune(name: &'static str, default: f64) -> f64 {
    thread_local!(static KNOWN: std::cell::RefCell<std::collections::HashMap<&'static str, Option<f64>>> = Default::default());
    KNOWN
        .with_borrow_mut(|known| {
            *known.entry(name).or_insert_with(|| {
                std::env::var(format!("T_{name}")).ok().and_then(|v| v.parse().ok())
            })
        })
        .unwrap_or(default)
}
