//! The test for a problem that is not known to be convex. It has no duality gap, so a Newton step
//! says what is left to gain, and its functions may have noise and inexact derivatives.

use conewton_algebra::Matrix;
use conewton_algebra::vector::{self, dot, largest, sum_pairs, worst};

use super::active_set::{balanced_units, split};
use super::constants::rows_with_constants;
use super::gradient::GradientFacts;
use super::judge::{Judge, Parts, ROUGH, Verdict};
use super::newton_step::NewtonStep;
use super::noise::{BLINDING, NEARBY, Neighbourhood, SPACINGS, VISIBLE};
use super::plateau::has_lower_ground;
use super::rows::RowFacts;
use super::sizes::{CANCELLING, Evidence, ROUNDING, Scale, Sizes, beyond};
use super::trail::{Course, Trail};
use crate::model::{FURTHEST, Model, Point, Quality};
use crate::reductions::Units;
use crate::statement::measure::{Errors, INACCURATE};
use crate::statement::watch::permit_call;
use crate::statement::{Error, Problem};

/// While steps still make progress, a Newton step must gain less than this share of the tolerance.
const SLIGHT: f64 = 1e-2;
/// Values are sampled over no less than this share of a variable's extent.
const SAMPLED: f64 = 1e-2;

/// What the judge finds at a point.
pub(crate) struct Finding {
    pub verdict: Verdict,
    /// The point with the multipliers that suit it best, and its errors.
    pub point: Point,
    pub quality: Quality,
    /// Whether the Hessian is known, and has no negative curvature along the active rows. If not,
    /// the verdict stands only once no way down has been found.
    pub is_certain: bool,
    /// A gain too small to matter, if the Hessian hints at one.
    pub allowance: f64,
    /// The units that balance the system there, unless the model's do.
    pub units: Option<Units>,
    pub step: NewtonStep,
}

/// One x under examination.
struct Case<'a> {
    judge: Judge,
    problem: &'a Problem,
    course: &'a Course,
    is_curved: bool,
    /// Whether no step makes progress any more.
    is_final: bool,
    step: NewtonStep,
    rows: RowFacts,
    /// The error of each entry of the gradient, and the least change of the objective that shows.
    doubts: Vec<f64>,
    noise: f64,
}

/// A set of multipliers for it, and the sizes that they give.
type Side<'p> = (&'p Point, &'p Sizes);
type Weighed<'p> = (Verdict, &'p Point, Quality);

impl Judge {
    /// Looks at the point last differentiated. One that `is_final` cannot be improved, and so needs
    /// only to be as good as the functions can show.
    pub fn of_functions(
        self,
        problem: &Problem,
        model: &mut Model,
        (point, trail): (&Point, &Trail),
        is_final: bool,
    ) -> Result<Finding, Error> {
        // Where the objective has no slope, the rows need no multipliers, and theirs would only add
        // curvature.
        let idle = (largest(&model.slopes.gradient) == 0.0)
            .then(|| Point { y: vec![0.0; point.y.len()], ..point.clone() });
        let (point, course) = (idle.as_ref().unwrap_or(point), trail.course(model, point));
        let mut case = Case {
            judge: self,
            problem,
            course: &course,
            is_curved: model.curve(problem, point)?,
            is_final,
            step: NewtonStep::default(),
            rows: RowFacts::default(),
            doubts: model.doubt(problem, point)?,
            noise: 0.0,
        };
        let (sizes, doubt) = (case.sizes(model, point), doubt_as_error(model, &case.doubts));
        case.find_constants(model, point, &sizes)?;
        case.noise = f64::EPSILON * objective_terms(model, point, &sizes);
        let split = split(model, point, &sizes)?;
        let own_sizes = (split.y != point.y).then(|| case.sizes(model, &split));
        let sides = [(point, &sizes), (&split, own_sizes.as_ref().unwrap_or(&sizes))];
        let is_known = case.is_curved && model.curvature.is_known();
        let units = is_known.then(|| balanced_units(model, &split, sides[1].1)).flatten();
        // With no Hessian there, the gradient is all that can be asked.
        if case.is_curved {
            case.step = NewtonStep::at(model, &split, sides[1].1, units.as_ref())?;
            // An interrupted factor shows nothing.
            permit_call()?;
        }
        let (verdict, point, mut quality) = case.decide(model, sides)?;
        quality.errors.stationarity = quality.errors.stationarity.max(doubt);
        Ok(Finding {
            verdict,
            point: point.clone(),
            quality,
            is_certain: !case.is_curved || (is_known && !case.step.is_concave),
            allowance: self.tolerance().sqrt() * course.varied(point.objective),
            units,
            step: case.step,
        })
    }
}

impl Case<'_> {
    /// Of the point last assessed.
    fn evidence<'a>(&'a self, model: &'a Model, point: &'a Point) -> Evidence<'a, Matrix> {
        Evidence {
            terms: model.terms(self.problem, point),
            jacobian: model.jacobian(),
            hessian: self.is_curved.then(|| model.hessian()),
            scale: Scale::Course(self.course),
        }
    }

    fn sizes(&self, model: &mut Model, point: &Point) -> Sizes {
        model.take_residual(point);
        self.evidence(model, point).sizes(self.judge.tolerance())
    }

    /// The verdict of the derivatives, as far as the functions' values bear it out.
    fn decide<'p>(
        &mut self,
        model: &mut Model,
        sides: [Side<'p>; 2],
    ) -> Result<Weighed<'p>, Error> {
        let ((centre, sizes), best) = (sides[1], self.better(model, sides));
        let (reported, is_accepted) = (best.2.errors.worst(), self.judge.accepts(best.0));
        let varied = self.course.varied(centre.objective);
        let margins = (VISIBLE * self.noise, self.judge.tolerance().sqrt() * varied);
        let is_astray = (is_accepted || self.is_final)
            && has_lower_ground((self.problem, model), (centre, sizes, self.course), margins)?;
        if is_astray || !self.is_seen(model, sides[1])? {
            return Ok((Verdict::NONE, best.1, best.2));
        }
        if self.is_final && !is_accepted && !self.step.is_concave {
            return Ok(self.in_noise(model, sides)?.unwrap_or(best));
        }
        // Only rounding can have excused an error above the tolerance.
        if is_accepted && reported > self.judge.tolerance() {
            let near = Neighbourhood {
                problem: self.problem,
                model,
                centre,
                sizes: &spans(centre, sizes),
            };
            if near.highest_rise(VISIBLE * self.noise + self.step.gain, NEARBY)?.is_none() {
                return Ok((Verdict::by_report(reported), best.1, best.2));
            }
        }
        Ok(best)
    }

    /// The verdict on whichever of two sets of multipliers does better.
    fn better<'p>(&self, model: &mut Model, sides: [Side<'p>; 2]) -> Weighed<'p> {
        let mut weigh = |(point, sizes): Side<'p>| {
            let quality = model.assess(self.problem, point);
            (self.verdict(model, (point, sizes), &quality.errors), point, quality)
        };
        let tolerance = self.judge.tolerance();
        let rank = |found: &Weighed| (found.0.error().max(tolerance), found.2.errors.worst());
        let first = weigh(sides[0]);
        if rank(&first) <= (tolerance, tolerance) || sides[0].0.y == sides[1].0.y {
            return first;
        }
        let second = weigh(sides[1]);
        if rank(&second) < rank(&first) { second } else { first }
    }

    /// The three parts of the test, at the point last assessed.
    fn verdict(&self, model: &Model, (point, sizes): Side, errors: &Errors) -> Verdict {
        let reported = errors.worst();
        let (evidence, tolerance) = (self.evidence(model, point), self.judge.tolerance());
        let varied = self.course.varied(point.objective);
        let fallen = self.course.variation.min(model.data.units.objective);
        let (share, least) = match self.is_final {
            true => (1.0, tolerance.sqrt() * fallen),
            false => (SLIGHT, tolerance * fallen / VISIBLE),
        };
        let variation = share * varied + least;
        // Nor can a fall from far away stand for more than the objective varies here.
        let reaches = spans(point, sizes).into_iter().zip(&sizes.columns);
        let reaches: Vec<f64> = reaches.map(|(span, column)| span.min(column.size)).collect();
        let nearby = share * varied + least.min(share * self.local_variation(model, &reaches));
        let (gain, visible) = (evidence.gain(sizes, tolerance), VISIBLE * self.noise);
        // Exact derivatives see past the rounding of the values, which a constant can make
        // anything.
        let rounding = gain.rounding + if largest(&self.doubts) > 0.0 { visible } else { 0.0 };
        let gains = [
            beyond(gain.priced, rounding, gain.variation + variation),
            beyond(gain.gap, rounding, gain.near_variation.max(varied) + variation),
            beyond(self.step.gain, visible, nearby).min(self.step.length),
        ];
        let own = Parts {
            rows: evidence.rows(sizes, &self.rows, tolerance / FURTHEST),
            gradient: self.gradient(model, &evidence, sizes, variation),
            gain: gains.into_iter().fold(0.0, worst),
        };
        // The caller's units can ask for more digits, until only rounding and noise are left.
        let left = worst(tolerance / ROUNDING * own.gradient, FURTHEST * own.worst());
        let demanded =
            if self.is_final && reported <= INACCURATE { 0.0 } else { reported.min(left) };
        // The sizes may rest on units that the start misled, and then they excuse any violation.
        let is_violated = errors.feasibility > ROUGH;
        Verdict::new(own, reported, if is_violated { reported } else { demanded })
    }

    /// A slope matters only as far as its variable can still move: to a bound, or by a Newton step.
    fn gradient(
        &self,
        model: &Model,
        evidence: &Evidence<Matrix>,
        sizes: &Sizes,
        variation: f64,
    ) -> f64 {
        let bounds = evidence.bounds();
        let (mut slopes, moves) = (evidence.runs(&bounds), self.step.moves());
        for (j, (run, column)) in slopes.iter_mut().zip(&sizes.columns).enumerate() {
            let step = moves.get(j).filter(|_| model.curvature.is_known());
            *run = variation / step.map_or(*run, |step| run.min(step.abs())).max(column.extent);
        }
        let is_concave = self.step.is_concave;
        let facts = GradientFacts { errors: &self.doubts, slopes_that_matter: &slopes, is_concave };
        // A variable that the rows force onto its bound has no minimum beside it.
        let least_share = if self.is_final { ROUNDING * ROUNDING } else { 0.0 };
        worst(evidence.gradient(sizes, &facts), evidence.unsettled(&bounds, sizes, least_share))
    }

    /// Finds the rows of functions that do not vanish with their variables. That takes a call, so it
    /// is done only if a row needs it.
    fn find_constants(&mut self, model: &Model, point: &Point, sizes: &Sizes) -> Result<(), Error> {
        let tolerance = self.judge.tolerance();
        for rows in model.data.smooth_rows(self.problem) {
            self.rows.has_constant.resize(rows.start, false);
            self.rows.has_constant.resize(rows.end, true);
        }
        let vanishes = |j: usize| point.x[j].abs() <= tolerance.sqrt() * sizes.columns[j].extent;
        let vanishing: Vec<bool> = (0..point.x.len()).map(vanishes).collect();
        if !self.rows.has_constant.is_empty()
            && vanishing.iter().zip(&point.x).any(|(&vanishes, &x)| vanishes && x != 0.0)
            && self.evidence(model, point).rows(sizes, &self.rows, tolerance) > tolerance
        {
            let found = rows_with_constants((self.problem, model), point, vanishing, tolerance)?;
            self.rows.has_constant.iter_mut().zip(found).for_each(|(own, found)| *own &= found);
        }
        Ok(())
    }

    /// How much the objective varies over these distances.
    fn local_variation(&self, model: &Model, spans: &[f64]) -> f64 {
        let mut bends = vec![0.0; spans.len()];
        if self.is_curved {
            model.hessian().multiply_magnitudes(spans, &mut bends);
        }
        (0..spans.len()).map(|j| (model.slopes.gradient[j].abs() + bends[j]) * spans[j]).sum()
    }

    /// Whether the objective shows a minimum at all, beside its constant part. Where differences
    /// are blind, it may be flat at its minimum or lie on a plateau, and only its values can tell.
    /// One that has never changed may be no objective, where there are constraints to meet.
    fn is_seen(&self, model: &Model, (centre, sizes): Side) -> Result<bool, Error> {
        let is_constant = self.course.variation == 0.0 && largest(&self.course.slopes) == 0.0;
        let spans = spans(centre, sizes);
        // Negative curvature is taken for noise only where the values could have shown otherwise.
        let blur = dot(&self.doubts, &spans) + if self.step.is_concave { self.noise } else { 0.0 };
        // On a plateau even a true dip is too shallow to be what the caller is after.
        let slight = self.judge.tolerance() * self.course.varied(centre.objective);
        let local = self.local_variation(model, &spans);
        let has_rows = model.data.bound_rows().len() < centre.y.len();
        // Level ground is no minimum to one who has been lower, unless that broke a constraint.
        if blur + local == 0.0 {
            return Ok(has_rows || self.course.excess <= VISIBLE * self.noise);
        }
        if (blur <= BLINDING * local && slight <= local) || (is_constant && has_rows) {
            return Ok(true);
        }
        let extents = sizes.each(|column| column.extent);
        let near = Neighbourhood { problem: self.problem, model, centre, sizes: &extents };
        let rise = near.highest_rise(VISIBLE * self.noise, f64::INFINITY)?;
        Ok(rise.is_some_and(|rise| self.noise < BLINDING * rise && slight <= rise))
    }

    /// The verdict once the functions' measured noise is excused, if that lets the point pass and
    /// the values bear it out: none nearby is clearly lower, and some are far higher.
    fn in_noise<'p>(
        &mut self,
        model: &mut Model,
        sides: [Side<'p>; 2],
    ) -> Result<Option<Weighed<'p>>, Error> {
        let (problem, (centre, sizes), rounding) = (self.problem, sides[1], self.noise);
        let (spans, doubts) = (spans(centre, sizes), self.doubts.clone());
        if self.step.gain > BLINDING * self.local_variation(model, &spans) {
            return Ok(None);
        }
        // Over a span that is mostly a distance from the origin, any shape looks like noise.
        let pairs = spans.iter().zip(&sizes.columns);
        let short: Vec<f64> = pairs.map(|(span, column)| span.min(column.size / SAMPLED)).collect();
        for spacing in [0.0].into_iter().chain(SPACINGS) {
            if spacing > 0.0 {
                let mut noise =
                    Neighbourhood { problem, model, centre, sizes: &short }.noise(spacing)?;
                self.noise = noise.pop().map_or(self.noise, |noise| noise.max(self.noise));
                self.rows.errors = vector::scaled(&noise, VISIBLE);
            }
            // A slope that the curvature turns round before it has gained more than the noise.
            for (j, column) in sizes.columns.iter().enumerate() {
                let hidden = (2.0 * VISIBLE * self.noise * column.curvature.abs()).sqrt();
                self.doubts[j] = doubts[j] + hidden;
            }
            let found = self.better(model, sides);
            if self.judge.accepts(found.0) {
                let near = Neighbourhood { problem, model, centre, sizes: &spans };
                let rise = near.highest_rise(VISIBLE * self.noise + self.step.gain, NEARBY)?;
                let is_clear = |rise: &f64| self.noise <= rounding.max(VISIBLE * BLINDING * rise);
                return Ok(rise.filter(is_clear).map(|_| found));
            }
        }
        Ok(None)
    }
}

/// The size of the terms in the Lagrangian, by which it is rounded.
fn objective_terms(model: &Model, point: &Point, sizes: &Sizes) -> f64 {
    let absolute = |a: &[f64], b: &[f64]| sum_pairs(a, b, |a, b| (a * b).abs());
    let own = point.objective.abs() + absolute(&model.slopes.gradient, &point.x);
    let rows = absolute(&point.y, &model.slopes.magnitudes).min(CANCELLING * own);
    own + rows + f64::EPSILON * absolute(&sizes.each(|column| column.bent), &point.x)
}

/// The distances over which values are sampled and compared.
fn spans(point: &Point, sizes: &Sizes) -> Vec<f64> {
    let span = |(&x, extent): (&f64, f64)| {
        x.abs().max(SAMPLED * if x == 0.0 { extent.max(1.0) } else { extent })
    };
    point.x.iter().zip(sizes.columns.iter().map(|column| column.extent)).map(span).collect()
}

/// The error of a differenced gradient in the caller's units, as the KKT error would count it.
fn doubt_as_error(model: &Model, doubts: &[f64]) -> f64 {
    let units = &model.data.units;
    let own = |v: &[f64]| {
        let entries = v.iter().zip(&units.columns);
        entries.map(|(v, unit)| v.abs() / (unit * units.objective)).fold(0.0, f64::max)
    };
    if largest(doubts) == 0.0 { 0.0 } else { own(doubts) / (1.0 + own(&model.slopes.gradient)) }
}
