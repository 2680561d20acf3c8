//! The interiors of the cones on the path: the orthant, and the second-order, PSD, exponential and
//! power cones with their duals.
//!
//! Any other cone is taken for the zero cone here: it has no interior and no barrier.

use conewton_algebra::{eigenvalues, vector};

use crate::cone::{Cone, Product};
use crate::nonsymmetric::Nonsymmetric;
use crate::{psd, second_order};

impl Cone {
    /// Whether the path has a barrier for this cone as it stands, with no reduction first.
    pub fn has_interior(&self) -> bool {
        matches!(self, Self::Nonnegative(_) | Self::SecondOrder(_) | Self::Psd(_))
            || self.is_nonsymmetric()
    }

    /// The value of <s, y> / mu on the central path.
    pub fn degree(&self) -> usize {
        match *self {
            Self::Nonnegative(degree) | Self::Psd(degree) => degree,
            Self::SecondOrder(_) => 1,
            _ if self.is_nonsymmetric() => 3,
            _ => 0,
        }
    }

    /// The most of e that can be taken from `v` within the cone: for a symmetric cone, the least
    /// eigenvalue. For an orthant `v` may be any run of its coordinates.
    pub fn margin(&self, v: &[f64]) -> f64 {
        match self {
            Self::Nonnegative(_) => {
                -v.iter().fold(f64::NEG_INFINITY, |most, v| vector::worst(most, -v))
            }
            Self::SecondOrder(_) => second_order::eigenvalues(v).0,
            Self::Psd(_) => eigenvalues(psd::smat(v))[0],
            _ => Nonsymmetric::of(self).map_or(f64::INFINITY, |cone| cone.margin(v)),
        }
    }

    /// The same within the dual cone.
    pub fn dual_margin(&self, v: &[f64]) -> f64 {
        Nonsymmetric::of(self).map_or_else(|| self.margin(v), |cone| cone.dual_if(true).margin(v))
    }

    /// `v += amount e` for the point e that is its own inverse, and so inside the dual cone too.
    pub fn shift(&self, v: &mut [f64], amount: f64) {
        match *self {
            Self::Nonnegative(_) => v.iter_mut().for_each(|v| *v += amount),
            Self::SecondOrder(_) => v[0] += amount,
            Self::Psd(order) => (0..order).for_each(|j| v[psd::index(j, j)] += amount),
            _ => {
                if let Some(cone) = Nonsymmetric::of(self) {
                    vector::add_scaled(v, amount, cone.centre().as_slice())
                }
            }
        }
    }

    /// The barrier, whose gradient is minus the inverse of `v`. `None` unless `v` is interior.
    pub fn barrier(&self, v: &[f64]) -> Option<f64> {
        let value = match self {
            Self::Nonnegative(_) => -v.iter().map(|v| v.ln()).sum::<f64>(),
            Self::SecondOrder(_) => {
                let (low, high) = second_order::eigenvalues(v);
                -(low.ln() + high.ln()) / 2.0
            }
            Self::Psd(_) => -psd::log_determinant(v)?,
            _ => Nonsymmetric::of(self).map_or(0.0, |cone| cone.barrier(v)),
        };
        value.is_finite().then_some(value)
    }

    /// The inverse of an interior `v`: minus the barrier's gradient, a point of the dual cone.
    pub fn invert(&self, v: &mut [f64]) {
        match self {
            Self::Nonnegative(_) => v.iter_mut().for_each(|v| *v = 1.0 / *v),
            Self::SecondOrder(_) => {
                let (low, high) = second_order::eigenvalues(v);
                vector::scale(v, -1.0 / (low * high));
                v[0] = -v[0];
            }
            Self::Psd(_) => match conewton_algebra::dense::Cholesky::new(psd::smat(v)) {
                Some(factor) => psd::svec(&factor.inverse(), v),
                None => v.fill(f64::NAN),
            },
            _ => Nonsymmetric::of(self).into_iter().for_each(|cone| cone.invert(v)),
        }
    }
}

impl Product {
    /// The sum of [`Cone::degree`] over the blocks.
    pub fn degree(&self) -> usize {
        self.blocks().iter().map(|block| block.cone.degree()).sum()
    }

    /// The least [`Cone::margin`] of any block.
    pub fn margin(&self, v: &[f64]) -> f64 {
        self.least(v, Cone::margin)
    }

    /// The least [`Cone::dual_margin`] of any block.
    pub fn dual_margin(&self, v: &[f64]) -> f64 {
        self.least(v, Cone::dual_margin)
    }

    fn least(&self, v: &[f64], margin: fn(&Cone, &[f64]) -> f64) -> f64 {
        -self.blocks().iter().fold(f64::NEG_INFINITY, |most, block| {
            vector::worst(most, -margin(&block.cone, &v[block.rows()]))
        })
    }

    /// [`Cone::shift`] on every block.
    pub fn shift(&self, v: &mut [f64], amount: f64) {
        self.blocks().iter().for_each(|block| block.cone.shift(&mut v[block.rows()], amount));
    }

    /// The sum of [`Cone::barrier`] over the blocks.
    pub fn barrier(&self, v: &[f64]) -> Option<f64> {
        self.blocks().iter().map(|block| block.cone.barrier(&v[block.rows()])).sum()
    }
}
