//! Problems with one cone and equalities, where Newton steps need no path.
//!
//! Each form's `solve` returns `None` if its steps fail, and the general method then takes over.

mod circular;
mod low_rank;
mod projection;
mod standard;

pub(crate) use circular::CircularForm;
pub(crate) use low_rank::LowRankForm;
pub(crate) use projection::ProjectionForm;
