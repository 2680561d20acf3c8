//! The nonlinear operators: their values and their first and second derivatives.
//!
//! At a kink, a piecewise operator has the derivatives of one of its pieces.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LN_10, TAU};

use special::{Error as _, Gamma};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unary {
    /// The argument to this power.
    Power(f64),
    /// This base to the power of the argument.
    Base(f64),
    Abs,
    Sqrt,
    Exp,
    Log,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    Expm1,
    Log1p,
    Cbrt,
    /// The logistic function.
    Expit,
    Erf,
    Erfc,
    /// The logarithm of the standard normal distribution function.
    LogNormal,
    Gamma,
    LogGamma,
    Sign,
    Floor,
    /// To the nearest integer, and from a half to the even one.
    Round,
    IsNan,
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binary {
    Multiply,
    Divide,
    Power,
    Atan2,
    /// log(exp(a) + exp(b)).
    LogAddExp,
    /// a log(b), which is zero where a is.
    XLogY,
    Min,
    Max,
    /// The second argument if the first is true; otherwise zero, even if the second is undefined.
    Gate,
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    GreaterOrEqual,
    Greater,
    And,
    Or,
}

/// Repeated multiplication is quicker than `powf`, and up to this exponent about as accurate.
const SMALL_EXPONENT: f64 = 8.0;

fn power(a: f64, exponent: f64) -> f64 {
    if exponent == 2.0 {
        a * a
    } else if exponent.abs() <= SMALL_EXPONENT && exponent == f64::from(exponent as i32) {
        a.powi(exponent as i32)
    } else {
        a.powf(exponent)
    }
}

/// A product in which a zero factor outweighs an infinite one, as it does in a power's limits.
fn times(factor: f64, other: f64) -> f64 {
    if factor == 0.0 { 0.0 } else { factor * other }
}

/// A condition as a number. One that compares undefined values is undefined.
fn truth(holds: bool, a: f64, b: f64) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { f64::from(u8::from(holds)) }
}

fn expit(a: f64) -> f64 {
    (1.0 + (-a).exp()).recip()
}

fn log_normal_density(a: f64) -> f64 {
    -(a * a + TAU.ln()) / 2.0
}

/// Below this the normal distribution function nears underflow, and six terms of its asymptotic
/// series are exact to rounding.
const FAR_TAIL: f64 = -30.0;

fn log_normal(a: f64) -> f64 {
    if a < FAR_TAIL {
        let series = (1..=6).rev().fold(1.0, |rest, k| 1.0 - f64::from(2 * k - 1) * rest / (a * a));
        return log_normal_density(a) + (series / -a).ln();
    }
    let tail = (a.abs() * FRAC_1_SQRT_2).compl_error() / 2.0;
    if a < 0.0 { tail.ln() } else { (-tail).ln_1p() }
}

/// The digamma and trigamma functions. The library's recurrences take a step for each unit below
/// zero, so there they are reflected.
fn polygamma(a: f64) -> (f64, f64) {
    use std::f64::consts::PI;
    if a > 0.0 {
        return (a.digamma(), a.trigamma());
    }
    if !a.is_finite() {
        return (f64::NAN, f64::NAN);
    }
    let (b, angle) = (1.0 - a, PI * a);
    (b.digamma() - PI / angle.tan(), (PI / angle.sin()).powi(2) - b.trigamma())
}

impl Unary {
    pub(crate) fn value(self, a: f64) -> f64 {
        match self {
            Self::Power(exponent) => power(a, exponent),
            Self::Base(base) => base.powf(a),
            Self::Abs => a.abs(),
            Self::Sqrt => a.sqrt(),
            Self::Exp => a.exp(),
            Self::Log => a.ln(),
            Self::Log10 => a.log10(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => a.asinh(),
            Self::Acosh => a.acosh(),
            Self::Atanh => a.atanh(),
            Self::Expm1 => a.exp_m1(),
            Self::Log1p => a.ln_1p(),
            Self::Cbrt => a.cbrt(),
            Self::Expit => expit(a),
            Self::Erf => a.error(),
            Self::Erfc => a.compl_error(),
            Self::LogNormal => log_normal(a),
            Self::Gamma => Gamma::gamma(a),
            Self::LogGamma => Gamma::ln_gamma(a).0,
            Self::Sign => truth(a > 0.0, a, a) - truth(a < 0.0, a, a),
            Self::Floor => a.floor(),
            Self::Round => a.round_ties_even(),
            Self::IsNan => f64::from(u8::from(a.is_nan())),
            Self::Not => truth(a == 0.0, a, a),
        }
    }

    /// The first and second derivatives at `a`, where the operator has this `value`.
    pub(crate) fn derivatives(self, a: f64, value: f64) -> (f64, f64) {
        // The inverse functions' second derivatives follow from their first.
        let arc = |slope: f64, sign: f64| (slope, sign * a * slope * slope * slope);
        let rational = |slope: f64, sign: f64| (slope, sign * 2.0 * a * slope * slope);
        match self {
            Self::Power(2.0) => (2.0 * a, 2.0),
            Self::Power(p) => {
                (times(p, power(a, p - 1.0)), times(p * (p - 1.0), power(a, p - 2.0)))
            }
            Self::Base(base) => (times(value, base.ln()), times(value, base.ln().powi(2))),
            Self::Abs => (if a < 0.0 { -1.0 } else { 1.0 }, 0.0),
            Self::Sqrt => (0.5 / value, -0.25 / (a * value)),
            Self::Exp => (value, value),
            Self::Log => (1.0 / a, -1.0 / (a * a)),
            Self::Log10 => (1.0 / (LN_10 * a), -1.0 / (LN_10 * a * a)),
            Self::Sin => (a.cos(), -value),
            Self::Cos => (-a.sin(), -value),
            Self::Tan => (1.0 + value * value, 2.0 * value * (1.0 + value * value)),
            Self::Asin => arc(((1.0 - a) * (1.0 + a)).sqrt().recip(), 1.0),
            Self::Acos => arc(-((1.0 - a) * (1.0 + a)).sqrt().recip(), 1.0),
            Self::Atan => rational((1.0 + a * a).recip(), -1.0),
            Self::Sinh => (a.cosh(), value),
            Self::Cosh => (a.sinh(), value),
            Self::Tanh => {
                let slope = a.cosh().powi(-2);
                (slope, -2.0 * value * slope)
            }
            Self::Asinh => arc(a.hypot(1.0).recip(), -1.0),
            Self::Acosh => arc(((a - 1.0) * (a + 1.0)).sqrt().recip(), -1.0),
            Self::Atanh => rational(((1.0 - a) * (1.0 + a)).recip(), 1.0),
            Self::Expm1 => (a.exp(), a.exp()),
            Self::Log1p => ((1.0 + a).recip(), -(1.0 + a).powi(-2)),
            Self::Cbrt => (value.powi(-2) / 3.0, -2.0 * value.powi(-5) / 9.0),
            Self::Expit => {
                let rest = expit(-a);
                (value * rest, value * rest * (rest - value))
            }
            Self::Erf | Self::Erfc => {
                let sign = if self == Self::Erf { 1.0 } else { -1.0 };
                let slope = sign * FRAC_2_SQRT_PI * (-a * a).exp();
                (slope, -2.0 * a * slope)
            }
            Self::LogNormal => {
                let slope = (log_normal_density(a) - value).exp();
                (slope, -slope * (a + slope))
            }
            Self::Gamma => {
                let (slope, bend) = polygamma(a);
                (value * slope, value * (slope * slope + bend))
            }
            Self::LogGamma => polygamma(a),
            Self::Sign | Self::Floor | Self::Round | Self::IsNan | Self::Not => (0.0, 0.0),
        }
    }

    pub(crate) fn is_curved(self) -> bool {
        self != Self::Abs && !self.is_step()
    }

    /// Whether it is constant between its jumps.
    pub(crate) fn is_step(self) -> bool {
        matches!(self, Self::Sign | Self::Floor | Self::Round | Self::IsNan | Self::Not)
    }

    /// Whether two of its pieces meet at `a`. A root counts, as that of a sum of squares.
    pub(crate) fn is_tied(self, a: f64) -> bool {
        a == 0.0 && matches!(self, Self::Abs | Self::Sign | Self::Sqrt)
    }
}

impl Binary {
    pub(crate) fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
            Self::Atan2 => a.atan2(b),
            Self::LogAddExp if a == b => a + std::f64::consts::LN_2,
            Self::LogAddExp => a.max(b) + (-(a - b).abs()).exp().ln_1p(),
            Self::XLogY => times(a, b.ln()),
            Self::Min | Self::Max if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Gate => times(truth(a != 0.0, a, a), b),
            Self::Less => truth(a < b, a, b),
            Self::LessOrEqual => truth(a <= b, a, b),
            Self::Equal => truth(a == b, a, b),
            Self::NotEqual => truth(a != b, a, b),
            Self::GreaterOrEqual => truth(a >= b, a, b),
            Self::Greater => truth(a > b, a, b),
            // The second condition may be undefined where the first decides.
            Self::And if a == 0.0 => 0.0,
            Self::Or if a != 0.0 => truth(true, a, a),
            Self::And | Self::Or => truth(b != 0.0, a, b),
        }
    }

    /// The derivatives by a and by b; then those by a twice, by both, and by b twice.
    pub(crate) fn derivatives(self, a: f64, b: f64, value: f64) -> ([f64; 2], [f64; 3]) {
        match self {
            Self::Multiply => ([b, a], [0.0, 1.0, 0.0]),
            Self::Divide => {
                let inverse = b.recip();
                let square = inverse * inverse;
                ([inverse, -value * inverse], [0.0, -square, 2.0 * value * square])
            }
            Self::Power => {
                let (slope, bend) = Unary::Power(b).derivatives(a, value);
                let log = a.ln();
                let mixed = times(a.powf(b - 1.0), 1.0 + b * log);
                ([slope, times(value, log)], [bend, mixed, times(value, log * log)])
            }
            Self::Atan2 => {
                let square = a * a + b * b;
                let (by_a, by_b) = (b / square, -a / square);
                let bend = 2.0 * by_a * by_b;
                ([by_a, by_b], [bend, by_b * by_b - by_a * by_a, -bend])
            }
            Self::LogAddExp => {
                let small = (-(a - b).abs()).exp();
                let (most, least) = (1.0 / (1.0 + small), small / (1.0 + small));
                let bend = most * least;
                (if a > b { [most, least] } else { [least, most] }, [bend, -bend, bend])
            }
            Self::XLogY => {
                let inverse = b.recip();
                ([b.ln(), times(a, inverse)], [0.0, inverse, -times(a, inverse * inverse)])
            }
            Self::Min | Self::Max => (if value == a { [1.0, 0.0] } else { [0.0, 1.0] }, [0.0; 3]),
            Self::Gate => ([0.0, truth(a != 0.0, a, a)], [0.0; 3]),
            _ => ([0.0; 2], [0.0; 3]),
        }
    }

    /// Which of the second derivatives can be other than zero.
    pub(crate) fn curvature(self) -> [bool; 3] {
        match self {
            Self::Multiply => [false, true, false],
            Self::Divide | Self::XLogY => [false, true, true],
            Self::Power | Self::Atan2 | Self::LogAddExp => [true; 3],
            _ => [false; 3],
        }
    }

    fn is_order(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual | Self::GreaterOrEqual | Self::Greater)
    }

    /// As [`Unary::is_step`].
    pub(crate) fn is_step(self) -> bool {
        self.is_order() || matches!(self, Self::Equal | Self::NotEqual | Self::And | Self::Or)
    }

    /// As [`Unary::is_tied`].
    pub(crate) fn is_tied(self, a: f64, b: f64) -> bool {
        a == b && (self.is_order() || matches!(self, Self::Min | Self::Max))
    }
}
