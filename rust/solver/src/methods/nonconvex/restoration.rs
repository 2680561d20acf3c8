//! The two uses of the elastic problem: restoration, when no step is acceptable, and feasible mode's
//! first phase.

use conewton_algebra::vector::largest;

use super::barrier::violation;
use super::elastic_phase::{ElasticPhase, Outcome};
use super::feasible_mode::weigh_barrier;
use super::iterate::Iterate;
use super::iteration::Iteration;
use super::parameters::*;
use crate::run::{Halt, Run};
use crate::statement::Status;
use crate::statement::measure::INACCURATE;

/// Each restoration must end below the last, or the path could undo them for ever.
#[derive(Default)]
pub(super) struct Restoration {
    /// The violation at which the last one ended, until the path has halved that.
    last: Option<f64>,
}

impl Restoration {
    pub fn note(&mut self, at: &Iterate) {
        self.last.take_if(|last| violation(&at.point) < *last / 2.0);
    }

    /// Moves to a less violated point that the filter admits, or else returns the status to end with.
    pub fn restore(
        &mut self,
        run: &mut Run,
        at: &mut Iterate,
        iteration: &mut Iteration,
    ) -> Result<Option<Status>, Halt> {
        let negligible = ACCURACY.min(BACK_OFF * run.aim) * (1.0 + largest(&at.point.values));
        let (mu, mut room) = (at.barrier.mu.max(at.largest_violation()), None);
        let Some(here) = at.score(&at.point).filter(|here| here.violation > negligible) else {
            return Ok(Some(Status::Stalled));
        };
        let Some(mut phase) = ElasticPhase::new(at, &mut room, [mu, PENALTY, 0.0])? else {
            return Ok(Some(Status::Stalled));
        };
        iteration.line_search.bar(here);
        let goal = RESTORED * self.last.map_or(here.violation, |last| last.min(here.violation));

        let (mut outcome, mut is_restored) = (Outcome::Failed, false);
        for _ in 0..RESTORATION_STEPS {
            outcome = phase.step(run, at, LEAST_MU, phase.inner.barrier.mu.sqrt())?;
            let admits = |score| iteration.line_search.admits(score);
            is_restored = violation(&at.point) <= goal && at.score(&at.point).is_some_and(admits);
            if is_restored || outcome != Outcome::Moved {
                break;
            }
        }
        self.last = Some(violation(&at.point));
        iteration.resume(at)?;
        if is_restored {
            return Ok(None);
        }
        let quality = at.assess();
        let is_infeasible = |error: f64| error > INACCURATE;
        if outcome == Outcome::Converged
            && is_infeasible(10.0 * quality.scaled.feasibility.min(violation(&at.point)))
            && run.best.as_ref().is_none_or(|best| is_infeasible(best.1.scaled.feasibility))
        {
            run.keep(&at.point, quality);
            return Ok(Some(Status::LocallyInfeasible));
        }
        Ok(Some(Status::Stalled))
    }
}

/// Looks for a point where every nonlinear matrix constraint holds strictly, before the objective
/// can draw the iterates away. If there is none to be found, the iterate stays where it was.
///
/// The blocks that hold already are kept deep inside. Otherwise the cheapest way to lower a
/// bilinear constraint's violation is to let one factor collapse.
pub(super) fn first_phase(run: &mut Run, at: &mut Iterate) -> Result<(), Halt> {
    let (start, mut room) = (at.point.clone(), None);
    for (depth, first_mu, radius) in FIRST_PHASES {
        let mu = first_mu * depth * at.largest_violation();
        let Some(mut phase) = ElasticPhase::new(at, &mut room, [mu, 1.0, depth])? else { break };
        phase.iteration.update.centring = FIRST_PHASE_CENTRING;
        for _ in 0..FIRST_PHASE_STEPS {
            let (now, floor) = (phase.inner.barrier.mu, FIRST_PHASE_FALL * mu);
            if phase.step(run, at, floor, now / (radius * depth).powi(2))? != Outcome::Moved {
                break;
            }
            if !at.feasible_mode.is_wanting() {
                weigh_barrier(&mut at.barrier, at.model, &at.point);
                return at.reset_multipliers();
            }
            if now <= floor && phase.iteration.update.was_centred {
                break;
            }
        }
        at.move_to(start.clone())?;
    }
    Ok(())
}
