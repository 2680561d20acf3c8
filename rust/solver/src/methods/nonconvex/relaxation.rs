//! The barrier method on the elastic problem, which lowers the violation and ignores the objective.

use std::ops::Range;

use conewton_algebra::vector::{self, largest};
use conewton_cones::Cone;

use super::barrier::Barrier;
use super::curvature::Escape;
use super::origin::PUSH;
use super::schedule::Schedule;
use crate::model::{Elastic, Model, Point, Softness};
use crate::run::Halt;
use crate::run::{Run, Step};
use crate::statement::Phase;

/// The least mu, and the error at which the violation counts as stationary.
pub(super) const LEAST_MU: f64 = 1e-9;
const STATIONARY: f64 = 1e-6;
const NEARLY_STATIONARY: f64 = 1e-4;
/// How much dearer it is to give up depth than to stay violated.
const DEPTH_PENALTY: f64 = 1e3;
const MAX_ESCAPES: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Moved,
    /// The violation has a local minimum here.
    Converged,
    Failed,
}

pub(super) struct Relaxation {
    elastic: Elastic,
    pub inner: Barrier,
    /// The same point in the original problem. Each slack is its row's value where that is
    /// interior.
    pub outer: Point,
    attraction: f64,
}

impl Relaxation {
    /// Relaxes every row at the path's point but the bounds, the held blocks and the affine
    /// inequalities that hold. With a `depth`, each matrix block that holds is asked for that
    /// multiple of its present margin. `None` if the functions fail there.
    pub fn new(
        run: &Run,
        model: &Model,
        path: &Barrier,
        mu: f64,
        penalty: f64,
        depth: f64,
    ) -> Result<Option<Self>, Halt> {
        let (problem, outer, bound_rows) =
            (run.problem, path.point.clone(), model.data.bound_rows());
        let mut is_held = vec![false; outer.s.len()];
        for (block, &held) in model.data.cone.blocks().iter().zip(&path.is_held) {
            is_held[block.start] = held;
        }
        let softness = |cone: &Cone, rows: Range<usize>| {
            let (first, s) = (rows.start, &outer.s[rows.clone()]);
            let holds = cone.has_interior()
                && largest(&vector::difference(&outer.values[rows], s)) <= 1e-12 * largest(s);
            if holds && depth > 0.0 && matches!(cone, Cone::Psd(_)) {
                let depth = depth * cone.margin(s).max(PUSH);
                return Some(Softness { penalty: DEPTH_PENALTY * penalty, depth });
            }
            let is_hard =
                is_held[first] || (holds && !path.is_smooth[first]) || bound_rows.contains(&first);
            (!is_hard).then_some(Softness { penalty, depth: 0.0 })
        };
        let elastic = Elastic::new(problem, model, &outer.x, softness);
        let mut point = elastic.start(&outer, mu);
        if !elastic.model.data.evaluate(problem, &mut point)? {
            return Ok(None);
        }
        for block in
            elastic.model.data.cone.blocks().iter().filter(|block| block.cone.has_interior())
        {
            if block.cone.barrier(&point.values[block.rows()]).is_some() {
                point.s[block.rows()].copy_from_slice(&point.values[block.rows()]);
            }
        }
        let mut inner = Barrier::new(problem, &elastic.model, point, mu);
        inner.centre_multipliers(&elastic.model);
        inner.schedule = Schedule::new(false);
        inner.escapes_left = MAX_ESCAPES;
        Ok(Some(Self { elastic, inner, outer, attraction: f64::NAN }))
    }

    /// One recorded step, with mu kept above `floor`, and x drawn so strongly to where it began.
    pub fn step(
        &mut self,
        run: &mut Run,
        model: &mut Model,
        floor: f64,
        attraction: f64,
    ) -> Result<Progress, Halt> {
        run.monitor.permit_step()?;
        let (problem, inner) = (run.problem, &mut self.inner);
        if attraction != self.attraction {
            self.attraction = attraction;
            self.elastic.set_attraction(attraction);
            self.elastic.model.data.evaluate(problem, &mut inner.point)?;
            inner.filter.clear();
        }
        let relaxed = &mut self.elastic.model;
        if !relaxed.differentiate(problem, &inner.point)? {
            return Ok(Progress::Failed);
        }
        let error = relaxed.assess(problem, &inner.point).errors.worst();
        let is_stationary = inner.mu <= 100.0 * LEAST_MU
            && (error <= LEAST_MU || inner.distance_to_centre(relaxed, 0.0) <= STATIONARY);
        let step = match is_stationary {
            true => match inner.leave_saddle(problem, relaxed)? {
                Escape::Left(step) => step,
                Escape::NoCurvature => return Ok(Progress::Converged),
                Escape::Blocked | Escape::Spent(_) => return Ok(Progress::Failed),
            },
            false => match inner.advance(problem, relaxed, floor)? {
                Some(step) => step,
                None if error <= NEARLY_STATIONARY => return Ok(Progress::Converged),
                None => return Ok(Progress::Failed),
            },
        };

        let mut trial = self.outer.clone();
        trial.x.copy_from_slice(&inner.point.x[..self.outer.x.len()]);
        trial.s.copy_from_slice(&inner.point.s[..self.outer.s.len()]);
        if model.data.evaluate(problem, &mut trial)? && model.differentiate(problem, &trial)? {
            adopt_values(model, &mut trial);
            self.outer = trial;
        } else {
            model.differentiate(problem, &self.outer)?;
        }
        let quality = model.assess(problem, &self.outer);
        run.record(model, &self.outer, quality, Step { phase: Phase::Restoration, ..step })?;
        Ok(Progress::Moved)
    }
}

/// Makes each slack its row's value wherever that is interior.
fn adopt_values(model: &Model, point: &mut Point) {
    model.data.cone.for_each_factor(|cone, rows| {
        let mut room = point.values[rows.clone()].to_vec();
        vector::add_scaled(&mut room, -0.01, &point.s[rows.clone()]);
        if cone.has_interior() && cone.barrier(&room).is_some() {
            point.s[rows.clone()].copy_from_slice(&point.values[rows]);
        }
    });
}
