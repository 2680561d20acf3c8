//! The KKT error that is reported: each residual over one plus the largest of its kind of term.
//! It steers the methods. Whether a point is a solution is for `termination` to say.

use conewton_algebra::vector::{dot, greatest, largest, norm, sum_pairs, vectorised, worst};
use conewton_cones::{Block, Cone, Product};

/// The error up to which a solve that misses its tolerance is still `inaccurate`. That promises
/// 1e-6; the margin is for the rounding of whoever checks it.
pub(crate) const INACCURATE: f64 = 7e-7;
/// A row this near its slack, beside its terms, is as near as a linear solve can bring it.
pub(crate) const EXACT: f64 = 1e-12;
/// The terms of a row count for at most this many times its constant, so that a huge x excuses
/// no violation.
const LARGEST_TERMS: f64 = 1e4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Errors {
    pub stationarity: f64,
    pub feasibility: f64,
    pub complementarity: f64,
}

impl Errors {
    pub const UNKNOWN: Self = Self {
        stationarity: f64::INFINITY,
        feasibility: f64::INFINITY,
        complementarity: f64::INFINITY,
    };

    /// NaN counts as infinite.
    pub fn worst(&self) -> f64 {
        let error = worst(self.stationarity, worst(self.feasibility, self.complementarity));
        if error.is_nan() { f64::INFINITY } else { error }
    }
}

/// A point with y in the dual cone and s in the cone, and the terms of its KKT conditions.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub cone: &'a Product,
    pub x: &'a [f64],
    pub y: &'a [f64],
    pub s: &'a [f64],
    /// g(x), its constant part b, and |Dg| |x|.
    pub values: &'a [f64],
    pub offset: &'a [f64],
    pub magnitudes: &'a [f64],
    /// f(x), its gradient, and the constant part c of that.
    pub objective: f64,
    pub gradient: &'a [f64],
    pub linear: &'a [f64],
    /// The Lagrangian's gradient.
    pub residual: &'a [f64],
    /// Whether f is quadratic and g affine, so that there is a duality gap.
    pub is_data: bool,
}

#[inline(always)]
fn most(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

impl Terms<'_> {
    /// The errors before the terms were put in units: `column(j)` for the first `own` variables and
    /// `lifted` for the rest, `row(i)` for the rows, and `objective`.
    #[inline(always)]
    pub fn errors(
        &self,
        column: impl Fn(usize) -> f64,
        lifted: (usize, f64),
        row: impl Fn(usize) -> f64,
        objective: f64,
    ) -> Errors {
        let (stationarity, (feasibility, products)) = vectorised(
            #[inline(always)]
            || (self.stationarity(column, lifted, objective), self.rows(row)),
        );
        let gap = dot(self.x, self.residual) + dot(self.y, self.values);
        if !(gap + self.objective + largest(self.s)).is_finite() {
            return Errors::UNKNOWN;
        }
        let (products, size) = match self.is_data {
            true => (
                products.max(gap.abs() + self.gap_rounding()),
                self.objective.abs().max((self.objective - gap).abs()),
            ),
            false => (products, self.objective.abs()),
        };
        Errors { stationarity, feasibility, complementarity: products / (objective + size) }
    }

    #[inline(always)]
    fn stationarity(
        &self,
        column: impl Fn(usize) -> f64,
        (own, lifted): (usize, f64),
        objective: f64,
    ) -> f64 {
        let [gradient, linear, residual] = [self.gradient, self.linear, self.residual];
        let term = |j: usize| {
            let curved = most(linear[j].abs(), (gradient[j] - linear[j]).abs());
            most(curved, (gradient[j] - residual[j]).abs())
        };
        let rest = own..self.x.len();
        let left = worst(
            greatest(0..own, |j| residual[j].abs() / column(j)),
            largest(&residual[rest.clone()]) / lifted,
        );
        let terms = worst(greatest(0..own, |j| term(j) / column(j)), greatest(rest, term) / lifted);
        left / (objective + terms)
    }

    /// The largest relative violation, and the sum of the products y s.
    #[inline(always)]
    fn rows(&self, row: impl Fn(usize) -> f64) -> (f64, f64) {
        let Self { y, s, offset, magnitudes, .. } = *self;
        let magnitude = |i: usize| {
            let constant = row(i) + offset[i].abs();
            constant - most(-magnitudes[i], -LARGEST_TERMS * constant)
        };
        let relative = |i: usize, violation: f64| {
            (violation + f64::EPSILON / 2.0 * magnitudes[i]) / magnitude(i)
        };
        let (mut feasibility, mut products, all) = (0.0, 0.0, self.values);
        let partner = if self.is_data { s } else { all };
        for block in self.cone.blocks() {
            let rows = block.rows();
            match block.cone {
                Cone::Free(_) => {}
                Cone::Zero(_) => {
                    feasibility = worst(feasibility, greatest(rows, |i| relative(i, all[i].abs())))
                }
                Cone::Nonnegative(_) => {
                    feasibility =
                        worst(feasibility, greatest(rows.clone(), |i| relative(i, -all[i])));
                    let product = |i: usize| {
                        let is_exact = (all[i] - s[i]).abs() <= EXACT * magnitudes[i];
                        (y[i] * if is_exact { s[i] } else { all[i] }).abs()
                    };
                    products += match self.is_data {
                        true => sum_pairs(&y[rows.clone()], &s[rows], |y, s| (y * s).abs()),
                        false => rows.map(product).sum(),
                    };
                }
                _ => {
                    // Membership cannot be known more finely than the block's terms are rounded.
                    let violation = self.block_violation(block)
                        + 4.0 * f64::EPSILON * largest(&self.magnitudes[rows.clone()]);
                    if violation > feasibility * row(block.start).min(row(block.end - 1)) {
                        let (unit, size) =
                            rows.clone().fold((f64::INFINITY, 0.0), |(unit, size), i| {
                                (unit.min(row(i)), most(size, magnitude(i) / row(i)))
                            });
                        feasibility = worst(feasibility, violation / (unit * size));
                    }
                    products += dot(&y[rows.clone()], &partner[rows]).abs();
                }
            }
        }
        (feasibility, products)
    }

    /// How far the values of a block that is not separable lie outside it.
    #[inline(always)]
    pub fn block_violation(&self, block: &Block) -> f64 {
        let (values, s) = (&self.values[block.rows()], &self.s[block.rows()]);
        match block.cone {
            Cone::SecondOrder(_) => {
                most((norm(&values[1..]) - values[0]) / 2.0, -values[0]).max(0.0)
            }
            // The distance to s bounds the distance to the cone, without a decomposition.
            _ => sum_pairs(values, s, |value, s| (value - s).powi(2)).sqrt(),
        }
    }

    /// The likely rounding error of the duality gap, which a huge x makes large.
    pub fn gap_rounding(&self) -> f64 {
        f64::EPSILON * sum_pairs(self.y, self.magnitudes, |y, terms| (y * terms).powi(2)).sqrt()
    }

    /// The relative rounding error of P x + c, where the largest entry of |P| |x| is `bent`. With a
    /// huge x it can cancel a gradient by chance.
    pub fn gradient_rounding(&self, bent: f64) -> f64 {
        f64::EPSILON / 2.0 * bent / (1.0 + largest(self.linear).max(largest(self.gradient)))
    }

    /// The errors in the units that the terms have.
    pub fn plain_errors(&self) -> Errors {
        self.errors(|_| 1.0, (self.x.len(), 1.0), |_| 1.0, 1.0)
    }
}
