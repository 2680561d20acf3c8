//! One interface to the four cones: membership, projection and the barrier.

use nalgebra::Matrix3;

use super::parts::{Chart, Split, Triple};
use super::{exponential, power};
use crate::cone::Cone;
use crate::operator::Basis;

/// The halvings that find a margin to rounding.
const MARGIN_HALVINGS: usize = 54;

#[derive(Clone, Copy, Debug)]
pub(super) enum Family {
    Exponential,
    Power(f64),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Nonsymmetric {
    pub(super) family: Family,
    pub(super) is_dual: bool,
}

impl Family {
    fn split(self, x: &Triple) -> Split {
        match self {
            Self::Exponential => exponential::split(x),
            Self::Power(alpha) => power::split(alpha, x),
        }
    }

    fn barrier(self, x: &Triple) -> f64 {
        match self {
            Self::Exponential => exponential::barrier(x),
            Self::Power(alpha) => power::barrier(alpha, x),
        }
    }

    pub fn chart(self, x: &Triple) -> Option<Chart> {
        match self {
            Self::Exponential => exponential::chart(x),
            Self::Power(alpha) => power::chart(alpha, x),
        }
    }

    pub fn conjugate(self, y: &Triple) -> Option<Triple> {
        match self {
            Self::Exponential => exponential::conjugate(y),
            Self::Power(alpha) => power::conjugate(alpha, y),
        }
    }
}

impl Nonsymmetric {
    #[inline]
    pub fn of(cone: &Cone) -> Option<Self> {
        let (family, is_dual) = match *cone {
            Cone::Exponential => (Family::Exponential, false),
            Cone::DualExponential => (Family::Exponential, true),
            Cone::Power(alpha) => (Family::Power(alpha), false),
            Cone::DualPower(alpha) => (Family::Power(alpha), true),
            _ => return None,
        };
        Some(Self { family, is_dual })
    }

    pub fn dual_if(self, is_dual: bool) -> Self {
        Self { is_dual: self.is_dual != is_dual, ..self }
    }

    /// Positive inside the cone, zero on its boundary, and otherwise negative or NaN.
    pub(super) fn slack(self, x: &Triple) -> f64 {
        match (self.family, self.is_dual) {
            (Family::Exponential, false) => exponential::slack(x),
            (Family::Exponential, true) => exponential::slack(&exponential::from_dual(x)),
            (Family::Power(alpha), false) => power::slack(alpha, x),
            (Family::Power(alpha), true) => power::slack(alpha, &power::from_dual(alpha, x)),
        }
    }

    /// See [`Cone::settle`].
    pub fn settle(self, v: &mut [f64]) {
        let x = Triple::from_column_slice(v);
        let settled = match (self.family, self.is_dual) {
            (Family::Exponential, false) => exponential::settled(&x),
            (Family::Exponential, true) => exponential::settled_dual(&x),
            (Family::Power(_), _) => {
                let base = Triple::new(x[0].max(0.0), x[1].max(0.0), 0.0);
                base + Triple::z() * x[2].abs().min(self.slack(&base)).copysign(x[2])
            }
        };
        v.copy_from_slice(settled.as_slice());
    }

    pub fn project(self, v: &mut [f64], jacobian: Option<(&mut [f64], &mut Basis)>) {
        let given = Triple::from_column_slice(v);
        let size = given.amax().max(f64::MIN_POSITIVE);
        let x = given / size;
        let (point, axes, weights) = if !x.sum().is_finite() || self.slack(&x) >= 0.0 {
            (given, Matrix3::identity(), Triple::repeat(1.0))
        } else if self.dual_if(true).slack(&-x) >= 0.0 {
            (Triple::zeros(), Matrix3::identity(), Triple::zeros())
        } else if self.is_dual {
            // By Moreau's decomposition of -x.
            let Split { polar, axes, weights, .. } = self.family.split(&-x);
            (polar * -size, axes, weights.map(|weight| 1.0 - weight))
        } else {
            let Split { inside, axes, weights, .. } = self.family.split(&x);
            (inside * size, axes, weights)
        };
        v.copy_from_slice(point.as_slice());
        if let Some((values, basis)) = jacobian {
            values.copy_from_slice(weights.as_slice());
            *basis = Basis::Rotation(axes);
        }
    }

    /// The point that is its own [`invert`](Self::invert). It lies inside the dual cone too.
    pub fn centre(self) -> Triple {
        match self.family {
            Family::Exponential => exponential::CENTRE,
            Family::Power(alpha) => power::centre(alpha),
        }
    }

    /// The most of the centre that can be taken from `v` within the cone.
    pub fn margin(self, v: &[f64]) -> f64 {
        let (x, centre) = (Triple::from_column_slice(v), self.centre());
        // Each cone holds the ball of radius 0.5 about its centre, and no line.
        let (mut inside, mut outside) = (-4.0 * x.amax(), 4.0 * x.amax());
        for _ in 0..MARGIN_HALVINGS {
            let middle = (inside + outside) / 2.0;
            *if self.slack(&(x - centre * middle)) > 0.0 { &mut inside } else { &mut outside } =
                middle;
        }
        if x.sum().is_finite() { inside } else { f64::NAN }
    }

    /// The barrier, of degree three. A dual cone's is the conjugate one. NaN or infinite unless `v`
    /// is interior.
    pub fn barrier(self, v: &[f64]) -> f64 {
        let x = Triple::from_column_slice(v);
        match self.is_dual {
            true => self.family.conjugate(&x).map_or(f64::NAN, |x| -self.family.barrier(&x)),
            false => self.family.barrier(&x),
        }
    }

    /// Replaces an interior `v` by minus the barrier's gradient, which is inside the dual cone.
    pub fn invert(self, v: &mut [f64]) {
        let x = Triple::from_column_slice(v);
        let inverse = match self.is_dual {
            true => self.family.conjugate(&x),
            false => self.family.chart(&x).map(|chart| chart.to_local.tr_mul(&chart.centre)),
        };
        v.copy_from_slice(inverse.unwrap_or(Triple::repeat(f64::NAN)).as_slice());
    }
}
