//! The derivative of a solution, from the Jacobian of the projection equations there.

use std::sync::Arc;

use conewton_algebra::vector::{self, largest};
use conewton_systems::Equalities;

use super::equations::{Equations, Iterate};
use super::jacobian::Jacobian;
use crate::statement::{BackEnd, Error, Problem, validate};

/// The relative move of the unknowns within which a kink of the projection counts as being here.
const KINK_DISTANCE: f64 = 1e-8;

pub struct Derivative {
    jacobian: Jacobian,
    variables: usize,
    /// The problem's rows, and for each row of the system the one it stands for and its sign.
    rows: usize,
    sources: Vec<(usize, f64)>,
    /// Whether a constraint is active with a zero multiplier, so that the solution has a kink
    /// and this is the derivative on one side of it.
    pub weakly_active: bool,
}

impl Derivative {
    pub(crate) fn new(
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
        factored: Option<Arc<Equalities>>,
    ) -> Result<Self, Error> {
        let n = problem.variables;
        validate::finite("x", x, n)?;
        validate::finite("multipliers", multipliers, problem.rows())?;
        if !problem.has_hessians() {
            return Err(Error::Invalid(
                "the derivative of a solution needs hess for the objective and every constraint"
                    .into(),
            ));
        }
        let equations = Equations::new(problem)?;
        let at = equations.evaluate(equations.unknowns_at(x, multipliers)?)?;
        let mut jacobian = Jacobian::new(&equations, BackEnd::Auto, factored);
        let size = at.residual.len() + equations.set.dim();
        // A regularised factor hides a singular matrix, but cannot solve a random system with it.
        let mut random = fastrand::Rng::with_seed(0);
        let probe: Vec<f64> = (0..size).map(|_| random.f64() - 0.5).collect();
        if !(at.norm().is_finite()
            && jacobian.factor(&equations, &at)?
            && jacobian.solve_symmetric(&probe).is_some())
        {
            return Err(Error::Singular);
        }
        let m = at.y.len();
        let of_set = (0..equations.set.dim()).map(|j| match problem.bounds {
            Some(_) if at.unknowns[j] > at.x[j] => (m + n + j, -1.0),
            _ => (m + j, 1.0),
        });
        let sources = (0..m).map(|i| (i, 1.0)).chain(of_set).collect();
        let weakly_active = has_kink(&equations, &at, &probe)?;
        Ok(Self { jacobian, variables: n, rows: problem.rows(), sources, weakly_active })
    }

    /// The changes of x and of the multipliers when the Lagrangian's gradient and the values of
    /// the rows change by these amounts. The map to (dx, -dy) is symmetric: its own reverse mode.
    pub fn solve(&mut self, gradient: &[f64], rows: &[f64]) -> Result<(Vec<f64>, Vec<f64>), Error> {
        validate::finite("the change of the gradient", gradient, self.variables)?;
        validate::finite("the change of the rows", rows, self.rows)?;
        let change: Vec<f64> = gradient
            .iter()
            .copied()
            .chain(self.sources.iter().map(|&(row, sign)| sign * rows[row]))
            .collect();
        let mut dx = self.jacobian.solve_symmetric(&change).ok_or(Error::Singular)?;
        let mut dy = vec![0.0; self.rows];
        dx.drain(self.variables..)
            .zip(&self.sources)
            .for_each(|(z, &(row, sign))| dy[row] = -sign * z);
        Ok((dx, dy))
    }
}

/// Whether the Jacobian elements differ on the two sides of the iterate, along `probe`.
fn has_kink(equations: &Equations, at: &Iterate, probe: &[f64]) -> Result<bool, Error> {
    let side = |sign: f64| {
        let mut unknowns = at.unknowns.clone();
        vector::add_scaled(
            &mut unknowns,
            sign * KINK_DISTANCE * largest(&at.unknowns).max(1e-8),
            probe,
        );
        let moved = equations.evaluate(unknowns)?;

        Ok::<_, Error>([moved.set_element.values, moved.row_element.values].concat())
    };
    Ok(largest(&vector::difference(&side(1.0)?, &side(-1.0)?)) > 0.1)
}
