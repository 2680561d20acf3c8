//! A stack machine that makes a graph. It folds constants, and merges linear operations into the
//! sum that uses them, so that only what is nonlinear costs a node.

use crate::graph::{Graph, Kind, Node};
use crate::operators::{Binary, Unary};

/// A longer sum becomes a node before it is scaled, or nested factors would cost quadratic time.
const LONGEST_SCALED: usize = 32;

/// A constant plus multiples of nodes.
#[derive(Clone, Default)]
pub struct Form {
    pub constant: f64,
    pub terms: Vec<(Node, f64)>,
}

/// What can be done to the one or two operands on top of the stack.
#[derive(Clone, Copy)]
pub enum Operation {
    Add,
    Subtract,
    Scale(f64),
    Unary(Unary),
    Binary(Binary),
}

impl Operation {
    pub fn operands(self) -> usize {
        if let Self::Scale(_) | Self::Unary(_) = self { 1 } else { 2 }
    }
}

/// Each operation takes its operands from the stack, the last on top, and leaves its result there.
/// It panics if they are missing.
pub struct Builder {
    graph: Graph,
    /// The terms of all operands, one after another, so that adding two moves nothing.
    terms: Vec<(Node, f64)>,
    /// Each operand's first term, and its constant.
    stack: Vec<(usize, f64)>,
}

impl Builder {
    pub fn new(variables: usize) -> Self {
        Self::with_parameters(variables, 0)
    }

    /// The parameters are the nodes that follow the variables.
    pub fn with_parameters(variables: usize, parameters: usize) -> Self {
        Self { graph: Graph::new(variables, parameters), terms: Vec::new(), stack: Vec::new() }
    }

    pub fn finish(self) -> Graph {
        self.graph
    }

    pub fn constant(&mut self, value: f64) {
        self.stack.push((self.terms.len(), value));
    }

    /// Pushes a variable, or a node made earlier.
    pub fn node(&mut self, node: Node) {
        match self.graph.kinds[node as usize] {
            Kind::Sum(value) if self.graph.edges(node as usize).is_empty() => self.constant(value),
            _ => {
                self.constant(0.0);
                self.terms.push((node, 1.0));
            }
        }
    }

    pub fn apply(&mut self, operation: Operation) {
        match operation {
            Operation::Add => self.add(),
            Operation::Subtract => {
                self.scale(-1.0);
                self.add();
            }
            Operation::Scale(factor) => self.scale(factor),
            Operation::Unary(operator) => self.unary(operator),
            Operation::Binary(operator) => self.binary(operator),
        }
    }

    pub fn add(&mut self) {
        let (_, constant) = self.pop();
        let last = self.stack.len() - 1;
        self.stack[last].1 += constant;
    }

    pub fn scale(&mut self, factor: f64) {
        self.map(|coefficient| factor * coefficient);
    }

    pub fn unary(&mut self, operator: Unary) {
        if let Some(a) = self.constant_at(0) {
            self.pop();
            self.constant(operator.value(a));
        } else if operator != Unary::Power(1.0) {
            let a = self.pop_node();
            self.push(Kind::Unary(operator), &[a]);
        }
    }

    pub fn binary(&mut self, operator: Binary) {
        match (operator, self.constant_at(1), self.constant_at(0)) {
            (_, Some(a), Some(b)) => {
                self.stack.truncate(self.stack.len() - 2);
                self.constant(operator.value(a, b));
            }
            (Binary::Multiply | Binary::Divide | Binary::Power, _, Some(b)) => {
                self.pop();
                match operator {
                    Binary::Multiply => self.scale(b),
                    Binary::Divide => self.map(|coefficient| coefficient / b),
                    _ => self.unary(Unary::Power(b)),
                }
            }
            (Binary::Multiply | Binary::Divide | Binary::Power, Some(a), _) => {
                self.stack.remove(self.stack.len() - 2);
                match operator {
                    Binary::Multiply => self.scale(a),
                    Binary::Divide => {
                        self.unary(Unary::Power(-1.0));
                        self.scale(a);
                    }
                    _ => self.unary(Unary::Base(a)),
                }
            }
            _ => {
                let (b, a) = (self.pop_node(), self.pop_node());
                self.push(Kind::Binary(operator), &[a, b]);
            }
        }
    }

    /// Takes a condition, the value if it holds, and the value otherwise.
    pub fn choose(&mut self) {
        let (otherwise, then, condition) = (self.pop_node(), self.pop_node(), self.pop_node());
        for (branch, is_negated) in [(then, false), (otherwise, true)] {
            self.node(condition);
            if is_negated {
                self.unary(Unary::Not);
            }
            self.node(branch);
            self.binary(Binary::Gate);
        }
        self.add();
    }

    /// Takes the top operand as a node.
    pub fn pop_node(&mut self) -> Node {
        let (start, constant) = self.pop();
        let node = sum(&mut self.graph, constant, &self.terms[start..]);
        self.terms.truncate(start);
        node
    }

    /// Takes the top operand and adds it to `form`.
    pub fn pop_into(&mut self, form: &mut Form) {
        let (start, constant) = self.pop();
        form.constant += constant;
        form.terms.extend(self.terms.drain(start..));
    }

    pub fn node_of(&mut self, form: &Form) -> Node {
        sum(&mut self.graph, form.constant, &form.terms)
    }

    fn pop(&mut self) -> (usize, f64) {
        self.stack.pop().expect("an operand")
    }

    fn push(&mut self, kind: Kind, arguments: &[Node]) {
        let node = self.graph.push(kind, arguments.iter().map(|&argument| (argument, 0.0)));
        self.node(node);
    }

    /// The operand this far below the top, if it is a constant.
    fn constant_at(&self, depth: usize) -> Option<f64> {
        let place = self.stack.len() - 1 - depth;
        let end = self.stack.get(place + 1).map_or(self.terms.len(), |next| next.0);
        (self.stack[place].0 == end).then_some(self.stack[place].1)
    }

    /// Applies a linear map to the top operand.
    fn map(&mut self, change: impl Fn(f64) -> f64) {
        if self.terms.len() - self.stack[self.stack.len() - 1].0 > LONGEST_SCALED {
            let node = self.pop_node();
            self.node(node);
        }
        let (start, constant) = self.pop();
        self.terms[start..].iter_mut().for_each(|term| term.1 = change(term.1));
        self.stack.push((start, change(constant)));
    }
}

fn sum(graph: &mut Graph, constant: f64, terms: &[(Node, f64)]) -> Node {
    match *terms {
        [(node, 1.0)] if constant == 0.0 => node,
        _ => graph.push(Kind::Sum(constant), terms.iter().copied().filter(|term| term.1 != 0.0)),
    }
}
