//! Expression graphs as the solver's functions, with exact sparse first and second derivatives.
//!
//! A [`Builder`] makes a [`Graph`], from a file by way of [`nl`]. A [`Tape`] evaluates and
//! differentiates some of its nodes. Nothing recurses, so an expression may have any depth.

mod builder;
mod chain;
mod graph;
pub mod nl;
mod operators;
mod sides;
mod tape;

pub use builder::{Builder, Form};
pub use graph::{Degree, Graph, Node};
pub use operators::{Binary, Unary};
pub use sides::Sides;
pub use tape::Tape;
