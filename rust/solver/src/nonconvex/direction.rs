//! The barrier problem min f - mu log det s with g(x) = s: its parameter, and its Newton direction.

use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Basis, Cone, Scaling};
use conewton_systems::{Pivots, Shift};

use super::line_search::Filter;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Problem, knob};

/// The first Hessian shift tried, and the range of those that follow.
const FIRST_SHIFT: f64 = 1e-4;
const LEAST_SHIFT: f64 = 1e-16;
const LARGEST_SHIFT: f64 = 1e30;
const MAX_FRESH_STARTS: usize = 3;

pub(super) struct Barrier {
    pub point: Point,
    pub mu: f64,
    pub scaling: Scaling,
    pub filter: Filter,
    /// For each block of the cone: whether it is a nonlinear matrix constraint, and whether it now
    /// holds strictly. From then on its slack is g(x) itself, because iterates that leave such a
    /// set seldom find their way back.
    pub is_matrix: Vec<bool>,
    pub is_held: Vec<bool>,
    /// The rows that are functions.
    pub is_smooth: Vec<bool>,
    /// The Hessian's shift at the last step, and the last one that was not zero.
    shift: f64,
    last_shift: f64,
    /// Whether the equalities have shown themselves to be rank-deficient.
    is_degenerate: bool,
    degree: usize,
    fresh_starts: usize,
}

#[derive(Clone)]
pub(super) struct Direction {
    pub x: Vec<f64>,
    pub s: Vec<f64>,
    pub y: Vec<f64>,
    /// ds and dy in the scaling's coordinates.
    pub scaled_s: Vec<f64>,
    pub scaled_y: Vec<f64>,
}

impl Barrier {
    pub fn new(problem: &Problem, model: &Model, point: Point, mu: f64) -> Self {
        let mut is_smooth = vec![false; point.y.len()];
        model.smooth_rows(problem).for_each(|rows| is_smooth[rows].fill(true));
        let blocks = model.cone.blocks();
        let is_matrix: Vec<bool> = blocks
            .iter()
            .map(|block| matches!(block.cone, Cone::Psd(_)) && is_smooth[block.start])
            .collect();
        let is_held = blocks
            .iter()
            .zip(&is_matrix)
            .map(|(block, &is_matrix)| {
                is_matrix && point.s[block.rows()] == point.values[block.rows()]
            })
            .collect();
        let (scaling, filter) = (Scaling::new(model.cone.clone()), Filter::new(&point));
        Self {
            point,
            mu,
            scaling,
            filter,
            is_matrix,
            is_held,
            is_smooth,
            shift: 0.0,
            last_shift: 0.0,
            is_degenerate: false,
            degree: model.cone.degree(),
            fresh_starts: 0,
        }
    }

    pub fn is_shifted(&self) -> bool {
        self.shift > 0.0
    }

    /// Forgets the filter, the multipliers and any quasi-Newton matrix, any of which may be what
    /// blocks the way from a feasible point. Returns false once that has been tried enough.
    pub fn try_afresh(&mut self, model: &mut Model) -> bool {
        self.filter.clear();
        self.mu *= 10.0;
        self.centre_multipliers(model);
        model.forget_curvature();
        self.fresh_starts += 1;
        self.fresh_starts <= MAX_FRESH_STARTS
    }

    pub fn has_inequalities(&self) -> bool {
        self.degree > 0
    }

    /// How far the point last assessed is from the centre for `mu`. Large multipliers make the
    /// dual residuals large too, so those are relative to the multipliers' mean size.
    pub fn distance_to_centre(&self, model: &Model, mu: f64) -> f64 {
        let point = &self.point;
        let size =
            (point.y.iter().map(|y| y.abs()).sum::<f64>() / point.y.len().max(1) as f64 / 100.0)
                .max(1.0);
        let mut spread = 0.0f64;
        model.cone.for_each_factor(|cone, rows| {
            let degree = if let Cone::Psd(order) = *cone { order as f64 } else { 1.0 };
            if cone.has_interior() {
                spread =
                    spread.max((dot(&point.s[rows.clone()], &point.y[rows]) / degree - mu).abs());
            }
        });
        (largest(&model.residual).max(spread) / size)
            .max(largest(&vector::difference(&point.values, &point.s)))
    }

    /// Lowers mu while the point is centred enough for it, and returns whether it was centred.
    pub fn lower_mu(&mut self, model: &Model, tolerance: f64, merit: f64) -> bool {
        let floor = (model.export_objective(1.0).recip().min(1.0) * tolerance
            / (10.0 * self.degree.max(1) as f64))
            .min(merit * 1e-3);
        let slack =
            if self.is_held.contains(&true) { knob("HELDK", 10.0) } else { knob("KEPS", 10.0) };
        let mut is_centred = false;
        while self.distance_to_centre(model, self.mu) <= slack * self.mu {
            is_centred = true;
            if self.mu <= floor {
                break;
            }
            self.mu = (knob("KMU", 0.2) * self.mu).min(self.mu.powf(knob("TMU", 1.5))).max(floor);
            self.filter.clear();
        }
        is_centred
    }

    /// Factors the system at the point last assessed, with the least shift of the Hessian that
    /// makes the direction one of descent. Returns false if there is none.
    pub fn factor(&mut self, problem: &Problem, model: &mut Model) -> Result<bool, Halt> {
        if !(self.scaling.update(&self.point.s, &self.point.y)
            && model.curve(problem, &self.point)?)
        {
            return Ok(false);
        }
        let residual = self.distance_to_centre(model, self.mu).min(1.0);
        let mut shift = Shift::default();
        let regularisation = Shift { primal: knob("NPR", 1e-12), dual: knob("NDR", 1e-10) };
        loop {
            if self.is_degenerate {
                shift = Shift {
                    primal: shift.primal.max(knob("DEGP", 1e-3) * residual),
                    dual: knob("DEGD", 1e-2) * residual,
                };
            }
            let floor = if self.is_degenerate { knob("DEGP", 1e-3) * residual } else { 0.0 };
            if model.factor(&self.scaling.operator, shift, regularisation)? == Pivots::Definite {
                if !self.is_degenerate && self.has_dependent_rows(model) {
                    (self.is_degenerate, shift) = (true, Shift::default());
                    continue;
                }
                self.shift = if shift.primal > floor { shift.primal } else { 0.0 };
                break;
            }
            shift.primal = match () {
                _ if shift.primal > floor => {
                    shift.primal * if self.last_shift == 0.0 { 100.0 } else { 8.0 }
                }
                _ if self.last_shift == 0.0 => FIRST_SHIFT.max(2.0 * floor),
                _ => (self.last_shift / 3.0).max(LEAST_SHIFT).max(2.0 * floor),
            };
            if shift.primal > LARGEST_SHIFT {
                return Ok(false);
            }
        }
        if self.shift > 0.0 {
            self.last_shift = self.shift;
        }
        Ok(true)
    }

    /// Whether the linearised equalities cannot be met, or only with enormous multipliers.
    fn has_dependent_rows(&self, model: &mut Model) -> bool {
        let n = self.point.x.len();
        let (mut rhs, mut solution) =
            (vec![0.0; n + self.point.y.len()], vec![0.0; n + self.point.y.len()]);
        let equalities = || (0..self.point.y.len()).filter(|&i| self.scaling.root[i] == 0.0);
        equalities().for_each(|i| rhs[n + i] = self.point.values[i]);
        let size = largest(&rhs);
        size > 0.0 && {
            model.solve(&self.scaling.operator, &rhs, &mut solution, f64::INFINITY);
            let regularised = knob("NDR", 1e-10)
                * equalities().map(|i| solution[n + i].abs()).fold(0.0, f64::max);
            regularised > knob("DEP", 1e-2) * size
        }
    }

    /// The direction that cancels `residual` and `violation`, and for which the scaled ds + dy is
    /// `target`.
    pub fn direction(
        &self,
        model: &mut Model,
        residual: &[f64],
        violation: &[f64],
        target: &[f64],
    ) -> Direction {
        let (n, operator, root) = (residual.len(), &self.scaling.operator, &self.scaling.root);
        let mut rhs = [vector::scaled(residual, -1.0), vector::scaled(violation, -1.0)].concat();
        operator.enter(&mut rhs[n..]);
        (0..root.len()).for_each(|i| rhs[n + i] += root[i] * target[i]);
        let mut x = vec![0.0; rhs.len()];
        model.solve(operator, &rhs, &mut x, 1e-12 * largest(&rhs));
        let mut y = vector::scaled(&x[n..], -1.0);
        x.truncate(n);
        let scaled_y: Vec<f64> = y.iter().zip(root).map(|(y, root)| y * root).collect();
        let scaled_s = vector::difference(target, &scaled_y);
        operator.leave(&mut y);
        let mut s: Vec<f64> = scaled_s.iter().zip(root).map(|(s, root)| s * root).collect();
        let mut moved = None;
        for frame in &operator.frames {
            if let Basis::Congruence(_) = frame.basis {
                let moved = moved.get_or_insert_with(|| {
                    let mut moved = vec![0.0; root.len()];
                    model.jacobian().multiply(&x, &mut moved);
                    moved
                });
                frame.rows.clone().for_each(|i| s[i] = moved[i] + violation[i]);
            } else {
                frame.basis.leave(&mut s[frame.rows.clone()]);
            }
        }
        Direction { x, s, y, scaled_s, scaled_y }
    }
}
