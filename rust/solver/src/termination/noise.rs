//! What the values near a point show: their noise, and whether any is lower.

use conewton_algebra::vector;

use crate::estimates::noise_levels;
use crate::model::{Model, Point};
use crate::statement::{Error, Problem};

/// A change must be this many times the noise to show.
pub(super) const VISIBLE: f64 = 10.0;
/// Noise or error above this share of how the objective varies leaves its minimum unknown.
pub(super) const BLINDING: f64 = 1e-4;
/// Noise is read off this many values, at these distances apart beside each variable's size.
const POINTS: usize = 8;
pub(super) const SPACINGS: [f64; 2] = [1e-7, 1e-5];
/// A noisy minimum is checked along so many lines at each of these distances.
const LINES: usize = 2;
const DISTANCES: [f64; 4] = [1e-4, 1e-3, 1e-2, 1e-1];
/// Further away, a lower value may belong to another minimum.
pub(super) const NEARBY: f64 = 1e-2;

/// A point of a model, and the size of each variable there.
pub(super) struct Neighbourhood<'a> {
    pub problem: &'a Problem,
    pub model: &'a Model,
    pub centre: &'a Point,
    pub sizes: &'a [f64],
}

impl Neighbourhood<'_> {
    /// The scatter along a short line: that of each row, and last that of the
    /// Lagrangian. The line starts some way from the point, and the median is taken, so that a kink
    /// is not mistaken for noise.
    pub fn noise(&self, spacing: f64) -> Result<Vec<f64>, Error> {
        let Self { problem, model, centre, sizes } = *self;
        let (mut probe, mut random) = (centre.clone(), fastrand::Rng::with_seed(4));
        let mut along: Vec<f64> =
            sizes.iter().map(|size| spacing * size * (0.5 + random.f64())).collect();
        // Away from the bounds, where the line would be bent.
        vector::step_into(&mut probe.x, &centre.x, 4.0 * POINTS as f64, &along);
        let free = probe.x.clone();
        model.data.evaluate(problem, &mut probe)?;
        (0..free.len()).filter(|&j| probe.x[j] != free[j]).for_each(|j| along[j] = 0.0);
        let mut samples = Vec::new();
        for k in POINTS..2 * POINTS {
            vector::step_into(&mut probe.x, &centre.x, k as f64, &along);
            if !model.data.evaluate(problem, &mut probe)? {
                return Ok(vec![0.0; probe.values.len() + 1]);
            }
            let lagrangian = probe.objective - vector::dot(&probe.y, &probe.values);
            samples.push([&probe.values[..], &[lagrangian]].concat());
        }
        let scatter = |i: usize| {
            let levels = noise_levels(&Vec::from_iter(samples.iter().map(|sample| sample[i])), 4);
            levels[levels.len() / 2]
        };
        Ok((0..=probe.values.len()).map(scatter).collect())
    }

    /// The most by which a value sampled here is higher, or `None` if one within `reach` is lower
    /// by more than `margin`. Noise can spoil every estimated derivative, so the values must agree.
    pub fn highest_rise(&self, margin: f64, reach: f64) -> Result<Option<f64>, Error> {
        let Self { problem, model, centre, sizes } = *self;
        let (mut probe, mut random, mut highest) =
            (centre.clone(), fastrand::Rng::with_seed(6), 0.0f64);
        let blocks = model.data.cone.blocks().iter().filter(|block| block.cone.has_interior());
        let idle: Vec<_> = blocks
            .flat_map(|block| block.rows().filter(|_| block.cone.is_separable()))
            .filter(|&i| centre.y[i] == 0.0)
            .collect();
        for distance in DISTANCES.into_iter().flat_map(|distance| [distance; LINES]) {
            let along: Vec<f64> =
                sizes.iter().map(|size| size * (2.0 * random.f64() - 1.0)).collect();
            for length in [distance, -distance] {
                vector::step_into(&mut probe.x, &centre.x, length, &along);
                if model.data.evaluate(problem, &mut probe)?
                    && idle.iter().all(|&i| probe.values[i] >= 0.0)
                {
                    let moved =
                        |i: usize| (centre.y[i] * (probe.values[i] - centre.values[i])).abs();
                    let priced: f64 = (0..centre.y.len()).map(moved).sum();
                    let rise = probe.objective - centre.objective + 2.0 * priced;
                    if rise < -margin && distance <= reach {
                        return Ok(None);
                    }
                    highest = highest.max(rise);
                }
            }
        }
        Ok(Some(highest))
    }
}
