//! Sparing the calls for the Hessian of an objective that proves to be quadratic.

use conewton_algebra::Sparse;
use conewton_algebra::vector::difference;

/// What rounding can leave of a gradient's terms.
const ROUNDING: f64 = 1e-13;

/// The objective's Hessian as last given, in the problem's own units.
pub(super) struct Constancy {
    pub hessian: Sparse,
    /// The point, and the gradient there.
    x: Vec<f64>,
    gradient: Vec<f64>,
    /// Whether the Hessian was the same at the point before.
    has_repeated: bool,
}

impl Constancy {
    pub fn new(before: Option<Self>, hessian: Sparse, x: &[f64], gradient: Vec<f64>) -> Self {
        let has_repeated = before.is_some_and(|before| {
            before.hessian == hessian && (before.has_repeated || before.x != x)
        });
        Self { hessian, x: x.to_vec(), gradient, has_repeated }
    }

    /// Whether it also explains each entry of the gradient at `x`, but for rounding.
    pub fn holds_at(&self, x: &[f64], gradient: &[f64]) -> bool {
        self.has_repeated && {
            let step = difference(x, &self.x);
            (0..x.len()).all(|j| {
                let own =
                    (self.gradient[j] - gradient[j], self.gradient[j].abs() + gradient[j].abs());
                let (miss, terms) = self.hessian.row(j).fold(own, |(miss, terms), (k, value)| {
                    (miss + value * step[k], terms + value.abs() * (x[k].abs() + self.x[k].abs()))
                });
                miss.abs() <= ROUNDING * terms
            })
        }
    }
}
