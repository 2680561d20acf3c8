//! Which rows each variable enters, and groups of variables that share no row.

use conewton_algebra::{Matrix, Sparse, colour_columns, memory, vector};

use super::stencil::Probe;
use crate::statement::Error;

/// With fewer variables, finding the pattern would cost more calls than it saves.
pub(super) const SPARSE_FROM: usize = 40;
/// How far from the point the pattern is probed, since entries often vanish at a start.
const JITTER: f64 = 1e-3;
/// Random partitions that weed out the variables which a row only seems to hold.
const FILTERS: usize = 3;

pub(super) struct Pattern {
    /// Row j lists the rows of variable j. Its values mean nothing.
    pub columns: Sparse,
    pub groups: Vec<Vec<usize>>,
}

impl Pattern {
    pub fn dense(rows: usize, n: usize) -> Result<Self, Error> {
        memory::ensure(10.0 * rows as f64 * n as f64)?;
        let mut columns = Sparse::new(rows);
        for _ in 0..n {
            (0..rows).for_each(|i| columns.push(i, 1.0));
            columns.end_row();
        }
        Ok(Self { columns, groups: (0..n).map(|j| vec![j]).collect() })
    }

    /// Groups the variables of a Jacobian's pattern, greedily.
    pub fn coloured(rows: &Sparse) -> Self {
        let (columns, n) = (rows.transpose(), rows.columns());
        if (0..rows.rows()).any(|i| 2 * rows.row_indices(i).len() > n) {
            return Self { columns, groups: (0..n).map(|j| vec![j]).collect() };
        }
        let mut groups = Vec::<Vec<usize>>::new();
        for (j, colour) in colour_columns(&columns).into_iter().enumerate() {
            let Some(group) = colour.map(|colour| colour as usize) else { continue };
            groups.resize(groups.len().max(group + 1), Vec::new());
            groups[group].push(j);
        }
        Self { columns, groups }
    }

    /// Takes in the entries of a Jacobian, and groups the variables again if any are new.
    pub fn include(&mut self, jacobian: &Matrix) {
        if self.is_dense() || jacobian.shape() != (self.columns.columns(), self.columns.rows()) {
            return;
        }
        let rows = jacobian.sparse();
        // The rows come in order, so each column's list is walked once.
        let mut rest: Vec<&[u32]> =
            (0..rows.columns()).map(|j| self.columns.row_indices(j)).collect();
        let mut is_new = |i: usize, j: usize| {
            let passed = rest[j].iter().take_while(|&&row| (row as usize) < i).count();
            rest[j] = &rest[j][passed..];
            rest[j].first() != Some(&(i as u32))
        };
        if (0..rows.rows()).any(|i| rows.row(i).any(|(j, value)| value != 0.0 && is_new(i, j))) {
            let mut union = self.columns.transpose();
            union.add(1.0, &rows);
            *self = Self::coloured(&union);
        }
    }

    pub fn is_dense(&self) -> bool {
        self.columns.values().len() == self.columns.rows() * self.columns.columns()
    }

    /// Finds the pattern near `x` in about 5 sqrt(n) calls, and adds it to the one `known`.
    ///
    /// The variables are laid out on a square. A row can hold a variable only if it moves with that
    /// variable's line, with its column, and with its class in each of some random partitions.
    pub fn detect(probe: Probe, x: &[f64], known: Option<&Self>) -> Result<Self, Error> {
        let (m, n) = (probe.rows, x.len());
        if n < SPARSE_FROM || m == 1 {
            return Self::dense(m, n);
        }
        let seed = known.map_or(0, |known| known.columns.values().len());
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let moves = probe.jitter(x, JITTER, &mut random);
        let base = probe.moved(x, moves.iter().copied().enumerate());
        let (centre, side) = (probe.value(&base)?, n.isqrt() + 1);
        if !vector::is_finite(&centre) {
            return Self::dense(m, n);
        }
        let mut classes =
            vec![(0..n).map(|j| j / side).collect(), (0..n).map(|j| j % side).collect()];
        classes
            .extend((0..FILTERS).map(|_| (0..n).map(|_| random.usize(..side)).collect::<Vec<_>>()));
        // For each partition and row, the classes that move it.
        let mut moved = vec![vec![Vec::new(); m]; classes.len()];
        for (class_of, moved) in classes.iter().zip(&mut moved) {
            for class in 0..side {
                let members = (0..n).filter(|&j| class_of[j] == class);
                let value = probe.value(&probe.moved(&base, members.map(|j| (j, moves[j]))))?;
                (0..m).filter(|&i| value[i] != centre[i]).for_each(|i| moved[i].push(class));
            }
        }
        let mut rows = Sparse::new(n);
        for i in 0..m {
            memory::ensure(2.0 * (moved[0][i].len() * moved[1][i].len()) as f64)?;
            let passes = |j: &usize| {
                *j < n
                    && (2..classes.len())
                        .all(|k| moved[k][i].binary_search(&classes[k][*j]).is_ok())
            };
            let crossings =
                moved[0][i].iter().flat_map(|a| moved[1][i].iter().map(move |b| a * side + b));
            crossings.filter(passes).for_each(|j| rows.push(j, 1.0));
            rows.end_row();
        }
        memory::ensure(10.0 * rows.values().len() as f64)?;
        known.iter().for_each(|known| _ = rows.add(1.0, &known.columns.transpose()));
        Ok(Self::coloured(&rows))
    }
}
