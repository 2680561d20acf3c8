//! `cargo bench`: the projections, the dense and factored Newton solves, and a whole solve.

use std::f64::consts::FRAC_PI_6;
use std::sync::Arc;

use conewton::{
    Cone, Constraint, DMatrix, Image, Map, Matrix, Method, Objective, Operator, Problem, Product,
    RowMajor, Settings, Solver, Sparse, Start,
};
use conewton_systems::{Choice, Equalities, Kkt, Purpose, Shift, System, newton_weights};
use divan::Bencher;

fn main() {
    divan::main();
}

fn random(length: usize) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(length as u64);
    (0..length).map(|_| 2.0 * rng.f64() - 1.0).collect()
}

fn circular(dim: usize) -> Cone {
    Cone::Circular { dim, angle: FRAC_PI_6 }
}

fn product<const N: usize>(cones: [Cone; N]) -> Product {
    Product::new(cones).expect("valid cones")
}

/// A projection together with its Jacobian element.
#[divan::bench(args = ["orthant 10000", "circular 10000", "psd 20", "psd 200", "image 60 x 40"], sample_count = 20)]
fn project(bencher: Bencher, name: &str) {
    let cone = product([match name {
        "orthant 10000" => Cone::Nonnegative(10_000),
        "circular 10000" => circular(10_000),
        "psd 20" => Cone::Psd(20),
        "psd 200" => Cone::Psd(200),
        _ => Cone::Image(Arc::new(
            Image::new(DMatrix::from_vec(60, 40, random(2400)), product([Cone::SecondOrder(40)]))
                .expect("a valid image"),
        )),
    }]);
    let (v, mut element) = (random(cone.dim()), Operator::new(&cone));
    bencher.with_inputs(|| v.clone()).bench_local_refs(|v| cone.project(v, Some(&mut element)));
}

/// One Newton step of a circular program with n variables: a factorisation and a solve.
#[divan::bench(args = [("dense", 200), ("factored", 200), ("dense", 1000), ("factored", 1000)], sample_count = 10)]
fn newton_solve(bencher: Bencher, (back_end, n): (&str, usize)) {
    let (rows, hessian) = (RowMajor::new(n / 2, n, random(n * n / 2)), Sparse::zeros(n, n));
    let mut jacobian = Matrix::Stacked(
        n,
        vec![Matrix::Dense(rows.clone()), Sparse::diagonal(vec![1.0; n]).into()],
    );
    let cone = product([Cone::Zero(n / 2), circular(n)]);
    let mut system = if back_end == "factored" {
        System::factored(Arc::new(
            Equalities::new(&rows, true).ok().flatten().expect("independent rows"),
        ))
    } else {
        jacobian = jacobian.sparse().into_owned().into();
        System::new(&hessian, &jacobian.sparse(), &cone, Purpose::Exact, Choice::Dense)
            .expect("enough memory")
    };
    let mut operator = Operator::new(&cone);
    cone.project_dual(&mut random(cone.dim()), Some(&mut operator)).expect("a projection");
    newton_weights(&mut operator);
    let kkt = Kkt {
        hessian: &hessian,
        low_rank: None,
        jacobian: &jacobian,
        operator: &operator,
        shift: Shift::default(),
    };
    let (rhs, mut solution) = (random(n + cone.dim()), vec![0.0; n + cone.dim()]);
    bencher.bench_local(|| {
        system.factor(&kkt, Shift::default());
        system.solve(&kkt, &rhs, &mut solution, 1e-10)
    });
}

/// A circular program with 1000 variables, set-up included.
#[divan::bench(args = ["auto", "newton"], sample_count = 10)]
fn whole_solve(bencher: Bencher, method: &str) {
    let method = if method == "auto" { Method::Auto } else { Method::Newton };
    let n = 1000;
    let inside = |slope: f64| {
        let mut v = random(n);
        v[0] = 1.0 + v.iter().map(|v| v * v).sum::<f64>().sqrt() / slope;
        v
    };
    let (matrix, mut offset) = (Matrix::dense(n / 2, n, random(n * n / 2)), vec![0.0; n / 2]);
    matrix.multiply(&inside(FRAC_PI_6.tan()).iter().map(|x| -x).collect::<Vec<_>>(), &mut offset);
    let problem = Problem {
        variables: n,
        objective: Objective::Quadratic {
            hessian: Sparse::zeros(n, n),
            linear: inside(1.0 / FRAC_PI_6.tan()),
            constant: 0.0,
        },
        constraints: vec![Constraint {
            map: Map::Affine { matrix, offset },
            cone: product([Cone::Zero(n / 2)]),
        }],
        cone: Some(product([circular(n)])),
        bounds: None,
    };
    let settings = Settings { method, ..Settings::default() };
    bencher.bench_local(|| Solver::new(problem.clone())?.solve(&settings, &Start::default(), None));
}
