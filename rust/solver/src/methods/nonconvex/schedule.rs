//! What the choice of mu remembers.

/// Mu stays free while the error is a little below one of so many before it.
const MEMORY: usize = 4;
/// A step below this length is short.
const CRAWL_LENGTH: f64 = 0.1;

pub(super) struct Schedule {
    pub may_be_free: bool,
    pub is_free: bool,
    /// Whether mu falls only at a centred point, and never rises.
    pub is_steady: bool,
    /// The errors at the last free steps, the latest first.
    errors: Vec<f64>,
    pub short_steps: usize,
    /// The latest steps at the present mu, and the objective before them.
    pub stay: Option<(usize, f64)>,
    pub raises: usize,
    /// A factor on the decrement that counts as centred.
    pub leniency: f64,
}

impl Schedule {
    pub fn new(may_be_free: bool) -> Self {
        Self {
            may_be_free,
            is_free: may_be_free,
            is_steady: false,
            errors: Vec::new(),
            short_steps: 0,
            stay: None,
            raises: 0,
            leniency: 1.0,
        }
    }

    pub fn steady() -> Self {
        Self { is_steady: true, ..Self::new(false) }
    }

    pub fn fix(&mut self) {
        self.is_free = false;
    }

    /// Errors from before a saddle say nothing of progress after it.
    pub fn restart(&mut self) {
        self.fix();
        self.errors.clear();
    }

    pub fn forget(&mut self) {
        self.errors.clear();
    }

    pub fn note_step(&mut self, length: f64) {
        self.short_steps = if length < CRAWL_LENGTH { self.short_steps + 1 } else { 0 };
    }

    /// Whether a step from a point with this error may be free, and if so notes the error.
    pub fn admits(&mut self, error: f64) -> bool {
        let is_progress =
            self.errors.len() < MEMORY || self.errors.iter().any(|&old| error <= 0.99 * old);
        if is_progress {
            self.errors.insert(0, error);
            self.errors.truncate(MEMORY);
        }
        is_progress
    }
}
