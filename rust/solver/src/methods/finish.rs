//! Semi-smooth Newton steps on the model: after a warm start, and to finish the path.

use conewton_algebra::vector::{self, add_scaled, largest, norm};
use conewton_cones::{Cone, Operator};
use conewton_systems::{DROPPED, Pivots, Shift, newton_weights};

use crate::model::{Factored, Model, Point, Quality};
use crate::run::Halt;
use crate::run::{Run, Step};
use crate::statement::Phase;

/// A Newton system is singular at a degenerate solution. This makes its step the shortest one.
const REGULARISATION: f64 = 1e-9;
/// The relative residual of a solve, unless the tolerance needs less.
const ACCURACY: f64 = 1e-8;
/// The furthest that a system may be from the one whose factor it borrows.
const MOST_DRIFT: f64 = 0.03;
/// The error below which a warm start may already be a solution.
const NEARLY_RIGHT: f64 = 1e-3;
/// How much faster one of y and s must fall than the other to be taken for the one that vanishes.
const DECISIVE: f64 = 2.0;
/// Any other row is a guess, and one wrong guess spoils the step. More are seldom all right.
const MOST_GUESSES: usize = 8;

/// A step makes progress if it halves the least error so far, or cuts the last one to this share.
const LEAP: f64 = 0.01;
/// A convex Newton system gets this multiple of the path's regularisation, and without PSD blocks
/// at least the second amount.
const CONVEX_MULTIPLE: f64 = 3.0;
const CONVEX_REGULARISATION: f64 = 1e-12;

/// How long to go on.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub steps: usize,
    /// The steps that may fail to halve the least error so far. Finding the active set takes a
    /// few, and the error need not fall meanwhile.
    pub setbacks: usize,
    /// The multiple of the least error beyond which a setback ends the steps at once.
    pub worst_setback: f64,
    /// The error to go on to, if that is less than the tolerance and the steps allow.
    pub goal: f64,
}

impl Budget {
    pub fn new(steps: usize, setbacks: usize) -> Self {
        Self { steps, setbacks, worst_setback: f64::INFINITY, goal: f64::INFINITY }
    }
}

/// For each row of an orthant, whether it is active, if that shows yet. It shows in which of y and s
/// fell faster since `previous`, which unlike their sizes does not depend on the units (Tapia's
/// indicator).
fn indicators<'a>(
    model: &'a Model,
    point: &'a Point,
    previous: &'a Point,
) -> impl Iterator<Item = (usize, Option<bool>)> {
    let blocks = model.data.cone.blocks().iter();
    let orthants = blocks.filter(|block| matches!(block.cone, Cone::Nonnegative(_)));
    orthants.flat_map(|block| block.rows()).map(|i| {
        let (y_kept, s_kept) = (point.y[i] / previous.y[i], point.s[i] / previous.s[i]);
        let is_decided = y_kept > DECISIVE * s_kept || s_kept > DECISIVE * y_kept;
        (i, is_decided.then_some(y_kept > s_kept))
    })
}

/// Whether the active set is still too much of a guess for a Newton step.
pub(crate) fn is_premature(model: &Model, point: &Point, previous: &Point) -> bool {
    indicators(model, point, previous).filter(|row| row.1.is_none()).nth(MOST_GUESSES).is_some()
}

/// lambda = y - s for a point on the path, less the one of the two that is seen to vanish.
fn multiplier_from_path(model: &Model, point: &Point, previous: &Point) -> Vec<f64> {
    let mut lambda = vector::difference(&point.y, &point.s);
    for (i, is_active) in indicators(model, point, previous) {
        match is_active {
            Some(true) => lambda[i] = point.y[i],
            Some(false) => lambda[i] = -point.s[i],
            None => {}
        }
    }
    lambda
}

/// Sets y = P(lambda) and s = y - lambda, and D for the Newton step from there.
fn split(
    model: &Model,
    lambda: &[f64],
    point: &mut Point,
    weights: &mut Operator,
) -> Result<(), Halt> {
    point.y.copy_from_slice(lambda);
    model.data.cone.project_dual(&mut point.y, Some(weights))?;
    vector::step_into(&mut point.s, &point.y, -1.0, lambda);
    newton_weights(weights);
    Ok(())
}

impl Factored {
    /// About how far, relatively, the system at `lambda` is from this one. It is infinite if the
    /// active set differs. Otherwise only the blocks on their cone's edge can have moved it.
    fn drift(&self, weights: &Operator, lambda: &[f64]) -> f64 {
        let kind = |value: f64| (value == 0.0, value == DROPPED);
        if self
            .weights
            .values
            .iter()
            .zip(&weights.values)
            .any(|(&old, &new)| kind(old) != kind(new))
        {
            return f64::INFINITY;
        }
        let is_on_edge = |values: &[f64]| values.iter().any(|&value| value != values[0]);
        let blocks = weights
            .frames
            .iter()
            .map(|frame| frame.rows.clone())
            .filter(|rows| is_on_edge(&weights.values[rows.clone()]));
        let of_block = |rows: std::ops::Range<usize>| {
            let moved =
                rows.clone().map(|i| (lambda[i] - self.lambda[i]).abs()).fold(0.0, f64::max);
            moved / largest(&lambda[rows])
        };
        blocks.map(of_block).fold(0.0, vector::worst)
    }
}

/// Newton steps from a warm start, which is reported. Returns whether they reached the run's aim.
pub(crate) fn from_start(
    run: &mut Run,
    model: &mut Model,
    point: Point,
    budget: Budget,
) -> Result<bool, Halt> {
    let (lambda, given) = (vector::difference(&point.y, &point.values), point.y.clone());
    let Some(newton) = Newton::at(run, model, point, lambda, true)? else { return Ok(false) };
    report_start(run, model, &newton.point, newton.quality, given)?;
    let least = newton.quality.merit;
    Ok(run.has_candidate() || newton.iterate(run, model, budget, least)?)
}

/// Newton steps from a point on the path. The model's slopes stay those of that point.
pub(crate) fn from_path(
    run: &mut Run,
    model: &mut Model,
    point: &Point,
    previous: &Point,
    budget: Budget,
) -> Result<bool, Halt> {
    let lambda = multiplier_from_path(model, point, previous);
    model.excursion(|model| from_multiplier(run, model, point.clone(), lambda, budget))
}

/// Newton steps from the evaluated `point` and `lambda`.
pub(crate) fn from_multiplier(
    run: &mut Run,
    model: &mut Model,
    point: Point,
    lambda: Vec<f64>,
    budget: Budget,
) -> Result<bool, Halt> {
    let Some(newton) = Newton::at(run, model, point, lambda, false)? else { return Ok(false) };
    let least = run.best_merit();
    newton.iterate(run, model, budget, least)
}

/// The unknowns, what follows from them, and room for a step.
struct Newton {
    point: Point,
    lambda: Vec<f64>,
    weights: Operator,
    quality: Quality,
    is_warm: bool,
    rhs: Vec<f64>,
    solution: Vec<f64>,
}

impl Newton {
    /// `None` if the derivatives are not finite.
    fn at(
        run: &mut Run,
        model: &mut Model,
        mut point: Point,
        lambda: Vec<f64>,
        is_warm: bool,
    ) -> Result<Option<Self>, Halt> {
        let mut weights = Operator::new(&model.data.cone);
        split(model, &lambda, &mut point, &mut weights)?;
        if !model.differentiate(run.problem, &point)? {
            return Ok(None);
        }
        let quality = run.assess(model, &point)?;
        let rhs = vec![0.0; point.x.len() + lambda.len()];
        Ok(Some(Self { point, lambda, weights, quality, is_warm, solution: rhs.clone(), rhs }))
    }

    /// Takes full steps while they improve on the error `least`, and returns whether they reached
    /// the run's aim.
    fn iterate(
        mut self,
        run: &mut Run,
        model: &mut Model,
        budget: Budget,
        least: f64,
    ) -> Result<bool, Halt> {
        let aim = run.aim.min(budget.goal);
        let mut tally = Tally { least, last: 0.0, setbacks: 0, has_reached: false };
        for _ in 0..budget.steps {
            match run.monitor.permit_step() {
                // A limit met while polishing takes nothing from a point that has arrived.
                Err(Halt::Status(_)) if run.has_candidate() => break,
                permission => permission?,
            }
            let Some(factored) = self.factor_or_borrow(run, model, aim)? else { break };
            self.find_direction(model, factored, aim);
            if !self.step(run, model)? {
                break;
            }
            self.report(run, model)?;
            if !tally.goes_on(self.quality.merit, run.aim, budget) {
                break;
            }
        }
        Ok(tally.has_reached)
    }

    /// A nearby factor cuts the error by about its drift, which may be as good as a new one.
    fn factor_or_borrow(
        &self,
        run: &Run,
        model: &mut Model,
        aim: f64,
    ) -> Result<Option<Factored>, Halt> {
        let Self { point, lambda, weights, quality: Quality { merit, .. }, .. } = self;
        let allowed = merit.max(aim / merit).min(MOST_DRIFT);
        match model.system.factored_for.take() {
            Some(old) if old.drift(weights, lambda) <= allowed => Ok(Some(old)),
            _ => Ok(factor(run, model, point, weights)?
                .then(|| Factored { weights: weights.clone(), lambda: lambda.clone() })),
        }
    }

    /// Sets `solution` to (dx, -dy).
    fn find_direction(&mut self, model: &mut Model, factored: Factored, aim: f64) {
        let (n, merit) = (self.point.x.len(), self.quality.merit);
        let (top, bottom) = self.rhs.split_at_mut(n);
        top.iter_mut().zip(&model.slopes.residual).for_each(|(top, residual)| *top = -residual);
        vector::step_into(bottom, &self.point.s, -1.0, &self.point.values);
        factored.weights.enter(bottom);
        // Far from the tolerance on curved cones, the next step mends more than refinement would.
        let is_curved = model.data.is_convex && !self.weights.frames.is_empty();
        let accuracy = match self.is_warm && is_curved && merit * merit > aim {
            true => f64::INFINITY,
            false => (ACCURACY * largest(&self.rhs)).min(1e-2 * aim).max(1e-16),
        };
        model.solve(&factored.weights, &self.rhs, &mut self.solution, accuracy);
        factored.weights.leave(&mut self.solution[n..]);
        model.system.factored_for = Some(factored).filter(|_| model.data.is_convex);
    }

    /// Returns false if the functions are not defined where the step leads.
    fn step(&mut self, run: &mut Run, model: &mut Model) -> Result<bool, Halt> {
        let Self { point, lambda, .. } = self;
        let ((dx, z), moved) =
            (self.solution.split_at(point.x.len()), &mut self.rhs[..lambda.len()]);
        // lambda + dy - ds, where s + ds is the linearised value of the rows.
        model.jacobian().multiply(dx, moved);
        for i in 0..lambda.len() {
            lambda[i] = point.y[i] - z[i] - (point.values[i] + moved[i]);
        }
        add_scaled(&mut point.x, 1.0, dx);
        let is_defined = vector::is_finite(lambda) && model.visit(run.problem, point)?;
        if is_defined {
            split(model, lambda, point, &mut self.weights)?;
            self.quality = run.assess(model, point)?;
        }
        Ok(is_defined)
    }

    fn report(&self, run: &mut Run, model: &Model) -> Result<(), Halt> {
        let violation = norm(&vector::difference(&self.point.values, &self.point.s));
        let level = norm(&model.slopes.residual).hypot(violation);
        if !model.data.is_convex && self.quality.merit < run.best_merit() {
            run.trail.note(model, &self.point);
        }
        run.keep_if_best(&self.point, self.quality);
        let step = Step { phase: Phase::Newton, length: 1.0, level };
        Ok(run.record(model, &self.point, self.quality, step)?)
    }
}

/// How the errors of the steps have gone.
struct Tally {
    least: f64,
    last: f64,
    setbacks: usize,
    has_reached: bool,
}

impl Tally {
    /// Notes a step's error, and returns whether another step is worth taking.
    fn goes_on(&mut self, merit: f64, tolerance: f64, budget: Budget) -> bool {
        let is_progress = merit < (self.least / 2.0).max(LEAP * self.last);
        self.last = if self.has_reached { 0.0 } else { merit };
        self.has_reached |= merit <= tolerance;
        self.setbacks += usize::from(!is_progress);
        self.least = self.least.min(merit);
        let is_done = self.has_reached && (merit <= budget.goal || !is_progress);
        let is_lost = merit > budget.worst_setback * self.least;
        !is_done && !is_lost && self.setbacks <= budget.setbacks
    }
}

/// Reports a warm start. Splitting lambda moves a solution that came from the path by the square
/// root of its gap, so one that is nearly right is also measured with the multipliers `y` given.
fn report_start(
    run: &mut Run,
    model: &mut Model,
    split: &Point,
    quality: Quality,
    y: Vec<f64>,
) -> Result<(), Halt> {
    if !model.data.is_convex {
        run.trail.note(model, split);
    }
    run.keep(split, quality);
    if !run.has_candidate() && quality.merit <= NEARLY_RIGHT {
        let mut given = Point { y, s: split.values.clone(), ..split.clone() };
        model.data.cone.project_dual(&mut given.y, None)?;
        model.data.cone.project(&mut given.s, None)?;
        let own = model.excursion(|model| model.assess(run.problem, &given));
        if own.merit < quality.merit {
            run.keep(&given, own);
            return Ok(run.record(model, &given, own, Step::START)?);
        }
    }
    Ok(run.record(model, split, quality, Step::START)?)
}

/// Returns false if the system is singular or, for a nonconvex problem, heads for a saddle.
fn factor(run: &Run, model: &mut Model, point: &Point, weights: &Operator) -> Result<bool, Halt> {
    if model.data.is_convex {
        return Ok(model.factor_convex(
            weights,
            CONVEX_MULTIPLE,
            if model.data.has_matrices() { REGULARISATION } else { CONVEX_REGULARISATION },
        )?);
    }
    Ok(model.curve(run.problem, point)?
        && model.factor(weights, Shift::default(), Shift::both(REGULARISATION))?
            == Pivots::Definite)
}
