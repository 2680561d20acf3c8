//! Which row holds a kink that was not lifted, at a point where a solve has failed.

use conewton::Error;
use conewton_algebra::vector::largest;

use super::kink::{Kink, kink};
use super::signs::Plan;
use crate::expression::Expression;
use crate::graph::Degree;

/// A stalled solve returns its best point, which may lie well off the kink that its steps kept
/// crossing. This share of the kink's terms counts as close.
const CLOSE: f64 = 3e-2;
/// An argument that is itself a variable has no terms, so this share of x stands in for them.
const LEAST_TERMS: f64 = 0.1;

/// Of the rows that depend on a kink which `x` is close to, the one of greatest weight.
pub(crate) fn blamed_row(
    expression: &Expression,
    plan: &Plan,
    x: &[f64],
    weights: &[f64],
) -> Result<Option<usize>, Error> {
    let (tape, graph) = (&*expression.tape, &*expression.tape.graph);
    let all: Vec<_> = (0..graph.kinds.len() as u32).collect();
    let (values, sizes) = (tape.values_of(x, &all)?, tape.sizes(x, &all)?);
    let (mut is_blamed, least) = (vec![false; all.len()], LEAST_TERMS * largest(x));
    for node in tape.nodes.iter().map(|&node| node as usize) {
        let arguments = graph.arguments(node);
        if graph.degrees[node] <= Degree::Linear {
            continue;
        }
        let value = |k: usize| values[arguments[k] as usize];
        let gap = match kink(graph, node) {
            _ if plan.lifted.binary_search_by(|own| node.cmp(&(*own as usize))).is_ok() => None,
            Some((Kink::Abs | Kink::Norm(..), _)) => Some(values[node]),
            Some((Kink::Extreme, _)) => Some((value(0) - value(1)).abs()),
            _ => None,
        };
        is_blamed[node] = gap.is_some_and(|gap| gap <= CLOSE * sizes[node].max(least))
            || arguments.iter().any(|&argument| is_blamed[argument as usize]);
    }
    let rows = expression.rows();
    let blamed = (0..rows.len()).filter(|&i| is_blamed[rows[i].0 as usize]);
    let weight = |i: usize| weights.get(i).map_or(1.0, |weight| weight.abs());
    Ok(blamed.filter(|&i| weight(i) > 0.0).max_by(|&i, &j| weight(i).total_cmp(&weight(j))))
}
