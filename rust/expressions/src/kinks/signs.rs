//! The kinks that can be lifted exactly, from one reverse pass.
//!
//! A variable that stands for a kink may exceed it by any amount. So each operator above it must
//! be monotone on a whole half-line, and strictly so: where an operator is flat, the variable
//! could rest away from its kink, at a point that is no local solution of the given problem.

use conewton::{Bounds, Cone, Product};
use conewton_cones::svec;

use super::kink::{Kink, kink};
use super::ranges::ranges;
use crate::expression::Expression;
use crate::graph::{Degree, Graph, Kind, Node};
use crate::operators::{Binary, Unary};

/// The ways in which some use of a node would like it to move, as bits.
type Wish = u8;
const DOWN: Wish = 1;
const UP: Wish = 2;
const EITHER: Wish = DOWN | UP;

/// The wish for a node, given the one for this multiple of it.
fn through(wish: Wish, factor: f64) -> Wish {
    match wish {
        _ if factor == 0.0 || wish == 0 => 0,
        _ if factor > 0.0 => wish,
        DOWN | UP if factor < 0.0 => EITHER - wish,
        _ => EITHER,
    }
}

/// The nodes to lift, from the last to the first.
#[derive(Default, PartialEq)]
pub(crate) struct Plan {
    pub(super) lifted: Vec<Node>,
}

/// A row stays in its cone if it grows there. Of the others nothing is known.
fn row_wishes(cone: &Product, always_holds: impl Fn(usize) -> bool) -> Vec<Wish> {
    let mut wishes = vec![EITHER; cone.dim()];
    for block in cone.blocks() {
        let own = &mut wishes[block.rows()];
        match block.cone {
            Cone::Nonnegative(_) => {
                for (wish, i) in own.iter_mut().zip(block.rows()) {
                    *wish = if always_holds(i) { 0 } else { UP };
                }
            }
            Cone::SecondOrder(_) | Cone::Circular { .. } => own[0] = UP,
            Cone::Psd(order) => (0..order).for_each(|i| own[svec::index(i, i)] = UP),
            _ => {}
        }
    }
    wishes
}

impl Plan {
    /// For a constraint in this cone, or else for an objective.
    pub fn new(expression: &Expression, cone: Option<&Product>, bounds: Option<&Bounds>) -> Self {
        let (tape, graph) = (&*expression.tape, &*expression.tape.graph);
        if expression.is_residual {
            return Self::default();
        }
        let (mut wishes, mut has_kink) =
            (vec![0; graph.kinds.len()], vec![false; graph.kinds.len()]);
        for node in tape.nodes.iter().map(|&node| node as usize) {
            has_kink[node] = graph.arguments(node).iter().any(|&own| has_kink[own as usize])
                || kink(graph, node).is_some();
        }
        let (facts, rows) =
            (Facts { graph, ranges: ranges(tape, bounds), has_kink }, expression.rows());
        // An inequality that always holds, as 0 <= |x| does, asks for nothing.
        let always_holds = |i: usize| {
            let (root, sign, constant) = rows[i];
            facts.ranges[root as usize].iter().all(|end| sign * end + constant >= 0.0)
        };
        let own = cone.map_or_else(|| vec![DOWN], |cone| row_wishes(cone, always_holds));
        for (&(root, sign, _), wish) in rows.iter().zip(own) {
            wishes[root as usize] |= through(wish, sign);
        }
        let mut lifted = Vec::new();
        for node in tape.nodes.iter().rev().map(|&node| node as usize) {
            let wish = wishes[node];
            if wish == 0 || !facts.has_kink[node] {
                continue;
            }
            match kink(graph, node).filter(|&(_, side)| through(wish, side) == DOWN) {
                Some((kink, _)) => {
                    lifted.push(node as Node);
                    for operand in kink.operands(graph, node) {
                        wishes[operand as usize] |= match kink {
                            Kink::Extreme => wish,
                            Kink::Abs | Kink::Norm(..) if facts.least(operand) >= 0.0 => DOWN,
                            _ => EITHER,
                        };
                    }
                }
                None => {
                    for (k, (argument, factor)) in graph.terms(node).enumerate() {
                        wishes[argument as usize] |=
                            through(wish, facts.slope(node, k, factor, wish));
                    }
                }
            }
        }
        Self { lifted }
    }

    pub fn is_empty(&self) -> bool {
        self.lifted.is_empty()
    }
}

struct Facts<'a> {
    graph: &'a Graph,
    ranges: Vec<[f64; 2]>,
    has_kink: Vec<bool>,
}

impl Facts<'_> {
    fn least(&self, node: Node) -> f64 {
        self.ranges[node as usize][0]
    }

    /// The sign of a node's slope in argument k, as that strays against the wish; NaN if unknown.
    fn slope(&self, node: usize, k: usize, coefficient: f64, wish: Wish) -> f64 {
        let arguments = self.graph.arguments(node);
        match self.graph.kinds[node] {
            Kind::Sum(_) => coefficient,
            Kind::Unary(Unary::Exp | Unary::Expm1 | Unary::Sinh) => 1.0,
            // These have no value below their domain, so the argument may only stray upward.
            Kind::Unary(Unary::Log | Unary::Log10 | Unary::Log1p | Unary::Sqrt)
                if wish == DOWN && self.least(arguments[0]) >= 0.0 =>
            {
                1.0
            }
            // This one falls without bound at its domain's edge, which keeps the argument inside.
            Kind::Unary(Unary::Log | Unary::Log10 | Unary::Log1p) if wish == UP => 1.0,
            Kind::Unary(Unary::Power(p))
                if p > 0.0 && wish == DOWN && self.least(arguments[0]) >= 0.0 =>
            {
                1.0
            }
            Kind::Binary(Binary::Multiply) => self.sign(arguments[1 - k]),
            Kind::Binary(Binary::Divide) if k == 0 => self.sign(arguments[1]),
            _ => f64::NAN,
        }
    }

    /// That of a factor which is fixed, or else never zero and itself stays as it is.
    fn sign(&self, node: Node) -> f64 {
        match self.ranges[node as usize] {
            _ if self.has_kink[node as usize] => f64::NAN,
            [low, _] if low > 0.0 => 1.0,
            [_, high] if high < 0.0 => -1.0,
            [0.0, 0.0] if self.graph.degrees[node as usize] == Degree::Constant => 0.0,
            _ => f64::NAN,
        }
    }
}
