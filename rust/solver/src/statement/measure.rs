//! The KKT error: each residual relative to the size of its own terms.

use conewton_algebra::vector::{dot, largest, norm, worst};
use conewton_cones::{Cone, Product};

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

impl Terms<'_> {
    /// The errors once entry j of a gradient is multiplied by `column(j)`, row i by `row(i)` and
    /// the objective by `objective`.
    #[inline]
    pub fn errors(
        &self,
        column: impl Fn(usize) -> f64,
        row: impl Fn(usize) -> f64,
        objective: f64,
    ) -> Errors {
        let most = |a: f64, b: f64| if b > a { b } else { a };
        let (mut residual, mut terms) = (0.0, 0.0);
        for j in 0..self.x.len() {
            let (unit, gradient, linear) = (column(j), self.gradient[j], self.linear[j]);
            residual = most(residual, unit * self.residual[j].abs());
            terms = most(
                terms,
                unit * most(
                    most(linear.abs(), (gradient - linear).abs()),
                    (gradient - self.residual[j]).abs(),
                ),
            );
        }

        let magnitude = |i: usize| {
            let constant = row(i) * self.offset[i].abs();
            1.0 + constant + (row(i) * self.magnitudes[i]).min(LARGEST_TERMS * (1.0 + constant))
        };
        let (mut feasibility, mut products) = (0.0, 0.0);
        let partner = if self.is_data { self.s } else { self.values };
        for block in self.cone.blocks() {
            let (rows, values) = (block.rows(), &self.values[block.rows()]);
            let mut judge = |i: usize, violation: f64| {
                let violation = violation + f64::EPSILON / 2.0 * self.magnitudes[i];
                if violation * row(i) > feasibility {
                    feasibility = most(feasibility, violation * row(i) / magnitude(i));
                }
            };
            match block.cone {
                Cone::Free(_) => {}
                Cone::Zero(_) => rows.for_each(|i| judge(i, self.values[i].abs())),
                Cone::Nonnegative(_) => rows.for_each(|i| {
                    judge(i, -self.values[i]);
                    let is_exact = (self.values[i] - self.s[i]).abs() <= EXACT * self.magnitudes[i];
                    products += (self.y[i] * if is_exact { self.s[i] } else { partner[i] }).abs();
                }),
                _ => {
                    // The distance to s bounds the distance to the cone, without a decomposition.
                    let violation = match block.cone {
                        Cone::SecondOrder(_) => {
                            most((norm(&values[1..]) - values[0]) / 2.0, -values[0])
                        }
                        _ => rows
                            .clone()
                            .map(|i| (self.values[i] - self.s[i]).powi(2))
                            .sum::<f64>()
                            .sqrt(),
                    };
                    // Nor can membership be known more finely than the block's terms are rounded.
                    let violation = violation.max(0.0)
                        + 4.0 * f64::EPSILON * largest(&self.magnitudes[rows.clone()]);
                    let factor = row(block.start).max(row(block.end - 1));
                    if violation * factor > feasibility {
                        let (unit, size) = rows.clone().fold((0.0, 0.0), |(unit, size), i| {
                            (most(unit, row(i)), most(size, magnitude(i)))
                        });
                        feasibility = most(feasibility, violation * unit / size);
                    }
                    products += dot(&self.y[rows.clone()], &partner[rows]).abs();
                }
            }
        }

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
        Errors {
            stationarity: residual / (1.0 + terms),
            feasibility,
            complementarity: objective * products / (1.0 + objective * size),
        }
    }

    /// The likely rounding error of the duality gap, which a huge x makes large.
    fn gap_rounding(&self) -> f64 {
        f64::EPSILON
            * self
                .y
                .iter()
                .zip(self.magnitudes)
                .map(|(y, terms)| (y * terms).powi(2))
                .sum::<f64>()
                .sqrt()
    }

    /// The errors in the units that the terms have.
    pub fn plain_errors(&self) -> Errors {
        self.errors(|_| 1.0, |_| 1.0, 1.0)
    }
}
