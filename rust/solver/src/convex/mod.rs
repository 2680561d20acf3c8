//! The centred path for convex data.
//!
//! It is followed first as it stands, which is the faster and the more accurate. If that fails,
//! it is followed in the homogeneous embedding, which also converges when there is no solution.

mod start;
mod step;

use conewton_algebra::vector;

use crate::auto::{Run, Step};
use crate::certificate::{self, CONVINCING, PROVED};
use crate::finish::{self, Budget};
use crate::measure::INACCURATE;
use crate::model::{Model, Point};
use crate::monitor::Halt;
use crate::{Phase, Status, knob};
use step::Path;

const MAX_STEPS: usize = 200;
const FULL_PRECISION: f64 = 1e-14;
/// The variables and rows of a problem whose steps take microseconds.
const SMALL: usize = 100;
/// A point this near a certificate is examined as one.
const SUSPICIOUS: f64 = 1e-6;

pub(crate) fn solve(run: &mut Run, model: &mut Model, warm: Option<Point>) -> Result<Status, Halt> {
    if let Some(point) = warm {
        let lambda = vector::difference(&point.y, &point.values);
        let budget =
            Budget::new(knob("WSTEPS", 12.0) as usize, knob("WSET", 4.0) as usize);
        if finish::newton_steps(run, model, point, lambda, budget, Some(Step::START))? {
            return Ok(Status::Optimal);
        }
    }
    let mut feasibility = f64::INFINITY;
    for homogeneous in [false, true] {
        if knob("ONLY", -1.0) == f64::from(!homogeneous) {
            continue;
        }
        feasibility = feasibility.min(follow(run, model, homogeneous)?);
        let is_proved =
            run.certificate.as_ref().is_some_and(|certificate| certificate.error <= PROVED);
        // A second pass is worth its cost for a missing answer, but not for a digit or two.
        if run.best_merit()
            <= (knob("SECOND", 10.0) * run.tolerance).max(if model.back_end() == "schur" {
                INACCURATE
            } else {
                0.0
            })
            || is_proved
        {
            break;
        }
    }
    match run
        .certificate
        .as_ref()
        .filter(|certificate| certificate.error <= PROVED && !run.is_solved())
    {
        Some(certificate) if certificate.status == Status::Unbounded && feasibility > 1e-8 => {
            confirm_feasible(run, model)
        }
        Some(certificate) => Ok(certificate.status),
        None => Ok(run.final_status()),
    }
}

/// A ray proves a problem unbounded only if it has a feasible point.
fn confirm_feasible(run: &mut Run, model: &mut Model) -> Result<Status, Halt> {
    let mut search = Run {
        problem: run.problem,
        monitor: run.monitor,
        tolerance: 1e-8,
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
    let mut path = Path::new(model, first, homogeneous);
    let (mut step, mut previous, mut progress) =
        (Step::START, path.point.clone(), Progress::default());
    let (mut feasibility, mut finish_below) = (f64::INFINITY, knob("FIN", 1e-4));
    for _ in 0..MAX_STEPS {
        model.evaluate(run.problem, &mut path.point)?;
        model.differentiate(run.problem, &path.point)?;
        let quality = run.report(model, &path.point, Step { level: path.mu(), ..step })?;
        feasibility = feasibility.min(quality.errors.feasibility);
        let nearness = examine(run, model, &path.point);
        if run.certificate.as_ref().is_some_and(|certificate| certificate.error <= CONVINCING)
            && !run.is_solved()
        {
            return Ok(feasibility);
        }
        let is_stalled = progress.has_stalled(quality.merit, path.level(), nearness, homogeneous);
        let is_converging = quality.merit <= finish_below && path.centring <= knob("FSIG", 1e-3);
        let is_last = run.is_solved()
            && quality.merit > FULL_PRECISION && (path.point.x.len() + path.point.y.len() <= SMALL || (run.tolerance > knob("LAST", 1e-9) && model.back_end() != "schur"));
        if step.phase == Phase::Path && (is_converging || is_last) {
            
            let lambda = finish::multiplier_from_path(model, &path.point, &previous);
            // On a small problem steps cost next to nothing, so they go on to full precision.
            let budget = match path.point.x.len() + lambda.len() <= SMALL {
                true => Budget { goal: FULL_PRECISION, ..Budget::new(6, usize::from(run.is_solved())) },
                false => Budget::new(5, knob("FSET", 0.0) as usize),
            };
            finish::newton_steps(run, model, path.point.clone(), lambda, budget, None)?;
            if run.is_solved() {
                break;
            }
            finish_below = quality.merit * knob("FBACK", 1e-2);
            model.differentiate(run.problem, &path.point)?;
            model.assess(run.problem, &path.point, run.tolerance);
        }
        if run.is_solved() || is_stalled {
            break;
        }
        run.monitor.permit_step()?;
        previous.clone_from(&path.point);
        let Some(length) = path.step(model, quality.merit)? else { break };
        step = Step { phase: Phase::Path, length, level: f64::NAN };
    }
    if let Some((best, _)) =
        run.best.clone().filter(|best| !run.is_solved() && best.1.merit <= knob("LASTFIN", 1e-3))
    {
        let lambda = vector::difference(&best.y, &best.s);
        finish::newton_steps(
            run,
            model,
            best,
            lambda,
            Budget::new(8, knob("LSET", 1.0) as usize),
            None,
        )?;
    }
    Ok(feasibility)
}

/// Keeps the best certificate in the point last assessed, and returns how near it is to one.
fn examine(run: &mut Run, model: &Model, point: &Point) -> f64 {
    let (to_infeasible, to_unbounded) = certificate::nearness(model, point);
    for (status, nearness) in
        [(Status::Infeasible, to_infeasible), (Status::Unbounded, to_unbounded)]
    {
        if nearness <= SUSPICIOUS {
            let found = certificate::extract(model, point, status);
            if run.certificate.as_ref().is_none_or(|kept| found.error < kept.error) {
                run.certificate = Some(found);
            }
        }
    }
    to_infeasible.min(to_unbounded)
}

/// The least values met of what should be falling, and how long ago one last fell.
struct Progress {
    least: [f64; 3],
    idle: usize,
}

impl Default for Progress {
    fn default() -> Self {
        Self { least: [f64::INFINITY; 3], idle: 0 }
    }
}

impl Progress {
    fn has_stalled(&mut self, merit: f64, mu: f64, nearness: f64, homogeneous: bool) -> bool {
        // Near the end a falling mu alone is no progress: rounding has taken over the residuals.
        let is_late = self.least[0] <= INACCURATE;
        let watched = [
            merit,
            if is_late || mu < 1e-20 { f64::INFINITY } else { mu },
            if is_late { f64::INFINITY } else { nearness },
        ];
        self.idle += 1;
        for (least, value) in self.least.iter_mut().zip(watched) {
            if value < 0.8 * *least {
                (*least, self.idle) = (value, 0);
            }
        }
        !merit.is_finite()
            || self.idle
                > if is_late {
                    knob("LATE", 5.0) as usize
                } else if homogeneous {
                    15
                } else {
                    knob("IDLE", 12.0) as usize
                }
    }
}
