//! The root of an increasing function of one variable.

/// After a Newton step this short, relatively, the error is about its square.
const SETTLED: f64 = 1e-10;
/// Enough for bisection alone to exhaust the digits.
const MAX_STEPS: usize = 150;

/// The root in `low..=high`, or the end nearest to it. `evaluate` gives the value and the slope.
///
/// Newton steps are taken while they shrink. Otherwise the bracket is halved, on a scale that is
/// logarithmic far from zero, since its ends may differ by many orders of magnitude.
pub(super) fn find(
    evaluate: impl Fn(f64) -> (f64, f64),
    (mut low, mut high): (f64, f64),
    start: f64,
) -> f64 {
    let mut at = start.max(low).min(high);
    let (mut is_low_tried, mut is_high_tried) = (false, false);
    let (mut last, mut before_last) = (f64::INFINITY, f64::INFINITY);
    for _ in 0..MAX_STEPS {
        let (value, slope) = evaluate(at);
        match value < 0.0 {
            true => (low, is_low_tried) = (at, true),
            false => (high, is_high_tried) = (at, true),
        }
        let (step, size) = (-value / slope, at.abs().max(1.0));
        let newton = (at + step).max(low).min(high);
        if value == 0.0 || high - low <= f64::EPSILON * size {
            break;
        }
        if slope > 0.0 && step.abs() <= SETTLED * size {
            return newton;
        }
        let is_new = !(is_low_tried && newton == low || is_high_tried && newton == high);
        let next = match slope > 0.0 && is_new && (newton - at).abs() <= before_last / 2.0 {
            true => newton,
            false if high - low <= size => (low + high) / 2.0,
            false => ((low.asinh() + high.asinh()) / 2.0).sinh(),
        };
        (before_last, last, at) = (last, (next - at).abs(), next);
    }
    at
}
