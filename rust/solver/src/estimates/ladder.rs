//! Choosing each variable's difference step, with no unit assumed.
//!
//! Steps lie on a ladder. A rung's error is how far its slope is from that of the rung below, and
//! each variable climbs or descends until that is small beside the slope and the curvature.

use std::collections::HashMap;

use conewton_algebra::Sparse;
use conewton_algebra::vector::worst;

use super::stencil::{Probe, Sample, magnitude};
use crate::statement::Error;

pub(super) const RUNG: f64 = 4.0;
const MOST_RUNGS: i32 = 22;
/// No step is longer than this share of its variable's size, or of 1 if that is more.
pub(super) const LONGEST: f64 = 2e-2;
/// An error counts beside the curvature times the step, and beside this share of the slope.
const SLOPE_SHARE: f64 = 1e-4;
/// The score that is good enough for second-order differences, and for fourth-order ones.
const GOALS: [f64; 2] = [1e-4, 1e-9];
/// With an error above this share no digit is right, and a rung without progress says nothing.
const NO_DIGIT: f64 = 0.03;
/// The share by which a curvature that is real may differ on the next rung.
const STEADY: f64 = 0.3;
/// The weight of a change in the curvature, which shows a step too long for a symmetric function.
const CURVATURE_WEIGHT: f64 = 1e-2;

/// A poor score may come from a step too long to see the function's shape, as far from the origin.
/// Steps down to this share of the variable are then tried, unless the error is within so many
/// times what rounding explains.
const FINEST: f64 = 1e-9;
const ROUNDED: f64 = 1e2;

/// What all groups share at one point.
#[derive(Clone, Copy)]
pub(super) struct Site<'a> {
    pub probe: Probe<'a>,
    pub x: &'a [f64],
    /// Its largest entry, which stands for the size of a variable at zero.
    pub largest: f64,
    pub centre: &'a [f64],
    pub columns: &'a Sparse,
    /// Whether slopes are extrapolated from two rungs, to fourth order.
    pub is_fine: bool,
}

/// For each row: the rounding of its value, and the inverse of how far the steps move it.
pub(super) struct Rows {
    pub rounding: Vec<f64>,
    pub weights: Vec<f64>,
}

pub(super) struct Ladder<'a> {
    site: Site<'a>,
    group: &'a [usize],
    /// The steps at rung 0, and where each variable's entries begin in a sample.
    steps: Vec<f64>,
    starts: Vec<usize>,
    samples: HashMap<i32, Sample>,
}

#[derive(Clone, Copy)]
struct Mark {
    rung: i32,
    score: f64,
    has_digit: bool,
}

impl<'a> Ladder<'a> {
    pub fn new(site: Site<'a>, group: &'a [usize], steps: &[f64]) -> Self {
        let mut starts = vec![0];
        group.iter().for_each(|&j| {
            starts.push(starts[starts.len() - 1] + site.columns.row_indices(j).len())
        });
        let steps = group.iter().map(|&j| steps[j].min(site.probe.room(site.x, j))).collect();
        Self { site, group, steps, starts, samples: HashMap::new() }
    }

    fn step(&self, k: usize, rung: i32) -> f64 {
        self.steps[k] * RUNG.powi(rung)
    }

    fn longest(&self, k: usize) -> f64 {
        let (Site { probe, x, .. }, j) = (self.site, self.group[k]);
        let size = magnitude(x[j]).unwrap_or(self.site.largest);
        (LONGEST * size.max(1.0)).min(probe.room(x, j)).max(self.steps[k])
    }

    /// Takes the samples that the slopes at `rung` need.
    pub fn reach(&mut self, rung: i32) -> Result<(), Error> {
        let Site { probe, x, centre, columns, is_fine, .. } = self.site;
        for rung in rung - i32::from(is_fine)..=rung {
            if !self.samples.contains_key(&rung) {
                let step = |k: usize| self.step(k, rung).min(self.longest(k));
                let steps: Vec<f64> = (0..self.group.len()).map(step).collect();
                self.samples.insert(rung, probe.sample((x, centre), columns, self.group, &steps)?);
            }
        }
        Ok(())
    }

    pub fn is_single(&self) -> bool {
        self.samples.values().any(|sample| sample.is_single)
    }

    /// The row, slope and curvature of each entry of variable `k`, at a rung that was reached.
    pub fn entries(&self, k: usize, rung: i32) -> impl Iterator<Item = (usize, f64, f64)> {
        let (long, short) =
            (&self.samples[&rung], &self.samples[&(rung - i32::from(self.site.is_fine))]);
        (self.starts[k]..).zip(self.site.columns.row(self.group[k])).map(move |(e, (i, _))| {
            let slope = short.slopes[e] + (short.slopes[e] - long.slopes[e]) / (RUNG * RUNG - 1.0);
            (i, slope, long.curvatures[e])
        })
    }

    /// The likely error of each of those slopes. The rung below must have been reached too.
    pub fn errors(&self, k: usize, rung: i32, rows: &Rows) -> impl Iterator<Item = f64> {
        let step = self.step(k, rung - i32::from(self.site.is_fine));
        let pairs = self.entries(k, rung).zip(self.entries(k, rung - 1));
        pairs.zip(self.starts[k]..).map(move |((here, below), e)| {
            let mut grain = self.samples[&rung].grains[e];
            for sample in self.samples.values().take(if grain > 0.0 { usize::MAX } else { 0 }) {
                grain = if sample.grains[e] > 0.0 { grain.min(sample.grains[e]) } else { grain };
            }
            let rounding = rows.rounding[here.0].max(grain / 2.0);
            if step > 0.0 { worst((here.1 - below.1).abs(), rounding / step) } else { 0.0 }
        })
    }

    fn mark(&self, k: usize, rung: i32, rows: &Rows) -> Mark {
        let (step, [mut error, mut turn, mut slope, mut bend]) = (self.step(k, rung), [0.0; 4]);
        let weight = if self.site.is_fine { CURVATURE_WEIGHT.powi(4) } else { CURVATURE_WEIGHT };
        let pairs = self.entries(k, rung).zip(self.entries(k, rung - 1));
        for ((here, below), gap) in pairs.zip(self.errors(k, rung, rows)) {
            error += rows.weights[here.0] * gap;
            turn += rows.weights[here.0] * step * (here.2 - below.2).abs();
            slope += rows.weights[here.0] * here.1.abs();
            bend += rows.weights[here.0] * step * here.2.abs();
        }
        let (has_digit, error) =
            (error.max(turn) <= NO_DIGIT * (slope + bend), error + weight * turn);
        // A curvature that changes from rung to rung is noise, and excuses no error.
        let bend = if turn <= STEADY * bend { bend } else { 0.0 };
        let score = if error == 0.0 { 0.0 } else { error / (SLOPE_SHARE * slope + bend) };
        match score {
            _ if !error.is_finite() => Mark { rung, score: f64::INFINITY, has_digit: false },
            // With nothing to see, a longer step is the better.
            f64::INFINITY => Mark { rung, score: 1e100 / RUNG.powi(rung), has_digit: false },
            _ => Mark { rung, score, has_digit },
        }
    }

    /// Whether rounding about explains the errors at a rung.
    fn is_rounding(&self, k: usize, rung: i32, rows: &Rows) -> bool {
        let mut errors = self.entries(k, rung).zip(self.errors(k, rung, rows));
        errors.all(|((i, ..), error)| error * self.step(k, rung) <= ROUNDED * rows.rounding[i])
    }

    /// Makes `rung` the best for those of some variables to which it is.
    fn try_rung(
        &mut self,
        rung: i32,
        variables: &[usize],
        best: &mut [Mark],
        rows: &Rows,
    ) -> Result<(), Error> {
        self.reach(rung)?;
        self.reach(rung - 1)?;
        for &k in variables {
            let mark = self.mark(k, rung, rows);
            if (!mark.has_digit, mark.score) < (!best[k].has_digit, best[k].score) {
                best[k] = mark;
            }
        }
        Ok(())
    }

    /// The best rung for each variable, its step, and whether even that falls short of the goal.
    pub fn tune(&mut self, rows: &Rows) -> Result<Vec<(i32, f64, bool)>, Error> {
        self.reach(-1)?;
        let goal = GOALS[usize::from(self.site.is_fine)];
        let mut best: Vec<Mark> = (0..self.group.len()).map(|k| self.mark(k, 0, rows)).collect();
        let first = best.clone();
        let ways = if self.site.is_fine { [1, -1] } else { [-1, 1] };
        for way in ways {
            // A variable that has found its way needs no other, and one that shows nothing only
            // climbs.
            let is_open = |k: &usize| {
                let is_blank = first[*k].score >= 1e100 && first[*k].score.is_finite();
                let has_way = best[*k].has_digit && best[*k].score < first[*k].score / RUNG;
                !has_way && (way > 0 || !is_blank)
            };
            let mut moving: Vec<usize> = (0..best.len()).filter(is_open).collect();
            for rung in (1..=MOST_RUNGS).map(|count| way * count) {
                moving.retain(|&k| {
                    let (step, x) = (self.step(k, rung), self.site.x[self.group[k]]);
                    let is_idle = best[k].has_digit && (rung - best[k].rung).abs() > 2;
                    let fits = step <= self.longest(k) && step > 1e3 * f64::EPSILON * x.abs();
                    let is_done = best[k].has_digit && best[k].score <= goal;
                    !is_done && !is_idle && fits
                });
                if moving.is_empty() {
                    break;
                }
                self.try_rung(rung, &moving, &mut best, rows)?;
            }
        }
        // Detail that is finer than a step looks just like noise, until the steps come down to it.
        let mut blurred: Vec<usize> = (0..best.len()).collect();
        for rung in (1..=MOST_RUNGS).map(|count| -count) {
            blurred.retain(|&k| {
                let size = magnitude(self.site.x[self.group[k]]);
                best[k].score > GOALS[0]
                    && size.is_some_and(|size| self.step(k, rung) > FINEST * size)
                    && !self.is_rounding(k, best[k].rung, rows)
            });
            if !blurred.is_empty() {
                self.try_rung(rung, &blurred, &mut best, rows)?;
            }
        }
        Ok(best
            .iter()
            .enumerate()
            .map(|(k, mark)| (mark.rung, self.step(k, mark.rung), mark.score > GOALS[0]))
            .collect())
    }
}
