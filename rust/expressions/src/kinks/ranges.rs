//! An interval that holds each node's values within the bounds, at the present parameters.
//! Only signs are asked of it, so it is coarse, and its ends are not rounded outward.

use conewton::Bounds;

use crate::graph::{Degree, Kind};
use crate::operators::{Binary, Unary};
use crate::spectral::Spectral;
use crate::tape::Tape;

const ALL: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
const NONNEGATIVE: [f64; 2] = [0.0, f64::INFINITY];
const POSITIVE: [f64; 2] = [f64::MIN_POSITIVE, f64::INFINITY];

pub(super) fn ranges(tape: &Tape, bounds: Option<&Bounds>) -> Vec<[f64; 2]> {
    let graph = &*tape.graph;
    let (mut ranges, mut values) = (vec![ALL; graph.kinds.len()], vec![0.0; graph.kinds.len()]);
    if let Some(Bounds { lower, upper }) = bounds {
        (0..graph.variables).for_each(|j| ranges[j] = [lower[j], upper[j]]);
    }
    for (node, value) in (graph.variables..).zip(tape.parameters()) {
        (values[node], ranges[node]) = (value, [value; 2]);
    }
    for node in tape.nodes.iter().map(|&node| node as usize) {
        let of = |k: usize| ranges[graph.arguments(node)[k] as usize];
        let range = match graph.kinds[node] {
            _ if graph.degrees[node] == Degree::Constant => {
                values[node] = graph.value(node, &values);
                [values[node]; 2]
            }
            Kind::Sum(constant) => graph.terms(node).fold([constant; 2], |sum, (term, c)| {
                let [low, high] = ranges[term as usize];
                let [low, high] = if c < 0.0 { [high, low] } else { [low, high] };
                [sum[0] + c * low, sum[1] + c * high]
            }),
            Kind::Unary(operator) => unary(operator, of(0)),
            Kind::Binary(operator) => binary(operator, of(0), of(1)),
            Kind::Spectral(Spectral::Nuclear(_)) => NONNEGATIVE,
            Kind::Spectral(_) | Kind::Input => ALL,
        };
        // These ignore a NaN.
        ranges[node] = [range[0].max(ALL[0]), range[1].min(ALL[1])];
    }
    ranges
}

fn unary(operator: Unary, [low, _]: [f64; 2]) -> [f64; 2] {
    match operator {
        Unary::Exp | Unary::Cosh | Unary::Expit => POSITIVE,
        Unary::Abs | Unary::Sqrt | Unary::Power(_) if low > 0.0 => POSITIVE,
        Unary::Abs | Unary::Sqrt => NONNEGATIVE,
        Unary::Power(p) if low == 0.0 || p % 2.0 == 0.0 => NONNEGATIVE,
        _ => ALL,
    }
}

fn binary(operator: Binary, a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    match operator {
        Binary::Max => [a[0].max(b[0]), a[1].max(b[1])],
        Binary::Min => [a[0].min(b[0]), a[1].min(b[1])],
        Binary::Multiply | Binary::Divide if a[0] > 0.0 && b[0] > 0.0 => POSITIVE,
        Binary::Multiply | Binary::Divide if a[0] >= 0.0 && b[0] >= 0.0 => NONNEGATIVE,
        _ => ALL,
    }
}
