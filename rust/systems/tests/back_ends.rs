//! Every back end solves one collection of systems, for the path's scaling and for Newton's.

use std::sync::Arc;

use conewton_algebra::vector::{self, difference, largest};
use conewton_algebra::{Matrix, RowMajor, Sparse};
use conewton_cones::{Cone, Operator, Product, Scaling, psd};
use conewton_systems::{
    Choice, DROPPED, Equalities, Kkt, LowRank, Pivots, Purpose, Shift, System, newton_weights,
};
use fastrand::Rng;
use nalgebra::DMatrix;

fn random(rng: &mut Rng, length: usize) -> Vec<f64> {
    (0..length).map(|_| 2.0 * rng.f64() - 1.0).collect()
}

fn sparse(rng: &mut Rng, rows: usize, columns: usize, per_row: usize) -> Sparse {
    let mut matrix = Sparse::new(columns);
    for _ in 0..rows {
        matrix.push_unsorted_row(
            &mut (0..per_row).map(|_| (rng.usize(..columns), 0.5 + rng.f64())).collect::<Vec<_>>(),
        );
    }
    matrix
}

fn stack(parts: &[Sparse]) -> Sparse {
    let mut matrix = Sparse::new(parts[0].columns());
    parts.iter().for_each(|part| matrix.append(part));
    matrix
}

/// The scaling at a random interior pair, and Newton's weights at a random point.
fn operators(rng: &mut Rng, cone: &Product) -> [Operator; 2] {
    let mut interior = || {
        let mut v = random(rng, cone.dim());
        cone.project(&mut v, None).unwrap();
        cone.shift(&mut v, 0.3);
        v
    };
    let (mut scaling, mut element) = (Scaling::new(Arc::new(cone.clone())), Operator::new(cone));
    assert!(scaling.update(&interior(), &interior()));
    let mut lambda = random(rng, cone.dim());
    // Few active rows, so that the system stays regular.
    cone.blocks().iter().for_each(|block| {
        block.cone.shift(
            &mut lambda[block.rows()],
            if let Cone::Psd(order) = block.cone { -0.55 * (order as f64).sqrt() } else { -0.8 },
        )
    });
    cone.project_dual(&mut lambda, Some(&mut element)).unwrap();
    newton_weights(&mut element);
    [scaling.operator, element]
}

/// Plants a solution, and returns how far from it the system's is.
fn miss(rng: &mut Rng, system: &mut System, kkt: &Kkt, tolerance: f64) -> f64 {
    let (n, weights) = (kkt.hessian.rows(), &kkt.operator.values);
    let (x, z): (_, Vec<f64>) =
        (random(rng, n), weights.iter().map(|d| rng.f64() / (1.0 + d)).collect());
    let (mut top, mut bottom, mut y) = (vec![0.0; n], vec![0.0; z.len()], z.clone());
    kkt.operator.leave(&mut y);
    kkt.hessian.multiply(&x, &mut top);
    kkt.low_rank.iter().for_each(|low_rank| low_rank.multiply_add(&x, &mut top));
    kkt.jacobian.transpose_multiply_add(1.0, &y, &mut top);
    kkt.jacobian.multiply(&x, &mut bottom);
    kkt.operator.enter(&mut bottom);
    (0..z.len()).for_each(|i| bottom[i] -= weights[i] * z[i]);
    assert_eq!(system.factor(kkt, Shift::both(1e-8)), Pivots::Definite, "{}", system.name());
    let mut solution = vec![0.0; n + z.len()];
    system.solve(kkt, &[top, bottom].concat(), &mut solution, tolerance);
    largest(&difference(&solution, &[x, z].concat()))
}

fn check(
    rng: &mut Rng,
    hessian: &Sparse,
    jacobian: Sparse,
    cones: Vec<Cone>,
    choice: Choice,
    name: &str,
) {
    let cone = Product::new(cones).unwrap();
    let mut system = System::new(hessian, &jacobian, &cone, Purpose::Convex, choice).unwrap();
    let jacobian = jacobian.into();
    for operator in operators(rng, &cone) {
        let kkt = Kkt {
            hessian,
            low_rank: None,
            jacobian: &jacobian,
            operator: &operator,
            shift: Shift::default(),
        };
        // A true factor must be right without refinement, which would hide its faults.
        let rough =
            if name == "iterative" { 0.0 } else { miss(rng, &mut system, &kkt, f64::INFINITY) };
        let refined = miss(rng, &mut system, &kkt, 1e-13);
        assert!(rough < 1e-4 && refined < 1e-8, "{name}: {rough:e}, {refined:e}");
        assert_eq!(system.name(), name);
    }
}

#[test]
fn dense_and_sparse_stores_solve_every_kind_of_row() {
    let mut rng = Rng::with_seed(1);
    let hessian = Sparse::diagonal(vec![1.0; 150]);
    let jacobian = stack(&[
        sparse(&mut rng, 110, 150, 4),
        sparse(&mut rng, 40, 150, 1),
        sparse(&mut rng, 71, 150, 2),
    ]);
    let cones = vec![
        Cone::Zero(10),
        Cone::Nonnegative(140),
        Cone::SecondOrder(3),
        Cone::SecondOrder(2),
        Cone::SecondOrder(60),
        Cone::Psd(3),
    ];
    for (choice, name) in [(Choice::Dense, "dense"), (Choice::Sparse, "sparse")] {
        check(&mut rng, &hessian, jacobian.clone(), cones.clone(), choice, name);
    }
    let tall = sparse(&mut rng, 600, 150, 100);
    check(
        &mut rng,
        &hessian,
        tall,
        vec![Cone::Zero(5), Cone::Nonnegative(595)],
        Choice::Auto,
        "dense",
    );
    let wide = sparse(&mut rng, 60, 400, 300);
    check(
        &mut rng,
        &Sparse::diagonal(vec![2.0; 400]),
        wide,
        vec![Cone::Zero(60)],
        Choice::Auto,
        "dense",
    );
}

#[test]
fn the_sides_of_a_range_are_solved_together_until_new_values_part_them() {
    let mut rng = Rng::with_seed(9);
    let (hessian, lower) = (Sparse::diagonal(vec![1.0; 200]), sparse(&mut rng, 90, 200, 3));
    let mut upper = lower.clone();
    upper.update(|i, _, value| -value * (1.0 + i as f64 / 30.0));
    let jacobian = stack(&[lower.clone(), sparse(&mut rng, 20, 200, 2), upper.clone()]);
    let cone = Product::new([Cone::Nonnegative(200)]).unwrap();
    // Newton's weights, with the lower side active, the upper, or neither.
    let mut operators = operators(&mut rng, &cone);
    operators[1].values.fill(DROPPED);
    (0..20).for_each(|i| operators[1].values[i + 110 * (i % 2)] = 0.0);
    let mut parted = jacobian.clone();
    parted.update(|i, j, value| if i > 150 { value + j as f64 / 200.0 } else { value });
    for choice in [Choice::Dense, Choice::Sparse] {
        let mut system = System::new(&hessian, &jacobian, &cone, Purpose::Convex, choice).unwrap();
        for jacobian in [jacobian.clone().into(), parted.clone().into()] {
            for operator in &operators {
                let (hessian, shift) = (&hessian, Shift::default());
                let kkt = Kkt { hessian, low_rank: None, jacobian: &jacobian, operator, shift };
                let rough = miss(&mut rng, &mut system, &kkt, f64::INFINITY);
                assert!(rough < 1e-6, "{choice:?}: {rough:e}");
            }
        }
    }
}

#[test]
fn a_matrix_inequality_is_condensed_whatever_its_matrices_are_like() {
    let mut rng = Rng::with_seed(2);
    let (order, dim) = (24, 300);
    let mut rank_one = Sparse::new(dim);
    for sign in [1.0, -1.0] {
        let (v, mut row) = (DMatrix::from_vec(order, 1, random(&mut rng, order)), vec![0.0; dim]);
        psd::svec(&(&v * v.transpose() * sign), &mut row);
        rank_one.push_unsorted_row(&mut row.into_iter().enumerate().collect::<Vec<_>>());
    }
    for per_matrix in [2, 12, 400] {
        let matrices = stack(&[
            sparse(&mut rng, 37, dim, per_matrix),
            sparse(&mut rng, 1, dim, 200),
            rank_one.clone(),
        ]);
        for (choice, name) in
            [(Choice::Auto, "schur"), (Choice::Sparse, "schur"), (Choice::Iterative, "iterative")]
        {
            check(
                &mut rng,
                &Sparse::diagonal(vec![1.0; 40]),
                matrices.transpose(),
                vec![Cone::Psd(order)],
                choice,
                name,
            );
        }
    }
}

#[test]
fn a_matrix_variable_is_eliminated() {
    let mut rng = Rng::with_seed(3);
    let dim = psd::index(0, 80);
    let scales: Vec<f64> = (0..dim).map(|_| 0.5 + rng.f64()).collect();
    let jacobian = stack(&[sparse(&mut rng, 24, dim, 9), Sparse::diagonal(scales.clone())]);
    let cones = vec![Cone::Zero(15), Cone::Nonnegative(5), Cone::SecondOrder(4), Cone::Psd(80)];
    let even = Sparse::diagonal(scales.iter().map(|scale| 3.0 * scale * scale).collect());
    check(&mut rng, &even, jacobian.clone(), cones.clone(), Choice::Auto, "schur");
    check(&mut rng, &Sparse::diagonal(vec![1.0; dim]), jacobian, cones, Choice::Auto, "iterative");
}

#[test]
fn the_factored_back_end_solves_with_and_without_curvature() {
    let mut rng = Rng::with_seed(4);
    let dense = RowMajor::new(20, 50, random(&mut rng, 1000));
    let mut system = System::factored(Arc::new(Equalities::new(&dense, true).unwrap().unwrap()));
    let jacobian =
        Matrix::Stacked(50, vec![Matrix::Dense(dense), Sparse::diagonal(vec![1.0; 50]).into()]);
    for curvature in [0.0, 2.0] {
        for operator in
            operators(&mut rng, &Product::new([Cone::Zero(20), Cone::SecondOrder(50)]).unwrap())
        {
            let kkt = Kkt {
                hessian: &Sparse::diagonal(vec![curvature; 50]),
                low_rank: None,
                jacobian: &jacobian,
                operator: &operator,
                shift: Shift::default(),
            };
            assert!(miss(&mut rng, &mut system, &kkt, f64::INFINITY) < 1e-9);
        }
    }
    assert!(
        Equalities::new(&RowMajor::new(2, 3, vec![1.0, 2.0, 3.0, 2.0, 4.0, 6.0]), true)
            .unwrap()
            .is_none()
    );
}

#[test]
fn a_single_precision_gram_matrix_is_refined_or_replaced() {
    let mut rng = Rng::with_seed(7);
    // Beyond single precision's range, in the second and third cases.
    for scale in [1.0, 1e-30, 1e25] {
        let dense = RowMajor::new(800, 1300, vector::scaled(&random(&mut rng, 800 * 1300), scale));
        let rhs = DMatrix::from_vec(800, 2, random(&mut rng, 1600));
        let (z, x) = Equalities::new(&dense, false).unwrap().unwrap().least_norm(&rhs);
        assert!((dense.multiply_columns(&x) - rhs).amax() < 1e-12);
        assert!((dense.transpose_multiply_columns(&z) - &x).amax() < 1e-12 * x.amax());
    }
}

#[test]
fn the_pivots_tell_the_curvature_along_the_constraints() {
    let cone = Product::new([Cone::Zero(1)]).unwrap();
    let (row, operator) =
        (Sparse::from_compressed(2, &[0, 1], &[1], &[1.0]).unwrap(), Operator::new(&cone));
    for (diagonal, expected) in [([1.0, -5.0], Pivots::Definite), ([-1.0, 5.0], Pivots::Indefinite)]
    {
        for choice in [Choice::Dense, Choice::Sparse] {
            let hessian = Sparse::diagonal(diagonal.to_vec());
            let kkt = Kkt {
                hessian: &hessian,
                low_rank: None,
                jacobian: &row.clone().into(),
                operator: &operator,
                shift: Shift::default(),
            };
            assert_eq!(
                System::new(&hessian, &row, &cone, Purpose::Nonconvex, choice)
                    .unwrap()
                    .factor(&kkt, Shift::both(1e-9)),
                expected
            );
        }
    }
}

#[test]
fn low_rank_terms_join_the_hessian() {
    let mut rng = Rng::with_seed(5);
    let (hessian, rows, cone) = (
        Sparse::diagonal(vec![30.0; 30]),
        sparse(&mut rng, 10, 30, 5),
        Product::new([Cone::Zero(10)]).unwrap(),
    );
    let low_rank =
        LowRank { vectors: DMatrix::from_vec(30, 2, random(&mut rng, 60)), signs: vec![1.0, -1.0] };
    let mut system =
        System::new(&hessian, &rows, &cone, Purpose::Nonconvex, Choice::Sparse).unwrap();
    let kkt = Kkt {
        hessian: &hessian,
        low_rank: Some(&low_rank),
        jacobian: &rows.into(),
        operator: &Operator::new(&cone),
        shift: Shift::default(),
    };
    assert!(miss(&mut rng, &mut system, &kkt, f64::INFINITY) < 1e-6);
}
