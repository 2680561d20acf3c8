//! The main loop of the nonconvex path.

use super::iterate::Iterate;
use super::iteration::Iteration;
use super::parameters::{BACK_OFF, CENTRED, FINISH_STEPS, STEEPEST_FALL};
use super::progress::Progress;
use super::restoration::{self, Restoration};
use super::scaling::Origin;
use super::termination::{self, Decision};
use crate::methods::finish::{self, Budget};
use crate::model::Quality;
use crate::run::{Halt, Run, Step};
use crate::statement::measure::INACCURATE;
use crate::statement::{Phase, Status};

/// Follows the path from its first iterate. Unless mu `may_adapt` it is monotone.
pub(super) fn follow(run: &mut Run, at: &mut Iterate, may_adapt: bool) -> Result<Status, Halt> {
    run.aim = run.judge.tolerance();
    if at.feasible_mode.is_wanting() {
        run.report(at.model, &at.point, Step::START)?;
        restoration::first_phase(run, at)?;
    }
    let (mut iteration, mut progress) = (Iteration::new(at, may_adapt), Progress::new());
    iteration.has_restoration = true;
    let (origin, mut restoration) = (Origin::new(at), Restoration::default());
    let (mut step, mut previous) = (Step::START, at.point.clone());
    loop {
        if step.phase == Phase::Curvature {
            (run.best, run.aim, progress) = (None, run.judge.tolerance(), Progress::new());
        }
        let quality = record(run, at, step)?;
        if origin.is_diverging(at) {
            run.keep(&at.point, quality);
            return Ok(Status::Diverging);
        }
        if progress.should_finish(run, at, &iteration, quality, step) {
            let budget = Budget::new(if run.has_candidate() { 1 } else { FINISH_STEPS }, 1);
            finish::from_path(run, at.model, &at.point, &previous, budget)?;
            progress.postpone_finish(quality.scaled.worst());
        }
        match termination::decide(run, at, (&mut iteration, &mut progress), quality)? {
            Decision::End(status) => return Ok(status),
            Decision::Escaped(escape) => {
                step = escape;
                continue;
            }
            Decision::GoOn => run.monitor.permit_step()?,
        }
        if run.monitor.history.len() > 1
            && revise_units(run, at, (&mut iteration, &mut progress), quality)
        {
            restoration = Restoration::default();
        }
        previous.copy_from(&at.point);
        restoration.note(at);
        if !progress.is_adrift(&iteration, quality)
            && let Some(taken) = iteration.step(at, least_mu(run, at, quality))?
        {
            step = taken;
            continue;
        }
        step = Step::START;
        run.monitor.permit_step()?;
        // A feasible point with no way on may be as good as the functions can show.
        if quality.scaled.feasibility <= run.judge.tolerance() && progress.note_failure() {
            continue;
        }
        match restoration.restore(run, at, &mut iteration)? {
            Some(Status::LocallyInfeasible) if run.best_merit() > INACCURATE => {
                return Ok(Status::LocallyInfeasible);
            }
            status => progress.is_stuck |= status.is_some(),
        }
    }
}

/// Measures the iterate, records the step that led to it, and keeps it if it is the best.
fn record(run: &mut Run, at: &mut Iterate, step: Step) -> Result<Quality, Halt> {
    let level = at.model.data.export_objective(at.barrier.mu);
    let quality = run.report(at.model, &at.point, Step { level, ..step })?;
    run.keep_if_lowest(&at.point, quality);
    run.trail.note(at.model, &at.point);
    Ok(quality)
}

/// Changes the units if they no longer suit the iterate, and returns whether it did.
fn revise_units(
    run: &mut Run,
    at: &mut Iterate,
    (iteration, progress): (&mut Iteration, &mut Progress),
    quality: Quality,
) -> bool {
    let (is_pressed, tolerance) = (std::mem::take(&mut progress.is_pressed), run.judge.tolerance());
    let may_rise = is_pressed || quality.errors.worst() > tolerance;
    let is_exact = run.problem.has_hessians();
    let Some(by) = at.model.revised_units(&at.point, may_rise, is_pressed, is_exact) else {
        return false;
    };
    at.rescale(&by);
    iteration.rescale(at, &by);
    progress.rescale(by.objective);
    [&mut run.best, &mut run.lowest].into_iter().flatten().for_each(|kept| kept.0.rescale(&by));
    let quality = at.assess();
    // Errors in other units cannot be compared with those to come.
    if run.best_merit() > tolerance {
        run.keep(&at.point, quality);
    }
    true
}

/// A mu whose gap meets the aim with room to spare, in both the caller's units and the model's.
fn least_mu(run: &Run, at: &Iterate, quality: Quality) -> f64 {
    let unit = at.model.data.units.objective.clamp(BACK_OFF * BACK_OFF, 1.0);
    (unit * run.aim / (CENTRED * at.barrier.degree.max(1.0))).min(STEEPEST_FALL * quality.merit)
}
