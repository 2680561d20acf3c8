//! Constants that are only what rounding left of a zero, as 0.3 - 0.1 - 0.2 is.

/// A difference of nearly equal numbers has no more bits than this left, even after it has been
/// multiplied by a round number. Measured data has 24 or 53.
const FEW_BITS: u32 = 20;

/// Whether a row's constant may be such a residue, where `slope` is the row's largest coefficient.
/// Size alone cannot tell, since a row may be in any unit.
pub(crate) fn is_residue(constant: f64, slope: f64, tolerance: f64) -> bool {
    let bits = f64::MANTISSA_DIGITS - (constant.to_bits() | 1 << 52).trailing_zeros();
    let size = constant.abs();
    size != 0.0 && size <= tolerance && (bits <= FEW_BITS || size <= f64::EPSILON * slope)
}
