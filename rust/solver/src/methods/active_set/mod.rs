//! Small, strictly convex quadratic programs. An active-set method finds the rows that hold with
//! equality, and one Newton step then lands on the solution. All that depends only on P and A is
//! kept, so a solve with other costs and constants factors nothing anew but its active rows.

mod point;
mod range_space;
mod working_set;

use conewton_algebra::vector::{dot, worst};

use crate::reductions::{Program, Reduction, Stacking};
use crate::run::{Measured, Monitor};

use crate::statement::{Error, Map, Objective, Phase, Problem, Record, Snapshot, Solution, Start};
use crate::termination::{Evidence, Scale};
use point::Point;
use range_space::{RangeSpace, row_times};
use working_set::WorkingSet;

/// The pivots take about n^2 (n + m) multiplications, with no blocking. The path is the faster beyond
/// so many in all, or so many for each variable, row and entry.
const MOST_WORK: f64 = 3e7;
const WORK_AN_ENTRY: f64 = 1e4;
/// G may have a column for every inequality.
const MOST_ROWS: usize = 2000;
/// A step is refined, so many times at most, unless its error is below this.
const REFINEMENTS: usize = 2;
const FULL_PRECISION: f64 = 1e-14;
/// An inequality is active if its slack is below this share of its terms.
const ACTIVE: f64 = 1e-13;
/// The residual, beside its terms, above which a derivative is left to a factor that pivots.
const INEXACT: f64 = 1e-10;

pub(crate) struct ActiveSet {
    stacking: Stacking,
    program: Program,
    set: WorkingSet,
    point: Point,
}

fn suits(problem: &Problem) -> Option<()> {
    let (n, Objective::Quadratic { hessian, .. }) = (problem.variables, &problem.objective) else {
        return None;
    };
    let (mut entries, m) = (hessian.values().len(), problem.rows());
    for constraint in &problem.constraints {
        let Map::Affine { matrix, .. } = &constraint.map else { return None };
        entries += matrix.stored();
    }
    let cones = problem.constraints.iter().map(|own| &own.cone).chain(&problem.cone);
    let work = (n as f64).powi(2) * (n + problem.cone_start()) as f64;
    (m <= MOST_ROWS
        && work <= MOST_WORK.min(WORK_AN_ENTRY * (n + m + entries) as f64)
        && cones.flat_map(|cone| cone.blocks()).all(|block| block.cone.is_separable())
        && (0..n).all(|j| hessian.get(j, j) > 0.0))
    .then_some(())
}

impl ActiveSet {
    pub fn find(problem: &Problem) -> Option<Self> {
        suits(problem)?;
        let (stacking, program) = Stacking::new(problem)?;
        let Program { hessian, matrix, cone, .. } = &program;
        let [equalities, inequalities] = [false, true].map(|wanted| {
            let blocks = cone.blocks().iter().filter(|block| block.cone.has_interior() == wanted);
            Vec::from_iter(blocks.flat_map(|block| block.rows()))
        });
        let factor = RangeSpace::new(hessian, matrix, &equalities)?;
        let set = WorkingSet::new(factor, hessian, matrix, inequalities);
        Some(Self { stacking, program, set, point: Point::default() })
    }

    /// Takes new costs and constants. Returns false if other rows are now finite.
    pub fn update(&mut self, problem: &Problem) -> bool {
        self.stacking.refill(problem, &mut self.program)
    }

    /// `None` if the rows conflict, or a limit or rounding is in the way. The path then goes on.
    pub fn solve(
        &mut self,
        problem: &Problem,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Option<Solution>, Error> {
        match &start.warm {
            Some((x, y)) => {
                (self.point.x, self.point.y) = self.stacking.reduce_point(problem, x, y)?
            }
            None => self.point.go_to_origin(&self.program),
        }
        if let Some(solution) = self.report(problem, Phase::Start, start.warm.is_some(), monitor)? {
            return Ok(Some(solution));
        }
        if monitor.permit_step().is_err() {
            return Ok(None);
        }
        let Self { program, set, point, .. } = self;
        let Program { matrix, linear, offset, .. } = &*program;
        set.activate(matrix, |i| point.y[i] > 0.0);
        point.x.iter_mut().zip(linear).for_each(|(x, cost)| *x = -cost);
        set.equalities.solve(matrix, offset, &mut point.x);
        point.values.clear();
        point.values.extend(set.rows.iter().map(|&i| row_times(matrix, i, &point.x) + offset[i]));
        if !set.settle(matrix, &point.values) {
            return Ok(None);
        }
        point.go_to_origin(program);
        set.step(matrix, (linear, offset), &mut point.x, &mut point.y);
        self.report(problem, Phase::Newton, true, monitor)
    }

    /// Records the point, and returns it if it `may_be_final` and is a solution. That of a Newton
    /// step is refined first.
    fn report(
        &mut self,
        problem: &Problem,
        phase: Phase,
        may_be_final: bool,
        monitor: &mut Monitor,
    ) -> Result<Option<Solution>, Error> {
        let (Self { stacking, program, set, point }, judge) = (self, monitor.judge());
        let (is_step, mut refinements) = (phase == Phase::Newton, 0);
        let (terms, errors) = loop {
            // An active bound holds exactly.
            for i in set.active.iter().filter(|_| is_step).map(|&k| set.rows[k]) {
                program
                    .matrix
                    .single(i)
                    .into_iter()
                    .for_each(|(j, a)| point.x[j] = 0.0 - program.offset[i] / a);
            }
            let terms = point.measure(program, &set.rows);
            let errors = terms.plain_errors();
            if !is_step || errors.worst() <= FULL_PRECISION || refinements == REFINEMENTS {
                break (terms, errors);
            }
            let Point { x, y, residual, values, .. } = point;
            set.step(&program.matrix, (residual, values), x, y);
            refinements += 1;
        };
        let mut record = Record::new(phase, terms.objective, &errors, f64::from(is_step));
        if is_step {
            let violations = terms.values.iter().zip(terms.s).map(|(value, s)| (value - s).powi(2));
            record.residual =
                (dot(terms.residual, terms.residual) + violations.sum::<f64>()).sqrt();
        }
        monitor.record(record, &|| Snapshot { x: terms.x.to_vec(), raw: None })?;
        if !(may_be_final && errors.worst() <= judge.tolerance()) {
            return Ok(None);
        }
        let (jacobian, hessian) = (&program.matrix, Some(&program.hessian));
        let evidence = Evidence { terms, jacobian, hessian, scale: Scale::Largest };
        let verdict = judge.of_data(&evidence, errors.worst(), &[]);
        Ok(judge.accepts(verdict).then(|| {
            let (x, y) = (
                stacking.restore_x(problem, terms.x),
                stacking.restore_multipliers(problem, terms.x, terms.y),
            );
            let solution = Solution::at(x, y, terms.objective, errors.worst(), "dense");
            Measured { solution, errors, verdict }.concluded(judge)
        }))
    }

    /// As [`Derivative::solve`](crate::Derivative::solve) at the solution (x, y), from the same
    /// factors. `None` if the active rows are not clear, or too nearly dependent.
    pub fn derive(
        &mut self,
        problem: &Problem,
        (x, y): (&[f64], &[f64]),
        gradient: &[f64],
        rows: &[f64],
    ) -> Option<(Vec<f64>, Vec<f64>)> {
        let Self { stacking, program, set, point } = self;
        (point.x, point.y) = stacking.reduce_point(problem, x, y).ok()?;
        point.set_rows(program);
        let (Program { hessian, matrix, offset, .. }, Point { y, values, magnitudes, .. }) =
            (&*program, &*point);
        let is_within =
            |share: f64, i: usize| values[i] <= share * (magnitudes[i] + offset[i].abs());
        set.rows.iter().all(|&i| y[i] == 0.0 || is_within(INEXACT, i)).then_some(())?;
        let is_active = |i: usize| y[i] != 0.0 || is_within(ACTIVE, i);
        set.activate(matrix, is_active);
        let changes = stacking.reduce_point(problem, &[], rows).ok()?.1;
        let (mut dx, mut dy) = (vec![0.0; x.len()], vec![0.0; y.len()]);
        set.step(matrix, (gradient, &changes), &mut dx, &mut dy);
        let slopes =
            gradient.iter().enumerate().map(|(j, slope)| slope * slope / hessian.get(j, j));
        let (mut size, mut left) = (slopes.sum::<f64>().sqrt(), 0.0);
        for block in program.cone.blocks() {
            for i in block.rows().filter(|&i| !block.cone.has_interior() || is_active(i)) {
                size = size.max(changes[i].abs() * set.row_weights[i]);
                left = worst(
                    left,
                    (row_times(matrix, i, &dx) + changes[i]).abs() * set.row_weights[i],
                );
            }
        }
        (left <= INEXACT * size).then(|| (dx, stacking.restore_multipliers(problem, x, &dy)))
    }
}
