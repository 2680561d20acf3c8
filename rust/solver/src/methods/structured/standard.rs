//! One PSD block with a linear objective, read as min <C, U> with E U + e = 0 and U in the cone.
//!
//! U is the block's slack if that is a matrix variable. Otherwise it is the block's multiplier.

use conewton_algebra::{Sparse, vector};
use conewton_cones::{Block, Cone, psd};

use crate::reductions::{Program, Reduction, Stacking};
use crate::run::Measured;
use crate::statement::{Error, Problem, Solution};
use crate::termination::Judge;

pub(super) struct StandardForm<'a> {
    problem: &'a Problem,
    stacking: Stacking,
    program: Program,
    block: Block,
    is_primal: bool,
    pub order: usize,
    pub cost: Vec<f64>,
    pub rows: Sparse,
    pub offset: Vec<f64>,
}

impl<'a> StandardForm<'a> {
    /// `suits` sees the order and the number of equalities before anything is copied.
    pub fn find(problem: &'a Problem, suits: impl Fn(usize, usize) -> bool) -> Option<Self> {
        let cones =
            problem.constraints.iter().map(|constraint| &constraint.cone).chain(&problem.cone);
        let mut others = cones
            .flat_map(|cone| cone.blocks())
            .filter(|block| !matches!(block.cone, Cone::Zero(_)));
        let (&Cone::Psd(order), None) = (&others.next()?.cone, others.next()) else { return None };
        let equalities = problem.bounds_start() - psd::index(0, order);
        let is_primal = equalities > 0;
        if !suits(order, if is_primal { equalities } else { problem.variables }) {
            return None;
        }
        let (stacking, program) = Stacking::new(problem)?;
        if !program.hessian.values().is_empty() || program.offset.len() != problem.bounds_start() {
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
        Some(Self { problem, stacking, program, block, is_primal, order, cost, rows, offset })
    }

    fn equalities(&self) -> impl Iterator<Item = usize> {
        (0..self.block.start).chain(self.block.end..self.program.offset.len())
    }

    /// U and the prices of the equalities, from the problem's x and multipliers.
    pub fn import(&self, (x, y): &(Vec<f64>, Vec<f64>)) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (x, y) = self.stacking.reduce_point(self.problem, x, y)?;
        if !self.is_primal {
            return Ok((y, vector::scaled(&x, -1.0)));
        }
        let u = self.block.rows().map(|i| self.program.value(i, &x, 1.0)).collect();
        Ok((u, self.equalities().map(|i| y[i]).collect()))
    }

    pub fn x(&self, u: impl FnOnce() -> Vec<f64>, prices: &[f64]) -> Vec<f64> {
        if !self.is_primal {
            return vector::scaled(prices, -1.0);
        }
        let (program, mut x) = (&self.program, vec![0.0; self.cost.len()]);
        for (i, u) in self.block.rows().zip(u()) {
            program.matrix.row(i).for_each(|(j, a)| x[j] = (u - program.offset[i]) / a);
        }
        x
    }

    /// The problem's objective where that of this form is `value`.
    pub fn objective(&self, value: f64) -> f64 {
        match self.is_primal {
            true => value - vector::dot(&self.cost, &self.program.offset[self.block.rows()]),
            false => -value,
        }
    }

    /// The point in the problem's terms. `partner` is in the cone, and about C - E' prices.
    pub fn solution(&self, u: &[f64], prices: &[f64], partner: &[f64], judge: Judge) -> Measured {
        let (x, m) = (self.x(|| u.to_vec(), prices), self.program.offset.len());
        let (mut y, mut s) = (vec![0.0; m], vec![0.0; m]);
        let (slack, multiplier) = if self.is_primal { (u, partner) } else { (partner, u) };
        s[self.block.rows()].copy_from_slice(slack);
        y[self.block.rows()].copy_from_slice(multiplier);
        self.equalities().zip(prices).for_each(|(i, &price)| y[i] = price);
        let Program { matrix, hessian, .. } = &self.program;
        let (objective, (errors, verdict)) = self.program.with_terms(&x, &y, &s, |terms| {
            (terms.objective, judge.of_given(terms, (matrix, hessian), &[], false))
        });
        let y = self.stacking.restore_multipliers(self.problem, &x, &y);
        Measured {
            solution: Solution::at(x, y, objective, errors.worst(), "iterative"),
            errors,
            verdict,
        }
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
