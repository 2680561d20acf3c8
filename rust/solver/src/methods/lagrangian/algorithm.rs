//! The method itself: splitting while that is quick, then the augmented Lagrangian.

use std::convert::Infallible;

use conewton_algebra::vector::{self, norm};

use super::composite::{Composite, Iterate};
use super::knob;
use super::metric::Metric;
use super::normal::Normal;
use super::referee::{End, Given, Referee};
use super::restatement::Restatement;
use super::splitting::Splitting;
use super::subproblem::Subproblem;
use super::work::{PathWork, may_pay, sweep_work};
use crate::model::is_positive_semidefinite;
use crate::reductions::{Reduction, Stacking};
use crate::run::Monitor;
use crate::statement::{Error, Phase, Problem, Solution, Start, Status};

/// The sweeps that make one iteration of the history.
const SWEEPS: usize = 10;
/// The vectors of rows and variables that the method holds.
const VECTORS: f64 = 36.0;

pub(crate) struct Lagrangian<'a> {
    given: Given<'a>,
    form: Composite,
    normal: Normal,
    path: PathWork,
}

/// The lengths that a point's two residuals are measured against.
#[derive(Clone, Copy)]
struct Sizes {
    slacks: f64,
    multipliers: f64,
}

impl Sizes {
    fn at(form: &Composite, point: &Iterate) -> Self {
        let (slacks, multipliers) = form.sizes(point);
        let (slacks, multipliers) =
            (slacks.max(norm(&point.x)), multipliers.max(norm(&form.linear)));
        // The units have balanced the two, so one that vanishes takes after the other.
        let least = (1e-3 * slacks.max(multipliers)).max(f64::MIN_POSITIVE);
        Self { slacks: slacks.max(least), multipliers: multipliers.max(least) }
    }

    /// The relative residuals of the rows and of the gradient.
    fn errors(self, form: &Composite, Iterate { x, y, s }: &Iterate) -> (f64, f64) {
        let mut gradient = form.slope(x);
        form.matrix.transpose_multiply_add(-1.0, y, &mut gradient);
        (
            norm(&vector::difference(&form.values(x), s)) / self.slacks,
            norm(&gradient) / self.multipliers,
        )
    }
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
        let Self { given, mut form, normal, path } = self;
        let mut metric = Metric::new(&mut form);
        let zeros = |size: usize| vec![0.0; size];
        let (n, m) = (form.linear.len(), form.offset.len());
        let mut point = Iterate { x: zeros(n), y: zeros(m), s: zeros(m) };
        if let Some((x, y)) = &start.warm {
            let (x, y) = given.stacking.reduce_point(given.problem, x, y)?;
            point = metric.import(&form, given.restatement.reduce(&x, &y));
            for _ in 0..2 {
                metric.adapt(&mut form, &mut point, None);
            }
        }
        let mut referee = Referee::new(&given, monitor, &path);
        let mut state = State { form, metric, referee: &mut referee, work: 0.0 };
        let Err(end) = state.run(normal, point);
        referee.conclude(end)
    }
}

struct State<'r, 'a, 'm> {
    form: Composite,
    metric: Metric,
    referee: &'r mut Referee<'a, 'm>,
    work: f64,
}

impl State<'_, '_, '_> {
    fn run(&mut self, mut normal: Normal, point: Iterate) -> Result<Infallible, End> {
        let point = self.split(&mut normal, point)?;
        self.multiply(normal, point)
    }

    /// Sweeps until the rest of the way would take too many.
    fn split(&mut self, normal: &mut Normal, point: Iterate) -> Result<Iterate, End> {
        let Self { form, metric, referee, work } = self;
        let (mut earlier, mut due, mut errors) = (point.clone(), 1, Vec::<f64>::new());
        let mut splitting = Splitting::new(form, normal, point);
        splitting.split(form)?;
        referee.report(&metric.export(&splitting.point), Phase::Start, 0.0, f64::NAN)?;
        for round in 1.. {
            splitting.run(form, normal, SWEEPS)?;
            let (rows, gradient) = Sizes::at(form, &splitting.point).errors(form, &splitting.point);
            let error = vector::worst(rows, gradient);
            if knob("v", 0.0) > 0.0 {
                eprintln!("round {round} p {rows:.1e} q {gradient:.1e}");
            }
            referee.report(&metric.export(&splitting.point), Phase::Regularized, 1.0, error)?;
            *work += SWEEPS as f64 * (sweep_work(form) + normal.works().1);
            referee.charge(*work, error)?;
            errors.push(errors.last().map_or(error, |least| least.min(error)));
            if let [.., old, _, _, _, new] = errors[..] {
                let left =
                    (new / (0.1 * referee.tolerance())).ln().max(1.0) / (old / new).ln() * 4.0;
                if left > knob("slow", 30.0)
                    && (new < knob("near", 1e-3) || round as f64 >= knob("rounds", 30.0))
                {
                    break;
                }
            }
            if round == due {
                due += (round / 3).max(1);
                let mut point = splitting.point.clone();
                if metric.adapt(form, &mut point, Some(&earlier)) {
                    splitting = Splitting::new(form, normal, point.clone());
                    *work += normal.works().0;
                }
                earlier = point;
            }
        }
        Ok(splitting.point)
    }

    /// The proximal method of multipliers.
    fn multiply(&mut self, normal: Normal, mut centre: Iterate) -> Result<Infallible, End> {
        let Self { form, metric, referee, work } = self;
        let (sizes, mut penalty) = (Sizes::at(form, &centre), knob("sig", 3.0));
        let mut subproblem = Subproblem::new(form, Some(normal));
        let (mut least, mut idle, mut aim) = (f64::INFINITY, 0, 0.03 * referee.tolerance());
        loop {
            let (mut point, mut steps) =
                (subproblem.aim(centre, penalty, knob("eps", 1e-3) / penalty)?, 0);
            let (mut rows, mut gradient) = sizes.errors(form, &point.iterate);
            let is_solved = loop {
                let left = norm(&point.gradient) / sizes.multipliers;
                let enough = knob("inner", 0.5) * rows.max(gradient - left);
                let enough = enough.max(knob("round", 100.0) * f64::EPSILON * penalty);
                if steps > 0 && left <= enough {
                    break true;
                }
                let reduction = (0.3 * enough / left).clamp(knob("red", 0.1), 0.5);
                let before = subproblem.products();
                let Some((next, length)) =
                    subproblem.step(&point, knob("sh", 1.0) * left.min(1.0), reduction)?
                else {
                    break false;
                };
                (point, steps) = (next, steps + 1);
                (rows, gradient) = sizes.errors(form, &point.iterate);
                let error = vector::worst(rows, gradient);
                if knob("v", 0.0) > 0.0 {
                    eprintln!(
                        "  sig {penalty:.1e} p {rows:.1e} q {gradient:.1e} cg {} t {length:.2} total {} {}",
                        subproblem.products() - before,
                        subproblem.evaluations,
                        subproblem.products()
                    );
                }
                referee.report(&metric.export(&point.iterate), Phase::Newton, length, error)?;
                let spent = subproblem.work() + subproblem.evaluations as f64 * sweep_work(form);
                referee.charge(*work + spent, error)?;
            };
            centre = point.iterate;
            if steps == 0 {
                referee.report(&metric.export(&centre), Phase::Newton, 0.0, rows.max(gradient))?;
            }
            let now = Sizes::at(form, &centre);
            if now.multipliers > 1e3 * sizes.multipliers {
                referee.seek_proof(Status::Infeasible, &metric.export(&centre))?;
            }
            if now.slacks > 1e3 * sizes.slacks {
                referee.seek_proof(Status::Unbounded, &metric.export(&centre))?;
            }
            let error =
                vector::worst(rows, gradient - knob("round", 100.0) * f64::EPSILON * penalty);
            (least, idle) = if error < 0.9 * least { (error, 0) } else { (least, idle + 1) };
            if idle > if is_solved { 40 } else { 5 } {
                return Err(End::Slow);
            }
            let growth = knob("grow", 3.0);
            penalty = match () {
                _ if !is_solved => penalty / growth,
                _ if steps as f64 <= knob("quick", 5.0) => penalty * growth,
                _ => penalty,
            };
            if rows < aim {
                penalty = penalty.min(aim / (knob("round", 100.0) * f64::EPSILON));
                aim *= 0.3;
            }
            penalty = penalty.clamp(1.0, 1e10);
        }
    }
}
