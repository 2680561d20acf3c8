//! Solving by way of the reduced problem. Its answer stands only if it holds on the given one.

use std::mem::discriminant;

use conewton_algebra::interrupt;

use super::given;
use super::workspace::Workspace;
use crate::certificate::Certificate;
use crate::methods::structured::ProjectionForm;
use crate::reductions::{Reduced, Reduction};
use crate::run::{Halt, Monitor};
use crate::statement::measure::INACCURATE;
use crate::statement::{
    BackEnd, Error, Map, Objective, Problem, Record, Snapshot, Solution, Start, Status,
};
use crate::termination::{Judge, Verdict};

/// An error within this factor of the tolerance is not worth a second solve.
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
        let (judge, both) = (monitor.judge(), (&self.reduced.stacking, &self.reduced.chain));
        let warm =
            start.warm.as_ref().map(|(x, y)| both.reduce_point(problem, x, y)).transpose()?;
        let (inner, (answer, verdict)) = self.solve_reduced(problem, warm, monitor)?;
        let tolerance = judge.tolerance();
        // A second solve is not worth a last digit, nor several where it would cost far more.
        let enough =
            INACCURATE.min(if self.is_decisive { f64::INFINITY } else { LAST_DIGIT * tolerance });
        // Digits that were lost on the way back can be had again from the problem as given.
        let is_final = inner.error > tolerance && verdict.error() <= enough;
        let status = match monitor.permit_step() {
            _ if answer.certificate.is_some() => inner.status,
            _ if judge.accepts(verdict) || (is_final && inner.status == Status::Inaccurate) => {
                answer.status
            }
            Err(halt) => Halt::settle(Err(halt))?,
            Ok(()) => return Ok(Outcome::Fails(answer)),
        };
        Ok(Outcome::Stands(Solution { status, ..answer }))
    }

    /// The reduced problem's solution, and the same restored.
    /// Its steps go into the same history, and the observer sees them in the given problem's terms.
    fn solve_reduced(
        &mut self,
        problem: &Problem,
        warm: Option<(Vec<f64>, Vec<f64>)>,
        monitor: &mut Monitor,
    ) -> Result<(Solution, (Solution, Verdict)), Error> {
        let Reduced { stacking, chain, problem: reduced, .. } = &self.reduced;
        let (settings, judge) = (monitor.settings, monitor.judge());
        let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            let record = Record { objective: chain.restore_objective(record.objective), ..*record };
            monitor.relay(record, &|| (stacking, chain).restore_x(problem, &snapshot().x))
        };
        // The last solution that was restored, since that can cost more than a step.
        let mut last = None::<(Solution, (Solution, Verdict))>;
        let is_same = |a: &Solution, b: &Solution| a.x == b.x && a.multipliers == b.multipliers;
        let mut appeal = |inner: &Solution| {
            let seen = match last.take().filter(|seen| is_same(&seen.0, inner)) {
                Some(seen) => seen,
                None => (inner.clone(), restore(&self.reduced, problem, inner, judge)?),
            };
            Ok(last.insert(seen).1.1)
        };
        let inner = {
            let mut monitor = Monitor::new(settings, reduced.constant(), Some(&mut observer));
            monitor.appeal = Some(&mut appeal);
            let start = Start { warm, ..Start::default() };
            match self.workspace.solve_structured(reduced, &start, &mut monitor)? {
                Some(solution) => solution,
                None => self.workspace.solve_general(reduced, &start, &mut monitor)?,
            }
        };
        let answer =
            match last.filter(|seen| is_same(&seen.0, &inner) && inner.certificate.is_none()) {
                Some((_, answer)) => answer,
                None => restore(&self.reduced, problem, &inner, judge)?,
            };
        Ok((inner, answer))
    }
}

/// The point in the given terms with its verdict there, and a certificate if that holds there.
fn restore(
    reduced: &Reduced,
    problem: &Problem,
    inner: &Solution,
    judge: Judge,
) -> Result<(Solution, Verdict), Error> {
    let Reduced { given, stacking, chain, .. } = reduced;
    // What is returned must be whole, even after a limit.
    interrupt::watch(None, || {
        let (x, mut y) = chain.restore_point(problem, &inner.x, &inner.multipliers);
        let mut x = stacking.restore_x(problem, &x);
        let (mut objective, mut errors, mut verdict) =
            given::measure(given, (&x, &mut y), judge, &[])?;
        // An eliminated variable passes its bound by the error of a row whose terms may be far
        // larger. That error belongs in the row.
        if let Some(inside) =
            (!judge.accepts(verdict)).then(|| given.within_bounds(&x)).filter(|inside| *inside != x)
        {
            let found = given::measure(given, (&inside, &mut y), judge, &[])?;
            if found.2.error() < verdict.error() {
                (x, (objective, errors, verdict)) = (inside, found);
            }
        }
        let restored = |vector: &Vec<f64>| match inner.status {
            Status::Infeasible => chain.restore_weights(problem, vector),
            _ => chain.restore_ray(problem, vector),
        };
        let found = inner
            .certificate
            .as_ref()
            .map(|vector| given::certificate(given, inner.status, restored(vector)));
        let certificate =
            found.transpose()?.filter(Certificate::is_proof).map(|found| match found.status {
                Status::Infeasible => stacking.restore_weights(problem, &found.vector),
                _ => found.vector,
            });
        let y = stacking.restore_multipliers(problem, &x, &y);
        let solution = Solution::at(x, y, objective, errors.worst(), inner.back_end);
        Ok((Solution { status: judge.status(verdict), certificate, ..solution }, verdict))
    })
}
