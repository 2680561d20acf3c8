//! Rows that say nothing new, and inequalities that can hold only as equalities.

use conewton_cones::Cone;

use crate::reductions::program::Program;

/// A sum this small beside its terms is zero but for rounding.
pub(super) const CANCELLED: f64 = 1e-13;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Equality,
    Inequality,
    /// The first row of a circular cone, which may grow freely; and any other row of a block.
    Head,
    Coupled,
    Dropped,
}

/// A row of a group whose weighted sum vanishes identically, so that each of them is zero.
pub(super) struct Member {
    pub row: usize,
    pub weight: f64,
    /// Whether it was an inequality until then. If so its weight is positive.
    pub is_signed: bool,
}

/// The row `scale (z - value)`, for a variable or a combination z.
#[derive(Clone, Copy)]
struct Side {
    row: usize,
    scale: f64,
    value: f64,
}

/// The tightest lower and upper sides of one z. An equality is both.
type Interval = [Option<Side>; 2];

pub(super) struct Rows {
    pub kinds: Vec<Kind>,
    pub groups: Vec<Vec<Member>>,
}

impl Rows {
    /// The rows as they stand.
    pub fn new(program: &Program) -> Self {
        let mut kinds = vec![Kind::Coupled; program.offset.len()];
        for block in program.cone.blocks() {
            match block.cone {
                Cone::Zero(_) => kinds[block.rows()].fill(Kind::Equality),
                Cone::Nonnegative(_) => kinds[block.rows()].fill(Kind::Inequality),
                Cone::SecondOrder(_) | Cone::Circular { .. } => kinds[block.start] = Kind::Head,
                _ => {}
            }
        }
        Self { kinds, groups: Vec::new() }
    }

    /// Rows in conflict are left alone, for the solver to prove it.
    pub fn pruned(program: &Program) -> Self {
        let mut rows = Self::new(program);
        let (mut bounds, mut long) = (vec![[None; 2]; program.variables()], Vec::new());
        for (i, &offset) in program.offset.iter().enumerate() {
            match (rows.kinds[i], program.matrix.row_indices(i)) {
                (Kind::Head | Kind::Coupled, _) => {}
                (kind, []) if offset == 0.0 || (offset > 0.0 && kind == Kind::Inequality) => {
                    rows.kinds[i] = Kind::Dropped
                }
                (_, []) => {}
                (_, &[j]) => rows.narrow(program, &mut bounds[j as usize], i),
                _ => long.push(i),
            }
        }
        program.matrix.for_parallel_rows(long.into_iter(), |group| {
            let mut interval = [None; 2];
            group.iter().for_each(|&i| rows.narrow(program, &mut interval, i));
        });
        for i in (0..program.offset.len()).filter(|&i| program.matrix.row_indices(i).len() > 1) {
            if rows.is_scalar(i) {
                rows.hold_to_bounds(program, &mut bounds, i);
            }
        }
        rows
    }

    pub fn is_scalar(&self, i: usize) -> bool {
        matches!(self.kinds[i], Kind::Equality | Kind::Inequality)
    }

    /// Meets the interval of z with a row that is its first entry times z, and a constant.
    fn narrow(&mut self, program: &Program, interval: &mut Interval, row: usize) {
        let scale = program.matrix.row_values(row)[0];
        let new = Side { row, scale, value: -program.offset[row] / scale };
        // How far the new value lies inside each side.
        let room = [(0, 1.0), (1, -1.0)].map(|(end, sign)| {
            interval[end].map_or(f64::INFINITY, |old: Side| {
                let room = sign * (new.value - old.value);
                if room.abs() <= CANCELLED * old.value.abs() { 0.0 } else { room }
            })
        });
        let (end, is_equality) = (usize::from(scale < 0.0), self.kinds[row] == Kind::Equality);
        if !new.value.is_finite() || room[1 - end] < 0.0 || (is_equality && room[end] < 0.0) {
            return;
        }
        let is_point = interval[0].is_some_and(|old| self.kinds[old.row] == Kind::Equality);
        if is_point || (!is_equality && room[end] <= 0.0) {
            self.kinds[row] = Kind::Dropped;
            return;
        }
        for end in if is_equality { 0..2 } else { end..end + 1 } {
            interval[end]
                .replace(new)
                .into_iter()
                .for_each(|old| self.kinds[old.row] = Kind::Dropped);
        }
        if let Some(other) = interval[1 - end].filter(|_| !is_equality && room[1 - end] == 0.0) {
            self.close(vec![(row, 1.0 / scale.abs()), (other.row, 1.0 / other.scale.abs())]);
            *interval = [Some(other); 2];
        }
    }

    /// Drops a row that the bounds imply, or fixes its variables if it holds only at their bounds.
    fn hold_to_bounds(&mut self, program: &Program, bounds: &mut [Interval], row: usize) {
        let is_equality = self.kinds[row] == Kind::Equality;
        // The greatest value of the row, and then of its negative.
        for sign in [1.0, -1.0] {
            let side =
                |bounds: &[Interval], j: usize, a: f64| bounds[j][usize::from(sign * a > 0.0)];
            let first = (sign * program.offset[row], program.offset[row].abs());
            let reach = program.matrix.row(row).try_fold(first, |(sum, size), (j, a)| {
                let term = sign * a * side(bounds, j, a)?.value;
                Some((sum + term, size + term.abs()))
            });
            let Some((most, size)) = reach.filter(|reach| reach.1.is_finite()) else { continue };
            if sign < 0.0 && !is_equality {
                if most <= CANCELLED * size {
                    self.kinds[row] = Kind::Dropped;
                }
            } else if most.abs() <= CANCELLED * size {
                let mut members = vec![(row, sign)];
                for (j, a) in program.matrix.row(row) {
                    let met = side(bounds, j, a);
                    members.extend(met.map(|met| (met.row, -sign * a / met.scale)));
                    bounds[j] = [met; 2];
                }
                return self.close(members);
            }
        }
    }

    /// Makes equalities of rows whose weighted sum vanishes. The others then imply the first.
    fn close(&mut self, weighted: Vec<(usize, f64)>) {
        let member = |&(row, weight): &(usize, f64)| {
            let was = std::mem::replace(&mut self.kinds[row], Kind::Equality);
            Member { row, weight, is_signed: was == Kind::Inequality }
        };
        let group = weighted.iter().map(member).collect();
        self.groups.push(group);
        self.kinds[weighted[0].0] = Kind::Dropped;
    }
}
