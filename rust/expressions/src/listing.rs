//! A straight-line program, in which each instruction uses earlier ones, as a graph.

use std::sync::Arc;

use conewton::Error;

use crate::builder::{Builder, Operation};
use crate::graph::Node;
use crate::tape::Tape;

#[derive(Clone, Copy)]
pub enum Instruction {
    /// A variable, or after those a parameter.
    Input(usize),
    Constant(f64),
    /// The places of its operands. An operation on one ignores the second.
    Apply(Operation, [usize; 2]),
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
    let invalid = |place| Error::Invalid(format!("instruction {place} uses what does not exist"));
    let mut uses = vec![0_usize; instructions.len()];
    for (place, instruction) in instructions.iter().enumerate() {
        if matches!(instruction, Instruction::Input(i) if *i >= variables + parameters) {
            return Err(invalid(place));
        }
        for &operand in instruction.operands() {
            *uses[..place].get_mut(operand).ok_or_else(|| invalid(place))? += 1;
        }
    }
    for &output in outputs {
        *uses.get_mut(output).ok_or_else(|| invalid(output))? += 2;
    }
    // What is used once is built where it is used, so that a chain of additions becomes one sum.
    let mut builder = Builder::with_parameters(variables, parameters);
    let mut nodes: Vec<Option<Node>> = vec![None; instructions.len()];
    let mut pending = Vec::new();
    for shared in (0..instructions.len()).filter(|&place| uses[place] > 1) {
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
    Ok(Tape::new(Arc::new(builder.finish()), roots))
}
