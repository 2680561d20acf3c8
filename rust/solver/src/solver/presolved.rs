//! Solving by way of the reduced problem. Its answer stands only if it holds on the given one.

use std::mem::discriminant;

use conewton_algebra::{interrupt, vector};

use super::verdict;
use super::workspace::Workspace;
use crate::methods::structured::ProjectionForm;
use crate::reductions::{Reduced, Reduction};
use crate::run::{Halt, Monitor};
use crate::statement::measure::INACCURATE;
use crate::statement::{
    BackEnd, Error, Map, Objective, Problem, Record, Settings, Snapshot, Solution, Start, Status,
};

/// The margin on a tighter tolerance, when a solution has lost digits on the way back.
const TIGHTER: f64 = 0.3;
/// Below this it would only fight rounding, which Newton steps on the given problem mend at once.
const WITHIN_REACH: f64 = 2e-13;
const LAST_DIGIT: f64 = 10.0;

/// What is known of a problem's reductions.
#[derive(Default)]
pub(super) enum Presolve {
    #[default]
    Untried,
    Fruitless,
    Found(Box<Presolved>),
}

pub(super) struct Presolved {
    reduced: Reduced,
    workspace: Workspace,
    /// Whether it leads to a far cheaper method, and whether the data has changed since.
    is_decisive: bool,
    is_stale: bool,
}

/// The restored answer, and whether the given problem must be solved after all.
pub(super) enum Outcome {
    Stands(Solution),
    Fails(Solution),
}

/// A solution of the reduced problem, and the same restored.
struct Attempt {
    inner: Solution,
    answer: Solution,
    /// Whether the method had its answer judged, and so went on for as long as that was of use.
    was_judged: bool,
}

impl Presolve {
    pub fn outdate(&mut self) {
        if let Self::Found(presolved) = self {
            presolved.is_stale = true;
        }
    }

    /// The reduced problem, if this solve should go through it. A warm start takes a few Newton
    /// steps, which cost less than reducing again, unless the reduction changes the method.
    pub fn prepare(&mut self, problem: &Problem, is_warm: bool) -> Option<&mut Presolved> {
        match self {
            Self::Found(old) if is_warm && !old.is_decisive => return None,
            Self::Found(old) if !old.is_stale => {}
            Self::Fruitless => {}
            _ if interrupt::is_requested() => return None,
            _ => {
                let old = match std::mem::take(self) {
                    Self::Found(old) => Some(*old),
                    _ => None,
                };
                let found = Presolved::new(problem, old);
                if !interrupt::has_occurred() {
                    *self = found.map_or(Self::Fruitless, |found| Self::Found(Box::new(found)));
                }
            }
        }
        match self {
            Self::Found(found) if found.is_decisive || !is_warm => Some(found),
            _ => None,
        }
    }
}

/// Whether the Hessian and the matrix differ, for two reduced problems that have one pattern.
fn changes(old: &Problem, new: &Problem) -> Option<(bool, bool)> {
    let shape = |problem: &Problem| {
        let blocks = problem.constraints[0].cone.blocks().iter();
        let cones: Vec<_> = blocks.map(|block| format!("{:?}", block.cone)).collect();
        (cones, discriminant(&problem.cone))
    };
    let (Objective::Quadratic { hessian: p, .. }, Objective::Quadratic { hessian: q, .. }) =
        (&old.objective, &new.objective)
    else {
        return None;
    };
    let (Map::Affine { matrix: a, .. }, Map::Affine { matrix: b, .. }) =
        (&old.constraints[0].map, &new.constraints[0].map)
    else {
        return None;
    };
    let (a, b) = (a.sparse(), b.sparse());
    (p.same_pattern(q) && a.same_pattern(&b) && shape(old) == shape(new)).then(|| (p != q, a != b))
}

impl Presolved {
    fn new(problem: &Problem, old: Option<Self>) -> Option<Self> {
        let (reduced, mut workspace) = (Reduced::new(problem)?, Workspace::default());
        if let Some(old) = old
            && let Some((new_hessian, new_matrix)) = changes(&old.reduced.problem, &reduced.problem)
        {
            workspace = old.workspace;
            workspace.update(&reduced.problem, new_hessian, new_matrix);
        }
        workspace.omitted = reduced.problem.constant();
        let is_decisive =
            reduced.is_reshaped || ProjectionForm::find(&reduced.problem, BackEnd::Auto).is_some();
        workspace.is_convex(&reduced.problem).then_some(Self {
            reduced,
            workspace,
            is_decisive,
            is_stale: false,
        })
    }

    pub fn report(&self) -> &str {
        &self.reduced.report
    }

    pub fn solve(
        &mut self,
        problem: &Problem,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Outcome, Error> {
        let (tolerance, both) =
            (monitor.settings.tolerance, (&self.reduced.stacking, &self.reduced.chain));
        let warm =
            start.warm.as_ref().map(|(x, y)| both.reduce_point(problem, x, y)).transpose()?;
        let mut found = self.solve_reduced(problem, warm, tolerance, monitor)?;
        if let Some(tighter) = tighter(&found.inner, &found.answer, tolerance)
            && found.inner.status == Status::Optimal
            && !found.was_judged
            && monitor.permit_step().is_ok()
        {
            let warm = Some((found.inner.x, found.inner.multipliers));
            let second = self.solve_reduced(problem, warm, tighter, monitor)?;
            let is_better = second.answer.error < found.answer.error;
            found.answer = if is_better { second.answer } else { found.answer };
            found.inner = second.inner;
        }
        let Attempt { inner, answer, .. } = found;
        // A second solve is not worth a last digit, nor several where it would cost far more.
        let enough =
            INACCURATE.min(if self.is_decisive { f64::INFINITY } else { LAST_DIGIT * tolerance });
        let status = match (inner.status, monitor.permit_step()) {
            (Status::Optimal | Status::Inaccurate, _) if answer.error <= tolerance => {
                Status::Optimal
            }
            (status, _) if answer.certificate.is_some() => status,
            (Status::Inaccurate, _) if answer.error <= enough => Status::Inaccurate,
            (_, Err(halt)) => Halt::settle(Err(halt))?,
            _ => return Ok(Outcome::Fails(answer)),
        };
        Ok(Outcome::Stands(Solution { status, ..answer }))
    }

    /// Its steps go into the same history, and the observer sees them in the given problem's terms.
    fn solve_reduced(
        &mut self,
        problem: &Problem,
        warm: Option<(Vec<f64>, Vec<f64>)>,
        tolerance: f64,
        monitor: &mut Monitor,
    ) -> Result<Attempt, Error> {
        let Reduced { stacking, chain, problem: reduced, .. } = &self.reduced;
        let wanted = monitor.settings.tolerance;
        let settings = Settings { tolerance, ..monitor.settings.clone() };
        let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            let record = Record { objective: chain.restore_objective(record.objective), ..*record };
            let restored = || (stacking, chain).restore_x(problem, &snapshot().x);
            monitor.record(record, &|| Snapshot { x: restored(), raw: None })?;
            Ok(monitor.permit_step().is_err())
        };
        let mut judged = None;
        let mut judge = |inner: &Solution| {
            let answer = restore(&self.reduced, problem, inner, wanted)?;
            let tighter = tighter(inner, &answer, wanted);
            judged = Some((inner.clone(), answer));
            Ok(tighter)
        };
        let inner = {
            let mut monitor = Monitor::new(&settings, reduced.constant(), Some(&mut observer));
            monitor.judge = Some(&mut judge);
            let start = Start { warm, ..Start::default() };
            match self.workspace.solve_structured(reduced, &start, &mut monitor)? {
                Some(solution) => solution,
                None => self.workspace.solve_general(reduced, &start, &mut monitor)?,
            }
        };
        let was_judged = judged.is_some();
        let answer = match judged {
            Some((seen, answer)) if seen.x == inner.x && seen.multipliers == inner.multipliers => {
                answer
            }
            _ => restore(&self.reduced, problem, &inner, wanted)?,
        };
        Ok(Attempt { inner, answer, was_judged })
    }
}

/// The point in the given terms with its error there, and a certificate if that holds there.
fn restore(
    reduced: &Reduced,
    problem: &Problem,
    inner: &Solution,
    tolerance: f64,
) -> Result<Solution, Error> {
    let Reduced { given, stacking, chain, .. } = reduced;
    let unit = |v: Vec<f64>| vector::scaled(&v, 1.0 / vector::largest(&v));
    // What is returned must be whole, even after a limit.
    interrupt::watch(None, || {
        let (x, mut y) = chain.restore_point(problem, &inner.x, &inner.multipliers);
        let mut x = stacking.restore_x(problem, &x);
        let (mut objective, mut errors) = verdict::measure(given, &x, &mut y)?;
        // An eliminated variable passes its bound by the error of a row whose terms may be far
        // larger. That error belongs in the row.
        if errors.feasibility > tolerance {
            let inside = given.within_bounds(&x);
            let found = verdict::measure(given, &inside, &mut y)?;
            if found.1.worst() < errors.worst() {
                (x, (objective, errors)) = (inside, found);
            }
        }
        let certificate = match (inner.status, &inner.certificate) {
            (Status::Infeasible, Some(weights)) => {
                let mut weights = unit(chain.restore_weights(problem, weights));
                verdict::proves_infeasible(given, &mut weights, tolerance)?
                    .then(|| stacking.restore_weights(problem, &weights))
            }
            (Status::Unbounded, Some(ray)) => {
                let ray = unit(chain.restore_ray(problem, ray));
                verdict::proves_unbounded(given, &ray, tolerance)?.then_some(ray)
            }
            _ => None,
        };
        let y = stacking.restore_multipliers(problem, &x, &y);
        Ok(Solution {
            certificate,
            ..Solution::at(x, y, objective, errors.worst(), inner.back_end)
        })
    })
}

/// The tolerance for the reduced problem that should make up for the digits lost on the way back.
fn tighter(inner: &Solution, answer: &Solution, tolerance: f64) -> Option<f64> {
    let tighter = TIGHTER * inner.error * tolerance / answer.error;
    (answer.error > tolerance && tighter >= WITHIN_REACH).then_some(tighter)
}
