//! Every cone against the identities of projections, at random points and at the kinks.

use std::sync::Arc;

use conewton_algebra::Eigen;
use conewton_algebra::vector::{self, difference, dot, largest, norm};
use conewton_cones::{Cone, ConeError, Image, Operator, Product, Scaling};
use fastrand::Rng;
use nalgebra::DMatrix;

fn random(rng: &mut Rng, length: usize) -> Vec<f64> {
    (0..length).map(|_| rng.f64() + rng.f64() + rng.f64() - 1.5).collect()
}

fn matrix(rng: &mut Rng, rows: usize, columns: usize) -> DMatrix<f64> {
    DMatrix::from_vec(rows, columns, random(rng, rows * columns))
}

fn product(cones: impl IntoIterator<Item = Cone>) -> Product {
    Product::new(cones).unwrap()
}

fn image(matrix: DMatrix<f64>, cone: Cone) -> Cone {
    Cone::Image(Arc::new(Image::new(matrix, product([cone])).unwrap()))
}

fn cones(rng: &mut Rng) -> Vec<Product> {
    let mut cones = vec![
        Cone::Zero(3),
        Cone::Free(3),
        Cone::Nonnegative(5),
        Cone::SecondOrder(2),
        Cone::SecondOrder(6),
        Cone::Psd(2),
        Cone::Psd(5),
        Cone::HermitianPsd(2),
        Cone::HermitianPsd(4),
    ];
    cones.extend([0.1, 0.7, 1.4].map(|angle| Cone::Circular { dim: 5, angle }));
    cones.extend([Cone::Exponential, Cone::DualExponential]);
    cones.extend([0.05, 0.5, 0.7].into_iter().flat_map(|a| [Cone::Power(a), Cone::DualPower(a)]));
    let all = product(cones.clone());
    for inner in [Cone::Nonnegative(6), Cone::SecondOrder(6), Cone::Psd(3)] {
        let deficient = matrix(rng, 7, 3) * matrix(rng, 3, 6);
        cones.extend(
            [matrix(rng, 6, 6), matrix(rng, 9, 6), matrix(rng, 4, 6), deficient]
                .map(|matrix| image(matrix, inner.clone())),
        );
    }
    for inner in [Cone::Exponential, Cone::Power(0.3)] {
        cones.extend([3, 5].map(|rows| image(matrix(rng, rows, 3), inner.clone())));
    }
    cones.into_iter().map(|cone| product([cone])).chain([all]).collect()
}

fn projected(cone: &Product, v: &[f64], dual: bool) -> (Vec<f64>, Operator) {
    let (mut v, mut element) = (v.to_vec(), Operator::new(cone));
    if dual {
        cone.project_dual(&mut v, Some(&mut element))
    } else {
        cone.project(&mut v, Some(&mut element))
    }
    .unwrap();
    (v, element)
}

fn applied(element: &Operator, v: &[f64]) -> Vec<f64> {
    let mut v = v.to_vec();
    element.apply(&mut v);
    v
}

#[test]
fn projections_and_their_jacobians_keep_their_identities_at_kinks_too() {
    let mut rng = Rng::with_seed(1);
    for cone in cones(&mut rng) {
        for _ in 0..20 {
            let (n, generic) = (cone.dim(), random(&mut rng, cone.dim()));
            let boundary = projected(&cone, &generic, false).0;
            for v in [difference(&generic, &boundary), boundary, generic, vec![0.0; n]] {
                let (point, element) = projected(&cone, &v, false);
                let opposite = projected(&cone, &vector::scaled(&v, -1.0), true).0;
                assert!(
                    largest(&difference(&difference(&point, &opposite), &v)) < 1e-10,
                    "Moreau: {cone:?}"
                );
                assert!(dot(&point, &opposite).abs() < 1e-10, "orthogonality: {cone:?}");
                assert!(
                    largest(&difference(&projected(&cone, &point, false).0, &point)) < 1e-9,
                    "idempotence: {cone:?}"
                );
                assert!(
                    largest(&difference(&applied(&element, &v), &point)) < 1e-8,
                    "V v = P(v): {cone:?}"
                );
                let whole = DMatrix::from_vec(
                    n,
                    n,
                    DMatrix::<f64>::identity(n, n)
                        .as_slice()
                        .chunks(n)
                        .flat_map(|unit| applied(&element, unit))
                        .collect(),
                );
                assert!((&whole - whole.transpose()).amax() < 1e-12);
                assert!(
                    Eigen::new(whole)
                        .values
                        .iter()
                        .all(|value| (-1e-12..=1.0 + 1e-12).contains(value))
                );
            }
        }
    }
}

#[test]
fn jacobians_match_differences() {
    let mut rng = Rng::with_seed(2);
    for cone in cones(&mut rng) {
        for dual in [false, true, false, true] {
            let (v, direction) = (random(&mut rng, cone.dim()), random(&mut rng, cone.dim()));
            let at = |step: f64| {
                projected(&cone, &difference(&v, &vector::scaled(&direction, -step)), dual).0
            };
            let slope = vector::scaled(&difference(&at(1e-6), &at(-1e-6)), 0.5e6);
            assert!(
                largest(&difference(&slope, &applied(&projected(&cone, &v, dual).1, &direction)))
                    < 1e-6,
                "{cone:?}"
            );
        }
    }
}

#[test]
fn the_element_is_the_identity_on_the_boundary_and_zero_on_the_polar_boundary() {
    let cone = product([Cone::SecondOrder(3)]);
    for (v, value) in [([4.0, 0.0, 4.0], 1.0), ([0.0; 3], 1.0), ([-4.0, 0.0, 4.0], 0.0)] {
        assert_eq!(projected(&cone, &v, false).1.values, [value; 3]);
    }
}

#[test]
fn an_image_finds_planted_projections_however_its_matrix_is_conditioned() {
    let mut rng = Rng::with_seed(3);
    for trial in 0..300 {
        let inner = product([[Cone::Nonnegative(15), Cone::SecondOrder(15), Cone::Psd(5)]
            [trial % 3]
            .clone()]);
        let (rows, spread) = ([15, 25, 8, 3][trial % 4], [1.0f64, 1e2, 1e4][trial / 4 % 3]);
        let turn = matrix(&mut rng, rows, rows).qr().q()
            * DMatrix::from_fn(rows, rows, |i, j| {
                f64::from(i == j) * spread.powf(-(i as f64) / rows as f64)
            });
        let mut map = turn * matrix(&mut rng, rows, 15);
        // Adjust M so that M' normal is the dual part of a Moreau pair: M z is then the projection.
        let v = random(&mut rng, 15);
        let z = projected(&inner, &v, false).0;
        let normal = matrix(&mut rng, rows, 1).normalize();
        map += &normal
            * (DMatrix::from_vec(15, 1, difference(&z, &v)) - map.tr_mul(&normal)).transpose();
        let size = 10f64.powi(rng.i32(-8..9));
        let expected = &map * DMatrix::from_vec(15, 1, z) * size;
        let x = &expected - normal * size;
        let cone = product([Cone::Image(Arc::new(Image::new(map, inner).unwrap()))]);
        let error =
            norm(&difference(&projected(&cone, x.as_slice(), false).0, expected.as_slice()));
        assert!(error < 1e-10 * x.norm(), "trial {trial}: {:e}", error / x.norm());
    }
}

#[test]
fn an_image_that_is_not_closed_says_so() {
    // The image is an open half-plane and the origin, so (1, -1) has no nearest point in it.
    let cone = product([image(
        DMatrix::from_row_slice(2, 3, &[0.0, 0.0, 1.0, 1.0, -1.0, 0.0]),
        Cone::SecondOrder(3),
    )]);
    let error = cone.project(&mut [1.0, -1.0], None).unwrap_err();
    assert!(
        matches!(error, ConeError::NotConverged { .. }) && error.to_string().contains("not closed")
    );
}

#[test]
fn the_scaling_takes_both_vectors_to_one_point_and_steps_end_on_the_boundary() {
    let mut rng = Rng::with_seed(4);
    let cone = Arc::new(product([
        Cone::Nonnegative(3),
        Cone::SecondOrder(2),
        Cone::SecondOrder(7),
        Cone::Psd(4),
        Cone::Psd(45),
    ]));
    let mut interior = || {
        let mut v = projected(&cone, &random(&mut rng, cone.dim()), false).0;
        cone.shift(&mut v, 0.1);
        v
    };
    let (s, y, mut scaling) = (interior(), interior(), Scaling::new(cone.clone()));
    assert!(scaling.update(&s, &y));
    let scaled_slack = |v: &[f64]| {
        let mut v = v.to_vec();
        scaling.operator.enter(&mut v);
        v.iter().zip(&scaling.root).map(|(v, root)| v / root).collect::<Vec<_>>()
    };
    assert!(largest(&difference(&scaled_slack(&s), &scaling.point)) < 1e-11);
    let mut back: Vec<f64> =
        scaling.point.iter().zip(&scaling.root).map(|(point, root)| point / root).collect();
    scaling.operator.leave(&mut back);
    assert!(largest(&difference(&back, &y)) < 1e-11);

    // With dy = 0, the target for mu = 1 moves s to the inverse of y.
    let (mut target, mut inverse) = (vec![0.0; s.len()], y.clone());
    scaling.target(1.0, None, &mut target);
    cone.blocks().iter().for_each(|block| block.cone.invert(&mut inverse[block.rows()]));
    assert!(largest(&difference(&scaled_slack(&difference(&inverse, &s)), &target)) < 1e-10);

    let direction = difference(&interior(), &interior());
    let length = scaling.longest_step(&scaled_slack(&direction), 1e3);
    let margin =
        |share: f64| cone.margin(&difference(&s, &vector::scaled(&direction, -share * length)));
    assert!(margin(0.999) > 0.0 && margin(1.04) < 0.0);
    assert!(!scaling.update(&vector::scaled(&s, -1.0), &y));
}
