//! The ten lines of text that start every file.

use super::cursor::{Cursor, Encoding, Result};

/// As for the other formats.
const MOST_VARIABLES_OR_ROWS: usize = 20_000_000;
/// The longest list of options that AMPL's own library takes.
const MOST_OPTIONS: usize = 9;
/// This value of the second option says that a tolerance follows the list.
const HAS_TOLERANCE: i64 = 3;

pub struct Header {
    pub options: Vec<i64>,
    pub tolerance: Option<f64>,
    pub variables: usize,
    pub rows: usize,
    pub objectives: usize,
    pub defined_variables: usize,
    pub row_entries: usize,
    pub objective_entries: usize,
    /// One of the integer variables.
    pub integer: Option<usize>,
}

impl Header {
    /// Leaves the cursor where `next_record` finds the first segment, in the file's encoding.
    pub fn read(cursor: &mut Cursor, length: usize) -> Result<Self> {
        let is_binary = match cursor.key("the header")? {
            b'g' => false,
            b'b' => true,
            _ => return Err(cursor.error("an .nl file starts with g, or with b if it is binary")),
        };
        let (options, tolerance) = options(cursor)?;
        let [variables, rows, objectives, _, _, logical] = line(cursor, 3, "the sizes")?;
        if logical > 0 {
            return Err(cursor.error("logical constraints are not supported"));
        }
        for (size, name) in [(variables, "variables"), (rows, "rows"), (objectives, "objectives")] {
            check_size(cursor, size, name, length)?;
        }
        line::<6>(cursor, 2, "the numbers of nonlinear rows and objectives")?;
        line::<2>(cursor, 2, "the numbers of network rows")?;
        let [in_rows, in_objectives, in_both] = line(cursor, 2, "the nonlinear variables")?;
        let [_, _, arithmetic, _] = line(cursor, 2, "the number of functions")?;
        let encoding = match arithmetic {
            _ if !is_binary => Encoding::Text,
            0 | 1 => Encoding::LittleEndian,
            2 => Encoding::BigEndian,
            _ => return Err(cursor.error("the numbers are not in IEEE form; write it as text")),
        };
        // The variables come in groups, each with its integer ones last.
        let discrete: [usize; 5] = line(cursor, 2, "the numbers of integer variables")?;
        let ends = [variables, variables, in_both, in_rows, in_objectives.max(in_rows)];
        let integer = discrete.iter().zip(ends).find(|(count, _)| **count > 0);
        let [row_entries, objective_entries] = line(cursor, 2, "the numbers of nonzeros")?;
        line::<2>(cursor, 2, "the lengths of the names")?;
        let defined: [usize; 5] = line(cursor, 3, "the numbers of defined variables")?;
        let defined_variables = defined.into_iter().fold(0, usize::saturating_add);
        check_size(cursor, defined_variables, "defined variables", length)?;
        if is_binary {
            cursor.skip_line();
        }
        cursor.encoding = encoding;
        Ok(Self {
            options,
            tolerance,
            variables,
            rows,
            objectives,
            defined_variables,
            row_entries,
            objective_entries,
            integer: integer.map(|(_, end)| end.min(variables).saturating_sub(1)),
        })
    }
}

fn options(cursor: &mut Cursor) -> Result<(Vec<i64>, Option<f64>)> {
    let mut options = Vec::new();
    if cursor.has_field() {
        for _ in 0..cursor.index("the number of options", MOST_OPTIONS + 1)? {
            options.push(if cursor.has_field() { cursor.integer("an option")? } else { 0 });
        }
    }
    let has_tolerance = options.get(1) == Some(&HAS_TOLERANCE);
    let tolerance = has_tolerance.then(|| cursor.real("a tolerance")).transpose()?;
    while cursor.has_field() {
        cursor.name()?;
    }
    Ok((options, tolerance))
}

/// The next line's counts. Older writers leave out the last of them, and newer ones add more.
fn line<const N: usize>(cursor: &mut Cursor, least: usize, name: &str) -> Result<[usize; N]> {
    cursor.next_record()?;
    let (mut counts, mut found) = ([0; N], 0);
    while found < least || cursor.has_field() {
        let count = cursor.count(name)?;
        counts.get_mut(found).into_iter().for_each(|place| *place = count);
        found += 1;
    }
    Ok(counts)
}

/// Each of the things takes at least a byte, so a short file cannot ask for much memory.
fn check_size(cursor: &Cursor, size: usize, name: &str, length: usize) -> Result<()> {
    if size > MOST_VARIABLES_OR_ROWS {
        return Err(cursor.error(format!("{size} {name} are above the limit of 20,000,000")));
    }
    if size > length {
        return Err(cursor.error(format!("the file is cut off: it is too short for {size} {name}")));
    }
    Ok(())
}
