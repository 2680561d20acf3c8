//! Whether a recording agrees with values that the program itself gives.

use conewton::{Error, Function};

use super::Recording;
use crate::graph::{Degree, Kind};
use crate::tape::check_length;

/// Two orders of the same operations agree to this share of the terms that cancel in them.
const SAME_VALUE: f64 = 1e-9;
/// A slope may miss a difference by this share, and by this many times the difference between the
/// two sides, which is all that curvature or a kink close by can add.
const SAME_SLOPE: f64 = 1e-3;
const BENDS: f64 = 10.0;

impl Recording {
    /// Whether some value differs from `expected` by more than rounding could explain.
    pub fn misses_values(&self, x: &[f64], expected: &[f64]) -> Result<bool, Error> {
        let found = self.tape.value(x)?;
        let differs = |sizes: &[f64]| {
            let mut rows = found.iter().zip(expected).zip(sizes);
            rows.any(|((a, b), size)| {
                a.is_finite() != b.is_finite() || (a - b).abs() > SAME_VALUE * size.abs()
            })
        };
        Ok(found.len() != expected.len()
            || (differs(&found) && differs(&self.tape.sizes(x, &self.tape.roots)?)))
    }

    /// Whether the program may move in steps, which have no slope. A bisection moves only so.
    pub fn has_steps(&self) -> bool {
        let graph = &*self.tape.graph;
        let is_step = |node: usize| match graph.kinds[node] {
            _ if graph.degrees[node] == Degree::Constant => false,
            Kind::Unary(operator) => operator.is_step(),
            Kind::Binary(operator) => operator.is_step(),
            _ => false,
        };
        self.has_branches() || self.tape.nodes.iter().any(|&node| is_step(node as usize))
    }

    /// For each value, how much of its change from x - `step` to x + `step` the slope at x fails
    /// to explain. The program gives `sides` at those two points.
    pub fn unexplained(
        &self,
        x: &[f64],
        step: &[f64],
        sides: [&[f64]; 2],
    ) -> Result<Vec<f64>, Error> {
        let (middle, sizes) = (self.tape.value(x)?, self.tape.sizes(x, &self.tape.roots)?);
        check_length("the step", step, x.len())?;
        sides.iter().try_for_each(|side| check_length("the values", side, middle.len()))?;
        let mut predicted = vec![0.0; middle.len()];
        self.tape.jacobian(x)?.multiply(step, &mut predicted);
        let excess = |i: usize| {
            let (before, after) = (middle[i] - sides[0][i], sides[1][i] - middle[i]);
            let change = (before + after) / 2.0;
            let allowed =
                BENDS * (after - before).abs() + SAME_SLOPE * change.abs() + SAME_VALUE * sizes[i];
            let miss = (change - predicted[i]).abs();
            if miss > allowed { miss } else { 0.0 }
        };
        Ok((0..middle.len()).map(excess).collect())
    }
}
