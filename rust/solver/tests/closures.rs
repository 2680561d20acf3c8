//! Nonlinear problems stated by closures, against solutions known in closed form.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use conewton::{
    BackEnd, BackEndUsed, Bounds, Closures, Cone, Constraint, DMatrix, Error, IntoMatrix,
    LeastSquares, Matrix, Method, Objective, Problem, Product, Settings, Solution, Solver, Sparse,
    Start, Status,
};

fn unconstrained(variables: usize, objective: impl Into<Objective>) -> Problem {
    Problem {
        variables,
        objective: objective.into(),
        constraints: vec![],
        cone: None,
        bounds: None,
    }
}

fn subject_to(problem: Problem, map: Closures, cone: Cone) -> Problem {
    let cone = Product::new([cone]).unwrap();
    Problem { constraints: vec![Constraint { map: map.into(), cone }], ..problem }
}

fn solve_with(problem: Problem, x: &[f64], settings: &Settings) -> Result<Solution, Error> {
    Solver::new(problem)?.solve(settings, &Start { x: Some(x.into()), ..Start::default() }, None)
}

fn solve(problem: Problem, x: &[f64]) -> Result<Solution, Error> {
    solve_with(problem, x, &Settings::default())
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    let is_near = found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6);
    assert!(is_near, "{found:?} is not {expected:?}");
}

#[track_caller]
fn assert_solved(solution: &Solution, expected: &[f64]) {
    assert_eq!(solution.status, Status::Optimal);
    assert_near(&solution.x, expected);
}

#[track_caller]
fn complaint(outcome: Result<Solution, Error>) -> String {
    match outcome {
        Err(Error::Invalid(message)) => message,
        other => panic!("not refused as invalid: {other:?}"),
    }
}

/// The least exp(-x0) + exp(-x1) with |(x0^2, x1^2)| <= sqrt 2, which is at (1, 1). Each bit of
/// `given` supplies one of the four derivatives.
fn rounded_square(given: u8) -> Problem {
    let mut f = Closures::new(|x| (-x[0]).exp() + (-x[1]).exp());
    let mut g = Closures::new(|x| [2f64.sqrt(), x[0] * x[0], x[1] * x[1]]);
    if given & 1 != 0 {
        f = f.jacobian(|x| [-(-x[0]).exp(), -(-x[1]).exp()]);
    }
    if given & 2 != 0 {
        f = f.hessian(|x, w| Sparse::diagonal(x.iter().map(|x| w[0] * (-x).exp()).collect()));
    }
    if given & 4 != 0 {
        g = g.jacobian(|x| [[0.0, 0.0], [2.0 * x[0], 0.0], [0.0, 2.0 * x[1]]]);
    }
    if given & 8 != 0 {
        g = g.hessian(|_, w| [[2.0 * w[1], 0.0], [0.0, 2.0 * w[2]]]);
    }
    subject_to(unconstrained(2, f), g, Cone::SecondOrder(3))
}

#[test]
fn any_derivatives_may_be_left_out() {
    let pull = (-1f64).exp() / 2.0;
    for (given, method) in (0..16).flat_map(|k| [(k, Method::Auto), (k, Method::Newton)]) {
        let settings = Settings { method, ..Settings::default() };
        let solution = solve_with(rounded_square(given), &[0.9, 1.2], &settings).unwrap();
        assert_solved(&solution, &[1.0, 1.0]);
        assert_near(&solution.multipliers, &[2f64.sqrt() * pull, -pull, -pull]);
    }
}

#[test]
fn a_given_gradient_spares_calls() {
    let calls = |has_gradient: bool| {
        let count = Arc::new(AtomicUsize::new(0));
        let counter = count.clone();
        let mut f = Closures::new(move |x| {
            counter.fetch_add(1, Relaxed);
            x.iter().map(|x| x.exp() - 2.0 * x).sum::<f64>()
        });
        if has_gradient {
            f = f.jacobian(|x| x.iter().map(|x| x.exp() - 2.0).collect::<Vec<_>>());
        }
        assert_solved(&solve(unconstrained(10, f), &[0.0; 10]).unwrap(), &[2f64.ln(); 10]);
        count.load(Relaxed)
    };
    assert!(5 * calls(true) < calls(false));
}

#[test]
fn differences_stay_within_the_bounds() {
    let entropy = Closures::new(|p| match p.iter().all(|&p| p > 0.0) {
        true => Ok(p.iter().map(|p| p * p.ln()).sum::<f64>()),
        false => Err("called outside the bounds"),
    });
    let total = Closures::new(|p| p.iter().sum::<f64>() - 1.0);
    let bounds = Some(Bounds { lower: vec![0.0; 4], upper: vec![1.0; 4] });
    let problem = Problem { bounds, ..subject_to(unconstrained(4, entropy), total, Cone::Zero(1)) };
    assert_solved(&solve(problem, &[1.0, 0.0, 0.0, 0.0]).unwrap(), &[0.25; 4]);
}

#[test]
fn a_nan_only_rejects_the_step() {
    // A full Newton step from 10 lands at -80.
    let f = Closures::new(|x| x[0] - x[0].ln());
    assert_solved(&solve(unconstrained(1, f), &[10.0]).unwrap(), &[1.0]);
}

#[test]
fn a_long_chain_is_found_to_be_sparse() {
    const N: usize = 300;
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let links = Closures::new(move |x| {
        counter.fetch_add(1, Relaxed);
        let before = std::iter::once(&1.0).chain(x);
        x.iter().zip(before).map(|(x, before)| x.powi(3) + x - before - 1.0).collect::<Vec<_>>()
    });
    let fit = Objective::Smooth(Arc::new(LeastSquares::new(links.into_function())));
    let solution = solve(unconstrained(N, fit), &[2.0; N]).unwrap();
    assert_solved(&solution, &[1.0; N]);
    assert!(count.load(Relaxed) < N * solution.iterations());
}

#[test]
fn a_solution_can_be_differentiated_and_resumed() {
    // exp(x) - c x is least at ln c, which moves by 1 / c.
    let mut solver =
        Solver::new(unconstrained(1, Closures::new(|x| x[0].exp() - 4.0 * x[0]))).unwrap();
    let cold = solver.solve(&Settings::default(), &Start::default(), None).unwrap();
    assert_solved(&cold, &[4f64.ln()]);
    let mut derivative = solver.derivative(&cold.x, &cold.multipliers).unwrap();
    assert_near(&derivative.solve(&[-1.0], &[]).unwrap().0, &[0.25]);

    let start = Start { warm: Some((cold.x.clone(), vec![])), ..Start::default() };
    let warm = solver.solve(&Settings::default(), &start, None).unwrap();
    assert_solved(&warm, &cold.x);
    assert!(warm.iterations() < cold.iterations());
}

#[test]
fn the_back_end_is_asked_for_and_reported_by_enums() {
    for (back_end, used) in
        [(BackEnd::Dense, BackEndUsed::Dense), (BackEnd::Sparse, BackEndUsed::Sparse)]
    {
        let settings = Settings { back_end, ..Settings::default() };
        let solution = solve_with(rounded_square(15), &[0.0, 0.0], &settings).unwrap();
        assert_solved(&solution, &[1.0, 1.0]);
        assert_eq!((solution.back_end_used(), solution.back_end), (Some(used), back_end.name()));
    }
    let names: Vec<_> = BackEnd::ALL.iter().map(|choice| choice.name()).collect();
    assert_eq!(names, ["auto", "dense", "sparse", "factored", "iterative"]);
    assert_eq!(BackEndUsed::named("schur"), Some(BackEndUsed::Schur));
    assert_eq!(BackEndUsed::named("none"), None);
}

#[test]
fn every_form_of_a_matrix_is_read_by_rows() {
    let rows = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]];
    let sparse = Sparse::from_compressed(3, &[0, 3, 6], &[0, 1, 2, 0, 1, 2], rows.as_flattened());
    let sparse = sparse.unwrap();
    for matrix in [
        rows.into_matrix(),
        rows.to_vec().into_matrix(),
        rows.map(Vec::from).to_vec().into_matrix(),
        DMatrix::from_fn(2, 3, |i, j| rows[i][j]).into_matrix(),
        Matrix::from(sparse.clone()).into_matrix(),
        Ok::<_, String>(rows).into_matrix(),
    ] {
        assert_eq!(*matrix.unwrap().sparse(), sparse);
    }
}

#[test]
fn a_closures_error_comes_back_unchanged() {
    let in_value = Closures::new(|_| "one".parse::<f64>());
    let in_gradient = Closures::new(|x| x[0] * x[0]).jacobian(|_| "two".parse().map(|v: f64| [v]));
    for f in [in_value, in_gradient] {
        let Err(Error::Callback(error)) = solve(unconstrained(1, f), &[1.0]) else {
            panic!("the error was lost");
        };
        assert!(error.is::<std::num::ParseFloatError>());
    }
}

#[test]
fn wrong_shapes_are_named() {
    let bowl = || Closures::new(|x| x[0].cosh() + x[1].cosh());
    let mut unsorted = Sparse::new(2);
    [1, 0].into_iter().for_each(|j| unsorted.push(j, 1.0));
    unsorted.end_row();
    for (f, words) in [
        (Closures::new(|x| x.to_vec()), "objective returned 2 values, not 1"),
        (bowl().jacobian(|_| [1.0; 3]), "jac returned shape (1, 3), not (1, 2)"),
        (bowl().hessian(|_, _| [1.0; 4]), "hess returned shape (1, 4), not (2, 2)"),
        (bowl().hessian(|_, _| [[2.0, 1.0], [0.0, 2.0]]), "not a triangle"),
        (bowl().hessian(|_, _| vec![vec![1.0; 2], vec![1.0]]), "row 1 of a derivative has 1"),
        (bowl().jacobian(move |_| unsorted.clone()), "row 0 of a sparse derivative"),
        (Closures::new(|x| (-x[0]).ln()), "the objective is NaN or infinite at x0"),
    ] {
        let message = complaint(solve(unconstrained(2, f), &[1.0, 2.0]));
        assert!(message.contains(words), "{message}");
    }
    let short = subject_to(unconstrained(2, bowl()), Closures::new(|x| x[0]), Cone::Zero(2));
    assert!(complaint(solve(short, &[1.0, 2.0])).contains("constraints[0].fun returned 1 values"));
}

/// Estimates call a function from many places, and each must check what it gets.
#[test]
fn a_shape_that_changes_at_any_call_is_refused() {
    const N: usize = 40;
    let attempt = |is_fit: bool, bad_call: usize, extra: (usize, usize)| {
        let calls = Arc::new(AtomicUsize::new(0));
        let counter = calls.clone();
        let g = Closures::new(|x| x.iter().map(|x| x.exp() - 1.0).collect::<Vec<_>>());
        let g = g.jacobian(move |x| {
            let (down, across) =
                if counter.fetch_add(1, Relaxed) >= bad_call { extra } else { (0, 0) };
            let entry = |i: usize, j: usize| if i % N == j % N { x[i % N].exp() } else { 0.0 };
            DMatrix::from_fn(N + down, N + across, entry)
        });
        let problem = if is_fit {
            unconstrained(N, Objective::Smooth(Arc::new(LeastSquares::new(g.into_function()))))
        } else {
            let f = Closures::new(|x| x.iter().sum::<f64>());
            subject_to(unconstrained(N, f), g, Cone::Nonnegative(N))
        };
        (solve(problem, &[1.0; N]), calls.load(Relaxed))
    };
    for is_fit in [false, true] {
        let (sound, calls) = attempt(is_fit, usize::MAX, (0, 0));
        assert_solved(&sound.unwrap(), &[0.0; N]);
        for (bad_call, extra) in (0..calls).flat_map(|k| [(k, (1, 0)), (k, (0, 1))]) {
            let message = complaint(attempt(is_fit, bad_call, extra).0);
            assert!(message.contains("shape"), "{message}");
        }
    }
}

#[test]
fn a_fit_whose_residuals_change_in_number_is_refused() {
    // As when a model drops the readings that it cannot explain.
    for later in [0, 3, 5] {
        let residuals =
            Closures::new(move |x| vec![x[0].exp() - 9.0; if x[0] < 1.0 { 4 } else { later }]);
        let fit = Objective::Smooth(Arc::new(LeastSquares::new(residuals.into_function())));
        let message = complaint(solve(unconstrained(1, fit), &[0.0]));
        assert_eq!(message, format!("the fit had 4 residuals, then {later}"));
    }
}
