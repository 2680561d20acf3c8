//! The method itself: splitting while that is quick, then the augmented Lagrangian.

use super::composite::Composite;
use super::metric::Metric;
use super::normal::Normal;
use super::referee::{Given, Referee};
use super::restatement::Restatement;
use super::work::{PathWork, may_pay, sweep_work};
use super::{multipliers, splitting};
use crate::model::is_positive_semidefinite;
use crate::reductions::{Reduction, Stacking};
use crate::run::Monitor;
use crate::statement::{Error, Problem, Solution, Start};

/// The vectors of rows and variables that the method holds.
const VECTORS: f64 = 36.0;

pub(crate) struct Lagrangian<'a> {
    given: Given<'a>,
    form: Composite,
    normal: Normal,
    path: PathWork,
}

impl<'a> Lagrangian<'a> {
    /// `None` unless the problem is convex data on which the path would cost more.
    pub fn find(problem: &'a Problem) -> Option<Self> {
        let (stacking, program) = may_pay(problem).then(|| Stacking::new(problem))??;
        let columns = program.matrix.transpose();
        let path = PathWork::new(&program, &columns);
        let (restatement, form) = Restatement::new(&program, &columns);
        drop(columns);
        let sweep = sweep_work(&form);
        let is_sound = path.is_above(sweep, 0.0)
            && form.ensure_memory(VECTORS).is_ok()
            && is_positive_semidefinite(&form.hessian) == Ok(true);
        let normal = is_sound.then(|| Normal::new(&form))?.ok()?;
        let (factor, solve) = normal.works();
        let given = Given { problem, stacking, program, restatement };
        path.is_above(sweep + solve, factor).then_some(Self { given, form, normal, path })
    }

    /// `None` if it makes too little progress, and the path should take over.
    pub fn solve(self, start: &Start, monitor: &mut Monitor) -> Result<Option<Solution>, Error> {
        let Self { given, mut form, mut normal, path } = self;
        let mut metric = Metric::new(&mut form);
        let mut point = form.origin();
        if let Some((x, y)) = &start.warm {
            let (x, y) = given.stacking.reduce_point(given.problem, x, y)?;
            point = metric.import(&form, given.restatement.reduce(&x, &y));
            // One change of units is limited, and a start may be far from the first ones.
            for _ in 0..2 {
                metric.adapt(&mut form, &mut point, None);
            }
        }
        let mut referee = Referee::new(&given, monitor, &path);
        let Err(end) =
            splitting::approach((&mut form, &mut metric), &mut normal, point, &mut referee)
                .and_then(|near| {
                    multipliers::converge((&form, &metric), normal, near, &mut referee)
                });
        referee.conclude(end, |rows, monitor| {
            Lagrangian::find(rows)
                .map_or(Ok(None), |method| method.solve(&Start::default(), monitor))
        })
    }
}
