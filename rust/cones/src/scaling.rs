//! The scaling of the path: Nesterov and Todd's for a symmetric cone, where it is the Jacobian of
//! the smoothed projection at the scaling point, and Dahl and Andersen's for the others.
//!
//! For interior s and y it gives the operator D with D y = s. In *scaled* coordinates, a slack is
//! `B s / root` and a multiplier is `root B^-T y`; both s and y are then the same `point`, and the
//! linearisation of y o s = mu e reads `ds + dy = target`.

use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::vector;

use crate::cone::{Cone, Product};
use crate::nonsymmetric::{Nonsymmetric, Pair};
use crate::operator::{Basis, Operator};
use crate::{orthant, psd, second_order};

#[derive(Clone, Debug)]
pub struct Scaling {
    cone: Arc<Product>,
    /// D. It is zero on equality rows.
    pub operator: Operator,
    /// The square roots of D's values.
    pub root: Vec<f64>,
    pub point: Vec<f64>,
    /// The inverse of `point` on the orthant.
    inverse: Vec<f64>,
    /// The rows and the state of each block that is not symmetric.
    pairs: Vec<(Range<usize>, Pair)>,
}

impl Scaling {
    pub fn new(cone: Arc<Product>) -> Self {
        let zeros = vec![0.0; cone.dim()];
        let blocks = cone.blocks().iter();
        let pairs = blocks
            .filter_map(|block| Some((block.rows(), Pair::new(Nonsymmetric::of(&block.cone)?))))
            .collect();
        let (root, point, inverse) = (zeros.clone(), zeros.clone(), zeros);
        Self { operator: Operator::new(&cone), root, point, inverse, pairs, cone }
    }

    /// Returns false, leaving the scaling unusable, unless `s` and `y` are interior.
    pub fn update(&mut self, s: &[f64], y: &[f64]) -> bool {
        let mut frames = self.operator.frames.iter_mut();
        let (mut pairs, mut interior) = (self.pairs.iter_mut(), true);
        for block in self.cone.blocks() {
            let (s, y) = (&s[block.rows()], &y[block.rows()]);
            let (values, point) =
                (&mut self.operator.values[block.rows()], &mut self.point[block.rows()]);
            let root = &mut self.root[block.rows()];
            let frame = if block.cone.is_separable() { None } else { frames.next() };
            match (&block.cone, frame.map(|frame| &mut frame.basis)) {
                (Cone::Nonnegative(_), _) => {
                    let inverse = &mut self.inverse[block.rows()];
                    interior &= orthant::scale(s, y, [values, root, point, inverse]);
                }
                (Cone::SecondOrder(_), Some(Basis::Reflection(basis))) => {
                    interior &= second_order::scale(s, y, basis, values, point);
                    root.iter_mut().zip(&*values).for_each(|(root, value)| *root = value.sqrt());
                }
                (Cone::Psd(_), Some(Basis::Congruence(basis))) => {
                    interior &= psd::scale(s, y, basis, point);
                    values.fill(1.0);
                    root.fill(1.0);
                }
                (_, Some(Basis::Rotation(axes))) => {
                    match pairs.next().and_then(|(_, pair)| pair.scale((s, y), root, point)) {
                        Some(found) => *axes = found,
                        None => interior = false,
                    }
                    values.iter_mut().zip(&*root).for_each(|(value, root)| *value = root * root);
                }
                _ => {}
            }
        }
        interior && vector::is_finite(&self.operator.values)
    }

    /// The scaled `ds + dy` that aims at y o s = mu e, less Mehrotra's second-order term for a
    /// predicted scaled pair (ds, dy).
    pub fn target(&self, mu: f64, predicted: Option<(&[f64], &[f64])>, out: &mut [f64]) {
        for block in self.cone.blocks() {
            let (point, out) = (&self.point[block.rows()], &mut out[block.rows()]);
            let predicted = predicted.map(|(ds, dy)| (&ds[block.rows()], &dy[block.rows()]));
            let inverse = &self.inverse[block.rows()];
            match (&block.cone, predicted) {
                (Cone::Nonnegative(_), Some((ds, dy))) => {
                    (0..out.len()).for_each(|i| out[i] = (mu - ds[i] * dy[i]) * inverse[i])
                }
                (Cone::Nonnegative(_), None) => {
                    (0..out.len()).for_each(|i| out[i] = mu * inverse[i])
                }
                (Cone::SecondOrder(_), _) => second_order::target(point, mu, predicted, out),
                (Cone::Psd(_), _) => psd::target(point, mu, predicted, out),
                _ => out.fill(0.0),
            }
        }
        for (rows, pair) in &self.pairs {
            let predicted = predicted.map(|(ds, dy)| (&ds[rows.clone()], &dy[rows.clone()]));
            pair.target(mu, predicted, &mut out[rows.clone()]);
        }
        vector::add_scaled(out, -1.0, &self.point);
    }

    /// Gondzio's addition to the target: it moves the products of the scaled trial pair (s, y)
    /// into `low..high`. PSD blocks, for which that needs a decomposition, get none.
    pub fn recentre(&self, s: &[f64], y: &[f64], low: f64, high: f64, out: &mut [f64]) {
        let change = |product: f64| (product.max(low).min(high) - product).max(-high);
        for block in self.cone.blocks() {
            let (point, out) = (&self.point[block.rows()], &mut out[block.rows()]);
            let (s, y) = (&s[block.rows()], &y[block.rows()]);
            match block.cone {
                Cone::Nonnegative(_) => {
                    let inverse = &self.inverse[block.rows()];
                    (0..out.len()).for_each(|i| out[i] = change(s[i] * y[i]) * inverse[i])
                }
                Cone::SecondOrder(_) => second_order::recentre(point, s, y, change, out),
                _ => out.fill(0.0),
            }
        }
        for (rows, pair) in &self.pairs {
            let vectors = [&self.point[..], s, y].map(|v| &v[rows.clone()]);
            pair.recentre(vectors, change, &mut out[rows.clone()]);
        }
    }

    /// The longest step along a scaled ds that stays in the cone, up to a finite `cap`.
    pub fn longest_step(&self, direction: &[f64], cap: f64) -> f64 {
        self.reach(false, direction, cap)
    }

    /// The same along a scaled dy, in the dual cone.
    pub fn longest_dual_step(&self, direction: &[f64], cap: f64) -> f64 {
        self.reach(true, direction, cap)
    }

    fn reach(&self, is_dual: bool, direction: &[f64], cap: f64) -> f64 {
        let mut inverse = 1.0 / cap;
        for block in self.cone.blocks() {
            let (point, direction) = (&self.point[block.rows()], &direction[block.rows()]);
            inverse = inverse.max(match block.cone {
                Cone::Nonnegative(_) => {
                    orthant::inverse_step(&self.inverse[block.rows()], direction)
                }
                Cone::SecondOrder(_) => second_order::inverse_step(point, direction),
                Cone::Psd(_) => psd::inverse_step(point, direction, inverse),
                _ => 0.0,
            });
        }
        self.pairs.iter().fold(1.0 / inverse, |cap, (rows, pair)| {
            pair.longest_step(is_dual, &direction[rows.clone()], cap)
        })
    }
}
