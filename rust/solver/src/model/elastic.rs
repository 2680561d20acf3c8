//! The problem that restoration solves: each row that may be violated is relaxed by a
//! nonnegative variable, and their sum is minimised near the point where it began.

use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::Sparse;
use conewton_cones::Cone;

use super::point::Point;
use super::whole::Model;
use crate::statement::Problem;

/// The terms on which a factor of the cone may be violated.
#[derive(Clone, Copy)]
pub(crate) struct Softness {
    /// The price of a unit of violation.
    pub penalty: f64,
    /// How far inside its cone the factor must lie to pay nothing.
    pub depth: f64,
}

pub(crate) struct Elastic {
    /// The rows that each new variable relaxes, the sign it enters with, and its terms.
    relaxed: Vec<(Cone, Range<usize>, f64, Softness)>,
    centre: Vec<f64>,
    attraction: f64,
}

impl Elastic {
    /// Relaxes every factor of the cone for which `softness` gives terms, and returns the model too.
    pub fn new(
        problem: &Problem,
        outer: &Model,
        centre: &[f64],
        softness: impl Fn(&Cone, Range<usize>) -> Option<Softness>,
    ) -> (Self, Model) {
        let (n, mut relaxed) = (outer.data.variables(), Vec::new());
        outer.data.cone.for_each_factor(|cone, rows| {
            if let Some(terms) = softness(cone, rows.clone()) {
                let signs: &[f64] = if cone.has_interior() { &[1.0] } else { &[1.0, -1.0] };
                let cone = if cone.is_separable() { Cone::Nonnegative(1) } else { cone.clone() };
                relaxed.extend(signs.iter().map(|&sign| (cone.clone(), rows.clone(), sign, terms)));
            }
        });
        let size = n + relaxed.len();
        let mut columns = Sparse::zeros(n, outer.data.cone.dim());
        for (cone, rows, sign, _) in &relaxed {
            let mut identity = vec![0.0; rows.len()];
            cone.shift(&mut identity, *sign);
            rows.clone()
                .zip(identity)
                .filter(|entry| entry.1 != 0.0)
                .for_each(|(i, value)| columns.push(i, value));
            columns.end_row();
        }
        let mut affine =
            outer.data.affine.sparse().into_owned().padded(outer.data.cone.dim(), size);
        affine.add(1.0, &columns.transpose());
        for j in n..size {
            affine.push(j, 1.0);
            affine.end_row();
        }
        let mut cone = (*outer.data.cone).clone();
        cone.push(Cone::Nonnegative(relaxed.len()));
        let quadratic = Sparse::diagonal(vec![0.0; n]).padded(size, size);
        let mut linear = vec![0.0; n];
        linear.extend(relaxed.iter().map(|found| found.3.penalty));
        let data = outer.data.derived(quadratic, linear, affine, Arc::new(cone));
        let mut model = Model::around(data, problem, outer.system.choice);
        for (cone, rows, _, terms) in &relaxed {
            cone.shift(&mut model.data.offset[rows.clone()], -terms.depth);
        }
        (Self { relaxed, centre: centre.to_vec(), attraction: 0.0 }, model)
    }

    /// Sets how strongly x is drawn to the centre, relative to each entry's size. Returns whether
    /// that changes the model.
    pub fn attract(&mut self, model: &mut Model, strength: f64) -> bool {
        if std::mem::replace(&mut self.attraction, strength) == strength {
            return false;
        }
        model.slopes.x.clear();
        for (j, centre) in self.centre.iter().enumerate() {
            let weight = strength / centre.abs().max(1.0).powi(2);
            (model.data.quadratic.values_mut()[j], model.data.linear[j]) =
                (weight, -weight * centre);
        }
        true
    }

    /// A feasible point near the central path for `mu`, with the outer point's x. Its multipliers
    /// are set on equalities only.
    pub fn start(&self, model: &Model, outer: &Point, mu: f64) -> Point {
        let (n, m, mut point) = (outer.x.len(), outer.s.len(), model.data.origin());
        point.x[..n].copy_from_slice(&outer.x);
        point.s[..m].copy_from_slice(&outer.s);
        for (k, (cone, rows, sign, terms)) in self.relaxed.iter().enumerate() {
            // The amount p for which mu / p + mu / (margin + p) is twice the penalty.
            let (values, room) = (&outer.values[rows.clone()], mu / terms.penalty);
            let margin = if *sign < 0.0 { -values[0] } else { cone.margin(values) - terms.depth };
            let root = room.hypot(margin);
            let amount = (room
                + if margin > 0.0 { room * room / (root + margin) } else { root - margin })
                / 2.0;
            (point.x[n + k], point.s[m + k]) = (amount, amount);
            if *sign < 0.0 {
                (point.s[rows.start], point.y[rows.start]) = (0.0, mu / amount - terms.penalty);
            } else {
                point.s[rows.clone()].copy_from_slice(values);
                cone.shift(&mut point.s[rows.clone()], amount - terms.depth);
            }
        }
        point
    }
}
