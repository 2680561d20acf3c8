//! The derivative of a solution, from the Jacobian of the projection equations there.
//!
//! That Jacobian is singular if the multipliers or some variables are not unique. Its systems then
//! still have solutions wherever what is asked for has a derivative. A regularised factor with
//! refinement finds the shortest of them, and leaves a residual if there is none.

mod linearised;

use std::sync::Arc;

use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Operator};
use conewton_systems::{DROPPED, Equalities, Kkt, Purpose, Shift, System, newton_weights};

use crate::reductions::Units;
use crate::statement::{BackEnd, Error, Problem, validate};
use linearised::Linearised;

/// The relative distance within which a kink of the projection counts as being here.
const KINK_DISTANCE: f64 = 1e-8;
/// An inequality this near to holding with equality does so but for rounding, and counts as active
/// whatever its multiplier: if that is not unique, another choice may make it positive.
const ACTIVE: f64 = 1e-13;
/// The regularisation of the first factor, and of the pivoted one that is made if that fails.
/// Rounding adds a null vector of the unit roundoff over this to each solution.
const REGULARISATION: [f64; 2] = [1e-9, 1e-14];
/// The relative residual that refinement aims at, and the one above which there is no solution.
const ACCURACY: f64 = 1e-13;
const INCONSISTENT: f64 = 1e-7;
/// A solution this many times its right-hand side is mostly a null vector, whatever its residual.
const BOUNDLESS: f64 = 1e12;

pub struct Derivative {
    at: Linearised,
    units: Units,
    /// The size of the multipliers and the slacks, in those units.
    size: f64,
    /// D = (I - V) / V.
    weights: Operator,
    first: System,
    /// The pivoted factor, once a solve has needed it. The factored back end has none.
    second: Option<System>,
    is_factored: bool,
    is_convex: bool,
    /// The problem's rows.
    rows: usize,
    /// Whether a constraint is active with a zero multiplier, so that the solution may have a kink
    /// and this be the derivative on one side of it.
    pub weakly_active: bool,
}

/// What a solver knows that makes the derivative cheaper.
pub(crate) struct Known {
    pub is_convex: bool,
    pub equalities: Option<Arc<Equalities>>,
    /// That of another solution, whose ordering may serve again.
    pub earlier: Option<Derivative>,
}

/// The Jacobian element at lambda = y - g(x), after `change(is_orthant)` is added to each entry.
fn element(
    at: &Linearised,
    size: f64,
    mut change: impl FnMut(bool) -> f64,
) -> Result<Operator, Error> {
    let (mut lambda, mut element) =
        (vector::difference(&at.y, &at.values), Operator::new(&at.cone));
    for block in at.cone.blocks() {
        let is_orthant = matches!(block.cone, Cone::Nonnegative(_));
        lambda[block.rows()].iter_mut().for_each(|lambda| *lambda += size * change(is_orthant));
    }
    at.cone.project_dual(&mut lambda, Some(&mut element))?;
    Ok(element)
}

impl Derivative {
    /// `weakly_active` is left for [`look_for_kinks`](Self::look_for_kinks).
    pub(crate) fn new(
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
        known: Known,
    ) -> Result<Self, Error> {
        validate::finite("x", x, problem.variables)?;
        validate::finite("multipliers", multipliers, problem.rows())?;
        let (mut at, is_factored) =
            (Linearised::new(problem, x, multipliers)?, known.equalities.is_some());
        // Its matrix may be too large to copy, and its factor needs no scaling.
        let (units, size) = match is_factored {
            true => (Units::ones(x.len(), at.y.len()), largest(x).max(largest(&at.y))),
            false => at.equilibrate(x)?,
        };
        let mut weights = element(&at, size, |is_orthant| if is_orthant { ACTIVE } else { 0.0 })?;
        newton_weights(&mut weights);
        let first = match (known.equalities, known.earlier.filter(|old| old.has_shape_of(&at))) {
            (Some(equalities), _) => System::factored(equalities),
            (None, Some(old)) if known.is_convex == old.is_convex => old.first,
            _ => {
                let purpose = if known.is_convex { Purpose::Convex } else { Purpose::Nonconvex };
                System::new(&at.hessian, &at.jacobian.sparse(), &at.cone, purpose, BackEnd::Auto)?
            }
        };
        let (rows, is_convex) = (problem.rows(), known.is_convex);
        let mut this = Self {
            at,
            units,
            size,
            weights,
            first,
            second: None,
            is_factored,
            is_convex,
            rows,
            weakly_active: false,
        };
        let added = Shift::both(if is_factored { 0.0 } else { REGULARISATION[0] });
        this.first.factor(&kkt(&this.at, &this.weights), added);
        Ok(this)
    }

    fn has_shape_of(&self, other: &Linearised) -> bool {
        let ends = |at: &Linearised| Vec::from_iter(at.cone.blocks().iter().map(|block| block.end));
        !self.is_factored
            && self.at.hessian.same_pattern(&other.hessian)
            && self.at.jacobian.sparse().same_pattern(&other.jacobian.sparse())
            && ends(&self.at) == ends(other)
    }

    /// Sets `weakly_active`: whether the Jacobian elements differ on two sides of the solution.
    pub(crate) fn look_for_kinks(&mut self) -> Result<(), Error> {
        let side = |sign: f64| {
            let mut random = fastrand::Rng::with_seed(0);
            let change = |is_orthant| {
                sign * KINK_DISTANCE * if is_orthant { 0.5 } else { random.f64() - 0.5 }
            };
            element(&self.at, self.size, change).map(|found| found.values)
        };
        self.weakly_active = largest(&vector::difference(&side(1.0)?, &side(-1.0)?)) > 0.1;
        Ok(())
    }

    /// The changes of x and of the multipliers when the Lagrangian's gradient and the values of
    /// the rows change by these amounts. The map to (dx, -dy) is symmetric: its own reverse mode.
    ///
    /// What is not unique changes as little as it can. [`Error::Singular`] says that no solution of
    /// the changed problem is near this one or, in reverse, that the loss is not unique.
    pub fn solve(&mut self, gradient: &[f64], rows: &[f64]) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let n = self.units.columns.len();
        validate::finite("the change of the gradient", gradient, n)?;
        validate::finite("the change of the rows", rows, self.rows)?;
        let changes = gradient.iter().chain(self.at.sources.iter().map(|&i| &rows[i]));
        let units = || self.units.columns.iter().chain(&self.units.rows);
        let mut rhs: Vec<f64> = changes.zip(units()).map(|(change, unit)| -change * unit).collect();
        self.weights.enter(&mut rhs[n..]);
        // A row that is dropped must not set the scale for the residual.
        for (rhs, weight) in rhs[n..].iter_mut().zip(&self.weights.values) {
            *rhs = if *weight < DROPPED { *rhs } else { 0.0 };
        }
        let kkt = kkt(&self.at, &self.weights);
        let mut found = solved(&mut self.first, &kkt, &rhs);
        if found.is_none() && !self.is_factored {
            let second = self.second.take().map_or_else(|| pivoted(&self.at, &kkt), Ok)?;
            found = solved(self.second.insert(second), &kkt, &rhs);
        }
        let mut dx = found.ok_or(Error::Singular)?;
        self.weights.leave(&mut dx[n..]);
        dx.iter_mut().zip(units()).for_each(|(value, unit)| *value *= unit);
        let mut dy = vec![0.0; self.rows];
        dx.drain(n..).zip(&self.at.sources).for_each(|(z, &row)| dy[row] = -z);
        Ok((dx, dy))
    }
}

fn kkt<'a>(at: &'a Linearised, operator: &'a Operator) -> Kkt<'a> {
    let Linearised { hessian, jacobian, .. } = at;
    Kkt { hessian, low_rank: None, jacobian, operator, shift: Shift::default() }
}

/// A factor that can tell a nearly singular system from a singular one.
fn pivoted(at: &Linearised, kkt: &Kkt) -> Result<System, Error> {
    let mut system =
        System::new(&at.hessian, &at.jacobian.sparse(), &at.cone, Purpose::Exact, BackEnd::Auto)?;
    let shift = Shift::both(REGULARISATION[1]);
    system.start_pivoting(kkt);
    system.factor(&Kkt { shift, ..*kkt }, shift);
    Ok(system)
}

/// `None` if the system has no solution, as far as this factor shows.
fn solved(system: &mut System, kkt: &Kkt, rhs: &[f64]) -> Option<Vec<f64>> {
    let (size, mut solution) = (largest(rhs), vec![0.0; rhs.len()]);
    system.solve(kkt, rhs, &mut solution, ACCURACY * size);
    // Refinement's own residual is a recurrence, which a huge solution makes untrue.
    let (left, length) = (system.refine(kkt, rhs, &mut solution, f64::MAX), largest(&solution));
    (left <= INCONSISTENT * size + 4.0 * f64::EPSILON * length && length <= BOUNDLESS * size)
        .then_some(solution)
}
