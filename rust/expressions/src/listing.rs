//! A straight-line program, in which each instruction uses earlier ones, as a graph.

use std::sync::Arc;

use conewton::{Error, Sparse};

use crate::builder::{Builder, Operation};
use crate::graph::{Graph, Kind, Node};
use crate::spectral::Spectral;
use crate::tape::Tape;

/// A dense product with the variables stays whole from this many entries and columns on. Below
/// them a matrix kernel gains less than it costs to call.
const WHOLE_ENTRIES: usize = 4096;
const WHOLE_COLUMNS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Instruction {
    /// A variable, or after those a parameter.
    Input(usize),
    Constant(f64),
    /// The places of its operands. An operation on one ignores the second.
    Apply(Operation, [usize; 2]),
    /// A group, and one of its results.
    Member(usize, usize),
}

/// An operation on many instructions that has many results.
pub struct Group {
    pub(crate) operands: Vec<usize>,
    pub(crate) results: Results,
}

pub(crate) enum Results {
    /// The rows of this matrix times the operands.
    Product(Arc<Sparse>),
    /// The eigenvalues of the matrix whose upper triangle the operands are. If that is
    /// [0, A; A', 0], with the rows of A.
    Spectrum(Option<usize>),
    Single(Spectral),
}

impl Instruction {
    fn operands(&self) -> &[usize] {
        match self {
            Self::Apply(operation, places) => &places[..operation.operands()],
            _ => &[],
        }
    }
}

/// The function whose values are those of the instructions at `outputs`.
pub fn tape(
    variables: usize,
    parameters: usize,
    instructions: &[Instruction],
    outputs: &[usize],
) -> Result<Tape, Error> {
    let (graph, roots) = graph(variables, parameters, instructions, &[], outputs)?;
    Ok(Tape::new(Arc::new(graph), roots))
}

/// How often each instruction is used by those that the outputs need. What must be a node of its
/// own counts twice.
fn count_uses(
    inputs: usize,
    instructions: &[Instruction],
    groups: &[Group],
    outputs: &[usize],
) -> Result<Vec<usize>, Error> {
    let invalid = |place| Error::Invalid(format!("instruction {place} uses what does not exist"));
    let (mut uses, mut is_met) = (vec![0_usize; instructions.len()], vec![false; groups.len()]);
    for &output in outputs {
        *uses.get_mut(output).ok_or_else(|| invalid(output))? += 2;
    }
    for (place, instruction) in instructions.iter().enumerate().rev() {
        let (operands, count) = match *instruction {
            Instruction::Input(i) if i >= inputs => return Err(invalid(place)),
            Instruction::Member(group, _) if uses[place] > 0 => {
                let operands = &groups.get(group).ok_or_else(|| invalid(place))?.operands;
                uses[place] += 2;
                (if std::mem::replace(&mut is_met[group], true) { &[] } else { &operands[..] }, 2)
            }
            _ => (instruction.operands(), usize::from(uses[place] > 0)),
        };
        for &operand in operands {
            *uses[..place].get_mut(operand).ok_or_else(|| invalid(place))? += count;
        }
    }
    Ok(uses)
}

/// The graph of what the outputs need, and their nodes.
pub(crate) fn graph(
    variables: usize,
    parameters: usize,
    instructions: &[Instruction],
    groups: &[Group],
    outputs: &[usize],
) -> Result<(Graph, Vec<Node>), Error> {
    let uses = count_uses(variables + parameters, instructions, groups, outputs)?;
    // What is used once is built where it is used, so that a chain of additions becomes one sum.
    let mut builder = Builder::with_parameters(variables, parameters);
    let mut nodes: Vec<Option<Node>> = vec![None; instructions.len()];
    let (mut pending, mut first_rows) = (Vec::new(), vec![None; groups.len()]);
    for shared in (0..instructions.len()).filter(|&place| uses[place] > 1) {
        if let Instruction::Member(group, index) = instructions[shared] {
            let (graph, Group { operands, results }) = (&mut builder.graph, &groups[group]);
            let node = |k: usize| nodes[operands[k]].expect("an earlier node");
            let all = (0..operands.len()).map(|k| (node(k), 0.0));
            nodes[shared] = Some(match results {
                Results::Product(matrix) => {
                    *first_rows[group].get_or_insert_with(|| product(graph, matrix, node))
                        + index as Node
                }
                Results::Spectrum(_) => {
                    graph.push(Kind::Spectral(Spectral::Eigenvalue(index)), all)
                }
                Results::Single(function) => graph.push(Kind::Spectral(*function), all),
            });
            continue;
        }
        pending.push((shared, false));
        while let Some((place, has_operands)) = pending.pop() {
            match (nodes[place], instructions[place]) {
                (Some(node), _) => builder.node(node),
                (_, Instruction::Input(index)) => builder.node(index as Node),
                (_, Instruction::Constant(value)) => builder.constant(value),
                (_, Instruction::Apply(operation, _)) if has_operands => builder.apply(operation),
                (_, instruction) => {
                    pending.push((place, true));
                    pending.extend(instruction.operands().iter().rev().map(|&at| (at, false)));
                }
            }
        }
        nodes[shared] = Some(builder.pop_node());
    }
    let roots = outputs.iter().filter_map(|&output| nodes[output]).collect();
    Ok((builder.finish(), roots))
}

/// Adds a sum for each row, and returns the first.
fn product(graph: &mut Graph, matrix: &Sparse, node: impl Fn(usize) -> Node) -> Node {
    let (rows, first) = (matrix.rows(), graph.kinds.len() as Node);
    let operands: Vec<Node> = (0..matrix.columns()).map(node).collect();
    let is_whole = matrix.values().len() == rows * operands.len()
        && matrix.values().len() >= WHOLE_ENTRIES
        && operands.len() >= WHOLE_COLUMNS
        && operands.iter().all(|&node| (node as usize) < graph.variables);
    if is_whole {
        graph.push_product(&operands, matrix.values());
        return first;
    }
    for i in 0..rows {
        let terms = matrix.row(i).filter(|term| term.1 != 0.0);
        graph.push(Kind::Sum(0.0), terms.map(|(j, value)| (operands[j], value)));
    }
    first
}
