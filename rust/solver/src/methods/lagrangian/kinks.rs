//! Finding the variables that only stand for the larger of two affine functions.
//!
//! Modelling tools write |g| or max(g, 0) as a variable t with a cost, and two rows that bound it.
//! With t taken from the first row, the second is a row whose multiplier has an upper limit.

use conewton_algebra::Sparse;
use conewton_cones::Cone;

use crate::reductions::Program;

pub(super) struct Kink {
    pub column: usize,
    /// The two rows, and t's entry in each.
    pub rows: [(usize, f64); 2],
    /// The limit of the second row's multiplier.
    pub cap: f64,
}

impl Kink {
    /// `columns` is the transpose of the program's matrix.
    pub fn find_all(program: &Program, columns: &Sparse) -> Vec<Self> {
        let mut is_free = vec![false; program.offset.len()];
        for block in program.cone.blocks() {
            is_free[block.rows()].fill(matches!(block.cone, Cone::Nonnegative(_)));
        }
        let found = |column: usize| {
            let (cost, mut entries) = (program.linear[column], columns.row(column));
            let rows = [entries.next()?, entries.next()?];
            let fits = entries.next().is_none()
                && program.hessian.row_indices(column).is_empty()
                && rows.iter().all(|&(i, entry)| is_free[i] && (cost / entry).is_normal())
                && rows.iter().all(|&(_, entry)| cost / entry > 0.0);
            fits.then(|| {
                rows.iter().for_each(|&(i, _)| is_free[i] = false);
                Self { column, rows, cap: cost / rows[1].1 }
            })
        };
        (0..program.variables()).filter_map(found).collect()
    }

    /// The multiple of the first row that takes t out of the second.
    fn ratio(&self) -> f64 {
        self.rows[1].1 / self.rows[0].1
    }

    /// Lists the entries of the row that is left, with repeats, and returns its constant.
    pub fn row(&self, program: &Program, entries: &mut Vec<(usize, f64)>) -> f64 {
        let [first, second] = self.rows.map(|row| row.0);
        entries.extend(program.matrix.row(first).map(|(j, value)| (j, -self.ratio() * value)));
        entries.extend(program.matrix.row(second));
        program.offset[second] - self.ratio() * program.offset[first]
    }

    /// The first row's multiplier, where the second has `multiplier`.
    pub fn partner(&self, multiplier: f64) -> f64 {
        (self.ratio() * (self.cap - multiplier)).max(0.0)
    }

    /// Sets t, which must be zero, to the best that the other variables allow.
    pub fn restore(&self, program: &Program, x: &mut [f64]) {
        let [first, second] = self.rows.map(|(i, entry)| -program.value(i, x, 1.0) / entry);
        x[self.column] = if self.rows[0].1 > 0.0 { first.max(second) } else { first.min(second) };
    }
}
