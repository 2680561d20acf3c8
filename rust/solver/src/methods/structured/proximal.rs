//! A linear objective over one PSD cone, under so many equalities that their Schur matrix costs
//! far more than the cone's eigenvalues: min <C, U> with E U + e = 0, or the dual of that.
//!
//! Each proximal point, U' = argmin <C, U'> + |U' - U|^2 / 2t, is a nearest matrix, which Newton
//! steps with conjugate gradients find (Zhao, Sun and Toh). That is fast if the solution is not
//! degenerate and hopeless if it is, so it gets a share of the time that the path would take.

use conewton_algebra::Sparse;
use conewton_algebra::vector::{self, norm};
use conewton_cones::{Block, Cone, Operator, psd};
use conewton_systems::ProjectedGram;

use super::nearest::{Nearest, Point};
use crate::reductions::{Program, Reduction, Stacking};
use crate::run::{Halt, Monitor};
use crate::statement::{BackEnd, Error, Phase, Problem, Record, Snapshot, Solution, Start, Status};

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
/// t at first and at most, over the ratio of the sizes of e and C. A longer one needs fewer proximal
/// points, but makes each harder, so it grows only after one that took few Newton steps.
const FIRST_LENGTH: f64 = 3.0;
const LONGEST: f64 = 1e3;
const GROWTH: f64 = 3.0;
const QUICK: usize = 4;
/// A Newton system is shifted by this share of the violation, and solved to this share of it.
const SHIFT: f64 = 0.01;
const REDUCTION: f64 = 0.05;

pub(crate) struct ProximalForm<'a> {
    problem: &'a Problem,
    stacking: Stacking,
    program: Program,
    block: Block,
    /// Whether U is the block's slack, and not its multiplier.
    is_primal: bool,
    cost: Vec<f64>,
    nearest: Nearest,
}

impl<'a> ProximalForm<'a> {
    pub fn find(problem: &'a Problem, choice: BackEnd) -> Option<Self> {
        let cones =
            problem.constraints.iter().map(|constraint| &constraint.cone).chain(&problem.cone);
        let mut others = cones
            .flat_map(|cone| cone.blocks())
            .filter(|block| !matches!(block.cone, Cone::Zero(_)));
        let (&Cone::Psd(order), None) = (&others.next()?.cone, others.next()) else { return None };
        let (n, dim) = (problem.variables, psd::index(0, order));
        let equalities = problem.bounds_start() - dim;
        let is_primal = equalities > 0;
        let count = if is_primal { equalities } else { n };
        if choice != BackEnd::Auto || count < LEAST_EQUALITIES.max(EQUALITIES_PER_ROW * order) {
            return None;
        }
        let (stacking, program) = Stacking::new(problem)?;
        if !program.hessian.values().is_empty() || program.offset.len() != equalities + dim {
            return None;
        }
        let block = program.cone.blocks().iter().find(|block| block.cone.has_interior())?.clone();
        let (cost, rows, offset) = match is_primal {
            true => on_the_matrix(&program, &block)?,
            false => (
                program.offset.clone(),
                program.matrix.transpose(),
                vector::scaled(&program.linear, -1.0),
            ),
        };
        let nearest = Nearest::new(order, vec![0.0; dim], rows, offset)?;
        (norm(&cost) > 0.0 && norm(&nearest.offset) > 0.0).then_some(Self {
            problem,
            stacking,
            program,
            block,
            is_primal,
            cost,
            nearest,
        })
    }

    /// The other rows of the program than the block's.
    fn equalities(&self) -> impl Iterator<Item = usize> {
        (0..self.block.start).chain(self.block.end..self.program.offset.len())
    }

    /// x, the multipliers and the slack, where `length` is t.
    fn unknowns(&self, point: &Point, length: f64) -> [Vec<f64>; 3] {
        let Self { program, block, nearest, .. } = self;
        let mut partner = vector::difference(&point.u, &nearest.target);
        nearest.equalities.transpose_multiply_add(-1.0, &point.sigma, &mut partner);
        vector::scale(&mut partner, 1.0 / length);
        let prices =
            point.sigma.iter().zip(&nearest.lengths).map(|(sigma, unit)| sigma / (length * unit));
        if !self.is_primal {
            return [prices.map(|price| -price).collect(), point.u.clone(), partner];
        }
        let (mut x, mut y) = (vec![0.0; point.u.len()], vec![0.0; program.offset.len()]);
        let mut s = y.clone();
        for (i, u) in block.rows().zip(&point.u) {
            program.matrix.row(i).for_each(|(j, a)| x[j] = (u - program.offset[i]) / a);
        }
        self.equalities().zip(prices).for_each(|(i, price)| y[i] = price);
        y[block.rows()].copy_from_slice(&partner);
        s[block.rows()].copy_from_slice(&point.u);
        [x, y, s]
    }

    /// U and the equalities' multipliers for a start.
    fn first(&self, start: &Start) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let Some((x, y)) = &start.warm else {
            return Ok((vec![0.0; self.cost.len()], vec![0.0; self.nearest.offset.len()]));
        };
        let (x, y) = self.stacking.reduce_point(self.problem, x, y)?;
        let (u, prices): (_, Vec<f64>) = match self.is_primal {
            true => (
                self.block.rows().map(|i| self.program.value(i, &x, 1.0)).collect(),
                self.equalities().map(|i| y[i]).collect(),
            ),
            false => (y, vector::scaled(&x, -1.0)),
        };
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
        vector::step_into(&mut self.nearest.target, centre, -length, &self.cost);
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
        let (sizes, tolerance) =
            ((norm(&self.nearest.offset), norm(&self.cost)), monitor.settings.tolerance);
        let natural = sizes.0 / sizes.1;
        let ((mut centre, prices), mut length) = (self.first(start)?, FIRST_LENGTH * natural);
        let mut point = self.aim(&centre, length, vector::scaled(&prices, length), &mut element)?;
        let budget = SHARE * PATH_STEPS * (prices.len() as f64).powi(3) / 6.0;
        let step_work = STEP_WORK * (psd::order(centre.len()) as f64).powi(3);
        let (mut phase, mut step_length, mut inner, mut digits) = (Phase::Start, 0.0, 0, 0.0f64);
        for step in 0..MAX_STEPS {
            let [x, y, s] = self.unknowns(&point, length);
            let (objective, errors) = self.program.errors(&x, &y, &s);
            let record = Record {
                residual: norm(&point.violation),
                ..Record::new(phase, objective, &errors, step_length)
            };
            monitor.record(record, &|| Snapshot { x: x.clone(), raw: None })?;
            // The two residuals beside the data's own size, so that units hide nothing.
            let violation = norm(&point.violation) / sizes.0;
            let movement = norm(&vector::difference(&point.u, &centre)) / (length * sizes.1);
            let merit = errors.worst().max(violation).max(movement);
            let status = match monitor.permit_step() {
                _ if merit <= tolerance => Some(Status::Optimal),
                Err(halt) => Some(Halt::settle(Err(halt))?),
                Ok(()) => None,
            };
            if let Some(status) = status {
                let y = self.stacking.restore_multipliers(self.problem, &x, &y);
                return Ok(Some(Solution {
                    status,
                    ..Solution::at(x, y, objective, errors.worst(), "iterative")
                }));
            }
            digits = digits.max(-violation.max(movement).log10());
            if gram.work() + step as f64 * step_work > (1.0 + digits) * budget || !merit.is_finite()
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

/// C, E and e for a block whose entries are the variables, one each.
fn on_the_matrix(program: &Program, block: &Block) -> Option<(Vec<f64>, Sparse, Vec<f64>)> {
    let (mut places, mut cost) = (vec![None; program.variables()], Vec::new());
    for i in block.rows() {
        let (j, scale) = program.matrix.single(i)?;
        places[j] = Some((cost.len(), scale, program.offset[i]));
        cost.push(program.linear[j] / scale);
    }
    let places: Vec<_> =
        places.into_iter().collect::<Option<_>>().filter(|_| cost.len() == program.variables())?;
    let (mut rows, mut offset) = (Sparse::new(cost.len()), Vec::new());
    for i in (0..block.start).chain(block.end..program.offset.len()) {
        let terms =
            program.matrix.row(i).map(|(j, value)| (places[j].0, value / places[j].1, places[j].2));
        offset.push(program.offset[i] - terms.clone().map(|term| term.1 * term.2).sum::<f64>());
        rows.push_unsorted_row(&mut terms.map(|term| (term.0, term.1)).collect::<Vec<_>>());
    }
    Some((cost, rows, offset))
}
