//! A state feedback for the double integrator, by a bilinear matrix inequality.
//!
//! With u = K x the closed loop is F = A + B K. If F'P + P F + I + K'K is negative semidefinite and
//! P is not, the trace of P bounds the quadratic cost. Riccati's equation gives the least bound,
//! at K = -(1, sqrt 3). Run it by `cargo run --release --example feedback`.

use std::f64::consts::SQRT_2;

use conewton::{
    Closures, Cone, Constraint, DMatrix, Error, Objective, Problem, Product, Record, Settings,
    Snapshot, Solver, Sparse, Start, Status,
};

/// The coordinates that [`Cone::Psd`] takes, for order two.
fn svec(matrix: &DMatrix<f64>) -> [f64; 3] {
    [matrix[(0, 0)], SQRT_2 * matrix[(0, 1)], matrix[(1, 1)]]
}

/// The variables are the three entries of P, and then the two of K.
fn inequalities(x: &[f64]) -> Vec<f64> {
    let p = DMatrix::from_row_slice(2, 2, &[x[0], x[1], x[1], x[2]]);
    let k = DMatrix::from_row_slice(1, 2, &x[3..]);
    let f = DMatrix::from_row_slice(2, 2, &[0.0, 1.0, x[3], x[4]]);
    let growth = f.tr_mul(&p) + &p * &f + DMatrix::identity(2, 2) + k.tr_mul(&k);
    [svec(&p), svec(&-growth)].concat()
}

fn main() -> Result<(), Error> {
    let trace = vec![1.0, 0.0, 1.0, 0.0, 0.0];
    let problem = Problem {
        variables: 5,
        objective: Objective::Quadratic {
            hessian: Sparse::zeros(5, 5),
            linear: trace,
            constant: 0.0,
        },
        constraints: vec![Constraint {
            map: Closures::new(inequalities).into(),
            cone: Product::new([Cone::Psd(2), Cone::Psd(2)])?,
        }],
        cone: None,
        bounds: None,
    };
    let start = Start { x: Some(vec![1.0, 0.0, 1.0, 0.0, 0.0]), ..Start::default() };
    let mut log = |step: &Record, _: &dyn Fn() -> Snapshot| {
        println!("{:3} {:12} {:.1e}", step.iteration, step.phase.name(), step.error);
        Ok(false)
    };
    let solution = Solver::new(problem)?.solve(&Settings::default(), &start, Some(&mut log))?;

    let gain = &solution.x[3..];
    println!("{}: K = {gain:.6?}, cost {:.6}", solution.status.name(), solution.objective);
    assert_eq!(solution.status, Status::Optimal);
    assert!((gain[0] + 1.0).hypot(gain[1] + 3f64.sqrt()) < 1e-6);
    Ok(())
}

#[test]
fn finds_riccatis_gain() -> Result<(), Error> {
    main()
}
