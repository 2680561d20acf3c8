//! The noise in a function's values, from a table of their differences, after Moré and Wild.

/// The sizes of the differences of this order along a line of evenly spaced values, least first.
/// Each is scaled to estimate the standard deviation of independent errors.
pub(crate) fn noise_levels(values: &[f64], order: usize) -> Vec<f64> {
    let (mut table, mut variance) = (values.to_vec(), 1.0);
    for k in 1..=order {
        table = table.windows(2).map(|pair| pair[1] - pair[0]).collect();
        // The binomial coefficient of 2k and k.
        variance *= (4 * k - 2) as f64 / k as f64;
    }
    table.iter_mut().for_each(|difference| *difference = difference.abs() / variance.sqrt());
    table.sort_by(f64::total_cmp);
    table
}
