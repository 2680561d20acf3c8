//! An expression, which the file gives with each operator before its operands.

use super::cursor::{Cursor, Result};
use crate::builder::{Builder, Operation};
use crate::graph::Node;
use crate::operators::{Binary, Unary};

#[derive(Clone, Copy)]
enum Step {
    /// With more operands than it takes, it is folded over them.
    Plain(Operation),
    /// AMPL's `less`: the difference if it is positive, and otherwise zero.
    Excess,
    Choose,
}

/// An operation that waits for operands.
struct Pending {
    step: Step,
    given: usize,
    needed: usize,
}

/// The variables, and then the defined variables that have been read.
pub struct Symbols {
    pub variables: usize,
    pub defined: Vec<Option<Node>>,
}

impl Symbols {
    pub fn read(&self, cursor: &mut Cursor) -> Result<Node> {
        let index = cursor.index("a variable", self.variables + self.defined.len())?;
        match index.checked_sub(self.variables) {
            None => Ok(index as Node),
            Some(place) => self.defined[place].ok_or_else(|| {
                cursor.error(format!("variable {index} is used before its V segment"))
            }),
        }
    }
}

/// Reads an expression onto the builder's stack.
pub fn read(cursor: &mut Cursor, symbols: &Symbols, builder: &mut Builder) -> Result<()> {
    let mut pending: Vec<Pending> = Vec::new();
    loop {
        match cursor.next_key("the end of an expression")? {
            b'o' => {
                pending.push(operator(cursor)?);
                continue;
            }
            b'v' => builder.node(symbols.read(cursor)?),
            b'n' => builder.constant(cursor.real("a number")?),
            b's' => builder.constant(cursor.short("a whole number")? as f64),
            b'l' => builder.constant(cursor.integer("a whole number")? as f64),
            b'f' => return Err(cursor.error("external functions are not supported")),
            b'h' => return Err(cursor.error("strings are not supported")),
            key => {
                let key = key.escape_ascii();
                return Err(cursor.error(format!("expected an operator or operand, found '{key}'")));
            }
        }
        // An operand is complete, and may in turn complete the operations above it.
        loop {
            let Some(last) = pending.last_mut() else { return Ok(()) };
            last.given += 1;
            apply(last, builder);
            if last.given < last.needed {
                break;
            }
            pending.pop();
        }
    }
}

/// Does what can be done with the operands so far. A list is folded as it comes.
fn apply(pending: &Pending, builder: &mut Builder) {
    match (pending.step, pending.given) {
        (Step::Plain(operation), given) if given >= operation.operands() => {
            builder.apply(operation)
        }
        (Step::Choose, 3) => builder.choose(),
        (Step::Excess, 2) => {
            builder.apply(Operation::Subtract);
            builder.constant(0.0);
            builder.binary(Binary::Max);
        }
        _ => {}
    }
}

fn operator(cursor: &mut Cursor) -> Result<Pending> {
    let code = cursor.integer("the code of an operator")?;
    let operation = match code {
        6 => return Ok(Pending { step: Step::Excess, given: 0, needed: 2 }),
        35 => return Ok(Pending { step: Step::Choose, given: 0, needed: 3 }),
        0 | 54 => Operation::Add,
        1 => Operation::Subtract,
        16 => Operation::Scale(-1.0),
        _ => unary(code)
            .map(Operation::Unary)
            .or(binary(code).map(Operation::Binary))
            .ok_or_else(|| cursor.error(refusal(code)))?,
    };
    let takes_list = matches!(code, 11 | 12 | 54 | 70 | 71);
    let needed = if takes_list { list_length(cursor)? } else { operation.operands() };
    Ok(Pending { step: Step::Plain(operation), given: 0, needed })
}

fn list_length(cursor: &mut Cursor) -> Result<usize> {
    cursor.next_record()?;
    match cursor.count("the number of operands")? {
        0 => Err(cursor.error("an operator has no operands")),
        length => Ok(length),
    }
}

fn unary(code: i64) -> Option<Unary> {
    Some(match code {
        15 => Unary::Abs,
        34 => Unary::Not,
        37 => Unary::Tanh,
        38 => Unary::Tan,
        39 => Unary::Sqrt,
        40 => Unary::Sinh,
        41 => Unary::Sin,
        42 => Unary::Log10,
        43 => Unary::Log,
        44 => Unary::Exp,
        45 => Unary::Cosh,
        46 => Unary::Cos,
        47 => Unary::Atanh,
        49 => Unary::Atan,
        50 => Unary::Asinh,
        51 => Unary::Asin,
        52 => Unary::Acosh,
        53 => Unary::Acos,
        77 => Unary::Power(2.0),
        _ => return None,
    })
}

fn binary(code: i64) -> Option<Binary> {
    Some(match code {
        2 => Binary::Multiply,
        3 => Binary::Divide,
        5 | 76 | 78 => Binary::Power,
        11 => Binary::Min,
        12 => Binary::Max,
        20 | 71 => Binary::Or,
        21 | 70 => Binary::And,
        22 => Binary::Less,
        23 => Binary::LessOrEqual,
        24 => Binary::Equal,
        28 => Binary::GreaterOrEqual,
        29 => Binary::Greater,
        30 => Binary::NotEqual,
        48 => Binary::Atan2,
        _ => return None,
    })
}

fn refusal(code: i64) -> String {
    let name = match code {
        4 => "mod",
        13 => "floor",
        14 => "ceil",
        55 => "div",
        56 => "precision",
        57 => "round",
        58 => "trunc",
        59..=63 | 66..=69 => "counting",
        64 => "piecewise linear",
        65 => "symbolic if",
        72..=75 => "logical",
        _ => return format!("operator o{code} is unknown"),
    };
    format!("the {name} operator (o{code}) is not smooth, and is not supported")
}
