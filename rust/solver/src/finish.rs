//! Semi-smooth Newton steps on the model: after a warm start, and to finish the path.

use conewton_algebra::vector::{self, add_scaled, largest, norm};
use conewton_cones::{Cone, Operator};
use conewton_systems::{DROPPED, Pivots, Shift, newton_weights};

use crate::Phase;
use crate::auto::{Run, Step};
use crate::model::{Model, Point, Quality};
use crate::monitor::Halt;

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

/// How long to go on.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub steps: usize,
    /// The steps that may fail to halve the least error so far. Finding the active set takes a
    /// few, and the error need not fall meanwhile.
    pub setbacks: usize,
    /// The error to go on to, if that is less than the tolerance and the steps allow.
    pub goal: f64,
}

impl Budget {
    pub fn new(steps: usize, setbacks: usize) -> Self {
        Self { steps, setbacks, goal: f64::INFINITY }
    }
}

/// lambda = y - s for a point on the path. On the orthant the sign comes from which of the two
/// fell faster since `previous`, which unlike their sizes does not depend on the units.
pub(crate) fn multiplier_from_path(model: &Model, point: &Point, previous: &Point) -> Vec<f64> {
    let mut lambda = vector::difference(&point.y, &point.s);

    for i in model
        .cone
        .blocks()
        .iter()
        .filter(|block| matches!(block.cone, Cone::Nonnegative(_)))
        .flat_map(|block| block.rows())
    {
        let (y_kept, s_kept) = (point.y[i] / previous.y[i], point.s[i] / previous.s[i]);
        if y_kept > DECISIVE * s_kept {
            lambda[i] = point.y[i];
        } else if s_kept > DECISIVE * y_kept {
            lambda[i] = -point.s[i];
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
    model.cone.project_dual(&mut point.y, Some(weights))?;
    vector::step_into(&mut point.s, &point.y, -1.0, lambda);
    newton_weights(weights);
    Ok(())
}

/// The Newton system that a model's factor belongs to.
pub(crate) struct Factored {
    weights: Operator,
    lambda: Vec<f64>,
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

/// Takes full Newton steps from the evaluated `point` and `lambda`, and returns whether they
/// reached the tolerance. With `first`, the starting point is reported as that step.
pub(crate) fn newton_steps(
    run: &mut Run,
    model: &mut Model,
    mut point: Point,
    mut lambda: Vec<f64>,
    budget: Budget,
    first: Option<Step>,
) -> Result<bool, Halt> {
    let (problem, n) = (run.problem, point.x.len());
    let mut weights = Operator::new(&model.cone);
    let given = first.map(|_| point.y.clone());
    split(model, &lambda, &mut point, &mut weights)?;
    if !model.differentiate(problem, &point)? {
        return Ok(false);
    }
    let quality = model.assess(problem, &point, run.tolerance);
    if let (Some(step), Some(y)) = (first, given) {
        report_start(run, model, &point, quality, y, step)?;
        if run.is_solved() {
            return Ok(true);
        }
    }
    let (mut least, mut setbacks) =
        (if first.is_some() { quality.merit } else { run.best_merit() }, 0);
    let (mut rhs, mut solution, mut moved) =
        (vec![0.0; n + lambda.len()], vec![0.0; n + lambda.len()], vec![0.0; lambda.len()]);
    let (mut reached, mut last, mut merit) = (false, 0.0, quality.merit);
    let aim = run.tolerance.min(budget.goal);
    for _ in 0..budget.steps {
        match run.monitor.permit_step() {
            // A limit met while polishing takes nothing from a point that is already solved.
            Err(Halt::Status(_)) if run.is_solved() => break,
            permission => permission?,
        }
        // A nearby factor cuts the error by about its drift, which may be as good as a new one.
        let allowed = merit.max(aim / merit).min(MOST_DRIFT);
        let factored =
            match model.factored_for.take().filter(|old| old.drift(&weights, &lambda) <= allowed) {
                Some(factored) => factored,
                None if factor(run, model, &point, &weights)? => {
                    Factored { weights: weights.clone(), lambda: lambda.clone() }
                }
                None => break,
            };
        let (top, bottom) = rhs.split_at_mut(n);
        top.iter_mut().zip(&model.residual).for_each(|(top, residual)| *top = -residual);
        vector::step_into(bottom, &point.s, -1.0, &point.values);
        factored.weights.enter(bottom);
        // Far from the tolerance on curved cones, the next step mends more than refinement would.
        let is_early =
            first.is_some() && model.is_convex && !weights.frames.is_empty() && merit * merit > aim;
        let accuracy = if is_early {
            f64::INFINITY
        } else {
            (ACCURACY * largest(&rhs)).min(1e-2 * aim).max(1e-16)
        };
        model.solve(&factored.weights, &rhs, &mut solution, accuracy);
        let (dx, z) = solution.split_at_mut(n);
        factored.weights.leave(z);
        model.factored_for = Some(factored).filter(|_| model.is_convex);

        // lambda + dy - ds, where s + ds is the linearised value of the rows.
        model.jacobian().multiply(dx, &mut moved);
        for i in 0..lambda.len() {
            lambda[i] = point.y[i] - z[i] - (point.values[i] + moved[i]);
        }
        add_scaled(&mut point.x, 1.0, dx);
        let is_defined = vector::is_finite(&lambda)
            && model.evaluate(problem, &mut point)?
            && model.differentiate(problem, &point)?;
        if !is_defined {
            break;
        }
        split(model, &lambda, &mut point, &mut weights)?;
        let quality = model.assess(problem, &point, run.tolerance);
        let level = norm(&model.residual).hypot(norm(&vector::difference(&point.values, &point.s)));
        if quality.merit < run.best_merit() {
            run.keep(&point, quality);
        }
        run.record(model, &point, quality, Step { phase: Phase::Newton, length: 1.0, level })?;
        merit = quality.merit;
        let is_progress = quality.merit < (least / 2.0).max(last / 100.0);
        last = if reached { 0.0 } else { quality.merit };
        reached |= quality.merit <= run.tolerance;
        if reached && (quality.merit <= budget.goal || !is_progress) {
            break;
        }
        setbacks += usize::from(!is_progress);
        least = least.min(quality.merit);
        if setbacks > budget.setbacks {
            break;
        }
    }
    Ok(reached)
}

/// Reports a warm start. Splitting lambda moves a solution that came from the path by the square
/// root of its gap, so one that is nearly right is also measured with the multipliers `y` given.
fn report_start(
    run: &mut Run,
    model: &mut Model,
    split: &Point,
    quality: Quality,
    y: Vec<f64>,
    step: Step,
) -> Result<(), Halt> {
    run.keep(split, quality);
    if !run.is_solved() && quality.merit <= NEARLY_RIGHT {
        let mut given = Point { y, s: split.values.clone(), ..split.clone() };
        model.cone.project_dual(&mut given.y, None)?;
        model.cone.project(&mut given.s, None)?;
        let own = model.assess(run.problem, &given, run.tolerance);
        model.assess(run.problem, split, run.tolerance);
        if own.merit < quality.merit {
            run.keep(&given, own);
            return Ok(run.record(model, &given, own, step)?);
        }
    }
    Ok(run.record(model, split, quality, step)?)
}

/// Returns false if the system is singular or, for a nonconvex problem, heads for a saddle.
fn factor(run: &Run, model: &mut Model, point: &Point, weights: &Operator) -> Result<bool, Halt> {
    if model.is_convex {
        return Ok(model.factor_convex(
            weights,
            3.0,
            if model.has_matrices() { REGULARISATION } else { 1e-12 },
        )?);
    }
    Ok(model.curve(run.problem, point)?
        && model.factor(weights, Shift::default(), Shift::both(REGULARISATION))?
            == Pivots::Definite)
}
