//! Sparse rows, each a linear combination of earlier ones: the chain rule, with fixed patterns.

use std::ops::Range;

use conewton::{Error, Sparse, memory};

/// Far more than a factorization could use, and within what 32 bits can count.
const MOST_ENTRIES: usize = 500_000_000;
/// Memory is probed each time the rows have grown by this many entries.
const PROBE_INTERVAL: usize = 1 << 22;

/// Up to this many products, a pass is also written out as a list, which runs without branches.
const MOST_LISTED: usize = 1 << 20;

/// Refuses derivatives with this many entries, if they are too many.
pub fn permit(entries: usize) -> Result<(), Error> {
    if entries <= MOST_ENTRIES {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the derivatives need over {MOST_ENTRIES} entries; give each long sum inside a nonlinear \
         function a variable of its own"
    )))
}

/// An earlier row, and the place of its factor in the array that `compute` is given.
#[derive(Clone, Copy)]
pub struct Source {
    pub row: u32,
    pub factor: u32,
}

#[derive(Clone, Copy)]
struct Row {
    /// Where its columns start. A row with one source shares that source's.
    pattern: u32,
    values: u32,
    length: u32,
    sources_end: u32,
}

impl Row {
    fn pattern(self) -> Range<usize> {
        self.pattern as usize..(self.pattern + self.length) as usize
    }

    fn values(self) -> Range<usize> {
        self.values as usize..(self.values + self.length) as usize
    }
}

/// Consecutive rows that are computed together, again and again.
pub struct Pass {
    pub rows: Range<usize>,
    /// The places of each product's target, entry and factor, if there are not too many.
    products: Option<Vec<[u32; 3]>>,
}

/// The first rows are those of the identity, and then an empty one for each parameter.
pub struct Chain {
    rows: Vec<Row>,
    sources: Vec<Source>,
    columns: Vec<u32>,
    values: Vec<f64>,
    entries: usize,
    /// For each column, the last row that was found to have it.
    marks: Vec<u32>,
    /// A dense row, zero between uses.
    work: Vec<f64>,
}

impl Chain {
    pub fn new(n: usize, parameters: usize) -> Self {
        let unit = |i| Row { pattern: i, values: i, length: 1, sources_end: 0 };
        let empty = std::iter::repeat_n(Row { length: 0, ..unit(0) }, parameters);
        Self {
            rows: (0..n as u32).map(unit).chain(empty).collect(),
            sources: Vec::new(),
            columns: (0..n as u32).collect(),
            values: vec![1.0; n],
            entries: n,
            marks: vec![0; n],
            work: vec![0.0; n],
        }
    }

    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn length(&self, row: u32) -> usize {
        self.rows[row as usize].length as usize
    }

    pub fn is_empty(&self, row: u32) -> bool {
        self.length(row) == 0
    }

    /// Adds a source to the open row.
    pub fn include(&mut self, source: Source) {
        if !self.is_empty(source.row) {
            self.sources.push(source);
        }
    }

    /// Finds the open row's pattern, and returns its number.
    pub fn end_row(&mut self) -> Result<u32, Error> {
        let number = self.rows.len() as u32;
        let first = self.rows.last().map_or(0, |row| row.sources_end as usize);
        let pattern = match self.sources[first..] {
            [only] => self.rows[only.row as usize].pattern(),
            ref sources => {
                let start = self.columns.len();
                for source in sources {
                    for place in self.rows[source.row as usize].pattern() {
                        let column = self.columns[place];
                        if std::mem::replace(&mut self.marks[column as usize], number) != number {
                            self.columns.push(column);
                        }
                    }
                }
                self.columns[start..].sort_unstable();
                start..self.columns.len()
            }
        };
        self.rows.push(Row {
            pattern: pattern.start as u32,
            values: self.entries as u32,
            length: pattern.len() as u32,
            sources_end: self.sources.len() as u32,
        });
        self.grow(pattern.len())?;
        Ok(number)
    }

    fn grow(&mut self, more: usize) -> Result<(), Error> {
        let probes = self.entries / PROBE_INTERVAL;
        self.entries += more;
        permit(self.entries)?;
        if self.entries / PROBE_INTERVAL > probes {
            memory::ensure(2.0 * self.entries as f64)?;
        }
        Ok(())
    }

    fn sources(&self, number: usize) -> Range<usize> {
        let first = number.checked_sub(1).map_or(0, |last| self.rows[last].sources_end);
        first as usize..self.rows[number].sources_end as usize
    }

    pub fn pass(&self, rows: Range<usize>) -> Pass {
        let mut products = Vec::new();
        for number in rows.clone() {
            let row = self.rows[number];
            for source in &self.sources[self.sources(number)] {
                let from = self.rows[source.row as usize];
                if products.len() + from.length as usize > MOST_LISTED {
                    return Pass { rows, products: None };
                }
                for (column, entry) in self.columns[from.pattern()].iter().zip(from.values..) {
                    let place = self.columns[row.pattern()].partition_point(|own| own < column);
                    products.push([row.values + place as u32, entry, source.factor]);
                }
            }
        }
        Pass { rows, products: Some(products) }
    }

    /// As [`compute`](Self::compute), whose care is needed only where something is undefined.
    pub fn run(&mut self, pass: &Pass, factors: &[f64], zeros_are_exact: bool) {
        if let (Some(products), false) = (&pass.products, pass.rows.is_empty()) {
            self.values.resize(self.entries, 0.0);
            let (first, last) = (self.rows[pass.rows.start], self.rows[pass.rows.end - 1]);
            let (values, own) = (&mut self.values[..], first.values().start..last.values().end);
            values[own.clone()].fill(0.0);
            for &[target, entry, factor] in products {
                values[target as usize] += factors[factor as usize] * values[entry as usize];
            }
            if values[own].iter().fold(true, |all, value| all & value.is_finite()) {
                return;
            }
        }
        self.compute(pass.rows.clone(), factors, zeros_are_exact);
    }

    /// Computes these rows. A source whose factor is zero does not count, even if it is undefined.
    /// If `zeros_are_exact`, neither does a zero entry whose factor is undefined.
    pub fn compute(&mut self, rows: Range<usize>, factors: &[f64], zeros_are_exact: bool) {
        self.values.resize(self.entries, 0.0);
        for number in rows {
            let (row, sources) = (self.rows[number], &self.sources[self.sources(number)]);
            let Self { rows: all, columns, values, work, .. } = self;
            let (earlier, later) = values.split_at_mut(row.values as usize);
            let own = &mut later[..row.length as usize];
            own.fill(0.0);
            let mut is_scattered = false;
            for source in sources {
                let (from, factor) = (all[source.row as usize], factors[source.factor as usize]);
                if factor == 0.0 {
                    continue;
                }
                let entries = &earlier[from.values()];
                let is_guarded = zeros_are_exact && !factor.is_finite();
                if from.length == row.length && !is_guarded {
                    own.iter_mut().zip(entries).for_each(|(own, entry)| *own += factor * entry);
                    continue;
                }
                is_scattered = true;
                for (&column, &entry) in columns[from.pattern()].iter().zip(entries) {
                    if !(is_guarded && entry == 0.0) {
                        work[column as usize] += factor * entry;
                    }
                }
            }
            if is_scattered {
                for (own, &column) in own.iter_mut().zip(&columns[row.pattern()]) {
                    *own += std::mem::take(&mut work[column as usize]);
                }
            }
        }
    }

    /// Computed rows, as a matrix.
    pub fn matrix(&self, rows: impl Iterator<Item = u32> + Clone) -> Result<Sparse, Error> {
        let rows = rows.map(|number| self.rows[number as usize]);
        memory::ensure(3.0 * rows.clone().map(|row| f64::from(row.length)).sum::<f64>())?;
        let mut matrix = Sparse::new(self.work.len());
        for row in rows {
            for (&column, &value) in
                self.columns[row.pattern()].iter().zip(&self.values[row.values()])
            {
                matrix.push(column as usize, value);
            }
            matrix.end_row();
        }
        Ok(matrix)
    }
}
