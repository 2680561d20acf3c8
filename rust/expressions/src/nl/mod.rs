//! AMPL's .nl files, as text and in binary. David Gay's "Writing .nl Files" describes them.

mod cursor;
mod expression;
mod header;

use std::sync::Arc;

use conewton::memory;

pub use self::cursor::Malformed;
use self::cursor::{Cursor, Result};
use self::expression::Symbols;
use self::header::Header;
use crate::builder::{Builder, Form};
use crate::tape::Tape;

/// With no more than this, a graph's nodes and edges can be counted in 32 bits.
const MOST_BYTES: usize = 1 << 30;
/// About what the graph takes while it grows, in words for each byte of a file.
const WORDS_A_BYTE: f64 = 2.0;

/// What a file says. Of several objectives the first counts; with none, it is zero.
pub struct Program {
    pub objective: Tape,
    pub rows: Tape,
    pub data: Data,
}

/// All but the functions.
#[derive(Default)]
pub struct Data {
    pub maximize: bool,
    pub start: Vec<f64>,
    /// Starting multipliers, if there are any: how the objective grows with each row's sides.
    pub duals: Option<Vec<f64>>,
    pub bounds: Vec<[f64; 2]>,
    pub sides: Vec<[f64; 2]>,
    /// One of the variables that must be integers.
    pub integer: Option<usize>,
    /// One of the rows that complement a variable. Their sides are infinite.
    pub complementarity: Option<usize>,
    /// The header's options and tolerance, which a .sol file repeats.
    pub options: Vec<i64>,
    pub tolerance: Option<f64>,
}

/// A row or an objective. Its expression and its linear part come in separate segments.
#[derive(Clone, Default)]
struct Body {
    form: Form,
    has_expression: bool,
    has_linear_part: bool,
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    header: Header,
    builder: Builder,
    symbols: Symbols,
    /// The rows, and then the objectives.
    bodies: Vec<Body>,
    /// How many entries the linear parts of the rows, and of the objectives, have had.
    entries: [usize; 2],
    data: Data,
}

pub fn read(bytes: &[u8]) -> Result<Program> {
    let refuse = |cause: String| Malformed { cause, line: None };
    if bytes.len() > MOST_BYTES {
        return Err(refuse(format!("the file is longer than the limit of {MOST_BYTES} bytes")));
    }
    memory::ensure(WORDS_A_BYTE * bytes.len() as f64).map_err(|error| refuse(error.to_string()))?;
    let mut cursor = Cursor::new(bytes);
    let header = Header::read(&mut cursor, bytes.len())?;
    let variables = header.variables;
    let mut reader = Reader {
        cursor,
        builder: Builder::new(variables),
        symbols: Symbols { variables, defined: vec![None; header.defined_variables] },
        bodies: vec![Body::default(); header.rows + header.objectives],
        entries: [0; 2],
        data: Data { start: vec![0.0; variables], ..Data::default() },
        header,
    };
    while reader.cursor.next_record()? {
        reader.segment()?;
    }
    reader.check_complete()?;
    Ok(reader.finish())
}

impl Reader<'_> {
    fn segment(&mut self) -> Result<()> {
        let Header { variables, rows, .. } = self.header;
        match self.cursor.key("a segment")? {
            key @ (b'C' | b'O') => self.expression(key == b'O')?,
            key @ (b'J' | b'G') => self.linear_part(key == b'G')?,
            b'V' => self.defined_variable()?,
            b'x' => starts(&mut self.cursor, "a variable", &mut self.data.start)?,
            b'd' => {
                let duals = self.data.duals.get_or_insert_with(|| vec![0.0; rows]);
                starts(&mut self.cursor, "a row", duals)?;
            }
            b'b' if self.data.bounds.is_empty() => {
                self.data.bounds = self.ranges(variables, false)?
            }
            b'r' if self.data.sides.is_empty() => self.data.sides = self.ranges(rows, true)?,
            b'b' | b'r' => return Err(self.cursor.error("this segment was already given")),
            // Where the Jacobian's columns start, which its rows also tell.
            b'k' | b'K' => {
                for _ in 0..self.cursor.count("the number of columns")? {
                    self.cursor.next_record()?;
                    self.cursor.count("the length of a column")?;
                }
            }
            b'S' => self.suffix()?,
            b'F' => {
                for _ in 0..3 {
                    self.cursor.integer("the description of a function")?;
                }
                let name = self.cursor.name()?;
                let cause = format!("external functions are not supported, and '{name}' is one");
                return Err(self.cursor.error(cause));
            }
            b'L' => return Err(self.cursor.error("logical constraints are not supported")),
            key => {
                return Err(self
                    .cursor
                    .error(format!("'{}' starts no segment", key.escape_ascii())));
            }
        }
        Ok(())
    }

    /// The place in `bodies` that a segment names.
    fn body(&mut self, is_objective: bool) -> Result<usize> {
        match is_objective {
            true => {
                Ok(self.header.rows + self.cursor.index("an objective", self.header.objectives)?)
            }
            false => self.cursor.index("a row", self.header.rows),
        }
    }

    fn expression(&mut self, is_objective: bool) -> Result<()> {
        let place = self.body(is_objective)?;
        if is_objective {
            let maximize = self.cursor.index("the objective's sense", 2)? == 1;
            self.data.maximize |= maximize && place == self.header.rows;
        }
        if std::mem::replace(&mut self.bodies[place].has_expression, true) {
            return Err(self.cursor.error("this segment was already given"));
        }
        expression::read(&mut self.cursor, &self.symbols, &mut self.builder)?;
        self.builder.pop_into(&mut self.bodies[place].form);
        Ok(())
    }

    fn linear_part(&mut self, is_objective: bool) -> Result<()> {
        let place = self.body(is_objective)?;
        let count = self.cursor.count("the number of entries")?;
        let body = &mut self.bodies[place];
        if std::mem::replace(&mut body.has_linear_part, true) {
            return Err(self.cursor.error("this segment was already given"));
        }
        terms(&mut self.cursor, &self.symbols, count, &mut body.form)?;
        self.entries[usize::from(is_objective)] += count;
        Ok(())
    }

    fn defined_variable(&mut self) -> Result<()> {
        let Symbols { variables, ref defined } = self.symbols;
        let index = self.cursor.index("a defined variable", variables + defined.len())?;
        if index < variables || defined[index - variables].is_some() {
            return Err(self.cursor.error(format!("variable {index} already has a meaning")));
        }
        let count = self.cursor.count("the number of entries")?;
        self.cursor.integer("where the variable is used")?;
        let mut form = Form::default();
        terms(&mut self.cursor, &self.symbols, count, &mut form)?;
        expression::read(&mut self.cursor, &self.symbols, &mut self.builder)?;
        self.builder.pop_into(&mut form);
        self.symbols.defined[index - variables] = Some(self.builder.node_of(&form));
        Ok(())
    }

    fn ranges(&mut self, count: usize, are_rows: bool) -> Result<Vec<[f64; 2]>> {
        const INFINITY: f64 = f64::INFINITY;
        let cursor = &mut self.cursor;
        let range = |index| {
            Ok(match cursor.next_key("the kind of a bound")? {
                b'0' => [cursor.limit("a lower bound")?, cursor.limit("an upper bound")?],
                b'1' => [-INFINITY, cursor.limit("an upper bound")?],
                b'2' => [cursor.limit("a lower bound")?, INFINITY],
                b'3' => [-INFINITY, INFINITY],
                b'4' => [cursor.real("a fixed value")?; 2],
                b'5' if are_rows => {
                    cursor.integer("which bounds are finite")?;
                    cursor.integer("a variable")?;
                    self.data.complementarity.get_or_insert(index);
                    [-INFINITY, INFINITY]
                }
                key => {
                    return Err(
                        cursor.error(format!("'{}' is no kind of bound", key.escape_ascii()))
                    );
                }
            })
        };
        (0..count).map(range).collect()
    }

    /// Suffixes are hints to a solver, except those that declare special ordered sets.
    fn suffix(&mut self) -> Result<()> {
        const HOLDS_REALS: i64 = 4;
        let kind = self.cursor.integer("the kind of a suffix")?;
        let count = self.cursor.count("the number of entries")?;
        if matches!(&*self.cursor.name()?, "sos" | "sosno") && count > 0 {
            return Err(self.cursor.error("special ordered sets are not supported"));
        }
        for _ in 0..count {
            self.cursor.next_record()?;
            self.cursor.count("an index")?;
            match kind & HOLDS_REALS {
                0 => drop(self.cursor.integer("a suffix's value")?),
                _ => drop(self.cursor.limit("a suffix's value")?),
            }
        }
        Ok(())
    }

    /// There is no end mark, but the header says what must have come.
    fn check_complete(&self) -> Result<()> {
        let Self { header, data, .. } = self;
        let parts = [
            (self.bodies.iter().all(|body| body.has_expression), "the last C or O segment"),
            (data.sides.len() == header.rows, "the r segment"),
            (data.bounds.len() == header.variables, "the b segment"),
            (self.entries[0] >= header.row_entries, "the last J segment"),
            (self.entries[1] >= header.objective_entries, "the last G segment"),
        ];
        parts.iter().find(|part| !part.0).map_or(Ok(()), |part| Err(self.cursor.cut_off(part.1)))
    }

    fn finish(self) -> Program {
        let Self { mut builder, mut bodies, header, data, .. } = self;
        bodies.resize(header.rows + 1, Body::default());
        let mut rows: Vec<_> = bodies.iter().map(|body| builder.node_of(&body.form)).collect();
        let (objective, graph) = (rows.split_off(header.rows), Arc::new(builder.finish()));
        let Header { integer, options, tolerance, .. } = header;
        Program {
            objective: Tape::new(graph.clone(), objective),
            rows: Tape::new(graph, rows),
            data: Data { integer, options, tolerance, ..data },
        }
    }
}

fn terms(cursor: &mut Cursor, symbols: &Symbols, count: usize, form: &mut Form) -> Result<()> {
    for _ in 0..count {
        cursor.next_record()?;
        let term = (symbols.read(cursor)?, cursor.real("a coefficient")?);
        // A zero only says that the variable occurs in the expression.
        form.terms.extend(Some(term).filter(|term| term.1 != 0.0));
    }
    Ok(())
}

fn starts(cursor: &mut Cursor, name: &str, values: &mut [f64]) -> Result<()> {
    for _ in 0..cursor.count("the number of starting values")? {
        cursor.next_record()?;
        let index = cursor.index(name, values.len())?;
        values[index] = cursor.real("a starting value")?;
    }
    Ok(())
}
