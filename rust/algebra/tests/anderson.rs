//! Anderson's acceleration, on a linear iteration that is slow without it.

use conewton_algebra::Anderson;
use conewton_algebra::vector::{add_scaled, norm};

/// The residual of x = 1, along directions with five different rates.
fn residual(x: &[f64], unit: f64) -> Vec<f64> {
    x.iter().enumerate().map(|(i, x)| (unit - x) * 0.4f64.powi(i as i32 % 5)).collect()
}

#[test]
fn few_rates_take_few_steps_in_any_unit() {
    for unit in [1e-60, 1.0, 1e60] {
        let (mut anderson, mut x) = (Anderson::new(8), vec![0.0; 9777]);
        for _ in 0..30 {
            let step = residual(&x, unit);
            add_scaled(&mut x, 1.0, &step);
            anderson.extrapolate(&mut x, &step);
        }
        assert!(norm(&residual(&x, unit)) < 1e-9 * unit);
    }
}

#[test]
fn a_restart_gives_back_the_plain_image() {
    let (mut anderson, mut image) = (Anderson::new(3), [1.0, 2.0]);
    anderson.extrapolate(&mut [0.0, 0.0], &[2.0, 1.0]);
    assert!(!anderson.has_extrapolated());
    anderson.extrapolate(&mut image, &[1.0, 1.0]);
    assert!(anderson.has_extrapolated() && image != [1.0, 2.0]);
    assert_eq!(anderson.restart(), Some(vec![1.0, 2.0]));
    assert_eq!(anderson.restart(), None);
}
