//! What can go wrong. A hard problem is not among it: that gets a [`Status`](crate::Status).

use conewton_algebra::OutOfMemory;
use conewton_cones::ConeError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Bad input. The message names the argument.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
    #[error("{0}")]
    Projection(ConeError),
    #[error(
        "there is no such derivative, because the Jacobian of the projection equations is singular \
         along it: it involves variables or multipliers that are not unique, or moves redundant \
         constraints apart"
    )]
    Singular,
    /// An error of the caller's function or observer, unchanged.
    #[error("{0}")]
    Callback(Box<dyn std::error::Error + Send + Sync>),
}

/// How every message about a start outside the functions' domain ends.
pub(super) const UNDEFINED: &str = "is NaN or infinite at x0";

impl Error {
    /// Whether a function or a derivative has no value at the start.
    pub fn is_undefined_start(&self) -> bool {
        matches!(self, Self::Invalid(message) if message.ends_with(UNDEFINED))
    }
}

impl From<ConeError> for Error {
    fn from(error: ConeError) -> Self {
        match error {
            ConeError::Invalid(message) => Self::Invalid(message),
            ConeError::Memory(error) => Self::Memory(error),
            error => Self::Projection(error),
        }
    }
}
