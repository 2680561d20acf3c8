//! Expression graphs as the solver's functions, with exact sparse first and second derivatives.
//!
//! A [`Builder`] makes a [`Graph`], as [`nl`], [`listing`] and [`recording`] ask it to. A [`Tape`]
//! evaluates and differentiates some of its nodes. The [`Solver`] turns their kinks into cones.
//! Nothing recurses, so an expression may have any depth.

mod batch;
mod builder;
mod chain;
mod expression;
mod graph;
mod kinks;
pub mod listing;
pub mod nl;
mod operators;
mod passes;
pub mod recording;
mod sides;
mod solver;
mod spectral;
mod tape;
mod whole;

pub use batch::{Batch, Turn};
pub use builder::{Builder, Form, Operation};
pub use expression::Expression;
pub use graph::{Degree, Graph, Node};
pub use operators::{Binary, Unary};
pub use sides::Sides;
pub use solver::{Derivative, Lifted, Outcome, Parameters, Solver};
pub use tape::Tape;
