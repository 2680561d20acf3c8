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
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Add,
    Subtract,
    Scale(f64),
    Unary(Unary),
    Binary(Binary),
}

impl Operation {
    /// By NumPy's or SciPy's name for it, or by CasADi's.
    pub fn named(name: &str) -> Option<Self> {
        let unary = |operator| Some(Self::Unary(operator));
        let binary = |operator| Some(Self::Binary(operator));
        match name {
            "add" => Some(Self::Add),
            "subtract" | "sub" => Some(Self::Subtract),
            "multiply" | "mul" => binary(Binary::Multiply),
            "divide" | "div" => binary(Binary::Divide),
            "power" | "pow" | "constpow" => binary(Binary::Power),
            "negative" | "neg" => Some(Self::Scale(-1.0)),
            "twice" => Some(Self::Scale(2.0)),
            "square" | "sq" => unary(Unary::Power(2.0)),
            "reciprocal" | "inv" => unary(Unary::Power(-1.0)),
            "absolute" | "fabs" => unary(Unary::Abs),
            "sqrt" => unary(Unary::Sqrt),
            "cbrt" => unary(Unary::Cbrt),
            "exp" => unary(Unary::Exp),
            "expm1" => unary(Unary::Expm1),
            "log" => unary(Unary::Log),
            "log10" => unary(Unary::Log10),
            "log1p" => unary(Unary::Log1p),
            "sin" => unary(Unary::Sin),
            "cos" => unary(Unary::Cos),
            "tan" => unary(Unary::Tan),
            "arcsin" | "asin" => unary(Unary::Asin),
            "arccos" | "acos" => unary(Unary::Acos),
            "arctan" | "atan" => unary(Unary::Atan),
            "sinh" => unary(Unary::Sinh),
            "cosh" => unary(Unary::Cosh),
            "tanh" => unary(Unary::Tanh),
            "arcsinh" | "asinh" => unary(Unary::Asinh),
            "arccosh" | "acosh" => unary(Unary::Acosh),
            "arctanh" | "atanh" => unary(Unary::Atanh),
            "expit" => unary(Unary::Expit),
            "erf" => unary(Unary::Erf),
            "erfc" => unary(Unary::Erfc),
            "log_ndtr" => unary(Unary::LogNormal),
            "gamma" => unary(Unary::Gamma),
            "gammaln" => unary(Unary::LogGamma),
            "sign" => unary(Unary::Sign),
            "floor" => unary(Unary::Floor),
            "rint" => unary(Unary::Round),
            "isnan" => unary(Unary::IsNan),
            "logical_not" | "not" => unary(Unary::Not),
            "arctan2" | "atan2" => binary(Binary::Atan2),
            "logaddexp" => binary(Binary::LogAddExp),
            "xlogy" => binary(Binary::XLogY),
            "minimum" | "fmin" => binary(Binary::Min),
            "maximum" | "fmax" => binary(Binary::Max),
            "if_else_zero" => binary(Binary::Gate),
            "less" | "lt" => binary(Binary::Less),
            "less_equal" | "le" => binary(Binary::LessOrEqual),
            "equal" | "eq" => binary(Binary::Equal),
            "not_equal" | "ne" => binary(Binary::NotEqual),
            "greater_equal" => binary(Binary::GreaterOrEqual),
            "greater" => binary(Binary::Greater),
            "logical_and" | "and" => binary(Binary::And),
            "logical_or" | "or" => binary(Binary::Or),
            _ => None,
        }
    }

    pub fn operands(self) -> usize {
        if let Self::Scale(_) | Self::Unary(_) = self { 1 } else { 2 }
    }
}

/// Each operation takes its operands from the stack, the last on top, and leaves its result there.
/// It panics if they are missing.
pub struct Builder {
    pub(crate) graph: Graph,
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
