//! The options of a solve, and where it starts.

use conewton_systems::Choice as BackEnd;

/// How a solve moves.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Method {
    /// Newton steps where they converge, and the centred path where they do not.
    #[default]
    Auto,
    /// The paper's Algorithm 1 alone.
    Newton,
}

/// The options of a solve. Name those that differ, and end with `..Settings::default()`.
#[derive(Clone, Debug)]
pub struct Settings {
    /// [`Method::Auto`] by default.
    pub method: Method,
    /// On the KKT error for [`Method::Auto`], and on |H| for [`Method::Newton`].
    pub tolerance: f64,
    /// By default 3000, or the paper's 100 for [`Method::Newton`].
    pub max_iterations: Option<usize>,
    /// In seconds.
    pub time_limit: f64,
    /// By default every core, on large kernels only.
    pub threads: Option<usize>,
    /// How linear systems are solved. Any but [`BackEnd::Auto`] also turns presolve off.
    pub back_end: BackEnd,
    /// Algorithm 1's c.
    pub armijo: f64,
    /// Algorithm 1's dtol.
    pub least_direction: f64,
    /// Algorithm 1's maxiter_ls.
    pub max_backtracks: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            tolerance: 1e-8,
            max_iterations: None,
            time_limit: f64::INFINITY,
            threads: None,
            back_end: BackEnd::Auto,
            armijo: 0.1,
            least_direction: 1e-14,
            max_backtracks: 20,
        }
    }
}

impl Settings {
    pub(crate) fn iteration_limit(&self) -> usize {
        self.max_iterations.unwrap_or(if self.method == Method::Newton { 100 } else { 3000 })
    }
}

/// Where a solve begins. The default leaves that to the solver.
#[derive(Clone, Debug, Default)]
pub struct Start {
    /// Zero by default. `Auto` picks its own start for convex data. For `Newton` this is the raw
    /// unknown, whose projection onto the bounds, or else onto `cone`, is x.
    pub x: Option<Vec<f64>>,
    /// The raw lambda of `Newton`: the constraints' rows, then those of `cone` if there are bounds.
    pub raw_multiplier: Option<Vec<f64>>,
    /// The x and multipliers of an earlier solution. It takes the place of the other two.
    pub warm: Option<(Vec<f64>, Vec<f64>)>,
}
