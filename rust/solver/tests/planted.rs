//! Random problems over all cones, each built around a known solution or a known certificate.

use std::sync::Arc;

use conewton::{
    BackEnd, Cone, Constraint, DMatrix, Image, Map, Matrix, Objective, Problem, Product, Settings,
    Solution, Solver, Start, Status, Update,
};
use fastrand::Rng;

type Column = DMatrix<f64>;

fn random(rng: &mut Rng, rows: usize, columns: usize) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns, |_, _| rng.f64() + rng.f64() + rng.f64() - 1.5)
}

fn dense(matrix: &DMatrix<f64>) -> Matrix {
    Matrix::dense(matrix.nrows(), matrix.ncols(), matrix.transpose().as_slice().to_vec())
}

fn random_cone(rng: &mut Rng) -> Product {
    let factors = (0..rng.usize(1..6)).map(|_| match rng.usize(..8) {
        0 => Cone::Zero(rng.usize(1..3)),
        1 => Cone::Free(2),
        2 | 3 => Cone::Nonnegative(rng.usize(1..9)),
        4 => Cone::SecondOrder(rng.usize(2..9)),
        5 => Cone::Circular { dim: rng.usize(2..7), angle: 0.2 + 1.2 * rng.f64() },
        6 => Cone::Psd(rng.usize(2..6)),
        _ => {
            let (inner, rows) = if rng.bool() {
                (Cone::Nonnegative(4), rng.usize(2..7))
            } else {
                (Cone::SecondOrder(4), rng.usize(5..7))
            };
            Cone::Image(Arc::new(
                Image::new(random(rng, rows, 4), Product::new([inner]).unwrap()).unwrap(),
            ))
        }
    });
    Product::new(factors.chain([Cone::Nonnegative(1)])).unwrap()
}

/// A complementary pair (s, y). Unless `strict`, some blocks have both on the boundary.
fn pair(rng: &mut Rng, cone: &Product, strict: bool) -> (Column, Column) {
    let v = random(rng, cone.dim(), 1);
    let mut s = v.clone();
    cone.project(s.as_mut_slice(), None).unwrap();
    let mut y = &s - v;
    for block in cone.blocks().iter().filter(|_| !strict) {
        match rng.usize(..3) {
            0 => s.as_mut_slice()[block.rows()].fill(0.0),
            1 => y.as_mut_slice()[block.rows()].fill(0.0),
            _ => {}
        }
    }
    (s, y)
}

fn solver(p: &DMatrix<f64>, c: &Column, a: &DMatrix<f64>, b: &Column, cone: &Product) -> Solver {
    let objective = Objective::Quadratic {
        hessian: dense(p).sparse().into_owned(),
        linear: c.as_slice().to_vec(),
        constant: 0.0,
    };
    let map = Map::Affine { matrix: dense(a), offset: b.as_slice().to_vec() };
    Solver::new(Problem {
        variables: c.len(),
        objective,
        constraints: vec![Constraint { map, cone: cone.clone() }],
        cone: None,
        bounds: None,
    })
    .unwrap()
}

fn solve(solver: &mut Solver, seed: u64, start: Start) -> Solution {
    let back_end = [BackEnd::Auto, BackEnd::Dense, BackEnd::Sparse][seed as usize % 3];
    solver.solve(&Settings { back_end, ..Settings::default() }, &start, None).unwrap()
}

fn column(v: &[f64]) -> Column {
    DMatrix::from_column_slice(v.len(), 1, v)
}

fn seeds() -> std::ops::Range<u64> {
    0..300
}

#[test]
fn planted_solutions_are_recovered_with_and_without_strict_complementarity() {
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let (cone, n, strict) = (random_cone(rng), rng.usize(2..25), seed % 2 == 0);
        let ((s, y), x, a) =
            (pair(rng, &cone, strict), random(rng, n, 1), random(rng, cone.dim(), n));
        let rank = [0, n / 2, 2 * n][seed as usize / 6 % 3];
        let root = random(rng, n, rank);
        let p = &root * root.transpose();
        let (b, c) = (&s - &a * &x, a.tr_mul(&y) - &p * &x);
        let found = solve(&mut solver(&p, &c, &a, &b, &cone), seed, Start::default());
        assert_eq!(found.status, Status::Optimal, "seed {seed}");

        let (found_x, found_y, value) =
            (column(&found.x), column(&found.multipliers), x.dot(&(&p * &x / 2.0 + &c)));
        assert!((found.objective - value).abs() < 1e-6 * (1.0 + value.abs()), "seed {seed}");
        assert!((&p * &found_x + &c - a.tr_mul(&found_y)).amax() < 1e-6, "seed {seed}");
        assert!(cone.distance((&a * &found_x + &b).as_slice()).unwrap() < 1e-6, "seed {seed}");
        // Without strict complementarity x is determined only to the square root of the error.
        assert!(
            rank <= n || (found_x - x).amax() < if strict { 1e-6 } else { 1e-3 },
            "seed {seed}"
        );
    }
}

#[test]
fn planted_infeasibility_is_proved() {
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let (cone, n) = (random_cone(rng), rng.usize(2..12));
        let mut y = pair(rng, &cone, true).1;
        y[cone.dim() - 1] += 1.0;
        y[0] += f64::from(matches!(cone.blocks()[0].cone, Cone::Zero(_) | Cone::Nonnegative(_)));
        let (y, a, b) = (y.normalize(), random(rng, cone.dim(), n), random(rng, cone.dim(), 1));
        let (a, b) = (&a - &y * y.tr_mul(&a), &b - &y * (y.dot(&b) + 0.5));
        let p = DMatrix::identity(n, n) * (seed % 2) as f64;
        let found =
            solve(&mut solver(&p, &random(rng, n, 1), &a, &b, &cone), seed, Start::default());
        assert_eq!(found.status, Status::Infeasible, "seed {seed}");
        let mut proof = column(&found.certificate.unwrap());
        cone.project_dual(proof.as_mut_slice(), None).unwrap();
        assert!(a.tr_mul(&proof).amax() < -1e-6 * b.dot(&proof), "seed {seed}");
    }
}

#[test]
fn planted_rays_are_found() {
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let (cone, n) = (random_cone(rng), rng.usize(2..12));
        let (ray, a, c, root) = (
            random(rng, n, 1).normalize(),
            random(rng, cone.dim(), n),
            random(rng, n, 1),
            random(rng, n, seed as usize % 2),
        );
        let (a, c, root) = (
            &a + (pair(rng, &cone, true).0 - &a * &ray) * ray.transpose(),
            &c - &ray * (ray.dot(&c) + 0.5),
            &root - &ray * ray.tr_mul(&root),
        );
        let (p, b) = (
            &root * root.transpose(),
            pair(rng, &cone, true).0 + pair(rng, &cone, true).0 - &a * random(rng, n, 1),
        );
        let found = solve(&mut solver(&p, &c, &a, &b, &cone), seed, Start::default());
        assert_eq!(found.status, Status::Unbounded, "seed {seed}");
        let proof = column(&found.certificate.unwrap());
        let slip = cone.distance((&a * &proof).as_slice()).unwrap().max((&p * &proof).amax());
        assert!(slip < -1e-6 * c.dot(&proof), "seed {seed}");
    }
}

#[test]
fn a_small_change_is_re_solved_by_a_few_newton_steps() {
    let mut steps = Vec::new();
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let cone = random_cone(rng);
        let n = cone.dim() + 3;
        let (p, a, b, c) = (
            DMatrix::identity(n, n),
            random(rng, cone.dim(), n),
            random(rng, cone.dim(), 1),
            random(rng, n, 1),
        );
        let mut kept = solver(&p, &c, &a, &b, &cone);
        let first = solve(&mut kept, seed, Start::default());
        let c = c + random(rng, n, 1) * 1e-4;
        kept.update(Update { linear: Some(c.as_slice().to_vec()), ..Update::default() }).unwrap();
        let warm = solve(
            &mut kept,
            seed,
            Start { warm: Some((first.x, first.multipliers)), ..Start::default() },
        );
        let cold = solve(&mut solver(&p, &c, &a, &b, &cone), seed, Start::default());
        assert_eq!(warm.status, Status::Optimal);
        assert!((column(&warm.x) - column(&cold.x)).amax() < 1e-6, "seed {seed}");
        steps.push(warm.iterations());
    }
    assert!(steps.iter().filter(|&&steps| steps <= 2).count() >= 54, "{steps:?}");
}

#[test]
fn a_hermitian_cone_gives_the_least_eigenvalue() {
    // The largest t with [[1, 1 + i], [1 - i, 2]] - t I semidefinite is 0.
    let (root, cone) = (2f64.sqrt(), Product::new([Cone::HermitianPsd(2)]).unwrap());
    let column = |values: &[f64]| Column::from_column_slice(values.len(), 1, values);
    let (a, b) = (column(&[-1.0, 0.0, -1.0, 0.0]), column(&[1.0, root, 2.0, root]));
    let mut solver = solver(&DMatrix::zeros(1, 1), &column(&[-1.0]), &a, &b, &cone);
    let state = column(&[2.0, -root, 1.0, -root]) / 3.0;
    for shift in [0.0, 3.0] {
        let constraints = vec![(0, None, Some((&b - &a * shift).as_slice().to_vec()))];
        solver.update(Update { constraints, ..Update::default() }).unwrap();
        let found = solver.solve(&Settings::default(), &Start::default(), None).unwrap();
        assert_eq!(found.status, Status::Optimal);
        assert!((found.x[0] - shift).abs() < 1e-7);
        assert!((column(&found.multipliers) - &state).amax() < 1e-6);
        let mut derivative = solver.derivative(&found.x, &found.multipliers).unwrap();
        assert!(
            (derivative.solve(&[0.0], &[1.0, 0.0, 0.0, 0.0]).unwrap().0[0] - state[0]).abs() < 1e-6
        );
    }
}
