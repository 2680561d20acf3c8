//! The graph: the variables and the parameters first, then each node after its arguments.

use std::ops::Range;

use crate::operators::{Binary, Unary};

/// A node's place in its graph. Variable i is node i.
pub type Node = u32;

/// What is known of a node as a polynomial in the variables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Degree {
    Constant,
    Linear,
    Quadratic,
    Other,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// A variable or a parameter.
    Input,
    /// This constant, plus each argument times its edge's coefficient.
    Sum(f64),
    Unary(Unary),
    Binary(Binary),
}

impl Kind {
    /// As [`Binary::curvature`].
    pub fn curvature(self) -> [bool; 3] {
        match self {
            Self::Input | Self::Sum(_) => [false; 3],
            Self::Unary(operator) => [operator.is_curved(), false, false],
            Self::Binary(operator) => operator.curvature(),
        }
    }
}

pub struct Graph {
    pub(crate) variables: usize,
    /// The variables and the parameters.
    pub(crate) inputs: usize,
    pub(crate) kinds: Vec<Kind>,
    pub(crate) degrees: Vec<Degree>,
    /// Where each node's edges start in the next two.
    starts: Vec<u32>,
    pub(crate) arguments: Vec<Node>,
    pub(crate) coefficients: Vec<f64>,
}

impl Graph {
    pub(crate) fn new(variables: usize, parameters: usize) -> Self {
        let (inputs, mut degrees) = (variables + parameters, vec![Degree::Linear; variables]);
        degrees.resize(inputs, Degree::Constant);
        Self {
            variables,
            inputs,
            kinds: vec![Kind::Input; inputs],
            degrees,
            starts: vec![0; inputs + 1],
            arguments: Vec::new(),
            coefficients: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn edges(&self, node: usize) -> Range<usize> {
        self.starts[node] as usize..self.starts[node + 1] as usize
    }

    /// Adds a node with these arguments and coefficients.
    pub(crate) fn push(&mut self, kind: Kind, terms: impl Iterator<Item = (Node, f64)>) -> Node {
        let start = self.arguments.len();
        for (argument, coefficient) in terms {
            self.arguments.push(argument);
            self.coefficients.push(coefficient);
        }
        let degrees = self.arguments[start..].iter().map(|&node| self.degrees[node as usize]);
        let degree = match (kind, degrees.max().unwrap_or(Degree::Constant)) {
            (Kind::Sum(_), highest) => highest,
            (Kind::Unary(Unary::Power(2.0)) | Kind::Binary(Binary::Multiply), Degree::Linear) => {
                Degree::Quadratic
            }
            _ => Degree::Other,
        };
        self.kinds.push(kind);
        self.degrees.push(degree);
        self.starts.push(self.arguments.len() as u32);
        self.kinds.len() as Node - 1
    }

    /// The nodes that `roots` need, in order, without the inputs.
    pub(crate) fn needed_by(&self, roots: &[Node]) -> Vec<Node> {
        let mut is_needed = vec![false; self.kinds.len()];
        roots.iter().for_each(|&root| is_needed[root as usize] = true);
        let mut needed = Vec::new();
        for node in (self.inputs..self.kinds.len()).rev() {
            if is_needed[node] {
                needed.push(node as Node);
                for &argument in &self.arguments[self.edges(node)] {
                    is_needed[argument as usize] = true;
                }
            }
        }
        needed.reverse();
        needed
    }
}
