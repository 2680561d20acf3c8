//! The dual method of Goldfarb and Idnani, on the inequalities' multipliers alone. Their slacks are
//! w = q + G y. Each pivot is a Newton step on min(y, w) = 0 that changes one row's activity.

use conewton_algebra::vector::add_scaled;
use conewton_algebra::{Bordered, Sparse, interrupt};

use super::range_space::{DEPENDENT, RangeSpace, row_times};

/// A violation below this share of what the multipliers have moved its row by is rounding.
const ROUNDING: f64 = 1e-14;
/// A row that depends on the active ones has their errors too, so it is forgiven this share.
const INHERITED: f64 = 1e-9;
/// Each pivot raises the dual objective, so only rounding could make this many for each row.
const PIVOTS: usize = 4;
/// The pivots between two looks at the clock.
const WATCHED: usize = 64;

/// A column of G, and a'P^-1 a for its row.
#[derive(Clone, Default)]
struct Column {
    values: Vec<f64>,
    size: f64,
}

pub(super) struct WorkingSet {
    pub equalities: RangeSpace,
    /// The inequalities' rows. All other indices here are places in this list.
    pub rows: Vec<usize>,
    /// One over each row's length, in the units that make P's diagonal 1; and the inequalities' own.
    pub row_weights: Vec<f64>,
    weights: Vec<f64>,
    /// Each is made when its row first becomes active, and serves all later solves.
    columns: Vec<Column>,
    pub active: Vec<usize>,
    factor: Bordered,
    y: Vec<f64>,
    slacks: Vec<f64>,
    /// The entering row in the factor's terms, and how the active multipliers give way to it.
    border: Vec<f64>,
    yielding: Vec<f64>,
}

impl WorkingSet {
    pub fn new(
        equalities: RangeSpace,
        hessian: &Sparse,
        matrix: &Sparse,
        rows: Vec<usize>,
    ) -> Self {
        let units: Vec<f64> = (0..hessian.rows()).map(|j| 1.0 / hessian.get(j, j)).collect();
        let square = |i: usize| matrix.row(i).map(|(j, a)| a * a * units[j]).sum::<f64>();
        let row_weights =
            Vec::from_iter((0..matrix.rows()).map(|i| 1.0 / square(i).sqrt().max(1e-150)));
        Self {
            equalities,
            weights: rows.iter().map(|&i| row_weights[i]).collect(),
            row_weights,
            columns: vec![Column::default(); rows.len()],
            rows,
            active: Vec::new(),
            factor: Bordered::default(),
            y: Vec::new(),
            slacks: Vec::new(),
            border: Vec::new(),
            yielding: Vec::new(),
        }
    }

    /// Sets `border` for row `p`, and returns its pivot unless it depends on the active rows.
    fn reduce(&mut self, matrix: &Sparse, p: usize) -> Option<f64> {
        if self.columns[p].values.is_empty() {
            let mut x = vec![0.0; matrix.columns()];
            let size = self.equalities.response(matrix, self.rows[p], &mut x);
            let values = self.rows.iter().map(|&i| row_times(matrix, i, &x)).collect();
            self.columns[p] = Column { values, size };
        }
        let Column { values, size } = &self.columns[p];
        self.border.clear();
        self.border.extend(self.active.iter().map(|&k| values[k]));
        Some(self.factor.reduce(&mut self.border, values[p]))
            .filter(|&pivot| pivot > DEPENDENT * size)
    }

    fn leave(&mut self, place: usize) {
        self.factor.remove(place);
        self.active.remove(place);
        self.y.remove(place);
    }

    /// Makes these rows the active ones, but for those that depend on others.
    pub fn activate(&mut self, matrix: &Sparse, is_active: impl Fn(usize) -> bool) {
        self.active.clear();
        self.factor.clear();
        for p in 0..self.rows.len() {
            if is_active(self.rows[p])
                && let Some(pivot) = self.reduce(matrix, p)
            {
                self.factor.push(&self.border, pivot);
                self.active.push(p);
            }
        }
    }

    /// Pivots until the active set suits the slacks `q` that the rows have at y = 0. Returns false
    /// if it finds none, as when they conflict.
    pub fn settle(&mut self, matrix: &Sparse, q: &[f64]) -> bool {
        loop {
            self.y.clear();
            self.y.extend(self.active.iter().map(|&k| -q[k]));
            self.factor.solve(&mut self.y);
            let negative = (0..self.y.len()).filter(|&k| self.y[k] < 0.0);
            let weighed = |k: usize| self.y[k] / self.weights[self.active[k]];
            match negative.min_by(|&a, &b| weighed(a).total_cmp(&weighed(b))) {
                Some(place) => self.leave(place),
                None => break,
            }
        }
        for pivots in 1..=PIVOTS * self.rows.len() + 1 {
            let Some((p, slack, share)) = self.most_violated(q) else { return true };
            if share <= INHERITED && self.reduce(matrix, p).is_none() {
                return true;
            }
            if !self.enter(matrix, p, slack) || (pivots % WATCHED == 0 && interrupt::is_requested())
            {
                break;
            }
        }
        false
    }

    /// Its place and its slack, and that as a share of what the multipliers have moved.
    fn most_violated(&mut self, q: &[f64]) -> Option<(usize, f64, f64)> {
        let Self { columns, active, y, slacks, weights, .. } = self;
        slacks.clear();
        slacks.extend(q);
        let mut terms = 0.0;
        for (&k, &y) in active.iter().zip(&*y) {
            add_scaled(slacks, y, &columns[k].values);
            terms += y / weights[k];
        }
        active.iter().for_each(|&k| slacks[k] = 0.0);
        let mut worst = (None, -ROUNDING * terms);
        for (p, (slack, weight)) in slacks.iter().zip(&*weights).enumerate() {
            if slack * weight < worst.1 {
                worst = (Some((p, *slack)), slack * weight);
            }
        }
        worst.0.map(|(p, slack)| (p, slack, -worst.1 / terms))
    }

    /// Raises the multiplier of row `p` until the row holds. Those that fall to zero meanwhile leave.
    fn enter(&mut self, matrix: &Sparse, p: usize, mut slack: f64) -> bool {
        let mut own = 0.0;
        loop {
            let pivot = self.reduce(matrix, p);
            self.yielding.clone_from(&self.border);
            self.factor.backward(&mut self.yielding);
            let (mut length, mut leaving) =
                (pivot.map_or(f64::INFINITY, |pivot| -slack / pivot), None);
            for (place, (y, rate)) in self.y.iter().zip(&self.yielding).enumerate() {
                if *rate > 0.0 && *y < length * rate {
                    (length, leaving) = (y / rate, Some(place));
                }
            }
            if !length.is_finite() {
                return false;
            }
            add_scaled(&mut self.y, -length, &self.yielding);
            (own, slack) = (own + length, slack + length * pivot.unwrap_or(0.0));
            match (leaving, pivot) {
                (Some(place), _) => self.leave(place),
                (None, pivot) => {
                    self.factor.push(&self.border, pivot.unwrap_or(f64::NAN));
                    self.active.push(p);
                    self.y.push(own);
                    return true;
                }
            }
        }
    }

    /// The Newton step for the active set. It adds to `x` and `y` what cancels the Lagrangian's
    /// `gradient`, and the `values` of the equalities and the active rows.
    pub fn step(
        &mut self,
        matrix: &Sparse,
        (gradient, values): (&[f64], &[f64]),
        x: &mut [f64],
        y: &mut [f64],
    ) {
        let Self { equalities, rows, active, factor, border: own, yielding: dx, .. } = self;
        let mut respond = |own: &[f64], dx: &mut Vec<f64>| {
            dx.clear();
            dx.extend(gradient.iter().map(|slope| -slope));
            for (&k, y) in active.iter().zip(own) {
                matrix.row(rows[k]).for_each(|(j, value)| dx[j] += value * y);
            }
            equalities.solve(matrix, values, dx);
        };
        respond(&[], dx);
        if !active.is_empty() {
            own.clear();
            own.extend(active.iter().map(|&k| -row_times(matrix, rows[k], dx) - values[rows[k]]));
            factor.solve(own);
            respond(own, dx);
            active.iter().zip(&*own).for_each(|(&k, change)| y[rows[k]] += change);
        }
        add_scaled(x, 1.0, dx);
        equalities.multipliers().for_each(|(i, change)| y[i] += change);
    }
}
