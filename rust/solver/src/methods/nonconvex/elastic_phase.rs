//! The barrier method on the elastic problem, which lowers the violation's 1-norm and ignores the
//! objective.

use std::ops::Range;

use conewton_algebra::vector::{self, largest};
use conewton_cones::Cone;

use super::iterate::Iterate;
use super::iteration::Iteration;
use super::negative_curvature::{self, Curvature};
use super::parameters::*;
use crate::model::{Elastic, Model, Point, Softness};
use crate::run::{Halt, Run, Step};
use crate::statement::Phase;
use crate::statement::measure::INACCURATE;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Moved,
    /// The violation has a local minimum here.
    Converged,
    Failed,
}

pub(super) struct ElasticPhase<'a> {
    pub inner: Iterate<'a>,
    pub iteration: Iteration,
    elastic: Elastic,
}

impl<'a> ElasticPhase<'a> {
    /// Relaxes every row but the bounds, the blocks of feasible mode and the affine inequalities
    /// that hold. With a `depth`, each matrix block that holds is asked for that multiple of its
    /// present margin. The elastic model lives in `room`. `None` if the functions fail.
    pub fn new<'p: 'a>(
        at: &Iterate<'p>,
        room: &'a mut Option<Model>,
        [mu, penalty, depth]: [f64; 3],
    ) -> Result<Option<Self>, Halt> {
        let (outer, bound_rows) = (&at.point, at.model.data.bound_rows());
        let softness = |cone: &Cone, rows: Range<usize>| {
            let (first, s) = (rows.start, &outer.s[rows.clone()]);
            let miss = largest(&vector::difference(&outer.values[rows], s));
            let holds = cone.has_interior() && miss <= POLISHED * largest(s);
            if holds && depth > 0.0 && matches!(cone, Cone::Psd(_)) {
                let depth = depth * cone.margin(s).max(BOUND_PUSH);
                return Some(Softness { penalty: PENALTY * penalty, depth });
            }
            let is_hard = at.feasible_mode.keeps(at.model, first)
                || (holds && !at.is_smooth[first])
                || bound_rows.contains(&first);
            (!is_hard).then_some(Softness { penalty, depth: 0.0 })
        };
        let (elastic, model) = Elastic::new(at.problem, at.model, &outer.x, softness);
        let (mut point, model) = (elastic.start(&model, outer, mu), room.insert(model));
        if !model.data.evaluate(at.problem, &mut point)? {
            return Ok(None);
        }
        adopt_values(model, &mut point, 0.0);
        Ok(Iterate::new(at.problem, model, point, mu)?.map(|mut inner| {
            inner.centre_multipliers();
            Self { iteration: Iteration::new(&inner, false), inner, elastic }
        }))
    }

    /// One step, with mu kept above `floor` and x drawn so strongly to where it began. The outer
    /// iterate `at` follows, and is recorded.
    pub fn step(
        &mut self,
        run: &mut Run,
        at: &mut Iterate,
        floor: f64,
        attraction: f64,
    ) -> Result<Outcome, Halt> {
        run.monitor.permit_step()?;
        let Self { inner, iteration, elastic } = self;
        if elastic.attract(inner.model, attraction) {
            let mut point = inner.point.clone();
            if !(inner.model.data.evaluate(at.problem, &mut point)? && inner.move_to(point)?) {
                return Ok(Outcome::Failed);
            }
            iteration.line_search.clear();
        }
        let error = inner.assess().errors.worst();
        let is_stationary = inner.barrier.mu <= LEAST_MU / BACK_OFF
            && (error <= LEAST_MU || inner.error(0.0) <= INACCURATE);

        let step = match is_stationary {
            true => match negative_curvature::search(inner, FAINT_CURVATURE)? {
                Curvature::None => return Ok(Outcome::Converged),
                Curvature::Descent { point, length, gain } if iteration.may_escape() => {
                    iteration.escape(inner, point, length, gain)?
                }
                _ => None,
            },
            false => match iteration.step(inner, floor)? {
                None if error <= NEARLY_FEASIBLE => return Ok(Outcome::Converged),
                step => step,
            },
        };
        let Some(step) = step else { return Ok(Outcome::Failed) };

        let mut outer = at.point.clone();
        outer.x.copy_from_slice(&inner.point.x[..at.point.x.len()]);
        outer.s.copy_from_slice(&inner.point.s[..at.point.s.len()]);
        if at.model.data.evaluate(at.problem, &mut outer)? {
            adopt_values(at.model, &mut outer, BOUND_PUSH);
            at.move_to(outer)?;
        }
        let quality = at.assess();
        run.record(at.model, &at.point, quality, Step { phase: Phase::Restoration, ..step })?;
        Ok(Outcome::Moved)
    }
}

/// Makes each slack its row's value, wherever that is inside by this share of the slack.
fn adopt_values(model: &Model, point: &mut Point, share: f64) {
    model.data.cone.for_each_factor(|cone, rows| {
        let mut room = point.values[rows.clone()].to_vec();
        vector::add_scaled(&mut room, -share, &point.s[rows.clone()]);
        if cone.has_interior() && cone.barrier(&room).is_some() {
            point.s[rows.clone()].copy_from_slice(&point.values[rows]);
        }
    });
}
