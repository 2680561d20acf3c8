//! The exponential and power cones: projections at extreme points, barriers and the scaling.

use std::sync::Arc;

use conewton_cones::{Cone, Operator, Product, Scaling};
use fastrand::Rng;
use nalgebra::Vector3;

type Triple = Vector3<f64>;

fn cones() -> impl Iterator<Item = Cone> {
    let powers = [1e-3, 0.2, 0.5, 0.9].map(|alpha| [Cone::Power(alpha), Cone::DualPower(alpha)]);
    [Cone::Exponential, Cone::DualExponential].into_iter().chain(powers.into_iter().flatten())
}

fn random(rng: &mut Rng) -> Triple {
    Triple::from_fn(|_, _| 2.0 * rng.f64() - 1.0)
}

fn changed(mut v: Triple, change: impl FnOnce(&mut [f64])) -> Triple {
    change(v.as_mut_slice());
    v
}

/// A point with this margin in the cone, or in its dual.
fn inside(cone: &Cone, is_dual: bool, v: Triple, margin: f64) -> Triple {
    let now = if is_dual { cone.dual_margin(v.as_slice()) } else { cone.margin(v.as_slice()) };
    changed(v, |v| cone.shift(v, margin - now))
}

fn inverse(cone: &Cone, v: Triple) -> Triple {
    changed(v, |v| cone.invert(v))
}

#[test]
fn moreau_pairs_are_exact_whatever_the_sizes_of_the_entries() {
    let mut rng = Rng::with_seed(1);
    for cone in cones() {
        let product = Product::new([cone.clone()]).unwrap();
        let mut element = Operator::new(&product);
        for trial in 0..8000 {
            let spread = [1.0, 4.0, 20.0, 150.0][trial % 4];
            let mut v = random(&mut rng).map(|entry| entry * 10f64.powf(spread * rng.f64()));
            match trial % 5 {
                0 => v[rng.usize(..3)] = 0.0,
                1 => v = inside(&cone, false, v, -v.amax() * 10f64.powf(-16.0 * rng.f64())),
                2 => v = -inside(&cone, true, v, -v.amax() * 10f64.powf(-16.0 * rng.f64())),
                _ => {}
            }
            let point = changed(v, |v| product.project(v, Some(&mut element)).unwrap());
            let dual = changed(-v, |v| product.project_dual(v, None).unwrap());
            let errors = [
                (point - dual - v).amax(),
                point.dot(&(dual / v.amax().max(1e-300))).abs(),
                -cone.margin(point.as_slice()),
                -cone.dual_margin(dual.as_slice()),
                (changed(v, |v| element.apply(v)) - point).amax(),
            ];
            assert!(errors.iter().all(|&e| e <= 1e-13 * v.amax()), "{cone:?} {v:?}: {errors:?}");
            assert!(element.values.iter().all(|value| (0.0..=1.0).contains(value)));
        }
    }
}

#[test]
fn the_inverse_is_minus_the_gradient_of_the_barrier_and_fixes_the_centre() {
    let mut rng = Rng::with_seed(2);
    for cone in cones() {
        let centre = changed(Triple::zeros(), |v| cone.shift(v, 1.0));
        assert!((inverse(&cone, centre) - centre).amax() < 1e-12, "{cone:?}");
        assert!(cone.barrier((-centre).as_slice()).is_none());
        for _ in 0..50 {
            let (v, direction) = (inside(&cone, false, random(&mut rng), 0.1), random(&mut rng));
            let at = |step: f64| cone.barrier((v + direction * step).as_slice()).unwrap();
            let slope = (at(1e-6) - at(-1e-6)) / 2e-6;
            assert!((slope + inverse(&cone, v).dot(&direction)).abs() < 1e-6, "{cone:?}");
            assert!((inverse(&cone, v).dot(&v) - cone.degree() as f64).abs() < 1e-11);
        }
    }
}

/// Takes a slack, or a multiplier, to scaled coordinates.
fn scaled(scaling: &Scaling, is_dual: bool, v: Triple) -> Triple {
    let (v, root) =
        (changed(v, |v| scaling.operator.enter(v)), Triple::from_row_slice(&scaling.root));
    if is_dual { v.component_mul(&root) } else { v.component_div(&root) }
}

fn target(scaling: &Scaling, mu: f64, predicted: Option<(Triple, Triple)>) -> Triple {
    let predicted = predicted.as_ref().map(|(ds, dy)| (ds.as_slice(), dy.as_slice()));
    changed(Triple::zeros(), |out| scaling.target(mu, predicted, out))
        + Triple::from_row_slice(&scaling.point)
}

#[test]
fn the_scaling_meets_its_secants_and_steps_end_on_the_boundary() {
    let mut rng = Rng::with_seed(3);
    for cone in cones() {
        let mut scaling = Scaling::new(Arc::new(Product::new([cone.clone()]).unwrap()));
        for margin in [1.0, 1e-2, 1e-5, 1e-8].repeat(20) {
            let v = random(&mut rng);
            let s = inside(&cone, false, v, margin);
            let near = inside(&cone, false, v + random(&mut rng) * margin.sqrt(), 3.0 * margin);
            let y = inverse(&cone, near) * margin;
            assert!(scaling.update(s.as_slice(), y.as_slice()));
            let point = Triple::from_row_slice(&scaling.point);
            let is_near = |a: Triple, b: Triple| (a - b).norm() < 1e-12 / margin * a.norm();
            assert!(is_near(point, scaled(&scaling, false, s)), "{cone:?}");
            assert!(is_near(point, scaled(&scaling, true, y)), "{cone:?}");
            let (aim, other) = (target(&scaling, 1.0, None), near / margin);
            for inverse in
                [scaled(&scaling, true, inverse(&cone, s)), scaled(&scaling, false, other)]
            {
                assert!((aim - inverse).norm() < 0.01 * aim.norm(), "{cone:?}");
            }

            let direction = random(&mut rng) - (s + y) * 3.0;
            for (is_dual, from) in [(false, s), (true, y)] {
                let reach =
                    if is_dual { Scaling::longest_dual_step } else { Scaling::longest_step };
                let margin = if is_dual { Cone::dual_margin } else { Cone::margin };
                let length = reach(&scaling, scaled(&scaling, is_dual, direction).as_slice(), 1e3);
                let at = |share: f64| margin(&cone, (from + direction * share * length).as_slice());
                assert!(at(0.999) > 0.0 && (length == 1e3 || at(1.001) < 0.0), "{cone:?}");
            }
            assert!(!scaling.update(s.as_slice(), (-y).as_slice()));
        }
    }
}

#[test]
fn the_corrector_is_half_the_third_derivative() {
    let mut rng = Rng::with_seed(4);
    for cone in [Cone::Exponential, Cone::Power(0.2), Cone::Power(0.6)] {
        let mut scaling = Scaling::new(Arc::new(Product::new([cone.clone()]).unwrap()));
        for _ in 0..20 {
            let [s, y] = [false, true].map(|is_dual| inside(&cone, is_dual, random(&mut rng), 0.5));
            assert!(scaling.update(s.as_slice(), y.as_slice()));
            let (ds, z, h) = (random(&mut rng), random(&mut rng), 1e-4);
            let hessian =
                |at: Triple| (inverse(&cone, at - z * h) - inverse(&cone, at + z * h)) / (2.0 * h);
            let third = (hessian(s + ds * h) - hessian(s - ds * h)) / (2.0 * h);
            let predicted = (scaled(&scaling, false, ds), scaled(&scaling, true, hessian(s)));
            let expected = scaled(&scaling, true, third / 2.0);
            assert!((target(&scaling, 0.0, Some(predicted)) - expected).amax() < 1e-4, "{cone:?}");
        }
    }
}
