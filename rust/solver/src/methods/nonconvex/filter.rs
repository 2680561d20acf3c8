//! The filter: the pairs of violation and barrier objective that a trial point must improve on.

/// The margins by which a trial must beat an entry.
pub(super) const VIOLATION_MARGIN: f64 = 1e-5;
pub(super) const MERIT_MARGIN: f64 = 1e-8;

/// A point's violation |g - s| and its barrier objective.
#[derive(Clone, Copy)]
pub(super) struct Score {
    pub violation: f64,
    pub merit: f64,
}

pub(super) struct Filter {
    entries: Vec<Score>,
    /// No trial may be violated more than the first; below the second, descent is insisted on.
    ceiling: f64,
    pub nearly_feasible: f64,
}

impl Filter {
    pub fn new(violation: f64) -> Self {
        let size = violation.max(1.0);
        Self { entries: Vec::new(), ceiling: 1e4 * size, nearly_feasible: 1e-4 * size }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn add(&mut self, score: Score) {
        let Score { violation, merit } = score;
        self.entries.push(Score {
            violation: (1.0 - VIOLATION_MARGIN) * violation,
            merit: merit - MERIT_MARGIN * violation,
        });
    }

    pub fn admits(&self, trial: Score) -> bool {
        trial.violation <= self.ceiling
            && self.entries.iter().all(|entry| {
                trial.violation < entry.violation || is_below(trial.merit, entry.merit)
            })
    }
}

/// `a <= b`, but for rounding.
pub(super) fn is_below(a: f64, b: f64) -> bool {
    a <= b + 10.0 * f64::EPSILON * b.abs()
}
