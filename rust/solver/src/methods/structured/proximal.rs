//! A linear objective over one PSD cone, under so many equalities that their Schur matrix costs
//! far more than the cone's eigenvalues: min <C, U> with E U + e = 0, or the dual of that.
//!
//! Each proximal point, U' = argmin <C, U'> + |U' - U|^2 / 2t, is a nearest matrix, which Newton
//! steps with conjugate gradients find (Zhao, Sun and Toh). That is fast if the solution is not
//! degenerate and hopeless if it is, so it gets a share of the time that the path would take.

use conewton_algebra::vector::{self, norm};
use conewton_cones::Operator;
use conewton_systems::ProjectedGram;

use super::nearest::{Nearest, Point};
use super::standard::StandardForm;
use crate::run::{Halt, Measured, Monitor};
use crate::statement::{Error, Phase, Problem, Record, Snapshot, Solution, Start};
use crate::termination::Judge;

/// With fewer equalities the path takes seconds. With fewer for each row of the matrix, its
/// factorisations cost no more than the products here.
const LEAST_EQUALITIES: usize = 1500;
const EQUALITIES_PER_ROW: usize = 9;
/// The path costs about this many factorisations. This method may spend a share of that for each
/// digit that it has gained, and for one more.
const PATH_STEPS: f64 = 50.0;
const SHARE: f64 = 0.08;
/// The multiplications of a Newton step apart from its products, over the cube of the order.
const STEP_WORK: f64 = 8.0;
const MAX_STEPS: usize = 300;
/// t at first and at most, over the ratio of the sizes of e and C. A longer one needs fewer
/// proximal points, but makes each harder, so it grows only after one that took few Newton steps.
const FIRST_LENGTH: f64 = 3.0;
const LONGEST: f64 = 1e3;
const GROWTH: f64 = 3.0;
const QUICK: usize = 4;
/// A Newton system is shifted by this share of the violation, and solved to this share of it.
const SHIFT: f64 = 0.01;
const REDUCTION: f64 = 0.05;

pub(crate) struct ProximalForm<'a> {
    form: StandardForm<'a>,
    nearest: Nearest,
}

impl<'a> ProximalForm<'a> {
    pub fn find(problem: &'a Problem) -> Option<Self> {
        let suits = |order: usize, count| count >= LEAST_EQUALITIES.max(EQUALITIES_PER_ROW * order);
        let form = StandardForm::find(problem, suits)?;
        let target = vec![0.0; form.cost.len()];
        let nearest = Nearest::new(form.order, target, form.rows.clone(), form.offset.clone())?;
        (norm(&form.cost) > 0.0 && norm(&nearest.offset) > 0.0).then_some(Self { form, nearest })
    }

    /// The point in the problem's terms, where `length` is t.
    fn solution(&self, point: &Point, length: f64, judge: Judge) -> Measured {
        let mut partner = vector::difference(&point.u, &self.nearest.target);
        self.nearest.equalities.transpose_multiply_add(-1.0, &point.sigma, &mut partner);
        vector::scale(&mut partner, 1.0 / length);
        let prices = point
            .sigma
            .iter()
            .zip(&self.nearest.lengths)
            .map(|(sigma, unit)| sigma / (length * unit));
        self.form.solution(&point.u, &prices.collect::<Vec<_>>(), &partner, judge)
    }

    /// U and the multipliers of the unit equalities for a start.
    fn first(&self, start: &Start) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let Some(warm) = &start.warm else {
            return Ok((vec![0.0; self.form.cost.len()], vec![0.0; self.form.offset.len()]));
        };
        let (u, prices) = self.form.import(warm)?;
        Ok((
            u,
            prices.iter().zip(&self.nearest.lengths).map(|(price, unit)| price * unit).collect(),
        ))
    }

    /// Makes the nearest matrix the proximal point of `centre`.
    fn aim(
        &mut self,
        centre: &[f64],
        length: f64,
        sigma: Vec<f64>,
        element: &mut Operator,
    ) -> Result<Point, Error> {
        vector::step_into(&mut self.nearest.target, centre, -length, &self.form.cost);
        self.nearest.evaluate(sigma, element)
    }

    /// `None` if it has not converged in its time.
    pub fn solve(
        mut self,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Option<Solution>, Error> {
        self.nearest.ensure_memory()?;
        let (gram, mut element) =
            (ProjectedGram::new(&self.nearest.equalities), Operator::new(&self.nearest.cone));
        let (sizes, judge) = ((norm(&self.nearest.offset), norm(&self.form.cost)), monitor.judge());
        let natural = sizes.0 / sizes.1;
        let ((mut centre, prices), mut length) = (self.first(start)?, FIRST_LENGTH * natural);
        let mut point = self.aim(&centre, length, vector::scaled(&prices, length), &mut element)?;
        let budget = SHARE * PATH_STEPS * (prices.len() as f64).powi(3) / 6.0;
        let step_work = STEP_WORK * (self.form.order as f64).powi(3);
        let (mut phase, mut step_length, mut inner, mut digits) = (Phase::Start, 0.0, 0, 0.0f64);
        for step in 0..MAX_STEPS {
            let mut found = self.solution(&point, length, judge);
            let Measured { solution, errors, .. } = &found;
            let record = Record {
                residual: norm(&point.violation),
                ..Record::new(phase, solution.objective, errors, step_length)
            };
            monitor.record(record, &|| Snapshot { x: solution.x.clone(), raw: None })?;
            if monitor.accepts(&mut found)? {
                return Ok(Some(found.concluded(judge)));
            }
            if let Err(halt) = monitor.permit_step() {
                return Ok(Some(Solution { status: Halt::settle(Err(halt))?, ..found.solution }));
            }
            let violation = norm(&point.violation) / sizes.0;
            let movement = norm(&vector::difference(&point.u, &centre)) / (length * sizes.1);
            digits = digits.max(-violation.max(movement).log10());
            if gram.work() + step as f64 * step_work > (1.0 + digits) * budget
                || !(violation + movement).is_finite()
            {
                break;
            }
            if inner > 0 && violation <= movement {
                let may_grow = inner <= QUICK && length < LONGEST * natural;
                let growth = if may_grow { GROWTH } else { 1.0 };
                (centre, length, inner) = (point.u, growth * length, 0);
                point =
                    self.aim(&centre, length, vector::scaled(&point.sigma, growth), &mut element)?;
            }
            let violation = norm(&point.violation) / sizes.0;
            let shift = SHIFT * violation.min(1.0) * natural / length;
            let direction =
                gram.solve(&element, shift, &vector::scaled(&point.violation, -1.0), REDUCTION);
            let Some(found) = self.nearest.search(&point, &direction, &mut element)? else { break };
            ((point, step_length), phase, inner) = (found, Phase::Newton, inner + 1);
        }
        Ok(None)
    }
}
