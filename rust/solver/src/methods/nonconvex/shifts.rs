//! The shifts of the barrier problem's system, and how they answer the steps taken.

/// The first Hessian shift tried, and the least of those that follow.
const FIRST_SHIFT: f64 = 1e-4;
const LEAST_SHIFT: f64 = 1e-20;
/// A step below this share of the longest allowed, or of 1 with a block held, calls for damping.
const SHORT: f64 = 0.2;
const SHORT_HELD: f64 = 0.3;
/// Damping below this share of the curvature along the step does nothing, and is dropped.
const IDLE_DAMPING: f64 = 0.02;

#[derive(Default)]
pub(super) struct Shifts {
    /// The Hessian's shift at the last step, and the last one that was not zero.
    pub shift: f64,
    pub last_shift: f64,
    /// The weight of each variable in that shift.
    pub metric: Vec<f64>,
    /// The least shift for the next step. Like a trust region, it answers short steps.
    pub damping: f64,
    /// Whether the last system needed more than that.
    pub is_convexified: bool,
    /// Whether the equalities have shown themselves to be rank-deficient, and their last shift.
    pub is_degenerate: bool,
    pub dual: f64,
    /// Whether an unpivoted factor gets the regularisation that makes its inertia reliable, and how
    /// often that has proved too much to refine away.
    pub is_steadied: bool,
    pub unsteadyings: usize,
    /// The largest relative residual that a solve has left since the last factorisation.
    pub miss: std::cell::Cell<f64>,
    /// While they are treated so only to get out of a jam: the violation at which that ends.
    pub relaxed_until: Option<f64>,
}

impl Shifts {
    pub fn rescale(&mut self, objective: f64) {
        [&mut self.shift, &mut self.last_shift, &mut self.damping]
            .into_iter()
            .for_each(|shift| *shift *= objective);
    }

    pub fn is_shifted(&self) -> bool {
        self.shift > 0.0
    }

    /// The shift to try after `failed`.
    pub fn next(&self, failed: f64, least: f64, is_holding: bool) -> f64 {
        match (failed > 0.0, self.last_shift > 0.0) {
            (true, true) => failed * if is_holding { 4.0 } else { 8.0 },
            (true, false) => failed * 100.0,
            (false, true) => (self.last_shift / 3.0).max(LEAST_SHIFT).max(least),
            (false, false) => FIRST_SHIFT.max(least),
        }
    }

    /// Sets the next step's damping from how the step along `dx` went. A line search alone cannot
    /// mend a direction that a nearly singular system has stretched.
    pub fn adapt(
        &mut self,
        dx: &[f64],
        decrement: f64,
        length: f64,
        longest: f64,
        is_holding: bool,
    ) {
        let square: f64 = dx.iter().zip(&self.metric).map(|(dx, weight)| dx * dx * weight).sum();
        let curvature = decrement / square;
        let (full, short, share, fall) = match is_holding {
            true => (1.0, SHORT_HELD, 0.3, 4.0),
            false => (longest, SHORT * longest, 1.0, 10.0),
        };
        self.damping = match () {
            _ if !curvature.is_finite() => 0.0,
            _ if length < short => (2.0 * self.shift).max(share * curvature),
            _ if self.damping == 0.0 && (length < full || !is_holding) => 0.0,
            _ if length < full => self.shift,
            _ if self.shift > IDLE_DAMPING * curvature => self.shift / fall,
            _ => 0.0,
        };
    }
}
