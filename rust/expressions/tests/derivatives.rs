//! Random graphs with shared nodes, against central differences.

use std::sync::Arc;

use conewton::{Function, Matrix};
use conewton_expressions::{Binary, Builder, Degree, Node, Sides, Tape, Unary};

const VARIABLES: usize = 6;
const ROWS: usize = 3;
const STEP: f64 = 1e-6;

/// Each node is squashed, so that values stay near 1 at any depth.
fn random_tape(rng: &mut fastrand::Rng) -> Tape {
    let mut builder = Builder::new(VARIABLES);
    let mut nodes: Vec<Node> = (0..VARIABLES as Node).collect();
    for _ in 0..rng.usize(1..25) {
        for _ in 0..2 {
            builder.constant(1.5);
            for _ in 0..rng.usize(0..3) {
                builder.node(nodes[rng.usize(..nodes.len())]);
                builder.scale(rng.f64() - 0.5);
                builder.add();
            }
        }
        builder.binary(
            [Binary::Multiply, Binary::Divide, Binary::Power, Binary::Atan2][rng.usize(..4)],
        );
        builder.unary([Unary::Sin, Unary::Cos, Unary::Tanh][rng.usize(..3)]);
        nodes.push(builder.pop_node());
    }
    let roots = (0..ROWS).map(|_| nodes[rng.usize(..nodes.len())]).collect();
    Tape::new(Arc::new(builder.finish()), roots)
}

fn assert_derivative(matrix: &Matrix, of: impl Fn(&[f64]) -> Vec<f64>, x: &[f64]) {
    for j in 0..x.len() {
        let [ahead, behind] = [STEP, -STEP].map(|step| {
            let mut moved = x.to_vec();
            moved[j] += step;
            of(&moved)
        });
        for i in 0..ahead.len() {
            let (found, expected) =
                (matrix.sparse().get(i, j), (ahead[i] - behind[i]) / STEP / 2.0);
            assert!((found - expected).abs() < 1e-6, "({i}, {j}): {found} for {expected}");
        }
    }
}

#[test]
fn derivatives_agree_with_differences() {
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..200 {
        let tape = Arc::new(random_tape(&mut rng));
        let rows = Sides::new(tape, ROWS, vec![2, 0, 1, 0], vec![1.0, 1.0, -1.0, -1.0]).unwrap();
        let x: Vec<f64> = (0..VARIABLES).map(|_| rng.f64()).collect();
        let weights = [rng.f64(), rng.f64(), 0.0, rng.f64()];
        let gradient = |x: &[f64]| {
            let mut sum = vec![0.0; VARIABLES];
            rows.jacobian(x).unwrap().transpose_multiply_add(1.0, &weights, &mut sum);
            sum
        };
        assert_derivative(&rows.hessian(&x, &weights).unwrap(), gradient, &x);
        assert_derivative(&rows.jacobian(&x).unwrap(), |x| rows.value(x).unwrap(), &x);
    }
}

/// x0 times a sum of squares has an arrow for a Hessian, though its one term has every variable.
#[test]
fn the_hessian_holds_only_what_can_be_nonzero() {
    let n = 1000;
    let mut builder = Builder::new(n);
    builder.node(0);
    builder.constant(0.0);
    for variable in 1..n as Node {
        builder.node(variable);
        builder.unary(Unary::Power(2.0));
        builder.add();
    }
    builder.binary(Binary::Multiply);
    let root = builder.pop_node();
    let tape = Tape::new(Arc::new(builder.finish()), vec![root]);
    assert_eq!(tape.degree(), Degree::Other);
    assert_eq!(tape.hessian(&vec![1.0; n], &[1.0]).unwrap().stored(), 3 * (n - 1));
    assert!(tape.value(&[1.0]).is_err() && tape.hessian(&vec![1.0; n], &[]).is_err());
}

/// Large enough that the products are not listed one by one.
#[test]
fn a_dense_hessian() {
    let n = 1100;
    let mut builder = Builder::new(n);
    builder.constant(0.0);
    for variable in 0..n as Node {
        builder.node(variable);
        builder.unary(Unary::Exp);
        builder.add();
    }
    builder.unary(Unary::Log);
    let root = builder.pop_node();
    let tape = Tape::new(Arc::new(builder.finish()), vec![root]);
    let x: Vec<f64> = (1..=n).map(|i| (i as f64).ln()).collect();
    let share = |i: usize| (2 * (i + 1)) as f64 / (n * (n + 1)) as f64;
    let hessian = tape.hessian(&x, &[1.0]).unwrap();
    for (i, j) in [(0, 0), (7, 900), (900, 7), (n - 1, n - 1)] {
        let expected = share(i) * (f64::from(u8::from(i == j)) - share(j));
        assert!((hessian.sparse().get(i, j) / expected - 1.0).abs() < 1e-12);
    }
}
