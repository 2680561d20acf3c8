//! Eigendecompositions, by their residuals, on the spectra that trouble divide and conquer.

use conewton_algebra::dense::{product, view};
use conewton_algebra::{Eigen, eigenvalues, threads};
use fastrand::Rng;
use nalgebra::DMatrix;

fn samples(n: usize, rng: &mut Rng) -> Vec<DMatrix<f64>> {
    let half = DMatrix::from_fn(n, n, |_, _| rng.f64() - 0.5);
    let random = &half + half.transpose();
    let basis = Eigen::new(random.clone()).vectors;
    let with_values = |value: &dyn Fn(usize) -> f64| {
        let scaled = DMatrix::from_fn(n, n, |i, j| basis[(i, j)] * value(j));
        let whole = product(view(&scaled), view(&basis).transpose());
        &whole + whole.transpose()
    };
    let banded = |diagonal: &dyn Fn(usize) -> f64, beside: &dyn Fn(usize) -> f64| {
        DMatrix::from_fn(n, n, |i, j| match i.abs_diff(j) {
            0 => diagonal(i),
            1 => beside(i.max(j)),
            _ => 0.0,
        })
    };
    let graded = |i: usize| 1e-150f64.powf(i as f64 / n as f64);
    vec![
        with_values(&|j| (j % 3) as f64 - 1.0),
        with_values(&|j| 1.0 + 1e-14 * j as f64),
        with_values(&|j| (-0.5f64).powi(j as i32)),
        with_values(&|j| if j < 2 { -1e8 } else { j as f64 }),
        // Wilkinson's matrix, and copies of it that are barely joined.
        banded(&|i| i.abs_diff(n / 2) as f64, &|_| 1.0),
        banded(&|i| (i % 11).abs_diff(5) as f64, &|i| if i % 11 == 0 { 1e-9 } else { 1.0 }),
        banded(&|_| 0.0, &|_| -1.0),
        banded(&|i| (i % 4) as f64, &|_| 0.0),
        DMatrix::from_fn(n, n, |i, j| random[(i, j)] * graded(i) * graded(j)),
        DMatrix::from_fn(n, n, |i, j| random[(i, j)] * graded(n - i) * graded(n - j)),
        DMatrix::from_element(n, n, 1e200),
        DMatrix::zeros(n, n),
        random * 1e-200,
    ]
}

fn check(matrix: &DMatrix<f64>, Eigen { values, vectors }: &Eigen) {
    let (count, allowed) = (values.len(), 8.0 * f64::EPSILON * (matrix.nrows() + 4) as f64);
    let size = eigenvalues(matrix.clone()).iter().fold(0.0, |most, value| value.abs().max(most));
    let scaled = DMatrix::from_fn(matrix.nrows(), count, |i, j| vectors[(i, j)] * values[j]);
    let is_small = |error: DMatrix<f64>, size: f64| error.iter().all(|e| e.abs() <= allowed * size);
    assert!(values.is_sorted());
    assert!(is_small(product(view(matrix), view(vectors)) - scaled, size));
    let gram = product(view(vectors).transpose(), view(vectors));
    assert!(is_small(gram - DMatrix::identity(count, count), 1.0));
}

#[test]
fn hard_spectra_keep_their_digits() {
    let mut rng = Rng::with_seed(0);
    for (n, limit) in [(1, 1), (2, 1), (13, 1), (16, 1), (25, 1), (63, 1), (100, 2), (261, 2)] {
        for matrix in samples(n, &mut rng) {
            let (whole, side) = threads::with_limit(Some(limit), || {
                (Eigen::new(matrix.lower_triangle()), Eigen::smaller_side(matrix.clone()))
            });
            check(&matrix, &whole);
            check(&matrix, &side);
            assert!(whole.values.len() == n && 2 * side.values.len() <= n);
        }
    }
}

#[test]
fn the_smaller_side_is_whole() {
    let random = samples(40, &mut Rng::with_seed(1)).pop().unwrap() * 1e200;
    for shift in [-9.0, -1.0, 1.0, 9.0] {
        let matrix = &random + DMatrix::identity(40, 40) * shift;
        let mut expected = eigenvalues(matrix.clone());
        expected.retain(|value| value * shift < 0.0);
        let found = Eigen::smaller_side(matrix).values;
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-13));
    }
}

#[test]
fn a_matrix_that_is_not_finite_has_no_eigenvalues() {
    let mut matrix = DMatrix::identity(30, 30);
    matrix[(7, 3)] = f64::NAN;
    for found in [Eigen::new(matrix.clone()), Eigen::smaller_side(matrix)] {
        assert!(found.values.len() == 30 && found.values.iter().all(|value| value.is_nan()));
    }
}
