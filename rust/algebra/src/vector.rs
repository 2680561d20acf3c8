//! Operations on slices, vectorised for the processor found at run time.

use std::ops::Range;

/// Independent partial sums: enough to fill four 256-bit registers.
const LANES: usize = 16;

/// Runs `kernel` compiled for the processor's SIMD. Its loops must inline into it.
///
/// AVX-512 is left to the large products: it lowers the clock for the sparse code around it.
#[inline(always)]
pub fn vectorised<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new() {
        return simd.vectorize(kernel);
    }
    kernel()
}

/// Runs a body with a short length as a constant, so that its loops unroll.
macro_rules! unrolled {
    ($length:expr, |$name:ident| $body:expr) => {
        unrolled!($length, |$name| $body, 1 2 3 4 5 6 7 8)
    };
    ($length:expr, |$name:ident| $body:expr, $($constant:literal)*) => {
        match $length {
            $($constant => {
                let $name: usize = $constant;
                $body
            })*
            $name => $body,
        }
    };
}

/// Calls a function of `const N` with as many of the columns `left` as a quad holds.
macro_rules! by_quads {
    ($left:expr, $function:ident $arguments:tt) => {
        match $left {
            1 => $function::<1> $arguments,
            2 => $function::<2> $arguments,
            3 => $function::<3> $arguments,
            _ => $function::<4> $arguments,
        }
    };
}
pub(crate) use {by_quads, unrolled};

/// `sum + factor * x`.
#[inline(always)]
pub(crate) fn add_quad(sum: [f64; 4], factor: f64, x: [f64; 4]) -> [f64; 4] {
    std::array::from_fn(|i| sum[i] + factor * x[i])
}

/// The sum of `term(a[i], b[i])`, in lanes so that it vectorises.
#[inline(always)]
pub fn sum_pairs(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    let b = &b[..a.len()];
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut total = 0.0;
    if !a_chunks.is_empty() {
        let mut lanes = [0.0; LANES];
        for (a, b) in a_chunks.iter().zip(b_chunks) {
            for k in 0..LANES {
                lanes[k] += term(a[k], b[k]);
            }
        }
        total = lanes.iter().sum();
    }
    for (a, b) in a_rest.iter().zip(b_rest) {
        total += term(*a, *b);
    }
    total
}

#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() < 2 * LANES {
        return a.iter().zip(b).map(|(a, b)| a * b).sum();
    }
    long_dot(a, b)
}

fn long_dot(a: &[f64], b: &[f64]) -> f64 {
    vectorised(
        #[inline(always)]
        || sum_pairs(a, b, |a, b| a * b),
    )
}

/// The Euclidean norm, free of overflow and underflow.
#[inline]
pub fn norm(v: &[f64]) -> f64 {
    let square = dot(v, v);
    if square > 1e-280 && square < 1e280 {
        return square.sqrt();
    }
    let size = largest(v);
    if !(size > 0.0 && size.is_finite()) {
        return size;
    }
    size * v.iter().map(|v| (v / size).powi(2)).sum::<f64>().sqrt()
}

/// The largest magnitude, or NaN if there is one.
#[inline]
pub fn largest(v: &[f64]) -> f64 {
    // Magnitudes order as their bit patterns do, with NaN above infinity.
    #[inline(always)]
    fn by_bits(v: &[f64]) -> f64 {
        f64::from_bits(v.iter().fold(0, |most, v| most.max(v.abs().to_bits() as i64)) as u64)
    }
    if v.len() < LANES {
        return by_bits(v);
    }
    vectorised(
        #[inline(always)]
        || by_bits(v),
    )
}

/// The greatest of `term(i)` over a range, or zero. A NaN without a sign is the greatest of all.
/// Call it from a [`vectorised`] kernel.
#[inline(always)]
pub fn greatest(range: Range<usize>, term: impl Fn(usize) -> f64) -> f64 {
    let mut most = 0;
    for i in range {
        most = most.max(term(i).to_bits() as i64);
    }
    f64::from_bits(most as u64)
}

/// The greater of two errors, where NaN is the greatest of all.
#[inline]
pub fn worst(a: f64, b: f64) -> f64 {
    if a > b || a.is_nan() { a } else { b }
}

pub fn is_finite(v: &[f64]) -> bool {
    largest(v).is_finite()
}

/// `y += factor * x`.
#[inline]
pub fn add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    #[inline(always)]
    fn kernel(y: &mut [f64], factor: f64, x: &[f64]) {
        for (y, x) in y.iter_mut().zip(x) {
            *y += factor * x;
        }
    }
    if y.len() < 2 * LANES {
        return kernel(y, factor, x);
    }
    vectorised(
        #[inline(always)]
        || kernel(y, factor, x),
    )
}

/// `out = base + length * direction`.
#[inline]
pub fn step_into(out: &mut [f64], base: &[f64], length: f64, direction: &[f64]) {
    for ((out, base), direction) in out.iter_mut().zip(base).zip(direction) {
        *out = base + length * direction;
    }
}

#[inline]
pub fn scale(v: &mut [f64], factor: f64) {
    v.iter_mut().for_each(|v| *v *= factor);
}

pub fn scaled(v: &[f64], factor: f64) -> Vec<f64> {
    v.iter().map(|v| v * factor).collect()
}

pub fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}
