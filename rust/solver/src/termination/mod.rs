//! The one test of whether a point is a solution. Every method, reduction and retry ends here.
//!
//! A point passes if each row and each entry of the gradient is small beside its own terms, and
//! what is left to gain is small beside the objective's variation. No unit changes those ratios, so
//! it does not matter whose units they are worked out in. Methods steer by cheaper errors, and ask
//! the [`Judge`] when those say that they have arrived.

mod active_set;
mod constants;
mod functions;
mod gain;
mod gradient;
mod judge;
mod newton_step;
mod noise;
mod plateau;
mod rows;
mod sizes;
mod trail;

pub(crate) use functions::Finding;
pub(crate) use judge::{Judge, Verdict};
pub(crate) use newton_step::NEGLIGIBLE_CURVATURE;
pub(crate) use sizes::{Evidence, Scale};
pub(crate) use trail::{Course, Trail};
