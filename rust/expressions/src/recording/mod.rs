//! Records the operations of a program as it runs on symbols.
//!
//! A symbol is an `f64`: a quiet NaN whose payload names a recorder and one of its instructions.
//! So symbols and constants share ordinary arrays, which any library can slice, stack and copy.

mod checks;
mod choices;
mod matrices;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use conewton::{Error, Function, memory};
use rustc_hash::FxHashMap;

use crate::builder::Operation;
use crate::graph::Degree;
use crate::listing::{self, Group, Instruction, Results};
use crate::operators::{Binary, Unary};
use crate::tape::Tape;

/// The most operations, and the most entries of constant matrices, in one recording. Each limit
/// stands for about a gigabyte once derivatives are planned.
pub const MOST_OPERATIONS: usize = 4_000_000;
pub const MOST_ENTRIES: usize = 30_000_000;
/// Memory is probed at this interval, for this many words an operation.
const PROBE_INTERVAL: usize = 1 << 17;
const WORDS_AN_OPERATION: f64 = 24.0;
/// A symbol's highest sixteen bits. The recorder's number and the place follow.
const TAG: u64 = 0x7ffd;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error(
        "it takes over {MOST_OPERATIONS} operations, or {MOST_ENTRIES} entries of constant matrices"
    )]
    TooLarge,
    #[error("an equality in the unknowns holds exactly, and that branch shows no slope")]
    Equality,
    #[error("it uses a value that was kept from an earlier call")]
    Stale,
    #[error(transparent)]
    Memory(#[from] conewton_algebra::OutOfMemory),
}

type Recorded<T = f64> = Result<T, Refusal>;

pub fn is_symbol(number: f64) -> bool {
    number.to_bits() >> 48 == TAG
}

pub fn has_symbols(numbers: &[f64]) -> bool {
    // Without an exit inside a chunk, the loop is vectorised.
    numbers.chunks(256).any(|chunk| chunk.iter().fold(false, |any, &own| any | is_symbol(own)))
}

/// What is known of an instruction.
#[derive(Clone, Copy)]
struct Facts {
    /// At the point of the recording.
    value: f64,
    /// Whether it has no slope in the variables anywhere.
    is_step: bool,
    /// Whether it is a sum of squares, and so the square of its root.
    is_squares: bool,
}

pub struct Recorder {
    /// The bits that all its symbols share.
    prefix: u64,
    variables: usize,
    inputs: usize,
    instructions: Vec<Instruction>,
    facts: Vec<Facts>,
    /// The place of each instruction, so that what is computed twice is recorded once.
    known: FxHashMap<[u64; 2], u32>,
    groups: Vec<Group>,
    /// By a hash of each group: its number, and the place of its first result.
    known_groups: FxHashMap<u64, (usize, usize)>,
    entries: usize,
    /// The conditions on which the program branched.
    guards: Vec<usize>,
}

/// A program's outputs as a function. It is that program wherever it `holds`.
pub struct Recording {
    pub tape: Arc<Tape>,
    guards: Tape,
    decisions: Vec<bool>,
}

fn is_true(condition: f64) -> bool {
    condition != 0.0 && !condition.is_nan()
}

impl Recorder {
    /// For a run at these values of the variables and the parameters.
    pub fn new(x: &[f64], parameters: &[f64]) -> Self {
        static NUMBER: AtomicU16 = AtomicU16::new(0);
        let inputs = x.len() + parameters.len();
        let facts = |(i, &value)| Facts { value, is_step: i >= x.len(), is_squares: false };
        Self {
            prefix: (TAG << 16 | u64::from(NUMBER.fetch_add(1, Ordering::Relaxed))) << 32,
            variables: x.len(),
            inputs,
            instructions: (0..inputs).map(Instruction::Input).collect(),
            facts: x.iter().chain(parameters).enumerate().map(facts).collect(),
            known: FxHashMap::default(),
            groups: Vec::new(),
            known_groups: FxHashMap::default(),
            entries: 0,
            guards: Vec::new(),
        }
    }

    /// The symbols of the variables, and then of the parameters.
    pub fn inputs(&self) -> Vec<f64> {
        (0..self.inputs).map(|place| self.symbol(place)).collect()
    }

    /// What a symbol stands for in this run.
    pub fn value(&self, a: f64) -> Recorded {
        Ok(self.find(a)?.map_or(a, |place| self.facts[place].value))
    }

    /// Refuses at once what would pass the limit only after much work.
    pub fn expect(&self, operations: usize) -> Recorded<()> {
        let fits = self.instructions.len().saturating_add(operations) <= MOST_OPERATIONS;
        if fits { Ok(()) } else { Err(Refusal::TooLarge) }
    }

    /// Whether a condition holds in this run. The recording is valid only where it does the same.
    pub fn decide(&mut self, condition: f64) -> Recorded<bool> {
        match self.find(condition)? {
            None => Ok(condition != 0.0),
            Some(place) if self.facts[place].is_step => {
                self.guards.push(place);
                Ok(is_true(self.facts[place].value))
            }
            Some(_) => Ok(self.binary(Binary::NotEqual, condition, 0.0)? != 0.0),
        }
    }

    /// An operation on one operand ignores `b`.
    pub fn apply(&mut self, operation: Operation, a: f64, b: f64) -> Recorded {
        match operation {
            Operation::Add | Operation::Subtract if b == 0.0 => Ok(a),
            Operation::Add if a == 0.0 => Ok(b),
            Operation::Scale(1.0) => Ok(a),
            Operation::Scale(0.0) if is_symbol(a) => Ok(0.0),
            Operation::Unary(operator) => self.unary(operator, a),
            Operation::Binary(operator) => self.binary(operator, a, b),
            _ => self.record(operation, a, b),
        }
    }

    fn unary(&mut self, operator: Unary, a: f64) -> Recorded {
        let made_by = self.find(a)?.map(|place| self.instructions[place]);
        match (operator, made_by) {
            (Unary::Power(0.0), _) => Ok(1.0),
            (Unary::Power(1.0), _) => Ok(a),
            (Unary::Power(0.5), _) => self.unary(Unary::Sqrt, a),
            // An even power of an absolute value or of a norm has no kink.
            (Unary::Power(p), Some(Instruction::Apply(Operation::Unary(inner), [of, _])))
                if p > 0.0
                    && p % 2.0 == 0.0
                    && (inner == Unary::Abs
                        || inner == Unary::Sqrt && self.facts[of].is_squares) =>
            {
                let exponent = if inner == Unary::Abs { p } else { p / 2.0 };
                self.unary(Unary::Power(exponent), self.symbol(of))
            }
            _ => self.record(Operation::Unary(operator), a, a),
        }
    }

    fn binary(&mut self, operator: Binary, a: f64, b: f64) -> Recorded {
        let (places, is_same) = ([self.find(a)?, self.find(b)?], a.to_bits() == b.to_bits());
        let has_slope = places.iter().flatten().any(|&place| !self.facts[place].is_step);
        match (operator, places) {
            (_, [None, None]) => Ok(operator.value(a, b)),
            (Binary::Multiply, [None, _]) => self.apply(Operation::Scale(a), b, b),
            (Binary::Multiply, [_, None]) => self.apply(Operation::Scale(b), a, a),
            (Binary::Multiply, _) if is_same => self.unary(Unary::Power(2.0), a),
            (Binary::Power, [_, None]) => self.unary(Unary::Power(b), a),
            (Binary::Gate, [None, _]) => Ok(if a == 0.0 { 0.0 } else { b }),
            (Binary::Gate | Binary::XLogY | Binary::Divide, _)
                if 0.0 == if operator == Binary::Gate { b } else { a } =>
            {
                Ok(0.0)
            }
            (Binary::Min | Binary::Max, _) => {
                let idle = if operator == Binary::Min { f64::INFINITY } else { f64::NEG_INFINITY };
                match () {
                    _ if is_same || b == idle => Ok(a),
                    _ if a == idle => Ok(b),
                    _ => self.record(Operation::Binary(operator), a, b),
                }
            }
            // Where such an equality holds, the branch taken says nothing of the points around.
            (Binary::Equal | Binary::NotEqual, _) if has_slope && !is_same => {
                let is_equal = self.record(Operation::Binary(Binary::Equal), a, b)?;
                self.guards.extend(self.find(is_equal)?);
                match is_true(self.value(is_equal)?) {
                    true => Err(Refusal::Equality),
                    false => Ok(f64::from(u8::from(operator == Binary::NotEqual))),
                }
            }
            _ => self.record(Operation::Binary(operator), a, b),
        }
    }

    /// Combines operands by an associative operation, of which there must be at least one.
    pub fn reduce(&mut self, operation: Operation, operands: &[f64]) -> Recorded {
        self.expect(operands.len())?;
        if let Some(extreme) = self.extreme_eigenvalue(operation, operands)? {
            return Ok(extreme);
        }
        if operation == Operation::Add
            && let Some(norm) = self.singular_sum(operands)?
        {
            return Ok(norm);
        }
        // In pairs, because each node of a chain would hold the gradient of all before it.
        let mut level = operands.to_vec();
        while level.len() > 1 {
            let pairs = level.chunks(2).map(|pair| match *pair {
                [a, b] => self.apply(operation, a, b),
                _ => Ok(pair[0]),
            });
            level = pairs.collect::<Recorded<_>>()?;
        }
        Ok(level[0])
    }

    pub fn finish(&mut self, outputs: &[f64]) -> Result<Recording, Error> {
        let places = outputs.iter().map(|&output| self.place(output));
        let mut places =
            places.collect::<Recorded<Vec<_>>>().map_err(|why| Error::Invalid(why.to_string()))?;
        self.guards.sort_unstable();
        self.guards.dedup();
        places.extend(&self.guards);
        self.known = FxHashMap::default();
        let (n, parameters) = (self.variables, &self.facts[self.variables..self.inputs]);
        memory::ensure(2.0 * self.entries as f64 + 8.0 * self.instructions.len() as f64)?;
        let (mut graph, mut roots) =
            listing::graph(n, parameters.len(), &self.instructions, &self.groups, &places)?;
        graph.breaks_ties = true;
        let graph = Arc::new(graph);
        let recording = Recording {
            guards: Tape::new(graph.clone(), roots.split_off(outputs.len())),
            tape: Arc::new(Tape::new(graph, roots)),
            decisions: self.guards.iter().map(|&place| is_true(self.facts[place].value)).collect(),
        };
        recording.set_parameters(parameters.iter().map(|facts| facts.value).collect())?;
        Ok(recording)
    }

    fn symbol(&self, place: usize) -> f64 {
        f64::from_bits(self.prefix | place as u64)
    }

    /// A symbol's place, or `None` for a constant.
    fn find(&self, a: f64) -> Recorded<Option<usize>> {
        if !is_symbol(a) {
            return Ok(None);
        }
        let place = a.to_bits() ^ self.prefix;
        if place < self.facts.len() as u64 { Ok(Some(place as usize)) } else { Err(Refusal::Stale) }
    }

    /// The same, where a constant gets an instruction.
    fn place(&mut self, a: f64) -> Recorded<usize> {
        let facts = Facts { value: a, is_step: true, is_squares: a >= 0.0 };
        self.find(a)?
            .map_or_else(|| self.intern([0, a.to_bits()], Instruction::Constant(a), facts), Ok)
    }

    fn push(&mut self, instruction: Instruction, facts: Facts) -> Recorded<usize> {
        self.expect(1)?;
        if self.facts.len() % PROBE_INTERVAL == PROBE_INTERVAL - 1 {
            memory::ensure(WORDS_AN_OPERATION * self.facts.len() as f64)?;
        }
        self.instructions.push(instruction);
        self.facts.push(facts);
        Ok(self.facts.len() - 1)
    }

    /// The key need only tell most instructions apart.
    fn intern(&mut self, key: [u64; 2], instruction: Instruction, facts: Facts) -> Recorded<usize> {
        let place = *self.known.entry(key).or_insert(self.facts.len() as u32) as usize;
        if self.instructions.get(place) == Some(&instruction) {
            return Ok(place);
        }
        self.push(instruction, facts)
    }

    fn record(&mut self, operation: Operation, a: f64, b: f64) -> Recorded {
        let b = if operation.operands() == 1 { a } else { b };
        let (u, v) = (self.value(a)?, self.value(b)?);
        let value = match operation {
            Operation::Add => u + v,
            Operation::Subtract => u - v,
            Operation::Scale(factor) => factor * u,
            Operation::Unary(operator) => operator.value(u),
            Operation::Binary(operator) => operator.value(u, v),
        };
        if !is_symbol(a) && !is_symbol(b) {
            return Ok(value);
        }
        let mut places = [self.place(a)?, self.place(b)?];
        // Then M + M' is symmetric symbol for symbol.
        if matches!(operation, Operation::Add | Operation::Binary(Binary::Multiply)) {
            places.sort_unstable();
        }
        let [first, second] = places.map(|place| self.facts[place]);
        let (code, is_step, is_squares) = match operation {
            Operation::Add => (1, false, first.is_squares && second.is_squares),
            Operation::Subtract => (2, false, false),
            Operation::Scale(factor) => (factor.to_bits(), false, first.is_squares && factor > 0.0),
            Operation::Unary(Unary::Power(p)) => (!p.to_bits(), false, p == 2.0),
            Operation::Unary(operator) => (hashed(&operator), operator.is_step(), false),
            Operation::Binary(operator) => (3 + operator as u64, operator.is_step(), false),
        };
        let is_step = is_step || (first.is_step && second.is_step);
        let key = [code, (places[0] as u64) << 32 | places[1] as u64];
        let facts = Facts { value, is_step, is_squares };
        self.intern(key, Instruction::Apply(operation, places), facts).map(|at| self.symbol(at))
    }

    /// The symbols of a group's results, which have these values.
    fn group(&mut self, group: Group, values: Vec<f64>) -> Recorded<Vec<f64>> {
        use std::hash::BuildHasher;
        let count = values.len();
        let key =
            rustc_hash::FxBuildHasher.hash_one((&group.operands, count, group.results.mark()));
        let first = match self.known_groups.get(&key) {
            Some(&(known, first)) if self.groups[known].is_same(&group) => first,
            _ => {
                self.entries += match &group.results {
                    Results::Product(matrix) => matrix.values().len(),
                    _ => group.operands.len(),
                };
                if self.entries > MOST_ENTRIES {
                    return Err(Refusal::TooLarge);
                }
                let (number, first) = (self.groups.len(), self.facts.len());
                let is_step = group.operands.iter().all(|&place| self.facts[place].is_step);
                self.groups.push(group);
                for (index, value) in values.into_iter().enumerate() {
                    let facts = Facts { value, is_step, is_squares: false };
                    self.push(Instruction::Member(number, index), facts)?;
                }
                self.known_groups.insert(key, (number, first));
                first
            }
        };
        Ok((first..first + count).map(|place| self.symbol(place)).collect())
    }
}

fn hashed(operator: &Unary) -> u64 {
    use std::hash::BuildHasher;
    rustc_hash::FxBuildHasher.hash_one(std::mem::discriminant(operator))
}

impl Recording {
    pub fn set_parameters(&self, parameters: Vec<f64>) -> Result<(), Error> {
        self.guards.set_parameters(parameters.clone())?;
        self.tape.set_parameters(parameters)
    }

    /// Whether the program branched on the variables or the parameters.
    pub fn has_guards(&self) -> bool {
        !self.decisions.is_empty()
    }

    /// Whether the program branched on the variables, and not just on parameters.
    pub fn has_branches(&self) -> bool {
        self.guards.degree() > Degree::Constant
    }

    /// Whether it has any kink of a kind that can become a cone.
    pub fn has_kinks(&self) -> bool {
        crate::kinks::has_kinks(&self.tape)
    }

    /// Whether the program takes the same branches at `x`.
    pub fn holds(&self, x: &[f64]) -> Result<bool, Error> {
        Ok(self.decisions.is_empty()
            || self.guards.value(x)?.into_iter().map(is_true).eq(self.decisions.iter().copied()))
    }

    /// A point whose branches give the derivatives at `x`, if that is on the edge of a branch.
    pub fn beside(&self, x: &[f64]) -> Result<Option<Vec<f64>>, Error> {
        self.guards.beside(x)
    }
}
