//! The projection and the thin Jacobian of a large PSD block, against the cone's own.

use conewton_algebra::dense::Cholesky;
use conewton_algebra::threads;
use conewton_algebra::vector::{add_scaled, difference, dot, largest};
use conewton_cones::{Cone, Held, Operator, Product, Spectrum, ThinFactor, ThinJacobian, psd};
use fastrand::Rng;
use nalgebra::DMatrix;

fn random(rng: &mut Rng, order: usize, shift: f64) -> Vec<f64> {
    let mut v: Vec<f64> = (0..psd::index(0, order)).map(|_| 2.0 * rng.f64() - 1.0).collect();
    Cone::Psd(order).shift(&mut v, shift);
    v
}

fn changed(v: &[f64], change: impl FnOnce(&mut [f64])) -> Vec<f64> {
    let mut v = v.to_vec();
    change(&mut v);
    v
}

fn projected(spectrum: &mut Spectrum, v: &[f64], barrier: f64) -> (Vec<f64>, f64) {
    let mut v = v.to_vec();
    let function = spectrum.project(&mut v, barrier);
    (v, function)
}

fn assert_close(a: &[f64], b: &[f64], allowed: f64) {
    let miss = largest(&difference(a, b));
    assert!(miss <= allowed, "{miss}");
}

#[test]
fn either_side_of_the_spectrum_gives_the_projection_and_its_jacobian() {
    let mut rng = Rng::with_seed(0);
    for order in [1, 5, 20, 130] {
        let (cone, dim) = (Product::new([Cone::Psd(order)]).unwrap(), psd::index(0, order));
        // One spectrum serves all, so that a zero projection is followed by one and by another.
        let (mut spectrum, mut element) = (Spectrum::default(), Operator::new(&cone));
        for shift in [-99.0, -99.0, -1.0, 1.0, 99.0] {
            let v = random(&mut rng, order, shift);
            let expected = changed(&v, |v| cone.project(v, Some(&mut element)).unwrap());
            assert_close(&changed(&v, |v| spectrum.project_once(v, 0.0)), &expected, 1e-11);
            assert_close(&projected(&mut spectrum, &v, 0.0).0, &expected, 1e-11);
            for (gap, limit) in [(1, 1), (1, 2), (11, 1), (11, 2)] {
                let held = Held::new((0..dim).step_by(gap), dim);
                let gap = if held.is_sparse() { gap } else { 1 };
                let pick = |v: &[f64]| Vec::from_iter(v.iter().copied().step_by(gap));
                let mut change = vec![0.0; dim];
                change.iter_mut().step_by(gap).for_each(|entry| *entry = rng.f64());
                let found = threads::with_limit(Some(limit), || {
                    changed(&pick(&change), |v| match ThinJacobian::new(&spectrum, &held) {
                        Some(mut jacobian) => jacobian.apply(v),
                        None => v.fill(0.0),
                    })
                });
                assert_close(&found, &pick(&changed(&change, |v| element.apply(v))), 1e-11);
            }
        }
    }
}

#[test]
fn a_diagonal_entry_within_rounding_does_not_decide_the_side() {
    let mut rng = Rng::with_seed(3);
    for sign in [1.0, -1.0].repeat(20) {
        let mut v = random(&mut rng, 20, 30.0 * sign);
        (1..20).for_each(|j| v[psd::index(0, j)] *= 1e-17);
        v[0] = -1e-20 * sign;
        let expected = changed(&v, |v| v.iter_mut().for_each(|entry| *entry *= sign.max(0.0)));
        assert_close(&changed(&v, |v| Spectrum::default().project_once(v, 0.0)), &expected, 1e-12);
    }
}

#[test]
fn a_barrier_smooths_the_projection() {
    let (mut rng, mut spectrum) = (Rng::with_seed(1), Spectrum::default());
    let (v, change, step) = (random(&mut rng, 20, 0.0), random(&mut rng, 20, 0.0), 1e-5);
    let [ahead, behind] = [step, -step]
        .map(|step| projected(&mut spectrum, &changed(&v, |v| add_scaled(v, step, &change)), 0.3));
    let y = projected(&mut spectrum, &v, 0.3).0;
    let product = psd::smat(&y) * psd::smat(&difference(&y, &v));
    assert!((product - DMatrix::identity(20, 20) * 0.3).amax() < 1e-12);
    assert!(((ahead.1 - behind.1) / (2.0 * step) - dot(&y, &change)).abs() < 1e-7);
    let held = Held::new(0..v.len(), v.len());
    let slope = changed(&change, |v| ThinJacobian::new(&spectrum, &held).unwrap().apply(v));
    assert_close(&changed(&behind.0, |v| add_scaled(v, 2.0 * step, &slope)), &ahead.0, 1e-12);
}

#[test]
fn the_thin_factor_inverts_the_jacobian_plus_a_diagonal() {
    let (mut rng, mut spectrum) = (Rng::with_seed(2), Spectrum::default());
    let (v, rhs) = (random(&mut rng, 20, 2.0), random(&mut rng, 20, 0.0));
    projected(&mut spectrum, &v, 0.0);
    let weights: Vec<f64> = v.iter().map(|_| 0.1 + 0.8 * rng.f64()).collect();
    let no_border = Cholesky::new(DMatrix::zeros(0, 0)).unwrap();
    let factor = ThinFactor::new(&spectrum, &weights, |_| Vec::new(), &no_border).unwrap();
    let times = |v: &[f64], by: fn(f64) -> f64| -> Vec<f64> {
        v.iter().zip(&weights).map(|(v, &weight)| v * by(weight)).collect()
    };
    let mut x = times(&rhs, |weight| 1.0 - weight);
    let correction = times(&changed(&x, |v| factor.apply(v)), |weight| 1.0 - weight);
    add_scaled(&mut x, 1.0, &correction);

    let held = Held::new(0..v.len(), v.len());
    let mut image = changed(&x, |v| ThinJacobian::new(&spectrum, &held).unwrap().apply(v));
    add_scaled(&mut image, 1.0, &times(&x, |weight| weight / (1.0 - weight)));
    assert_close(&image, &rhs, 1e-9);
}
