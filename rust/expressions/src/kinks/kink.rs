//! Which nodes are kinks.

use conewton_cones::svec;

use crate::graph::{Degree, Graph, Kind, Node};
use crate::operators::{Binary, Unary};
use crate::spectral::Spectral;
use crate::tape::Tape;

/// A root of squares plus a larger constant is smooth, and Newton steps do well on it as it is.
/// A constant this small is there only to hide the kink from a solver, and bends too sharply.
const SMOOTHING: f64 = 1e-6;
/// Sums that share sums can be far longer than their graph. A norm may be this much longer.
const LONGEST_NORM: usize = 4;

pub(super) enum Kink {
    Abs,
    /// A maximum or a minimum.
    Extreme,
    /// The root of a constant plus positive multiples of these nodes' squares.
    Norm(f64, Vec<(Node, f64)>),
    Eigenvalue,
    Nuclear(usize),
}

/// A node's kink, with 1 if it is convex and -1 if it is concave.
pub(super) fn kink(graph: &Graph, node: usize) -> Option<(Kink, f64)> {
    let arguments = graph.arguments(node);
    Some(match graph.kinds[node] {
        _ if graph.degrees[node] == Degree::Constant => return None,
        Kind::Unary(Unary::Abs) => (Kink::Abs, 1.0),
        Kind::Binary(Binary::Max) => (Kink::Extreme, 1.0),
        Kind::Binary(Binary::Min) => (Kink::Extreme, -1.0),
        Kind::Unary(Unary::Sqrt | Unary::Power(0.5)) => (norm(graph, arguments[0])?, 1.0),
        Kind::Spectral(Spectral::Eigenvalue(k)) if k + 1 == svec::order(arguments.len()) => {
            (Kink::Eigenvalue, 1.0)
        }
        Kind::Spectral(Spectral::Eigenvalue(0)) => (Kink::Eigenvalue, -1.0),
        Kind::Spectral(Spectral::Nuclear(rows)) => (Kink::Nuclear(rows), 1.0),
        _ => return None,
    })
}

fn norm(graph: &Graph, radicand: Node) -> Option<Kink> {
    let (mut constant, mut bases, mut pending) = (0.0, Vec::new(), vec![(radicand, 1.0)]);
    let mut visits = 0..LONGEST_NORM * graph.arguments.len();
    while let Some((node, factor)) = pending.pop() {
        visits.next().filter(|_| factor > 0.0)?;
        match (graph.kinds[node as usize], graph.arguments(node as usize)) {
            (Kind::Sum(own), _) => {
                constant += factor * own;
                pending.extend(graph.terms(node as usize).map(|(term, c)| (term, factor * c)));
            }
            (Kind::Unary(Unary::Power(2.0)), &[base]) => bases.push((base, factor)),
            (Kind::Binary(Binary::Multiply), &[base, same]) if base == same => {
                bases.push((base, factor));
            }
            _ => return None,
        }
    }
    bases.reverse();
    (0.0..=SMOOTHING).contains(&constant).then_some(Kink::Norm(constant, bases))
}

impl Kink {
    /// The nodes that its cone is stated on.
    pub fn operands(&self, graph: &Graph, node: usize) -> Vec<Node> {
        match self {
            Self::Norm(_, bases) => bases.iter().map(|base| base.0).collect(),
            _ => graph.arguments(node).to_vec(),
        }
    }
}

pub(crate) fn has_kinks(tape: &Tape) -> bool {
    tape.nodes.iter().any(|&node| kink(&tape.graph, node as usize).is_some())
}
