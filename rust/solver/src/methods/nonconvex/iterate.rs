//! The current point of the barrier method, with all that has been evaluated there.

use conewton_algebra::vector::{dot, largest};
use conewton_cones::Scaling;

use super::barrier::{Barrier, Score, defect};
use super::feasible_mode::FeasibleMode;
use super::parameters::ORDINARY_MULTIPLIER;
use crate::model::{Model, Point, Quality};
use crate::reductions::Units;
use crate::run::Halt;
use crate::statement::Problem;

/// How the system last factored differs from Newton's.
#[derive(Clone, Copy, Default)]
pub(super) struct Factor {
    /// The shifts of the Hessian and of the equalities.
    pub shift: f64,
    pub dual: f64,
    /// Whether its inertia called for the first.
    pub is_indefinite: bool,
    /// The largest relative residual that its solves have left.
    pub inexactness: f64,
}

pub(super) struct Iterate<'a> {
    pub problem: &'a Problem,
    /// Its derivatives are those of `point`, whatever trials are refused.
    pub model: &'a mut Model,
    pub point: Point,
    pub barrier: Barrier,
    pub feasible_mode: FeasibleMode,
    /// Whether each row is a function.
    pub is_smooth: Vec<bool>,
    /// Of the system last factored.
    pub scaling: Scaling,
    pub factor: Factor,
}

impl<'a> Iterate<'a> {
    /// At an evaluated point whose slacks are interior. `None` if its derivatives are not finite.
    pub fn new(
        problem: &'a Problem,
        model: &'a mut Model,
        point: Point,
        mu: f64,
    ) -> Result<Option<Self>, Halt> {
        let mut is_smooth = vec![false; point.y.len()];
        model.data.smooth_rows(problem).for_each(|rows| is_smooth[rows].fill(true));
        let feasible_mode = FeasibleMode::new(model, &is_smooth, &point);
        Ok(model.differentiate(problem, &point)?.then(|| Self {
            barrier: Barrier::new(model, &point, mu, feasible_mode.has_blocks()),
            scaling: Scaling::new(model.data.cone.clone()),
            factor: Factor::default(),
            problem,
            model,
            point,
            feasible_mode,
            is_smooth,
        }))
    }

    /// Moves to an evaluated point, if its derivatives are finite and `accept` takes them.
    pub fn move_if(
        &mut self,
        trial: Point,
        accept: impl FnOnce(&Model, &Point) -> bool,
    ) -> Result<bool, Halt> {
        if !(self.model.differentiate(self.problem, &trial)? && accept(self.model, &trial)) {
            self.refresh()?;
            return Ok(false);
        }
        (self.feasible_mode, self.point) = (self.feasible_mode.at(self.model, &trial), trial);
        Ok(true)
    }

    pub fn move_to(&mut self, trial: Point) -> Result<bool, Halt> {
        self.move_if(trial, |_, _| true)
    }

    /// Takes the derivatives here again, if the model has been lent out and has left the point.
    pub fn refresh(&mut self) -> Result<(), Halt> {
        self.model.differentiate(self.problem, &self.point)?;
        self.model.take_residual(&self.point);
        Ok(())
    }

    /// Measures the point, and sets the Lagrangian's gradient for its multipliers.
    pub fn assess(&mut self) -> Quality {
        self.model.assess(self.problem, &self.point)
    }

    /// The same iterate in further units. It must be assessed again.
    pub fn rescale(&mut self, by: &Units) {
        self.model.rescale(by);
        self.point.rescale(by);
        self.barrier.damping.iter_mut().zip(&by.rows).for_each(|(damping, unit)| *damping /= unit);
        self.barrier.mu *= by.objective;
    }

    pub fn score(&self, point: &Point) -> Option<Score> {
        self.barrier.score(self.model, point)
    }

    pub fn equalities(&self) -> Vec<usize> {
        let blocks = self.model.data.cone.blocks().iter();
        blocks.filter(|block| !block.cone.has_interior()).flat_map(|block| block.rows()).collect()
    }

    /// Whether every inequality is scalar, so that no boundary is curved.
    pub fn is_polyhedral(&self) -> bool {
        self.scaling.operator.frames.is_empty()
    }

    pub fn largest_violation(&self) -> f64 {
        largest(&defect(&self.point))
    }

    /// The optimality error of the barrier problem for `mu`, once assessed.
    pub fn error(&self, mu: f64) -> f64 {
        let (Point { s, y, .. }, mut dual) = (&self.point, largest(&self.model.slopes.residual));
        self.model.data.cone.for_each_factor(|cone, rows| {
            let degree = if cone.is_separable() { 1.0 } else { cone.degree() as f64 };
            if cone.has_interior() {
                dual = dual.max((dot(&s[rows.clone()], &y[rows]) / degree - mu).abs());
            }
        });
        let mean = y.iter().map(|y| y.abs()).sum::<f64>() / y.len().max(1) as f64;
        (dual / (mean / ORDINARY_MULTIPLIER).max(1.0)).max(self.largest_violation())
    }
}
