//! The centred path for convex data.
//!
//! It is followed first as it stands, which is the faster and the more accurate. If that fails,
//! it is followed in the homogeneous embedding, which also converges when there is no solution.

mod progress;
mod start;
mod step;

use conewton_algebra::vector;

use crate::auto::{Run, Step};
use crate::certificate::{self, CONVINCING, Certificate, PROVED};
use crate::finish::{self, Budget};
use crate::measure::INACCURATE;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Phase, Status};
use progress::Progress;
use step::Path;

const MAX_STEPS: usize = 200;
const MAX_RETREATS: usize = 2;
/// A point this near a certificate is examined as one.
const SUSPICIOUS: f64 = 1e-6;
/// The violation up to which a point shows an unbounded problem to be feasible.
const FEASIBLE: f64 = 1e-8;
/// A Newton finish is first tried below this error, once Mehrotra's sigma shows the path to be
/// straight. After a failure the error must fall a hundredfold.
const FINISH_BELOW: f64 = 1e-4;
const STRAIGHT: f64 = 1e-2;
/// With no more variables and rows than this, steps take microseconds, so the finish goes on to
/// full precision whatever the tolerance.
const SMALL: usize = 100;
const FULL_PRECISION: f64 = 1e-14;

pub(crate) fn solve(run: &mut Run, model: &mut Model, warm: Option<Point>) -> Result<Status, Halt> {
    if let Some(point) = warm {
        let lambda = vector::difference(&point.y, &point.values);
        if finish::newton_steps(run, model, point, lambda, Budget::new(12, 4), Some(Step::START))? {
            return Ok(Status::Optimal);
        }
    }
    let mut feasibility = follow(run, model, false)?;
    // A second pass is worth its cost for a missing answer, but not for a last digit. With large
    // PSD blocks rounding sets the accuracy, and it would do so again.
    let enough =
        (10.0 * run.tolerance).max(if model.has_schur_matrix() { INACCURATE } else { 0.0 });
    let is_proved = |run: &Run| run.certificate.as_ref().is_some_and(|found| found.error <= PROVED);
    if run.best_merit() > enough && !is_proved(run) {
        feasibility = feasibility.min(follow(run, model, true)?);
    }
    let Some(found) = run.certificate.as_ref().filter(|_| !run.is_solved()) else {
        return Ok(run.final_status());
    };
    Ok(match (found.status, run.final_status()) {
        (Status::Unbounded, _) if is_proved(run) && feasibility > FEASIBLE => {
            confirm_feasible(run, model)?
        }
        (status, _) if is_proved(run) => status,
        // In extreme units a sound proof may have no digits left in the problem's own.
        (Status::Infeasible, Status::Stalled) if found.scaled_error <= PROVED => {
            Status::LocallyInfeasible
        }
        (_, Status::Stalled) if found.scaled_error <= PROVED => Status::Diverging,
        (_, status) => status,
    })
}

/// A ray proves a problem unbounded only if it has a feasible point.
fn confirm_feasible(run: &mut Run, model: &mut Model) -> Result<Status, Halt> {
    let mut search = Run {
        problem: run.problem,
        monitor: run.monitor,
        tolerance: FEASIBLE,
        best: None,
        certificate: None,
    };
    let status = solve(&mut search, &mut model.without_objective(), None)?;
    Ok(match (status, search.certificate) {
        (Status::Optimal | Status::Inaccurate, _) => Status::Unbounded,
        (Status::Infeasible, certificate) => {
            run.certificate = certificate;
            Status::Infeasible
        }
        _ => Status::Diverging,
    })
}

/// Follows the path until it solves the problem, yields a certificate or stalls. Returns the
/// least violation of the constraints that it met.
fn follow(run: &mut Run, model: &mut Model, homogeneous: bool) -> Result<f64, Halt> {
    let first = start::centred_point(model)?;
    let (mut previous, mut here, mut path) =
        (first.clone(), first.clone(), Path::new(model, first, homogeneous));
    let (mut step, mut progress, mut retreats) = (Step::START, Progress::new(homogeneous), 0);
    let (mut feasibility, mut finish_below) = (f64::INFINITY, FINISH_BELOW);
    for _ in 0..MAX_STEPS {
        model.evaluate(run.problem, &mut path.point)?;
        model.differentiate(run.problem, &path.point)?;
        let quality = run.report(model, &path.point, Step { level: path.mu(), ..step })?;
        feasibility = feasibility.min(quality.errors.feasibility);
        let nearness = examine(run, model, &path.point);
        if run.certificate.as_ref().is_some_and(|found| found.error <= CONVINCING)
            && !run.is_solved()
        {
            return Ok(feasibility);
        }
        let is_stalled = progress.has_stalled(step, quality.merit, path.level(), nearness);
        if (is_stalled || model.cone.degree() == 0) && step.phase == Phase::Path && !run.is_solved()
        {
            // Where x drifts off at a steady pace, its steps show the ray long before x does.
            let drift =
                Point { x: vector::difference(&path.point.x, &previous.x), ..model.origin() };
            keep_better(run, certificate::extract(model, &drift, Status::Unbounded));
        }
        let is_converging = quality.merit <= finish_below && path.centring <= STRAIGHT;
        if let Some(budget) =
            finish_budget(run, model, is_converging).filter(|_| step.phase == Phase::Path)
        {
            let lambda = finish::multiplier_from_path(model, &path.point, &previous);
            finish::newton_steps(run, model, path.point.clone(), lambda, budget, None)?;
            finish_below = quality.merit / 100.0;
            if !run.is_solved() {
                model.differentiate(run.problem, &path.point)?;
                model.assess(run.problem, &path.point, run.tolerance);
            }
        }
        if run.is_solved() || is_stalled {
            break;
        }
        run.monitor.permit_step()?;
        here.copy_from(&path.point);
        if let Some(length) = path.step(model, quality.merit)? {
            std::mem::swap(&mut previous, &mut here);
            step = Step { phase: Phase::Path, length, level: f64::NAN };
        } else if retreats < MAX_RETREATS && path.retreat(&previous) {
            (retreats, step) = (retreats + 1, Step::START);
        } else {
            break;
        }
    }
    if let Some((best, _)) = run
        .best
        .as_ref()
        .filter(|best| !run.is_solved() && best.1.merit <= 10.0 * FINISH_BELOW)
        .cloned()
    {
        let (lambda, setbacks) =
            (vector::difference(&best.y, &best.s), usize::from(!model.has_schur_matrix()));
        finish::newton_steps(run, model, best, lambda, Budget::new(8, setbacks), None)?;
    }
    Ok(feasibility)
}

/// The Newton steps worth trying from the path now, if any. Even a point that meets a loose
/// tolerance gets some: they make complementarity exact, and the next warm start needs that.
fn finish_budget(run: &Run, model: &Model, is_converging: bool) -> Option<Budget> {
    let is_small = model.variables() + model.cone.dim() <= SMALL;
    let is_rough = run.best_merit() > if is_small { FULL_PRECISION } else { 1e-10 };
    let is_due =
        if run.is_solved() { is_rough && !model.has_schur_matrix() } else { is_converging };
    is_due.then(|| match is_small {
        true => Budget { goal: FULL_PRECISION, ..Budget::new(6, usize::from(run.is_solved())) },
        false => Budget::new(5, 0),
    })
}

/// Keeps the best certificate in the point last assessed, and returns how near it is to one.
fn examine(run: &mut Run, model: &Model, point: &Point) -> f64 {
    let (to_infeasible, to_unbounded) = certificate::nearness(model, point);
    for (status, nearness) in
        [(Status::Infeasible, to_infeasible), (Status::Unbounded, to_unbounded)]
    {
        if nearness <= SUSPICIOUS {
            keep_better(run, certificate::extract(model, point, status));
        }
    }
    to_infeasible.min(to_unbounded)
}

fn keep_better(run: &mut Run, found: Certificate) {
    if run.certificate.as_ref().is_none_or(|kept| found.error < kept.error) {
        run.certificate = Some(found);
    }
}
