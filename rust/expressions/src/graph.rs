//! The graph: the variables and the parameters first, then each node after its arguments.

use std::ops::Range;

use crate::operators::{Binary, Unary};
use crate::spectral::Spectral;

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
    /// Of the symmetric matrix whose upper triangle, by columns, the arguments are.
    Spectral(Spectral),
}

impl Kind {
    /// As [`Binary::curvature`].
    pub fn curvature(self) -> [bool; 3] {
        match self {
            Self::Input | Self::Sum(_) | Self::Spectral(_) => [false; 3],
            Self::Unary(operator) => [operator.is_curved(), false, false],
            Self::Binary(operator) => operator.curvature(),
        }
    }
}

#[derive(Clone)]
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
    /// Runs of sums over the same variables, whose coefficients are thus a dense matrix by rows.
    pub(crate) products: Vec<Range<Node>>,
    /// Whether derivatives are taken beside a point at which pieces meet: see [`crate::Tape`].
    pub(crate) breaks_ties: bool,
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
            products: Vec::new(),
            breaks_ties: false,
        }
    }

    #[inline]
    pub(crate) fn edges(&self, node: usize) -> Range<usize> {
        self.starts[node] as usize..self.starts[node + 1] as usize
    }

    pub(crate) fn arguments(&self, node: usize) -> &[Node] {
        &self.arguments[self.edges(node)]
    }

    /// Each argument with its coefficient.
    pub(crate) fn terms(&self, node: usize) -> impl Iterator<Item = (Node, f64)> + '_ {
        self.edges(node).map(|edge| (self.arguments[edge], self.coefficients[edge]))
    }

    /// The value of a node that is no input, from those of its arguments.
    #[inline]
    pub(crate) fn value(&self, node: usize, values: &[f64]) -> f64 {
        let edges = self.edges(node);
        let argument = |edge: usize| values[self.arguments[edge] as usize];
        match self.kinds[node] {
            Kind::Input => values[node],
            Kind::Sum(constant) => {
                edges.fold(constant, |sum, edge| sum + self.coefficients[edge] * argument(edge))
            }
            Kind::Unary(operator) => operator.value(argument(edges.start)),
            Kind::Binary(operator) => {
                operator.value(argument(edges.start), argument(edges.start + 1))
            }
            Kind::Spectral(function) => function.value(&edges.map(argument).collect::<Vec<_>>()),
        }
    }

    /// The same nodes after other inputs, and where each now is. `input` gives the input that
    /// stands for a node, as it must for every old one.
    pub(crate) fn with_inputs(
        &self,
        variables: usize,
        parameters: usize,
        input: impl Fn(usize) -> Option<usize>,
    ) -> (Self, Vec<Node>) {
        let mut graph = Self { breaks_ties: self.breaks_ties, ..Self::new(variables, parameters) };
        let mut places: Vec<Node> = Vec::with_capacity(self.kinds.len());
        for (node, &kind) in self.kinds.iter().enumerate() {
            let terms = self.terms(node).map(|(own, factor)| (places[own as usize], factor));
            let place = input(node).map_or_else(|| graph.push(kind, terms), |i| i as Node);
            places.push(place);
        }
        let moved = |rows: &Range<Node>| {
            places[rows.start as usize]..places[rows.start as usize] + rows.len() as Node
        };
        graph.products = self.products.iter().map(moved).collect();
        (graph, places)
    }

    /// Adds a node with these arguments and coefficients.
    pub(crate) fn push(&mut self, kind: Kind, terms: impl Iterator<Item = (Node, f64)>) -> Node {
        let start = self.arguments.len();
        for (argument, coefficient) in terms {
            self.arguments.push(argument);
            self.coefficients.push(coefficient);
        }
        let degrees = self.arguments[start..].iter().map(|&node| self.degrees[node as usize]);
        let is_fixed = |i: usize| degrees.clone().nth(i) == Some(Degree::Constant);
        let degree = match (kind, degrees.clone().max().unwrap_or(Degree::Constant)) {
            (Kind::Sum(_), highest) | (_, highest @ Degree::Constant) => highest,
            (Kind::Binary(Binary::Multiply | Binary::Gate), highest) if is_fixed(0) => highest,
            (Kind::Binary(Binary::Multiply | Binary::Divide), highest) if is_fixed(1) => highest,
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

    /// Adds the rows of a dense matrix times these variables, as a whole product.
    pub(crate) fn push_product(&mut self, variables: &[Node], matrix: &[f64]) {
        let first = self.kinds.len() as Node;
        self.arguments.reserve(matrix.len());
        self.coefficients.extend(matrix);
        for _ in 0..matrix.len() / variables.len() {
            self.arguments.extend(variables);
            self.kinds.push(Kind::Sum(0.0));
            self.degrees.push(Degree::Linear);
            self.starts.push(self.arguments.len() as u32);
        }
        self.products.push(first..self.kinds.len() as Node);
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
