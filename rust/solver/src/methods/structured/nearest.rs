//! Newton steps towards the point u of a PSD cone that is nearest to G, with E u + e = 0.
//!
//! The optimality half of the reduced equations holds exactly with u = P(G + E' sigma). The other
//! half, E u + e = 0, is the gradient of the convex function |u|^2 / 2 + e' sigma, which gives
//! the Newton steps a line search that cannot stall.

use conewton_algebra::vector::{add_scaled, dot, largest, norm};
use conewton_algebra::{OutOfMemory, Sparse, memory};
use conewton_cones::{Cone, Operator, Product, psd};

use crate::statement::Error;

const MAX_BACKTRACKS: usize = 12;
const ARMIJO: f64 = 1e-4;
/// The rounding that a long sum may leave in an entry of the identity.
const PLAINLY: f64 = 1e-14;

pub(super) struct Nearest {
    pub cone: Product,
    pub target: Vec<f64>,
    /// The equalities, each divided by its length.
    pub equalities: Sparse,
    pub offset: Vec<f64>,
    pub lengths: Vec<f64>,
    /// The sigma with E' sigma = I, if the equalities fix the trace so plainly.
    identity: Option<Vec<f64>>,
}

pub(super) struct Point {
    pub sigma: Vec<f64>,
    pub u: Vec<f64>,
    /// E u + e, and the function whose gradient that is.
    pub violation: Vec<f64>,
    merit: f64,
}

impl Nearest {
    /// `None` if an equality is empty.
    pub fn new(
        order: usize,
        target: Vec<f64>,
        mut equalities: Sparse,
        mut offset: Vec<f64>,
    ) -> Option<Self> {
        let lengths: Vec<f64> = (0..offset.len()).map(|i| norm(equalities.row_values(i))).collect();
        if lengths.contains(&0.0) {
            return None;
        }
        equalities.update(|i, _, value| value / lengths[i]);
        offset.iter_mut().zip(&lengths).for_each(|(offset, length)| *offset /= length);
        let cone = Product::new([Cone::Psd(order)]).ok()?;
        let (mut left, mut weights) = (vec![0.0; target.len()], vec![0.0; offset.len()]);
        cone.shift(&mut left, 1.0);
        equalities.multiply(&left, &mut weights);
        equalities.transpose_multiply_add(-1.0, &weights, &mut left);
        let identity = Some(weights)
            .filter(|weights| largest(&left) <= PLAINLY && dot(weights, &offset) < 0.0);
        Some(Self { cone, target, equalities, offset, lengths, identity })
    }

    pub fn ensure_memory(&self) -> Result<(), OutOfMemory> {
        self.cone.ensure_memory()?;
        memory::ensure(22.0 * self.target.len() as f64)
    }

    pub fn evaluate(&self, mut sigma: Vec<f64>, element: &mut Operator) -> Result<Point, Error> {
        let mut u = self.target.clone();
        self.equalities.transpose_multiply_add(1.0, &sigma, &mut u);
        match &self.identity {
            // The merit's exact minimum along that direction comes free with the eigenvalues.
            Some(identity) => add_scaled(
                &mut sigma,
                psd::project_with_trace(&mut u, -dot(identity, &self.offset), element),
                identity,
            ),
            None => self.cone.project(&mut u, Some(element))?,
        }
        let mut violation = self.offset.clone();
        self.equalities.multiply_add(&u, &mut violation);
        Ok(Point { merit: dot(&u, &u) / 2.0 + dot(&self.offset, &sigma), sigma, u, violation })
    }

    pub fn search(
        &self,
        from: &Point,
        direction: &[f64],
        element: &mut Operator,
    ) -> Result<Option<(Point, f64)>, Error> {
        let slope = dot(&from.violation, direction);
        // Near the end the merit's decrease is lost to rounding, and the violation must judge.
        let is_measurable = -slope > 1e3 * f64::EPSILON * from.merit.abs();
        let mut step_length = 1.0;
        for _ in 0..if is_measurable { MAX_BACKTRACKS } else { 2 } {
            let mut sigma = from.sigma.clone();
            add_scaled(&mut sigma, step_length, direction);
            let trial = self.evaluate(sigma, element)?;
            let is_better = match is_measurable {
                true => trial.merit <= from.merit + ARMIJO * step_length * slope,
                false => norm(&trial.violation) < 0.9 * norm(&from.violation),
            };
            if is_better {
                return Ok(Some((trial, step_length)));
            }
            step_length /= 3.0;
        }
        Ok(None)
    }
}
