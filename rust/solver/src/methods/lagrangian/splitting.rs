//! The first phase: Douglas-Rachford splitting, or ADMM, with Anderson's acceleration.
//!
//! A sweep splits w into y and s, moves x to the least of the augmented Lagrangian for those, and
//! moves w against the rows' residual. It is a Newton step with I in place of the Jacobian.

use conewton_algebra::vector::{self, norm};
use conewton_algebra::{Anderson, interrupt};

use super::composite::{Composite, Iterate, Projector};
use super::metric::Metric;
use super::normal::Normal;
use super::referee::{End, Referee, Step};
use super::residuals::Sizes;
use super::work::sweep_work;
use crate::statement::Error;

/// How many sweeps the acceleration remembers.
const DEPTH: usize = 15;
/// Any value below 2 converges.
const RELAXATION: f64 = 1.6;
/// The weight of the last x, which keeps the system regular.
const PROXIMAL: f64 = 1e-6;
/// The sweeps of a round, which is one iteration of the history.
const SWEEPS: usize = 10;
/// The pace is taken over so many rounds. It is slow if the tolerance is more rounds away than
/// `SLOW`, which is about what the Newton steps cost.
const WINDOW: usize = 4;
const SLOW: f64 = 30.0;
/// Newton steps are short until the error is so small. Up to `SLOW` rounds are spent on that.
const NEAR: f64 = 1e-3;

/// Sweeps from `point` until the rest of the way would take too many. The units adapt to it, ever
/// more seldom.
pub(super) fn approach(
    (form, metric): (&mut Composite, &mut Metric),
    normal: &mut Normal,
    point: Iterate,
    referee: &mut Referee,
) -> Result<Iterate, End> {
    let (mut earlier, mut due, mut errors) = (point.clone(), 1, Vec::<f64>::new());
    let mut splitting = Splitting::new(form, normal, point);
    splitting.split(form)?;
    referee.report(metric.export(&splitting.point), Step::Start)?;
    while !is_slow(&errors, referee.goal()) {
        splitting.run(form, normal)?;
        let error = Sizes::at(form, &splitting.point).residuals(form, &splitting.point).worst();
        referee.report(metric.export(&splitting.point), Step::Sweeps)?;
        referee.charge(SWEEPS as f64 * (sweep_work(form) + normal.works().1), error)?;
        errors.push(errors.last().map_or(error, |least| least.min(error)));
        if errors.len() == due && !is_slow(&errors, referee.goal()) {
            due += (due / 3).max(1);
            let mut point = splitting.point.clone();
            if metric.adapt(form, &mut point, Some(&earlier)) {
                drop(splitting);
                splitting = Splitting::new(form, normal, point.clone());
                referee.charge(normal.works().0, error)?;
            }
            earlier = point;
        }
    }
    Ok(splitting.point)
}

/// `errors` has the least so far after each round.
fn is_slow(errors: &[f64], goal: f64) -> bool {
    let Some(&[old, .., new]) = errors.last_chunk::<{ WINDOW + 1 }>() else { return false };
    let left = WINDOW as f64 * (new / goal).ln().max(1.0) / (old / new).ln();
    !(left <= SLOW) && (new < NEAR || errors.len() as f64 >= SLOW)
}

struct Splitting {
    point: Iterate,
    /// w + b, and A x. Without b in them, a far bound does not round away their digits.
    shifted: Vec<f64>,
    image: Vec<f64>,
    projector: Projector,
    anderson: Anderson,
    /// The length of the last residual.
    last: f64,
}

impl Splitting {
    fn new(form: &Composite, normal: &mut Normal, point: Iterate) -> Self {
        normal.factor(form, |_| 1.0, 1.0, PROXIMAL);
        let (mut image, mut shifted) = (vec![0.0; point.y.len()], form.violations(&point));
        form.matrix.multiply(&point.x, &mut image);
        vector::add_scaled(&mut shifted, -1.0, &image);
        vector::add_scaled(&mut shifted, 1.0, &point.y);
        let (projector, anderson) = (Projector::new(form), Anderson::new(DEPTH));
        Self { point, shifted, image, projector, anderson, last: f64::INFINITY }
    }

    /// Makes y and s the two parts of w.
    fn split(&mut self, form: &Composite) -> Result<(), Error> {
        let Iterate { y, s, .. } = &mut self.point;
        vector::step_into(y, &self.shifted, -1.0, &form.offset);
        s.copy_from_slice(y);
        self.projector.split(form, y)?;
        s.iter_mut().zip(&*y).for_each(|(w, y)| *w = y - *w);
        Ok(())
    }

    /// A round. It never ends on an extrapolation that was taken back.
    fn run(&mut self, form: &Composite, normal: &mut Normal) -> Result<(), Error> {
        let mut left = SWEEPS;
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
        let Self { point: Iterate { x, y, .. }, shifted, image, anderson, .. } = self;
        // x moves by a correction, so the factor's errors vanish with the residual.
        image.iter_mut().zip(&*shifted).zip(&*y).for_each(|((v, w), y)| *v += w - 2.0 * y);
        let mut gradient = form.slope(x);
        form.matrix.transpose_multiply_add(1.0, image, &mut gradient);
        normal.solve(&mut gradient);
        vector::add_scaled(x, -1.0, &gradient);
        form.matrix.multiply(x, image);

        let parts = y.iter().zip(&*shifted).zip(&*image);
        let residual: Vec<f64> = parts.map(|((y, w), v)| y - w - v).collect();
        let length = norm(&residual);
        if anderson.has_extrapolated() && !(length <= self.last) {
            anderson.restart().into_iter().for_each(|plain| *shifted = plain);
            return Ok(false);
        }
        vector::add_scaled(shifted, RELAXATION, &residual);
        anderson.extrapolate(shifted, &residual);
        self.last = length;
        Ok(true)
    }
}
