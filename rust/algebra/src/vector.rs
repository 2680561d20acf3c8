//! Operations on slices, vectorised for the processor found at run time.

/// Independent partial sums: enough to fill two 512-bit registers.
const LANES: usize = 16;

/// Runs `kernel` compiled for the widest SIMD available. Its loops must inline into it.
#[inline(always)]
pub fn vectorised<R>(kernel: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(kernel)
}

/// The sum of `term(a[i], b[i])`, in lanes so that it vectorises.
#[inline(always)]
pub(crate) fn sum_pairs(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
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
