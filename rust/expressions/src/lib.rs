//! Expression graphs as the solver's functions, with exact sparse first and second derivatives.
//!
//! A [`Builder`] makes a [`Graph`], as [`nl`] and [`listing`] ask it to. A [`Tape`] evaluates and
//! differentiates some of its nodes. Nothing recurses, so an expression may have any depth.

mod builder;
mod chain;
mod graph;
pub mod listing;
pub mod nl;
mod operators;
mod sides;
mod tape;

pub use builder::{Builder, Form, Operation};
pub use graph::{Degree, Graph, Node};
pub use operators::{Binary, Unary};
pub use sides::Sides;
pub use tape::Tape;
