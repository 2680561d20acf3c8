//! Robust losses: what a residual costs in place of half its square.

use crate::statement::Error;

/// The function rho of the squared residual z, as in SciPy's `least_squares`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Rho {
    /// z.
    #[default]
    Linear,
    /// 2 (sqrt(1 + z) - 1).
    SoftL1,
    /// z up to 1, and then 2 sqrt(z) - 1.
    Huber,
    /// ln(1 + z).
    Cauchy,
    /// arctan z.
    Arctan,
}

/// A residual r costs scale^2 rho((r / scale)^2) / 2.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loss {
    rho: Rho,
    scale: f64,
}

impl Default for Loss {
    fn default() -> Self {
        Self { rho: Rho::Linear, scale: 1.0 }
    }
}

impl Loss {
    /// Residuals beyond `scale` count as outliers.
    pub fn new(rho: Rho, scale: f64) -> Result<Self, Error> {
        if !(scale > 0.0 && scale.is_finite()) {
            return Err(Error::Invalid(format!(
                "f_scale must be positive and finite, got {scale}"
            )));
        }
        Ok(Self { rho, scale })
    }

    pub fn is_linear(&self) -> bool {
        self.rho == Rho::Linear
    }

    pub(super) fn scale(&self) -> f64 {
        self.scale
    }

    fn square(&self, residual: f64) -> f64 {
        (residual / self.scale).powi(2)
    }

    /// NaN for an infinite residual under a robust loss, even one that levels off.
    pub fn cost(&self, residual: f64) -> f64 {
        let (z, size) = (self.square(residual), (residual / self.scale).abs());
        let rho = match self.rho {
            Rho::Linear => return residual * residual / 2.0,
            // Every loss starts as the square, and z may have underflowed.
            _ if z < f64::EPSILON => return residual * residual / 2.0,
            _ if !residual.is_finite() => f64::NAN,
            Rho::SoftL1 => 2.0 * size * (size / (size.hypot(1.0) + 1.0)),
            Rho::Huber if z <= 1.0 => z,
            Rho::Huber => 2.0 * size - 1.0,
            Rho::Cauchy => z.ln_1p(),
            Rho::Arctan => z.atan(),
        };
        self.scale * (self.scale * rho) / 2.0
    }

    /// rho': the cost's slope over the residual, and the weight of reweighted least squares.
    pub fn weight(&self, residual: f64) -> f64 {
        let z = self.square(residual);
        match self.rho {
            Rho::Linear => 1.0,
            Rho::SoftL1 => 1.0 / (1.0 + z).sqrt(),
            Rho::Huber => 1.0 / z.sqrt().max(1.0),
            Rho::Cauchy => 1.0 / (1.0 + z),
            Rho::Arctan => 1.0 / (1.0 + z * z),
        }
    }

    pub fn slope(&self, residual: f64) -> f64 {
        self.weight(residual) * residual
    }

    /// The cost's second derivative, rho' + 2 z rho''.
    pub fn curvature(&self, residual: f64) -> f64 {
        let weight = self.weight(residual);
        match self.rho {
            Rho::Linear => 1.0,
            Rho::SoftL1 => weight.powi(3),
            Rho::Huber => f64::from(weight == 1.0),
            Rho::Cauchy => weight * (2.0 * weight - 1.0),
            Rho::Arctan => weight * (4.0 * weight - 3.0),
        }
    }

    /// The mean curvature over the `reach` that a residual may move towards zero.
    ///
    /// An outlier has next to no curvature, so Newton's step overshoots; reweighting is safe, but
    /// converges only linearly. This is the latter for a long reach and the former for a short one.
    pub(super) fn secant(&self, residual: f64, reach: f64) -> f64 {
        let size = residual.abs();
        match () {
            _ if !(reach < size) => self.weight(size),
            _ if reach <= f64::EPSILON.sqrt() * size => self.curvature(size),
            _ => (self.slope(size) - self.slope(size - reach)) / reach,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_match_differences() {
        for rho in [Rho::Linear, Rho::SoftL1, Rho::Huber, Rho::Cauchy, Rho::Arctan] {
            let (loss, h) = (Loss::new(rho, 0.7).unwrap(), 1e-6);
            for r in [-9.0, -0.9, 0.0, 0.3, 2.0] {
                let slope = (loss.cost(r + h) - loss.cost(r - h)) / (2.0 * h);
                let curvature = (loss.slope(r + h) - loss.slope(r - h)) / (2.0 * h);
                assert!((slope - loss.slope(r)).abs() < 1e-7, "{rho:?} {r}");
                assert!((curvature - loss.curvature(r)).abs() < 1e-7, "{rho:?} {r}");
                assert!((curvature - loss.secant(r, h)).abs() < 1e-5, "{rho:?} {r}");
            }
        }
    }
}
