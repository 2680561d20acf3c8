//! Hessians by differences. Within a group each row holds one variable at most, so moving one group
//! or two shows a second derivative of every row at once.

use conewton_algebra::{Matrix, Sparse, memory};

use super::pattern::Pattern;
use super::stencil::Probe;
use super::step_selection::LONGEST;
use crate::statement::Error;
use crate::statement::watch::permit_call;

/// A second difference below this multiple of its row's rounding is taken for none.
const NOISE: f64 = 8.0;
/// One that is this multiple has digits to spare, and a shorter step truncates less.
const CLEAR: f64 = 1e9;
/// One below this multiple of the noise needs a longer step.
const DIM: f64 = 1e5;
/// The share of the distance to a bound that a step of a given Jacobian may take.
const BESIDE_BOUND: f64 = 1e-2;
/// A step whose two sides disagree by this share is shortened by this factor, at most so often.
const BENT: f64 = 1e-2;
const SHORTER: f64 = 1e-2;
const MOST_SHORTENINGS: usize = 8;
const NONE: usize = usize::MAX;

/// The point nearest to `x` with room for the steps on both sides. They are cut to fit the box.
fn centred(probe: Probe, x: &[f64], steps: &mut [f64]) -> Vec<f64> {
    let centre = |(j, step): (usize, &mut f64)| {
        *step = step.min((probe.upper[j] - probe.lower[j]) / 2.0);
        let centre = x[j].max(probe.lower[j] + *step).min(probe.upper[j] - *step);
        // So that the step is exactly the one taken.
        *step = (centre + *step) - centre;
        centre
    };
    steps.iter_mut().enumerate().map(centre).collect()
}

/// A given Jacobian in sparse form, if it still has the shape that the solver saw.
pub(super) fn same_shape(jacobian: Matrix, shape: (usize, usize)) -> Result<Sparse, Error> {
    if jacobian.shape() != shape {
        return Err(Error::Invalid("jac changed its shape from one call to the next".into()));
    }
    Ok(jacobian.sparse().into_owned())
}

/// For each row, the variable of the group that it holds.
fn holders(pattern: &Pattern, group: &[usize], steps: &[f64]) -> Vec<usize> {
    let mut holders = vec![NONE; pattern.columns.columns()];
    for &j in group.iter().filter(|&&j| steps[j] > 0.0) {
        pattern.columns.row(j).for_each(|(i, _)| holders[i] = j);
    }
    holders
}

/// Entries that are summed into a symmetric matrix.
struct Sum(Vec<Vec<(usize, f64)>>);

impl Sum {
    /// Adds half of `value` at (j, k) and half at (k, j).
    fn add(&mut self, j: usize, k: usize, value: f64) {
        for (j, k) in [(j, k), (k, j)] {
            match self.0[j].last_mut() {
                Some(last) if last.0 == k => last.1 += value / 2.0,
                _ => self.0[j].push((k, value / 2.0)),
            }
        }
    }

    fn matrix(mut self) -> Sparse {
        let mut matrix = Sparse::new(self.0.len());
        self.0.iter_mut().for_each(|row| matrix.push_unsorted_row(row));
        matrix
    }
}

/// The change of the Jacobian along each variable of one group.
struct Change {
    /// By the Jacobian's own rows and columns.
    slopes: Sparse,
    /// For each variable, the size of its slopes, and how far their two sides disagree.
    sizes: Vec<f64>,
    disagreements: Vec<f64>,
}

impl Change {
    /// Whether a variable's step is too long for the Jacobian to be straight over it.
    fn is_bent(&self, j: usize) -> bool {
        !(self.disagreements[j] <= BENT * self.sizes[j] && self.sizes[j].is_finite())
    }
}

/// Two calls of the Jacobian for each group, and two more whenever a step proves too long.
pub(super) fn from_jacobians(
    probe: Probe,
    x: &[f64],
    pattern: &Pattern,
    mut steps: Vec<f64>,
    weights: &[f64],
) -> Result<Sparse, Error> {
    // A function may bend ever more sharply towards a bound, as x log x does.
    for (j, step) in steps.iter_mut().enumerate() {
        let room = (x[j] - probe.lower[j]).min(probe.upper[j] - x[j]);
        *step = if BESIDE_BOUND * room > f64::EPSILON * x[j].abs() {
            step.min(BESIDE_BOUND * room)
        } else {
            *step
        };
    }
    let (x, mut sum) = (centred(probe, x, &mut steps), Sum(vec![Vec::new(); x.len()]));
    let at = |point: &[f64]| {
        permit_call()?;
        let found = same_shape(probe.function.jacobian(point)?, (probe.rows, x.len()))?;
        memory::ensure(8.0 * found.values().len() as f64)?;
        Ok::<_, Error>(found)
    };
    let centre = at(&x)?;
    for group in &pattern.groups {
        let holders = holders(pattern, group, &steps);
        let measure = |own: &[f64]| {
            let side = |share: f64| {
                let point = probe.moved(&x, group.iter().map(|&j| (j, share * own[j])));
                let mut slopes = at(&point)?;
                slopes.add(-1.0, &centre);
                slopes.update(|i, k, by| match holders[i] {
                    NONE => 0.0,
                    _ if by.abs() <= NOISE * f64::EPSILON * centre.get(i, k).abs() => 0.0,
                    j => weights[i] * by / (point[j] - x[j]),
                });
                Ok::<_, Error>(slopes)
            };
            let totals = |slopes: &Sparse| {
                let mut totals = vec![0.0; x.len()];
                for i in (0..probe.rows).filter(|&i| holders[i] != NONE) {
                    totals[holders[i]] +=
                        slopes.row(i).map(|(k, a)| a.abs() * steps[k]).sum::<f64>();
                }
                totals
            };
            // Unequal sides disagree even where the function is symmetric.
            let (mut apart, mut slopes) = (side(1.0)?, side(-0.5)?);
            apart.add(-1.0, &slopes);
            slopes.add(1.0 / 3.0, &apart);
            Ok::<_, Error>(Change { sizes: totals(&slopes), disagreements: totals(&apart), slopes })
        };
        let (mut change, mut own) = (measure(&steps)?, steps.clone());
        let mut open: Vec<usize> = group.clone();
        for _ in 0..MOST_SHORTENINGS {
            open.retain(|&j| {
                change.is_bent(j) && BENT * SHORTER * own[j] > f64::EPSILON * x[j].abs()
            });
            if open.is_empty() {
                break;
            }
            open.iter().for_each(|&j| own[j] *= SHORTER);
            let mut shorter = measure(&own)?;
            // Noise and kinks only grow as the step shrinks.
            let is_worse = |j: &usize| shorter.is_bent(*j) && shorter.sizes[*j] > change.sizes[*j];
            let worse: Vec<usize>;
            (worse, open) = open.into_iter().partition(is_worse);
            if open.is_empty() {
                break;
            }
            if !worse.is_empty() {
                worse.into_iter().for_each(|j| own[j] /= SHORTER);
                shorter = measure(&own)?;
            }
            change = shorter;
        }
        let by_columns = change.slopes.transpose();
        for k in 0..x.len() {
            for (i, slope) in by_columns.row(k).filter(|&(_, slope)| slope != 0.0) {
                sum.add(holders[i], k, slope);
            }
        }
    }
    Ok(sum.matrix())
}

/// Two calls of the function for each pair of groups.
pub(super) fn from_values(
    probe: Probe,
    x: &[f64],
    pattern: &Pattern,
    mut steps: Vec<f64>,
    weights: &[f64],
    (rounding, noise): (&[f64], &[f64]),
) -> Result<Sparse, Error> {
    memory::ensure(2.0 * pattern.groups.len() as f64 * probe.rows as f64)?;
    let (x, mut sum) = (centred(probe, x, &mut steps), Sum(vec![Vec::new(); x.len()]));
    let centre = probe.value(&x)?;
    let bend = |groups: &[&[usize]], steps: &[f64]| {
        let at = |sign: f64| {
            let moves = groups.iter().copied().flatten().map(|&j| (j, sign * steps[j]));
            probe.value(&probe.moved(&x, moves))
        };
        let (ahead, behind) = (at(1.0)?, at(-1.0)?);
        let second = |i: usize| (ahead[i] - centre[i]) + (behind[i] - centre[i]);
        Ok::<Vec<f64>, Error>((0..probe.rows).map(second).collect())
    };
    let mut earlier = Vec::<(&[usize], Vec<usize>, Vec<f64>)>::new();
    for group in &pattern.groups {
        let (held, mut own) = (holders(pattern, group, &steps), bend(&[group], &steps)?);
        let mut is_changed = false;
        for &j in group {
            // A sum of squares is rounded like its terms, whose size only its curvature shows.
            let terms = |i: usize| (centre[i] * own[i]).abs().sqrt() * x[j].abs() / steps[j];
            let clarity =
                |(i, _): (usize, f64)| own[i].abs() / rounding[i].max(f64::EPSILON * terms(i));
            let least = pattern
                .columns
                .row(j)
                .map(clarity)
                .filter(|&clarity| clarity > NOISE)
                .fold(f64::INFINITY, f64::min);
            let drowning = pattern
                .columns
                .row(j)
                .filter(|&(i, _)| noise[i] > NOISE * rounding[i])
                .map(|(i, _)| noise[i] / own[i].abs().max(noise[i]))
                .fold(0.0, f64::max);
            if drowning * DIM > 1.0 {
                let room = (x[j] - probe.lower[j])
                    .min(probe.upper[j] - x[j])
                    .min(LONGEST * x[j].abs().max(1.0));
                steps[j] =
                    (x[j] + (steps[j] * (drowning * DIM).sqrt()).min(room).max(steps[j])) - x[j];
                is_changed = true;
            } else if drowning == 0.0 && least.is_finite() && least > 10.0 * CLEAR {
                steps[j] = (x[j] + steps[j] * (CLEAR / least).sqrt().max(1e-3)) - x[j];
                is_changed = true;
            }
        }
        if is_changed {
            own = bend(&[group], &steps)?;
        }
        let mut add = |i: usize, j: usize, k: usize, second: f64| {
            if !(second.abs() <= NOISE * rounding[i]) {
                sum.add(j, k, weights[i] * second / (steps[j] * steps[k]));
            }
        };
        let rows = || (0..probe.rows).filter(|&i| held[i] != NONE && weights[i] != 0.0);
        rows().for_each(|i| add(i, held[i], held[i], own[i]));
        for (other, other_held, theirs) in &earlier {
            let shared: Vec<usize> = rows().filter(|&i| other_held[i] != NONE).collect();
            if !shared.is_empty() {
                let both = bend(&[group, other], &steps)?;
                shared
                    .iter()
                    .for_each(|&i| add(i, held[i], other_held[i], both[i] - own[i] - theirs[i]));
            }
        }
        earlier.push((group, held, own));
    }
    Ok(sum.matrix())
}
