//! The nonlinear operators: their values and their first and second derivatives.
//!
//! At a kink, a piecewise operator has the derivatives of one of its pieces.

use std::f64::consts::LN_10;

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
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binary {
    Multiply,
    Divide,
    Power,
    Atan2,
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
            Self::Not => (0.0, 0.0),
        }
    }

    pub(crate) fn is_curved(self) -> bool {
        !matches!(self, Self::Abs | Self::Not)
    }
}

impl Binary {
    pub(crate) fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
            Self::Atan2 => a.atan2(b),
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
            Self::Min | Self::Max => (if value == a { [1.0, 0.0] } else { [0.0, 1.0] }, [0.0; 3]),
            Self::Gate => ([0.0, truth(a != 0.0, a, a)], [0.0; 3]),
            _ => ([0.0; 2], [0.0; 3]),
        }
    }

    /// Which of the second derivatives can be other than zero.
    pub(crate) fn curvature(self) -> [bool; 3] {
        match self {
            Self::Multiply => [false, true, false],
            Self::Divide => [false, true, true],
            Self::Power | Self::Atan2 => [true; 3],
            _ => [false; 3],
        }
    }
}
