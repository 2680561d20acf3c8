//! A function with its missing derivatives supplied by finite differences.

use std::sync::{Arc, Mutex, MutexGuard};

use conewton_algebra::vector::{self, largest};
use conewton_algebra::{Matrix, Sparse};

use super::pattern::{Pattern, SPARSE_FROM};
use super::second;
use super::stencil::{Probe, magnitude};
use super::step_selection::{RUNG, Rows, Site, StepSelection};
use crate::statement::problem::whole;
use crate::statement::{Error, Estimates, Function};

/// The first step, beside its variable: the cube root of the precision.
const FIRST_STEP: f64 = 6.055e-6;
/// A step is tuned again once its variable has moved by this share of itself and this many steps.
const STRAYED: f64 = 0.75;
const TRUSTED_STEPS: f64 = 100.0;
/// Fourth-order differences do best with a longer step, and second derivatives with one between.
const FINE_STEP: f64 = RUNG * RUNG;
/// The step of differences of a given Jacobian, beside its variable's size.
const JACOBIAN_STEP: f64 = 1e-5;
/// A row that strays by this share from what its Jacobian predicts has entries missing.
const MISMATCH: f64 = 1e-4;

/// Wraps a function that lacks its Hessian, or both derivatives.
///
/// Steps tune themselves to each variable and stay within the problem's bounds. A sparse Jacobian
/// is found to be so, and then costs two calls for each group of variables that share no row.
pub struct Differenced {
    function: Arc<dyn Function>,
    has_jacobian: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    lower: Vec<f64>,
    upper: Vec<f64>,
    /// The last point valued, and its value: the solver asks for derivatives at the same one.
    centre: (Vec<f64>, Vec<f64>),
    pattern: Option<Pattern>,
    steps: Vec<f64>,
    tuned_at: Vec<f64>,
    is_fine: bool,
    is_single: bool,
    /// Where every step was last tuned to fourth order.
    sharp_at: Vec<f64>,
    /// The last Jacobian, transposed, and its point.
    latest: Option<(Vec<f64>, Sparse)>,
    /// The likely errors of its entries when they were last tuned, and the rounding of each row.
    errors: Vec<f64>,
    rounding: Vec<f64>,
    /// The noise in each row, where it has kept some step from being good.
    noise: Vec<f64>,
}

impl Differenced {
    /// Unless it `has_jacobian`, the function's own `jacobian` is never called.
    pub fn new(function: Arc<dyn Function>, has_jacobian: bool) -> Self {
        Self { function, has_jacobian, state: Mutex::default() }
    }

    fn state(&self, n: usize) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        state.lower.resize(n, f64::NEG_INFINITY);
        state.upper.resize(n, f64::INFINITY);
        state
    }

    /// The transposed Jacobian at `x`, as accurate as it can be, and each entry's likely error.
    pub fn columns(
        &self,
        x: &[f64],
        bounds: Option<(&[f64], &[f64])>,
    ) -> Result<(Sparse, Vec<f64>), Error> {
        self.restart(bounds);
        self.sharpen(x)?;
        let state = &mut *self.state(x.len());
        Ok((state.transposed(&*self.function, x, false)?.clone(), state.errors.clone()))
    }

    /// The pattern of a Jacobian that is given: its entries at `x` and at a point nearby.
    fn given_pattern(&self, state: &mut State, x: &[f64]) -> Result<(), Error> {
        if state.pattern.is_some() {
            return Ok(());
        }
        let first = self.function.jacobian(x)?;
        let count = first.shape().0;
        let mut rows = second::same_shape(first, (count, x.len()))?;
        state.pattern = Some(if x.len() < SPARSE_FROM || rows.rows() == 1 {
            Pattern::dense(rows.rows(), x.len())?
        } else {
            let probe = state.probe(&*self.function, rows.rows());
            let moves = probe.jitter(x, 1e-3, &mut fastrand::Rng::with_seed(0));
            let nearby = self.function.jacobian(&probe.moved(x, moves.into_iter().enumerate()))?;
            rows.add(1.0, &second::same_shape(nearby, (count, x.len()))?);
            Pattern::coloured(&rows)
        });
        Ok(())
    }
}

impl State {
    fn probe<'a>(&'a self, function: &'a dyn Function, rows: usize) -> Probe<'a> {
        Probe { function, rows, lower: &self.lower, upper: &self.upper }
    }

    fn value(&mut self, function: &dyn Function, x: &[f64]) -> Result<Vec<f64>, Error> {
        if self.centre.0 != x {
            self.centre = (x.to_vec(), function.value(x)?);
        }
        Ok(self.centre.1.clone())
    }

    fn transposed(
        &mut self,
        function: &dyn Function,
        x: &[f64],
        tune_all: bool,
    ) -> Result<&Sparse, Error> {
        let latest = match self.latest.take().filter(|latest| latest.0 == x && !tune_all) {
            Some(latest) => latest,
            None => (x.to_vec(), self.checked(function, x, tune_all)?),
        };
        Ok(&self.latest.insert(latest).1)
    }

    /// The differences on the pattern, which is widened until a random direction bears them out.
    fn checked(
        &mut self,
        function: &dyn Function,
        x: &[f64],
        tune_all: bool,
    ) -> Result<Sparse, Error> {
        let centre = self.value(function, x)?;
        let (mut known, mut tune_all) = (self.pattern.take(), tune_all);
        let mut is_trusted = known.is_some();
        for attempt in 0.. {
            let pattern = match known {
                Some(pattern) if is_trusted => pattern,
                _ => {
                    tune_all = true;
                    Pattern::detect(self.probe(function, centre.len()), x, known.as_ref())?
                }
            };
            let slopes = self.difference(function, (x, &centre), &pattern, tune_all)?;
            // A kink fails the check too, and no pattern mends that.
            if attempt > 0 || pattern.is_dense() || self.agrees(function, (x, &centre), &slopes)? {
                self.pattern = Some(pattern);
                return Ok(slopes);
            }
            (known, is_trusted) = (Some(pattern), false);
        }
        unreachable!("the second attempt returns")
    }

    fn agrees(
        &self,
        function: &dyn Function,
        (x, centre): (&[f64], &[f64]),
        slopes: &Sparse,
    ) -> Result<bool, Error> {
        let (probe, mut random) = (self.probe(function, centre.len()), fastrand::Rng::with_seed(2));
        let short = if self.is_fine { 1.0 / FINE_STEP } else { 1.0 };
        let moves: Vec<f64> = (0..x.len())
            .map(|j| {
                let amount =
                    (short * self.steps[j]).min(probe.room(x, j)) * (0.25 + random.f64() / 4.0);
                if probe.upper[j] - x[j] > x[j] - probe.lower[j] { amount } else { -amount }
            })
            .collect();
        let at = |factor: f64| {
            probe.value(&probe.moved(x, moves.iter().map(|by| factor * by).enumerate()))
        };
        let (near, far) = (at(1.0)?, at(2.0)?);
        let (mut predicted, mut sizes) = (vec![0.0; centre.len()], vec![0.0; centre.len()]);
        for j in 0..x.len() {
            for (i, slope) in slopes.row(j) {
                predicted[i] += slope * moves[j];
                sizes[i] += (slope * moves[j]).abs();
            }
        }
        Ok((0..centre.len()).all(|i| {
            let (first, bend) = (near[i] - centre[i], far[i] - 2.0 * near[i] + centre[i]);
            let allowed = MISMATCH * sizes[i] + 0.1 * bend.abs() + 100.0 * self.rounding[i];
            !((first - bend / 2.0 - predicted[i]).abs() > allowed)
        }))
    }

    /// Whether a variable's step must be tuned at `x`. If so it gets a step to start from.
    fn has_strayed(&mut self, x: &[f64], j: usize) -> bool {
        let (now, before) = (x[j].abs(), self.tuned_at[j].abs());
        let allowed = (STRAYED * now.max(before)).max(TRUSTED_STEPS * self.steps[j]);
        let is_far = (x[j] - self.tuned_at[j]).abs() > allowed
            || (now < before / RUNG && self.steps[j] * TRUSTED_STEPS > now);
        if is_far && now > before {
            self.steps[j] = self.steps[j].max(FIRST_STEP * now);
        }
        is_far
    }

    fn difference(
        &mut self,
        function: &dyn Function,
        (x, centre): (&[f64], &[f64]),
        pattern: &Pattern,
        tune_all: bool,
    ) -> Result<Sparse, Error> {
        if self.steps.is_empty() {
            // A variable at zero is taken to be no larger than the others.
            let common = magnitude(largest(x)).map_or(1.0, |most| most.min(1.0));
            let size =
                |j: usize| magnitude(x[j]).unwrap_or((self.upper[j] - self.lower[j]).min(common));
            let longer = if self.is_fine { FINE_STEP } else { 1.0 };
            self.steps = (0..x.len()).map(|j| longer * FIRST_STEP * size(j)).collect();
            self.tuned_at = x.to_vec();
        }
        let has_strayed: Vec<bool> = (0..x.len()).map(|j| self.has_strayed(x, j)).collect();
        let probe = Probe { function, rows: centre.len(), lower: &self.lower, upper: &self.upper };
        let (columns, is_fine) = (&pattern.columns, self.is_fine);
        let site = Site { probe, x, largest: largest(x), centre, columns, is_fine };
        let mut selections = Vec::with_capacity(pattern.groups.len());
        for group in &pattern.groups {
            let mut selection = StepSelection::new(site, group, &self.steps);
            selection.reach(0)?;
            self.is_single |= selection.is_single();
            selections.push(selection);
        }
        let rows = self.rows(site, pattern, &selections);
        let mut slopes = pattern.columns.clone();
        self.noise.truncate(if tune_all { 0 } else { centre.len() });
        self.noise.resize(centre.len(), 0.0);
        self.errors.resize(slopes.values().len(), 0.0);
        for (group, mut selection) in pattern.groups.iter().zip(selections) {
            let is_undefined = |k: usize| selection.entries(k, 0).any(|entry| !entry.1.is_finite());
            let is_due = tune_all
                || group.iter().enumerate().any(|(k, &j)| has_strayed[j] || is_undefined(k));
            let tuned = is_due.then(|| selection.tune(&rows)).transpose()?;
            for (k, &j) in group.iter().enumerate() {
                let (span, mut rung) = (slopes.span(j..j + 1), 0);
                if let Some(tuned) = &tuned {
                    rung = tuned[k].0;
                    // A step that only a nearby bound has cut short is kept for when there is room.
                    if rung != 0 {
                        self.steps[j] = tuned[k].1;
                    }
                    self.tuned_at[j] = x[j];
                    for (e, error) in span.clone().zip(selection.errors(k, rung, &rows)) {
                        let (noise, (_, step, is_poor)) =
                            (&mut self.noise[slopes.indices()[e] as usize], tuned[k]);
                        *noise = noise.max(if is_poor { error * step / RUNG } else { 0.0 });
                        self.errors[e] = error;
                    }
                }
                span.zip(selection.entries(k, rung))
                    .for_each(|(e, entry)| slopes.values_mut()[e] = entry.1);
            }
        }
        self.rounding = rows.rounding;
        Ok(slopes)
    }

    fn rows(&self, site: Site, pattern: &Pattern, selections: &[StepSelection]) -> Rows {
        let mut terms: Vec<f64> = site.centre.iter().map(|value| value.abs()).collect();
        let mut moves = vec![0.0; terms.len()];
        for (group, selection) in pattern.groups.iter().zip(selections) {
            for (k, &j) in group.iter().enumerate() {
                for (i, slope, curvature) in
                    selection.entries(k, 0).filter(|entry| entry.2.is_finite())
                {
                    terms[i] = terms[i].max((slope * site.x[j]).abs());
                    moves[i] += self.steps[j] * (slope.abs() + self.steps[j] * curvature.abs());
                }
            }
        }
        let precision = if self.is_single { f64::from(f32::EPSILON) } else { f64::EPSILON };
        let rounding = vector::scaled(&terms, precision / 2.0);
        // A row that hardly moves must not decide the step with its rounding alone.
        let weight = |(moved, rounding): (&f64, &f64)| 1.0 / moved.max(1e10 * rounding).max(1e-150);
        Rows { weights: moves.iter().zip(&rounding).map(weight).collect(), rounding }
    }
}

impl Function for Differenced {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        self.state(x.len()).value(&*self.function, x)
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        if self.has_jacobian {
            let jacobian = self.function.jacobian(x)?;
            // Entries that were zero wherever it was seen before may appear at any point.
            self.state(x.len()).pattern.iter_mut().for_each(|pattern| pattern.include(&jacobian));
            return Ok(jacobian);
        }
        Ok(self.state(x.len()).transposed(&*self.function, x, false)?.transpose().into())
    }

    fn has_hessian(&self) -> bool {
        self.function.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        self.function.hessian(x, weights)
    }

    fn has_hessian_products(&self) -> bool {
        self.function.has_hessian_products()
    }

    fn hessian_product(&self, x: &[f64], weights: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        self.function.hessian_product(x, weights, v)
    }

    fn estimates(&self) -> Option<&dyn Estimates> {
        Some(self)
    }
}

impl Estimates for Differenced {
    fn restart(&self, bounds: Option<(&[f64], &[f64])>) {
        let (lower, upper) = bounds.unwrap_or_default();
        *self.state(0) = State { lower: lower.to_vec(), upper: upper.to_vec(), ..State::default() };
    }

    fn sharpen(&self, x: &[f64]) -> Result<bool, Error> {
        let state = &mut *self.state(x.len());
        let is_near = |j: usize| (x[j] - state.sharp_at[j]).abs() <= state.steps[j];
        if self.has_jacobian || (!state.sharp_at.is_empty() && (0..x.len()).all(is_near)) {
            return Ok(false);
        }
        if !std::mem::replace(&mut state.is_fine, true) {
            vector::scale(&mut state.steps, FINE_STEP);
        }
        state.transposed(&*self.function, x, true)?;
        state.sharp_at = x.to_vec();
        Ok(true)
    }

    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        let (state, mut doubt) = (self.state(x.len()), vec![0.0; x.len()]);
        if let Some(Pattern { columns, .. }) = state.pattern.as_ref().filter(|_| !self.has_jacobian)
        {
            for (j, doubt) in doubt.iter_mut().enumerate() {
                let entries = columns.row(j).zip(&state.errors[columns.span(j..j + 1)]);
                let terms = entries.filter(|((i, _), _)| weights[*i] != 0.0);
                *doubt =
                    terms.map(|((i, _), error)| (weights[i] * error).powi(2)).sum::<f64>().sqrt();
            }
        }
        Ok(doubt)
    }

    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error> {
        if self.has_hessian() {
            return Ok(0);
        }
        let state = &mut *self.state(x.len());
        if self.has_jacobian {
            self.given_pattern(state, x)?;
        } else if state.pattern.is_none() {
            state.transposed(&*self.function, x, false)?;
        }
        Ok(state.pattern.as_ref().map_or(0, |pattern| pattern.groups.len()))
    }

    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        if self.has_hessian() {
            return whole(self.hessian(x, weights)?, x.len(), || "hess".into());
        }
        self.hessian_cost(x)?;
        let state = &*self.state(x.len());
        let probe = state.probe(&*self.function, weights.len());
        let Some(pattern) = state.pattern.as_ref().filter(|_| largest(weights) != 0.0) else {
            return Ok(Sparse::zeros(x.len(), x.len()));
        };
        if self.has_jacobian {
            let steps = vector::scaled(sizes, JACOBIAN_STEP);
            return second::from_jacobians(probe, x, pattern, steps, weights);
        }
        let steps =
            vector::scaled(&state.steps, if state.is_fine { 1.0 / RUNG } else { 2.0 * RUNG });
        second::from_values(probe, x, pattern, steps, weights, (&state.rounding, &state.noise))
    }
}
