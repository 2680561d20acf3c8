//! Fits a exp(-k t) + c to readings of which one is wild, under a robust loss and with k >= 0.
//!
//! Run it by `cargo run --release --example decay_fit`.

use std::sync::Arc;

use conewton::{
    Bounds, Closures, Error, LeastSquares, Loss, Objective, Problem, Rho, Settings, Solver, Start,
    Status,
};

/// The a, k and c from which the readings are made.
const TRUTH: [f64; 3] = [2.5, 1.3, 0.5];

fn model(x: &[f64], t: f64) -> f64 {
    x[0] * (-x[1] * t).exp() + x[2]
}

fn main() -> Result<(), Error> {
    let times: [f64; 40] = std::array::from_fn(|i| i as f64 / 10.0);
    let mut readings = times.map(|t| model(&TRUTH, t) + 0.01 * (37.0 * t).sin());
    readings[5] += 3.0;

    let residuals = Closures::new(move |x| {
        times.iter().zip(readings).map(|(&t, reading)| model(x, t) - reading).collect::<Vec<_>>()
    })
    .jacobian(move |x| {
        times.map(|t| {
            let left = (-x[1] * t).exp();
            [left, -t * x[0] * left, 1.0]
        })
    });
    let fit = LeastSquares::new(residuals.into_function()).with_loss(Loss::new(Rho::Cauchy, 0.05)?);
    let free = f64::INFINITY;
    let mut solver = Solver::new(Problem {
        variables: 3,
        objective: Objective::Smooth(Arc::new(fit)),
        constraints: vec![],
        cone: None,
        bounds: Some(Bounds { lower: vec![-free, 0.0, -free], upper: vec![free; 3] }),
    })?;
    let start = Start { x: Some(vec![1.0, 1.0, 0.0]), ..Start::default() };
    let solution = solver.solve(&Settings::default(), &start, None)?;
    assert_eq!(solution.status, Status::Optimal, "{}", solution.status.message());

    let spread = conewton::covariance(solver.problem(), &solution.x, &solution.multipliers)?;
    for (j, name) in ["a", "k", "c"].into_iter().enumerate() {
        let deviation = (spread.variance * spread.matrix[(j, j)]).sqrt();
        println!("{name} = {:.3} +- {deviation:.3}", solution.x[j]);
        assert!((solution.x[j] - TRUTH[j]).abs() < deviation);
    }
    Ok(())
}

#[test]
fn ignores_the_wild_reading() -> Result<(), Error> {
    main()
}
