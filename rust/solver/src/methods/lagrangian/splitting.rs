//! The first phase: Douglas-Rachford splitting, or ADMM, with Anderson's acceleration.
//!
//! A sweep splits w into y and s, moves x to the least of the augmented Lagrangian for those, and
//! moves w against the rows' residual. It is a Newton step with I in place of the Jacobian.

use conewton_algebra::vector::{self, norm};
use conewton_algebra::{Anderson, interrupt};

use super::composite::{Composite, Iterate, Projector};
use super::knob;
use super::normal::Normal;
use crate::statement::Error;

/// How many sweeps the acceleration remembers.
const DEPTH: usize = 15;
/// Any value below 2 converges.
const RELAXATION: f64 = 1.6;
/// The weight of the last x, which keeps the system regular.
const PROXIMAL: f64 = 1e-6;

pub(super) struct Splitting {
    pub point: Iterate,
    w: Vec<f64>,
    /// A x + b.
    values: Vec<f64>,
    projector: Projector,
    anderson: Anderson,
    /// The length of the last residual.
    last: f64,
}

impl Splitting {
    pub fn new(form: &Composite, normal: &mut Normal, point: Iterate) -> Self {
        normal.factor(form, |_| 1.0, 1.0, PROXIMAL);
        Self {
            w: vector::difference(&point.y, &point.s),
            values: form.values(&point.x),
            point,
            projector: Projector::new(form),
            anderson: Anderson::new(knob("depth", DEPTH as f64) as usize),
            last: f64::INFINITY,
        }
    }

    /// Makes y and s the two parts of w.
    pub fn split(&mut self, form: &Composite) -> Result<(), Error> {
        let Iterate { y, s, .. } = &mut self.point;
        y.copy_from_slice(&self.w);
        self.projector.split(form, y)?;
        vector::step_into(s, y, -1.0, &self.w);
        Ok(())
    }

    pub fn run(
        &mut self,
        form: &Composite,
        normal: &mut Normal,
        sweeps: usize,
    ) -> Result<(), Error> {
        let mut left = sweeps;
        while left > 0 && !interrupt::is_requested() {
            left -= 1;
            if !self.sweep(form, normal)? {
                left = left.max(1);
            }
        }
        Ok(())
    }

    /// Returns false if it went back on an extrapolation that had raised the residual.
    fn sweep(&mut self, form: &Composite, normal: &mut Normal) -> Result<bool, Error> {
        self.split(form)?;
        let Self { point: Iterate { x, s, .. }, w, values, anderson, .. } = self;
        // x moves by a correction, so the factor's errors vanish with the residual.
        values.iter_mut().zip(&*w).zip(&*s).for_each(|((v, w), s)| *v -= w + 2.0 * s);
        let mut gradient = form.slope(x);
        form.matrix.transpose_multiply_add(1.0, values, &mut gradient);
        normal.solve(&mut gradient);
        vector::add_scaled(x, -1.0, &gradient);
        values.copy_from_slice(&form.offset);
        form.matrix.multiply_add(x, values);

        let residual = vector::difference(s, values);
        let length = norm(&residual);
        if anderson.has_extrapolated() && !(length <= self.last) {
            *w = anderson.restart().unwrap_or_else(|| w.clone());
            return Ok(false);
        }
        vector::add_scaled(w, RELAXATION, &residual);
        anderson.extrapolate(w, &residual);
        self.last = length;
        Ok(true)
    }
}
