//! The interiors of the symmetric cones: the orthant, second-order and PSD cones.
//!
//! Any other cone is taken for the zero cone here: it has no interior and no barrier. A cone that
//! is not symmetric would add its own arms to these functions and to [`Scaling`](crate::Scaling).

use conewton_algebra::{eigenvalues, vector};

use crate::cone::{Cone, Product};
use crate::{psd, second_order};

impl Cone {
    pub fn has_interior(&self) -> bool {
        matches!(self, Self::Nonnegative(_) | Self::SecondOrder(_) | Self::Psd(_))
    }

    /// The least eigenvalue of `v`, which for an orthant may be any run of its coordinates.
    pub fn margin(&self, v: &[f64]) -> f64 {
        match self {
            Self::Nonnegative(_) => {
                -v.iter().fold(f64::NEG_INFINITY, |most, v| vector::worst(most, -v))
            }
            Self::SecondOrder(_) => second_order::eigenvalues(v).0,
            Self::Psd(_) => eigenvalues(psd::smat(v))[0],
            _ => f64::INFINITY,
        }
    }

    /// `v += amount e` for the cone's identity element e.
    pub fn shift(&self, v: &mut [f64], amount: f64) {
        match *self {
            Self::Nonnegative(_) => v.iter_mut().for_each(|v| *v += amount),
            Self::SecondOrder(_) => v[0] += amount,
            Self::Psd(order) => (0..order).for_each(|j| v[psd::index(j, j)] += amount),
            _ => {}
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
            _ => 0.0,
        };
        value.is_finite().then_some(value)
    }

    /// The inverse of an interior `v` in the cone's Jordan algebra.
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
            _ => {}
        }
    }
}

impl Product {
    /// The value of <s, y> / mu on the central path.
    pub fn degree(&self) -> usize {
        let degree = |cone: &Cone| match *cone {
            Cone::Nonnegative(degree) | Cone::Psd(degree) => degree,
            Cone::SecondOrder(_) => 1,
            _ => 0,
        };
        self.blocks().iter().map(|block| degree(&block.cone)).sum()
    }

    /// The least [`Cone::margin`] of any block.
    pub fn margin(&self, v: &[f64]) -> f64 {
        -self.blocks().iter().fold(f64::NEG_INFINITY, |most, block| {
            vector::worst(most, -block.cone.margin(&v[block.rows()]))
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
