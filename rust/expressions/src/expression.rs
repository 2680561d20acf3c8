//! An objective or a constraint whose graph is open to inspection.

use std::sync::Arc;

use conewton::{Differenced, Error, Function, LeastSquares, Loss};

use crate::graph::{Degree, Node};
use crate::sides::Sides;
use crate::tape::Tape;

#[derive(Clone)]
#[non_exhaustive]
pub struct Expression {
    pub tape: Arc<Tape>,
    /// The rows, if they are not the tape's own values.
    pub sides: Option<Arc<Sides>>,
    /// Whether the objective is half the sum of the rows' squares.
    pub is_residual: bool,
    /// What then stands in for half the square.
    pub loss: Loss,
    /// Whether it becomes data if it is affine or quadratic. With kinks to lift, all do.
    pub may_be_data: bool,
}

impl Expression {
    pub fn new(tape: Arc<Tape>) -> Self {
        Self { tape, sides: None, is_residual: false, loss: Loss::default(), may_be_data: false }
    }

    pub fn function(&self) -> Arc<dyn Function> {
        let mut function: Arc<dyn Function> = match &self.sides {
            Some(sides) => sides.clone(),
            None => self.tape.clone(),
        };
        if !function.has_hessian() {
            function = Arc::new(Differenced::new(function, true));
        }
        if self.is_residual {
            Arc::new(LeastSquares::new(function).with_loss(self.loss))
        } else {
            function
        }
    }

    /// The same function with a state of its own, for another thread.
    pub(crate) fn fork(&self) -> Result<Self, Error> {
        let tape = Arc::new(Tape::new(self.tape.graph.clone(), self.tape.roots.clone()));
        tape.set_parameters(self.tape.parameters())?;
        let sides = self.sides.as_ref().map(|sides| Arc::new(sides.of(tape.clone())));
        Ok(Self { tape, sides, ..*self })
    }

    pub(crate) fn degree(&self) -> Degree {
        match self.tape.degree() {
            _ if !self.loss.is_linear() => Degree::Other,
            Degree::Linear if self.is_residual => Degree::Quadratic,
            Degree::Quadratic if self.is_residual => Degree::Other,
            degree => degree,
        }
    }

    pub(crate) fn limits(&self) -> Vec<f64> {
        self.sides.as_ref().map_or_else(Vec::new, |sides| sides.limits())
    }

    /// Each row as a node, its sign and a constant.
    pub(crate) fn rows(&self) -> Vec<(Node, f64, f64)> {
        let roots = &self.tape.roots;
        let Some(sides) = &self.sides else {
            return roots.iter().map(|&root| (root, 1.0, 0.0)).collect();
        };
        let row =
            |((source, sign), limit): ((usize, f64), f64)| (roots[source], sign, -sign * limit);
        sides.rows().zip(sides.limits()).map(row).collect()
    }
}
