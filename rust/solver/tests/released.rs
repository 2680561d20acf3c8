//! A program written against the released crate. It must compile and pass as it stands.
//!
//! Its structs are built whole and its enums are matched with no `_` arm, so a new field or variant
//! breaks it as it would a user's. `Cone` is the exception, which the released manual made too.

use std::sync::Arc;

use conewton::{
    BackEnd, Bounds, Closedness, Cone, ConeError, Constraint, DMatrix, Derivative, Differenced,
    Error, Function, Image, LeastSquares, Map, Matrix, Method, Objective, Observer, Operator,
    Phase, Poll, Problem, Product, Record, RowMajor, Settings, Snapshot, Solution, Solver, Sparse,
    SparseError, Start, Status, Update, closedness, diagnose, memory, threads,
};

/// exp(x) - `self.0`, entry by entry, with only the methods that the trait requires.
struct Growth(Vec<f64>);

impl Function for Growth {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        Ok(x.iter().zip(&self.0).map(|(x, level)| x.exp() - level).collect())
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        Ok(Sparse::diagonal(x.iter().map(|x| x.exp()).collect()).into())
    }

    fn has_hessian(&self) -> bool {
        true
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        Ok(Sparse::diagonal(x.iter().zip(weights).map(|(x, w)| w * x.exp()).collect()).into())
    }
}

fn is_near(found: &[f64], expected: &[f64]) -> bool {
    found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6)
}

fn settings(method: Method, back_end: BackEnd) -> Settings {
    Settings {
        method,
        tolerance: 1e-9,
        max_iterations: Some(200),
        time_limit: f64::INFINITY,
        threads: Some(1),
        back_end,
        armijo: 0.1,
        least_direction: 1e-14,
        max_backtracks: 20,
    }
}

/// The point nearest to the origin with `map` in the orthant.
fn nearest(map: Map) -> Result<Problem, Error> {
    let hessian = Sparse::diagonal(vec![1.0; 2]);
    Ok(Problem {
        variables: 2,
        objective: Objective::Quadratic { hessian, linear: vec![0.0; 2], constant: 0.0 },
        constraints: vec![Constraint { map, cone: Product::new([Cone::Nonnegative(2)])? }],
        cone: None,
        bounds: None,
    })
}

#[test]
fn a_function_of_its_own_is_solved_and_observed() -> Result<(), Error> {
    for method in [Method::Auto, Method::Newton] {
        let mut solver = Solver::new(nearest(Map::Smooth(Arc::new(Growth(vec![2.0, 0.5]))))?)?;
        let poll: Poll = Arc::new(|| Ok(()));
        solver.set_poll(Some(poll));
        let mut seen = 0;
        let observer: &mut Observer = &mut |record: &Record, point: &dyn Fn() -> Snapshot| {
            let Snapshot { x, raw } = point();
            assert_eq!(
                (record.iteration, x.len(), raw.is_some()),
                (seen, 2, method == Method::Newton)
            );
            seen += 1;
            Ok(false)
        };
        let start = Start { x: Some(vec![1.0, 1.0]), raw_multiplier: None, warm: None };
        let solution = solver.solve(&settings(method, BackEnd::Dense), &start, Some(observer))?;
        assert_eq!(solution.iterations() + 1, seen);
        assert_eq!(diagnose(solver.problem(), &solution, 1e-8)?, None::<String>);

        let Solution {
            status,
            x,
            multipliers,
            objective,
            error,
            certificate,
            raw,
            back_end,
            history,
        } = solution;
        assert_eq!((status, status.name(), back_end), (Status::Optimal, "optimal", "dense"));
        assert!(is_near(&x, &[2f64.ln(), 0.0]) && is_near(&multipliers, &[2f64.ln() / 2.0, 0.0]));
        assert!(is_near(&[objective, error], &[2f64.ln().powi(2) / 2.0, 0.0]));
        assert_eq!((certificate, raw.is_some()), (None, method == Method::Newton));
        let Record {
            iteration: _,
            phase,
            objective: _,
            stationarity,
            feasibility,
            complementarity,
            error,
            residual: _,
            step_length: _,
            mu: _,
        } = history[0];
        assert_eq!(
            (phase.name(), error),
            ("start", stationarity.max(feasibility).max(complementarity))
        );
    }
    Ok(())
}

#[test]
fn data_is_updated_solved_again_and_differentiated() -> Result<(), Error> {
    let matrix = Matrix::Dense(RowMajor::new(2, 2, [1.0, 1.0, 1.0, 0.0]));
    let mut solver = Solver::new(nearest(Map::Affine { matrix, offset: vec![-2.0, 5.0] })?)?;
    solver.set_presolve(false);
    let first = solver.solve(&Settings::default(), &Start::default(), None)?;
    assert!(first.status == Status::Optimal && is_near(&first.x, &[1.0, 1.0]));
    assert_eq!((solver.presolve_report(), solver.problem().rows()), (None, 2));

    let mut derivative: Derivative = solver.derivative(&first.x, &first.multipliers)?;
    let (dx, dy) = derivative.solve(&[0.0, 0.0], &[-1.0, 0.0])?;
    assert!(!derivative.weakly_active && is_near(&dx, &[0.5, 0.5]) && is_near(&dy, &[0.5, 0.0]));

    let constraints = vec![(0, None, Some(vec![-4.0, 5.0]))];
    solver.update(Update {
        hessian: None,
        linear: None,
        constant: Some(1.0),
        constraints,
        bounds: None,
    })?;
    let start = Start { warm: Some((first.x, first.multipliers)), ..Start::default() };
    let second = solver.solve(&settings(Method::Auto, BackEnd::Sparse), &start, None)?;
    assert!(second.status == Status::Optimal && is_near(&[second.objective], &[5.0]));
    Ok(())
}

#[test]
fn a_fit_is_differenced() -> Result<(), Error> {
    let residual = Differenced::new(Arc::new(Growth(vec![2.0, 9.0])), false);
    let (slopes, _errors): (Sparse, Vec<f64>) = residual.columns(&[0.0, 1.0], None)?;
    assert!(is_near(&[slopes.get(0, 0), slopes.get(1, 1)], &[1.0, 1f64.exp()]));
    let mut solver = Solver::new(Problem {
        variables: 2,
        objective: Objective::Smooth(Arc::new(LeastSquares::new(Arc::new(residual)))),
        constraints: vec![],
        cone: None,
        bounds: Some(Bounds { lower: vec![-1.0; 2], upper: vec![1.0; 2] }),
    })?;
    let solution = solver.solve(&Settings::default(), &Start::default(), None)?;
    assert!(solution.status == Status::Optimal && is_near(&solution.x, &[2f64.ln(), 1.0]));
    Ok(())
}

#[test]
fn cones_and_matrices_work_alone() -> Result<(), Error> {
    let image = Image::new(DMatrix::identity(2, 2) * 3.0, Product::new([Cone::Nonnegative(2)])?)?;
    let Closedness { kernel_misses_cone, kernel_meets_interior } = closedness(&image)?;
    assert!(kernel_misses_cone && !kernel_meets_interior);
    let cone = Product::new([Cone::Image(Arc::new(image)), Cone::Zero(1), Cone::Free(1)])?;
    let (mut point, mut direction, mut element) =
        ([2.0, -1.0, 3.0, -4.0], [1.0; 4], Operator::new(&cone));
    cone.project(&mut point, Some(&mut element))?;
    element.apply(&mut direction);
    assert!(is_near(&point, &[2.0, 0.0, 0.0, -4.0]) && is_near(&direction, &[1.0, 0.0, 0.0, 1.0]));
    let Operator { values, frames } = element;
    assert_eq!((values.len(), frames.len()), (4, 1));
    let others = Product::new([
        Cone::SecondOrder(3),
        Cone::Circular { dim: 3, angle: 0.5 },
        Cone::Psd(2),
        Cone::Exponential,
        Cone::DualExponential,
        Cone::Power(0.3),
        Cone::DualPower(0.3),
    ])?;
    assert_eq!((others.dim(), others.blocks().len()), (21, 7));

    let sparse = Sparse::from_compressed(2, &[0, 1], &[1], &[7.0]).unwrap();
    let stack =
        Matrix::Stacked(2, vec![Matrix::dense(1, 2, vec![1.0, 2.0]), Matrix::Sparse(sparse)]);
    let mut product = [0.0; 2];
    memory::ensure(2.0)?;
    threads::with_limit(Some(1), || stack.multiply(&[1.0, 1.0], &mut product));
    assert_eq!(product, [3.0, 7.0]);
    Ok(())
}

#[test]
fn enums_keep_their_variants() {
    use {Phase as P, Status as S};
    let (Method::Auto | Method::Newton) = Method::default();
    let (BackEnd::Auto | BackEnd::Dense | BackEnd::Sparse | BackEnd::Factored | BackEnd::Iterative) =
        BackEnd::default();
    let (Matrix::Dense(_) | Matrix::Sparse(_) | Matrix::Stacked(..)) = Matrix::dense(0, 0, vec![]);
    let Problem { objective, constraints, .. } =
        nearest(Map::Smooth(Arc::new(Growth(vec![])))).unwrap();
    let (Objective::Quadratic { .. } | Objective::Smooth(_)) = objective;
    let (Map::Affine { .. } | Map::Smooth(_)) = constraints[0].map;
    let (P::Start
    | P::Newton
    | P::Regularized
    | P::Escape
    | P::Path
    | P::Restoration
    | P::Curvature
    | P::Reduced) = P::Start;
    let (S::Optimal
    | S::Inaccurate
    | S::Infeasible
    | S::Unbounded
    | S::LocallyInfeasible
    | S::Diverging
    | S::Stationary
    | S::Stalled
    | S::IterationLimit
    | S::TimeLimit
    | S::Stopped) = S::Optimal;
    assert_eq!((P::Reduced as usize, S::Stopped as usize), (7, 10));

    let refusal = Sparse::from_compressed(1, &[0, 1], &[1], &[1.0]).unwrap_err();
    let (SparseError::Pointers | SparseError::Index | SparseError::TooLarge) = refusal;
    assert_eq!(refusal, SparseError::Index);
    let refusal = Product::new([Cone::Power(2.0)]).unwrap_err();
    let (ConeError::Invalid(_) | ConeError::NotConverged { residual: _ } | ConeError::Memory(_)) =
        refusal;
    let error = Error::from(refusal);
    let (Error::Invalid(_)
    | Error::Memory(_)
    | Error::Projection(_)
    | Error::Singular
    | Error::Callback(_)) = error;
    assert!(matches!(error, Error::Invalid(message) if message.contains("alpha")));
}

#[test]
fn types_keep_their_traits() {
    fn is_shared<T: Clone + Send + Sync>(_: &T) {}
    fn is_sent<T: Send>(_: &T) {}
    let problem = nearest(Map::Smooth(Arc::new(Growth(vec![0.5; 2])))).unwrap();
    is_shared(&(problem.clone(), Settings::default(), Start::default()));
    let mut solver = Solver::new(problem).unwrap();
    is_sent(&solver);
    let job = move || solver.solve(&Settings::default(), &Start::default(), None);
    let solution = std::thread::spawn(job).join().unwrap().unwrap();
    is_shared(&solution);
    assert!(solution.status == Status::Optimal && is_near(&solution.x, &[0.0, 0.0]));
}
