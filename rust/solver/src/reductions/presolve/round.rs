//! One round of presolve: dropping rows and eliminating variables, and the way back.

use conewton_algebra::Sparse;
use conewton_cones::Cone;

use super::pivots::Pivot;
use super::rows::{CANCELLED, Kind, Member, Rows};
use crate::reductions::program::{Program, gather, renumber, scatter, select};
use crate::reductions::seam::Reduction;
use crate::statement::{Error, Problem};

pub(super) struct Round {
    /// The new number of each variable and each row that is kept.
    columns: Vec<Option<u32>>,
    rows: Vec<Option<u32>>,
    /// x = map x' + shift.
    map: Sparse,
    shift: Vec<f64>,
    /// Each pivot, with whether its row is an inequality, and its variable's cost.
    pivots: Vec<(Pivot, bool, f64)>,
    /// For each pivot, its variable's row of P; and by rows of A, the other entries of its column.
    curvature: Sparse,
    coupling: Sparse,
    groups: Vec<Vec<Member>>,
}

/// A sum, and that of the sizes of its terms.
#[derive(Clone, Copy, Default)]
struct Sum {
    value: f64,
    size: f64,
}

impl Sum {
    #[inline]
    fn of(terms: impl Iterator<Item = f64>) -> Self {
        terms.fold(Self::default(), |sum, term| Self {
            value: sum.value + term,
            size: sum.size + term.abs(),
        })
    }

    /// Exactly zero if the terms cancel.
    #[inline]
    fn clean(self) -> f64 {
        if self.value.abs() <= CANCELLED * self.size { 0.0 } else { self.value }
    }
}

/// Adds a row to `matrix` from entries in any order.
fn push_sums(matrix: &mut Sparse, entries: &mut Vec<(usize, f64)>) {
    if !entries.is_sorted_by_key(|entry| entry.0) {
        entries.sort_by_key(|entry| entry.0);
    }
    for run in entries.chunk_by(|a, b| a.0 == b.0) {
        let sum = Sum::of(run.iter().map(|entry| entry.1)).clean();
        if sum != 0.0 {
            matrix.push(run[0].0, sum);
        }
    }
    matrix.end_row();
    entries.clear();
}

impl Round {
    pub fn apply(program: &Program, rows: Rows, pivots: &[Pivot]) -> (Self, Program) {
        let (n, Rows { mut kinds, groups }) = (program.variables(), rows);
        let mut pivot_of = vec![None; n];
        pivots.iter().enumerate().for_each(|(k, pivot)| pivot_of[pivot.column] = Some(k as u32));
        let (columns, count) = renumber(n, |j| pivot_of[j].is_none());
        let (mut map, mut shift, mut curvature) =
            (Sparse::new(count), vec![0.0; n], Sparse::new(n));
        map.reserve(n, n);
        for j in 0..n {
            columns[j].into_iter().for_each(|new| map.push(new as usize, 1.0));
            if let Some(Pivot { row, value, .. }) = pivot_of[j].map(|k| pivots[k as usize]) {
                let others = program.matrix.row(row).filter_map(|(k, a)| Some((columns[k]?, a)));
                others.for_each(|(new, a)| map.push(new as usize, -a / value));
                shift[j] = -program.offset[row] / value;
            }
            map.end_row();
        }
        let describe = |pivot: &Pivot| {
            program.hessian.row(pivot.column).for_each(|(j, value)| curvature.push(j, value));
            curvature.end_row();
            let kind = std::mem::replace(&mut kinds[pivot.row], Kind::Dropped);
            (*pivot, kind == Kind::Inequality, program.linear[pivot.column])
        };
        let pivots: Vec<_> = pivots.iter().map(describe).collect();
        let (rows, coupling) =
            (renumber(kinds.len(), |i| kinds[i] != Kind::Dropped).0, Sparse::new(pivots.len()));
        let mut this = Self { columns, rows, map, shift, pivots, curvature, coupling, groups };
        let mut reduced = this.objective(program);
        this.add_rows(program, &kinds, &pivot_of, &mut reduced);
        (this, reduced)
    }

    fn objective(&self, program: &Program) -> Program {
        let count = self.map.columns();
        let pulls = |j: usize| program.hessian.row(j).map(|(k, value)| value * self.shift[k]);
        let is_curved = !self.curvature.values().is_empty();
        let mut sums = vec![Sum::default(); count];
        for (j, &cost) in program.linear.iter().enumerate() {
            let own = Sum::of(pulls(j).take_while(|_| is_curved).chain([cost]));
            for (new, factor) in self.map.row(j) {
                sums[new].value += factor * own.value;
                sums[new].size += factor.abs() * own.size;
            }
        }
        let linear = sums.into_iter().map(Sum::clean).collect();
        let hessian = match is_curved {
            true => self.mapped(&program.hessian),
            false => select(&program.hessian, &self.columns, count),
        };
        let moved = self.pivots.iter().map(|(Pivot { column, .. }, _, cost)| {
            self.shift[*column] * (cost + pulls(*column).sum::<f64>() / 2.0)
        });
        Program::new(hessian, linear, program.constant + moved.sum::<f64>())
    }

    /// map' P map.
    fn mapped(&self, given: &Sparse) -> Sparse {
        let (sources, mut entries) = (self.map.transpose(), Vec::new());
        let mut hessian = Sparse::new(sources.rows());
        hessian.reserve(sources.rows(), given.values().len());
        for new in 0..sources.rows() {
            for (j, factor) in sources.row(new) {
                for (k, value) in given.row(j) {
                    self.substitute(k, |other| value * (factor * other), &mut entries);
                }
            }
            push_sums(&mut hessian, &mut entries);
        }
        hessian
    }

    /// Adds the entries that a variable becomes, with `weigh` applied to its factors.
    #[inline]
    fn substitute(&self, j: usize, weigh: impl Fn(f64) -> f64, entries: &mut Vec<(usize, f64)>) {
        match self.columns[j] {
            Some(new) => entries.push((new as usize, weigh(1.0))),
            None => entries.extend(self.map.row(j).map(|(new, factor)| (new, weigh(factor)))),
        }
    }

    fn add_rows(
        &mut self,
        program: &Program,
        kinds: &[Kind],
        pivot_of: &[Option<u32>],
        reduced: &mut Program,
    ) {
        let (mut entries, mut coupled) = (Vec::new(), Vec::new());
        reduced.reserve(kinds.len(), program.matrix.values().len());
        self.coupling.reserve(kinds.len(), 0);
        for i in (0..kinds.len()).filter(|&i| kinds[i] != Kind::Dropped) {
            let row = program.matrix.row(i);
            coupled
                .extend(row.clone().filter_map(|(j, value)| Some((pivot_of[j]? as usize, value))));
            if coupled.is_empty() {
                let renamed = row.filter_map(|(j, value)| Some((self.columns[j]? as usize, value)));
                reduced.push_row(renamed, program.offset[i]);
                self.coupling.end_row();
            } else {
                row.clone().for_each(|(j, value)| {
                    self.substitute(j, |factor| value * factor, &mut entries)
                });
                push_sums(&mut reduced.matrix, &mut entries);
                let moved = row.map(|(j, value)| value * self.shift[j]);
                reduced.offset.push(Sum::of(moved.chain([program.offset[i]])).clean());
                push_sums(&mut self.coupling, &mut coupled);
            }
        }
        for block in program.cone.blocks() {
            for run in kinds[block.rows()].chunk_by(|a, b| a == b || !block.cone.is_separable()) {
                match run[0] {
                    Kind::Equality => reduced.cone.push(Cone::Zero(run.len())),
                    Kind::Inequality => reduced.cone.push(Cone::Nonnegative(run.len())),
                    Kind::Head | Kind::Coupled => reduced.cone.push(block.cone.clone()),
                    Kind::Dropped => {}
                }
            }
        }
    }

    /// Gives each pivot's row the multiplier that balances its variable's `gradient`, and each
    /// group the least multiple of its weights that leaves no inequality a negative one.
    fn balance(&self, mut gradient: Vec<f64>, multipliers: &[f64]) -> Vec<f64> {
        let mut whole = scatter(&self.rows, multipliers);
        self.coupling.transpose_multiply_add(-1.0, multipliers, &mut gradient);
        for (&(pivot, is_signed, _), left) in self.pivots.iter().zip(gradient) {
            let y = left / pivot.value;
            whole[pivot.row] = if is_signed && y < 0.0 { 0.0 } else { y };
        }
        for group in self.groups.iter().rev() {
            let signed = group.iter().filter(|member| member.is_signed);
            let lift = signed.map(|member| -whole[member.row] / member.weight).fold(0.0, f64::max);
            for member in group {
                let y = whole[member.row] + lift * member.weight;
                whole[member.row] = if member.is_signed && y < 0.0 { 0.0 } else { y };
            }
        }
        whole
    }
}

impl Reduction for Round {
    /// The multiplier of a row that was dropped as a duplicate is lost, which a start can bear.
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let mut multipliers = multipliers.to_vec();
        for group in &self.groups {
            let lift = multipliers[group[0].row] / group[0].weight;
            group.iter().for_each(|member| multipliers[member.row] -= lift * member.weight);
        }
        Ok((gather(&self.columns, x), gather(&self.rows, &multipliers)))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        let mut whole = self.shift.clone();
        self.map.multiply_add(x, &mut whole);
        whole
    }

    fn restore_multipliers(&self, problem: &Problem, x: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let mut gradient: Vec<f64> = self.pivots.iter().map(|pivot| pivot.2).collect();
        self.curvature.multiply_add(&self.restore_x(problem, x), &mut gradient);
        self.balance(gradient, multipliers)
    }

    fn restore_ray(&self, _: &Problem, ray: &[f64]) -> Vec<f64> {
        let mut whole = vec![0.0; self.shift.len()];
        self.map.multiply(ray, &mut whole);
        whole
    }

    fn restore_weights(&self, _: &Problem, weights: &[f64]) -> Vec<f64> {
        self.balance(vec![0.0; self.pivots.len()], weights)
    }
}
