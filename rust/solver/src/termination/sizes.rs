//! The sizes that a point's residuals are measured against. Each changes with the unit of its own
//! variable or row, and none grows with a shift of the origin.

use conewton_algebra::vector::largest;
use conewton_algebra::{ByRows, Sparse};
use conewton_cones::Cone;

use super::trail::Course;
use crate::statement::measure::Terms;

/// What rounding may leave of a sum, beside its terms.
pub(super) const ROUNDING: f64 = 32.0 * f64::EPSILON;
/// No size is taken for less than this share of its variable or of its unit. At the default
/// tolerance, that asks for all the digits that a linear solve gives.
pub(super) const LEAST_SHARE: f64 = 1e-5;
/// A variable of a function is wanted to this share of the distance that it has travelled.
const SHARE_OF_TRAVEL: f64 = 1e-6;
/// A sum whose terms are small by chance may be measured against those that it could have had, but
/// against no more than this many times its own. Only a sum with no constant can lose them all.
pub(super) const BY_CHANCE: f64 = 1e3;
/// The pull of the rows counts for at most this many times the objective's: dependent rows can have
/// any multipliers, and those excuse nothing.
pub(super) const CANCELLING: f64 = 1e3;

/// The unit of a variable: what gives it a size when it vanishes.
#[derive(Clone, Copy)]
pub(crate) enum Scale<'a> {
    /// The data is equilibrated, so it is 1.
    Equilibrated,
    /// The largest variable, as for Arioli, Demmel and Duff.
    Largest,
    /// The distance that it has travelled. After a warm start it is measured as data is.
    Course(&'a Course),
}

/// A point with its first and second derivatives.
pub(crate) struct Evidence<'a, M> {
    pub terms: Terms<'a>,
    pub jacobian: &'a M,
    pub hessian: Option<&'a Sparse>,
    pub scale: Scale<'a>,
}

/// The sizes of one variable, and of its entry of the Lagrangian's gradient.
#[derive(Clone, Copy, Default)]
pub(super) struct Column {
    /// The variable's magnitude and its unit together.
    pub extent: f64,
    /// The same or, if that is mostly its distance from the origin, the room that it has.
    pub size: f64,
    /// The terms that cancel in the gradient: |grad f| + |Dg|' |y|.
    pub force: f64,
    /// The Hessian's diagonal, and |H| times the variables' sizes and times the variables.
    pub curvature: f64,
    pub bend: f64,
    pub bent: f64,
    /// The slope at which the variable would matter as much as any other.
    pub typical: f64,
}

pub(super) struct Sizes {
    pub columns: Vec<Column>,
    /// The most that one variable has moved the objective, or could.
    pub stake: f64,
}

impl Column {
    /// What rounding may leave of the gradient, in its sums and in the solves that led here.
    pub fn rounding(&self) -> f64 {
        ROUNDING * (self.force + self.bent + self.typical)
    }
}

impl Sizes {
    pub fn each(&self, size: impl Fn(&Column) -> f64) -> Vec<f64> {
        self.columns.iter().map(size).collect()
    }
}

/// What `excuse` does not explain of a residual, beside its size.
pub(super) fn beyond(residual: f64, excuse: f64, size: f64) -> f64 {
    if residual <= excuse { 0.0 } else { (residual - excuse) / (size + excuse) }
}

impl<M: ByRows> Evidence<'_, M> {
    pub(super) fn course(&self) -> Option<&Course> {
        if let Scale::Course(course) = self.scale { Some(course) } else { None }
    }

    /// The objective's own slope in a variable: its cost, or the steepest that it has been.
    pub(super) fn cost(&self, j: usize) -> f64 {
        self.course().map_or(self.terms.linear[j].abs(), |course| course.slopes[j])
    }

    pub(super) fn sizes(&self, tolerance: f64) -> Sizes {
        let Terms { x, gradient, .. } = self.terms;
        let common = if let Scale::Largest = self.scale { largest(x) } else { 1.0 };
        let (pulls, rooms) = self.pulls_and_rooms();
        let sized = |j: usize| {
            let free = if rooms[j] == 0.0 { f64::INFINITY } else { rooms[j] };
            let (unit, room) = self.course().map_or((common, free), |course| {
                let travel = course.travels[j];
                let room = travel * (SHARE_OF_TRAVEL / tolerance).max(1.0);
                match course.is_warm {
                    true => (travel.max(1.0), room.max(free)),
                    false => (travel.max(LEAST_SHARE), room),
                }
            });
            let (extent, is_remote) = (x[j].abs() + unit, x[j].abs() > room + tolerance * unit);
            let size = if is_remote { room.max(LEAST_SHARE * x[j].abs()) } else { extent };
            Column { extent, size, ..Column::default() }
        };
        let (mut columns, mut stake) = (Vec::from_iter((0..x.len()).map(sized)), 0.0f64);
        for j in 0..x.len() {
            let mut column = columns[j];
            for (k, value) in self.hessian.into_iter().flat_map(|hessian| hessian.row(j)) {
                column.bend += value.abs() * columns[k].size;
                column.bent += (value * x[k]).abs();
                column.curvature = if k == j { value } else { column.curvature };
            }
            // A function's curvature says nothing of how it goes on, as that of x log x shows.
            let further = self.course().map_or(column.bend, |course| course.slopes[j]);
            stake = stake.max((gradient[j].abs() + further) * column.extent);
            columns[j] = column;
        }
        for (j, column) in columns.iter_mut().enumerate() {
            let typical = if stake > 0.0 { stake / column.extent } else { 0.0 };
            column.force = gradient[j].abs() + pulls[j].min(CANCELLING * typical);
            // A cost, however small, acts over all the room that its variable has.
            let goes_far = rooms[j] > column.extent && column.bend == 0.0 && self.cost(j) != 0.0;
            column.typical = if goes_far { stake / rooms[j] } else { typical };
        }
        Sizes { columns, stake }
    }

    /// |Dg|' |y|, and how far each variable is from the furthest inequality that holds it, or 0.
    fn pulls_and_rooms(&self) -> (Vec<f64>, Vec<f64>) {
        let Terms { cone, x, y, values, .. } = self.terms;
        let (mut pulls, mut rooms) = (vec![0.0; x.len()], vec![0.0f64; x.len()]);
        for block in cone.blocks().iter().filter(|block| !matches!(block.cone, Cone::Free(_))) {
            if matches!(block.cone, Cone::Zero(_)) {
                block.rows().for_each(|i| self.jacobian.add_magnitudes(i, y[i].abs(), &mut pulls));
                continue;
            }
            let shared = (!block.cone.is_separable()).then(|| largest(&values[block.rows()]));
            for i in block.rows() {
                let (weight, slack) = (y[i].abs(), shared.unwrap_or(values[i].abs()));
                self.jacobian.for_each_in_row(i, |j, a| {
                    pulls[j] += weight * a.abs();
                    if a != 0.0 && slack >= rooms[j] * a.abs() {
                        rooms[j] = (slack / a.abs()).max(f64::MIN_POSITIVE);
                    }
                });
            }
        }
        (pulls, rooms)
    }
}
