//! Gondzio's centrality corrections, which lengthen a step that a few products s y block.

use conewton_algebra::vector;
use conewton_cones::Scaling;

/// A step of this length needs none.
pub(super) const LONG: f64 = 0.9;
/// Products within this factor of mu are left alone.
const SPREAD: f64 = 10.0;
/// What a correction must gain in the product of the primal and dual lengths.
const GAIN: f64 = 1.02;

/// Sets `out` to the addition to the target of the scaled direction (ds, dy), which reaches these
/// `lengths`. Returns false if it needs none. The `trial` pair is overwritten.
pub(super) fn correction(
    scaling: &Scaling,
    mu: f64,
    (ds, dy): (&[f64], &[f64]),
    (primal, dual): (f64, f64),
    trial: (&mut [f64], &mut [f64]),
    out: &mut [f64],
) -> bool {
    if primal.min(dual) >= LONG {
        return false;
    }
    let further = |length: f64| (1.5 * length + 0.2).min(1.0);
    vector::step_into(trial.0, &scaling.point, further(primal), ds);
    vector::step_into(trial.1, &scaling.point, further(dual), dy);
    scaling.recentre(trial.0, trial.1, mu / SPREAD, mu * SPREAD, out);
    true
}

/// Whether a corrected direction's primal and dual lengths are worth keeping it for.
pub(super) fn is_longer(after: (f64, f64), before: (f64, f64)) -> bool {
    after.0 * after.1 > GAIN * before.0 * before.1
}
