//! What a conflict is made of, and how it gives way.

use std::ops::Range;

use conewton_algebra::vector::{dot, largest};
use conewton_algebra::{Sparse, vector};
use conewton_cones::{Cone, Product};

use crate::solver::Solver;
use crate::statement::{Error, Objective, Poll, Problem, Settings, Solution, Start};

/// An inequality, one side of an equality, or a whole block.
#[derive(Clone)]
pub(super) struct Member {
    pub cone: Cone,
    pub rows: Range<usize>,
    pub sign: f64,
}

impl Member {
    /// All those of a cone.
    pub fn of(cone: &Product) -> Vec<Self> {
        let mut members = Vec::new();
        cone.for_each_factor(|cone, rows| {
            let (cone, signs): (_, &[f64]) = match cone {
                Cone::Free(_) => return,
                Cone::Zero(_) => (Cone::Nonnegative(1), &[1.0, -1.0]),
                Cone::Nonnegative(_) => (Cone::Nonnegative(1), &[1.0]),
                cone => (cone.clone(), &[1.0]),
            };
            let member = |&sign| Self { cone: cone.clone(), rows: rows.clone(), sign };
            members.extend(signs.iter().map(member));
        });
        members
    }

    /// The largest of its slopes.
    pub fn steepness(&self, jacobian: &Sparse) -> f64 {
        largest(&jacobian.values()[jacobian.span(self.rows.clone())])
    }

    /// A random direction into its cone, of about this size.
    pub fn give(&self, size: f64, random: &mut fastrand::Rng) -> Vec<f64> {
        let size = if size.is_normal() { size } else { 1.0 };
        vector::scaled(&centre(&self.cone), size * (1.0 + random.f64()))
    }
}

fn centre(cone: &Cone) -> Vec<f64> {
    let mut centre = vec![0.0; cone.dim()];
    match *cone {
        Cone::Circular { .. } => centre[0] = 1.0,
        Cone::HermitianPsd(order) => Cone::Psd(order).shift(&mut centre, 1.0),
        Cone::Image(ref image) => {
            let own: Vec<f64> =
                image.cone().blocks().iter().flat_map(|block| self::centre(&block.cone)).collect();
            centre = (image.balanced() * nalgebra::DVector::from_vec(own)).data.into();
        }
        _ => cone.shift(&mut centre, 1.0),
    }
    centre
}

/// Each member's share of the multipliers, which are in the order of the `gives`. They sum to one.
pub(super) fn shares(gives: &[Vec<f64>], mut multipliers: &[f64]) -> Vec<f64> {
    let share = |give: &Vec<f64>| {
        let own = multipliers.split_off(..give.len()).unwrap_or_default();
        if largest(give) > 0.0 { dot(give, own).abs() } else { largest(own) }
    };
    gives.iter().map(share).collect()
}

/// This multiple of the last of so many variables.
pub(super) fn last_variable(variables: usize, factor: f64) -> Objective {
    let mut linear = vec![0.0; variables];
    linear[variables - 1] = factor;
    Objective::Quadratic { hessian: Sparse::zeros(variables, variables), linear, constant: 0.0 }
}

pub(super) fn solve(
    problem: Problem,
    x: Option<Vec<f64>>,
    tolerance: f64,
    poll: &Option<Poll>,
) -> Result<Solution, Error> {
    let mut solver = Solver::new(problem)?;
    solver.set_poll(poll.clone());
    solver.solve(
        &Settings { tolerance, ..Settings::default() },
        &Start { x, ..Start::default() },
        None,
    )
}
