//! The kernels, checked by identities and residuals on seeded random input.

use std::cell::Cell;
use std::rc::Rc;

use conewton_algebra::dense::{self, view};
use conewton_algebra::{
    Eigen, Indefinite, Matrix, Ordering, Sparse, SparseError, SparseLdl, colour_columns,
    eigenvalues, interrupt, krylov, memory, threads, vector,
};
use fastrand::Rng;
use nalgebra::{DMatrix, DVector};

fn random(rng: &mut Rng, rows: usize, columns: usize) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns, |_, _| rng.f64() - 0.5)
}

fn with_spectrum(rng: &mut Rng, values: &[f64]) -> DMatrix<f64> {
    let basis = random(rng, values.len(), values.len()).qr().q();
    &basis * DMatrix::from_diagonal(&DVector::from_column_slice(values)) * basis.transpose()
}

#[test]
fn eigendecompositions_survive_repeated_and_zero_eigenvalues_at_any_scale() {
    let mut rng = Rng::with_seed(1);
    for order in [1, 2, 31, 32, 33, 64, 127, 128, 129, 200] {
        for scale in [1e-150, 1.0, 1e150] {
            let mut values: Vec<f64> =
                (0..order).map(|i| [-1.0, 0.0, 0.0, 2.0, 2.0 + 1e-14][i % 5]).collect();
            values.sort_by(f64::total_cmp);
            let diagonal = DMatrix::from_diagonal(&DVector::from_column_slice(&values));
            for matrix in [with_spectrum(&mut rng, &values), diagonal] {
                let eigen = Eigen::new(&matrix * scale);
                let found = DVector::from_vec(eigen.values) / scale;
                assert!(
                    vector::largest(&vector::difference(found.as_slice(), &values)) < 1e-12,
                    "order {order}"
                );
                assert!(
                    (&matrix * &eigen.vectors - &eigen.vectors * DMatrix::from_diagonal(&found))
                        .amax()
                        < 1e-12,
                    "order {order}"
                );
                assert!(
                    (eigen.vectors.tr_mul(&eigen.vectors) - DMatrix::identity(order, order)).amax()
                        < 1e-12,
                    "order {order}"
                );
            }
        }
        assert!(Eigen::new(DMatrix::zeros(order, order)).values.iter().all(|&value| value == 0.0));
        assert!(eigenvalues(DMatrix::repeat(order, order, f64::NAN))[0].is_nan());
    }
}

#[test]
fn the_indefinite_factor_gives_the_inertia_and_the_solution() {
    let mut rng = Rng::with_seed(2);
    for order in [1, 5, 90] {
        let mut values: Vec<f64> =
            (0..order).map(|i| if i % 3 == 0 { -1.0 } else { 0.5 }).collect();
        let (matrix, x) = (with_spectrum(&mut rng, &values), random(&mut rng, order, 1));
        let (mut factor, mut solution) = (Indefinite::new(matrix.clone()), &matrix * &x);
        factor.solve(solution.as_mut_slice());
        assert!((solution - x).amax() < 1e-12);
        assert_eq!(
            (factor.inertia(1e-12).negative, factor.inertia(1e-12).singular),
            (order.div_ceil(3), false)
        );
        values[0] = 0.0;
        assert!(Indefinite::new(with_spectrum(&mut rng, &values)).inertia(1e-12).singular);
    }
}

/// The places and values of a quasi-definite matrix whose odd unknowns have negative pivots.
fn quasi_definite(
    n: u32,
    couplings: impl Iterator<Item = (u32, u32)>,
) -> (Vec<(u32, u32)>, Vec<f64>) {
    let mut rng = Rng::with_seed(3);
    let diagonal = (0..n).map(|i| ((i, i), if i % 2 == 0 { 2.0 } else { -1.0 }));
    diagonal.chain(couplings.map(|place| (place, rng.f64()))).unzip()
}

fn scattered(n: u32, per_row: u32) -> (Vec<(u32, u32)>, Vec<f64>) {
    let mut rng = Rng::with_seed(6);
    quasi_definite(n, (0..n * per_row).map(|_| (2 * rng.u32(..n / 2), 2 * rng.u32(..n / 2) + 1)))
}

fn analyse(n: u32, places: &[(u32, u32)]) -> SparseLdl {
    SparseLdl::analyse(n as usize, places, n as usize, |_| false).unwrap()
}

fn assert_solves(factor: &mut SparseLdl, n: u32, places: &[(u32, u32)], values: &[f64]) {
    let x = random(&mut Rng::with_seed(7), n as usize, 1);
    let mut solution = vec![0.0; n as usize];
    for (&(i, j), value) in places.iter().zip(values) {
        solution[i as usize] += value * x[j as usize];
        solution[j as usize] += if i == j { 0.0 } else { value * x[i as usize] };
    }
    assert_eq!(factor.factor(values, None).negative, n as usize / 2);
    factor.solve(&mut solution);
    assert!(vector::largest(&vector::difference(&solution, x.as_slice())) < 1e-11);
}

#[test]
fn the_sparse_factor_solves_thin_and_filled_quasi_definite_systems() {
    for (n, per_row) in [(1, 0), (300, 1), (300, 20), (3000, 4)] {
        let (places, values) = scattered(n, per_row);
        let mut factor = analyse(n, &places);
        for limit in [1, 2] {
            threads::with_limit(Some(limit), || assert_solves(&mut factor, n, &places, &values));
        }
    }
}

#[test]
fn the_sparse_factor_takes_any_mix_of_bands_blocks_and_arrows() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let (half, mut couplings) = (rng.u32(1..120), Vec::new());
        for _ in 0..rng.usize(..6) {
            let (first, length, reach) = (rng.u32(..half), rng.u32(1..60), rng.u32(1..25));
            let (is_band, corner) = (rng.bool(), rng.u32(..half));
            for (i, k) in (first..first + length).flat_map(|i| (0..reach).map(move |k| (i, k))) {
                let j = k + if is_band { i } else { corner };
                couplings.push((2 * (i % half), 2 * (j % half) + 1));
            }
        }
        let (places, mut values) = quasi_definite(2 * half, couplings.into_iter());
        // Repeated places add up, and must not swamp the diagonal.
        values[2 * half as usize..].iter_mut().for_each(|value| *value /= 10.0);
        assert_solves(&mut analyse(2 * half, &places), 2 * half, &places, &values);
    }
}

#[test]
fn a_lost_pivot_is_singular_unless_it_is_replaced() {
    // One thin column, a narrow panel and a wide one.
    for n in [2u32, 40, 150] {
        let places: Vec<_> = (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
        let (mut factor, ones) = (analyse(n, &places), vec![1.0; places.len()]);
        assert!(factor.factor(&ones, None).singular);
        let inertia = factor.factor(&ones, Some(1e-5));
        assert_eq!((inertia.negative, inertia.singular), (0, false));
    }
}

#[test]
fn asymmetry_is_found_on_either_side_and_past_stored_zeros() {
    let matrix = |values: &[f64]| {
        Sparse::from_compressed(3, &[0, 2, 3, 5], &[1, 2, 2, 0, 1], values).unwrap()
    };
    assert_eq!(matrix(&[0.0, 4.0, 5.0, 4.0, 5.0]).asymmetry(0.0), None);
    assert_eq!(matrix(&[1.0, 4.0, 5.0, 4.0, 5.0]).asymmetry(0.5), Some((0, 1)));
    assert_eq!(matrix(&[0.0, 4.0, 5.0, 4.0, 6.0]).asymmetry(0.5), Some((1, 2)));
    assert_eq!(matrix(&[0.0, 4.0, 5.0, 4.0, 6.0]).transpose().asymmetry(1.0), None);
}

#[test]
fn the_rows_of_a_dense_matrix_are_factored_in_batches() {
    let (n, columns) = (1400u32, 220u32);
    for gap in [7, n] {
        let pairs = (0..n / 2).flat_map(|i| (0..columns).map(move |j| (i, j)));
        let held = pairs.filter(|(i, j)| !(i + j).is_multiple_of(gap));
        let (places, values) = quasi_definite(n, held.map(|(i, j)| (2 * i + 1, 2 * j)));
        assert_solves(&mut analyse(n, &places), n, &places, &values);
    }
}

#[test]
fn a_solid_grid_is_dissected() {
    let (side, n) = (27, 27 * 27 * 27);
    let neighbours = |i: u32| {
        let steps = [1, side, side * side].into_iter();
        steps.filter(move |step| !(i / step).is_multiple_of(side)).map(move |step| (i, i - step))
    };
    let (places, values) = quasi_definite(n, (0..n).flat_map(neighbours));
    let mut factor = analyse(n, &places);
    let by_degree = Ordering::minimum_degree(n as usize, &places).unwrap();
    assert!(factor.multiplications() < 0.8 * by_degree.multiplications);
    assert_solves(&mut factor, n, &places, &values);
}

/// Runs `job` under a watcher that says to stop once it has been asked `patience` times.
fn interrupted<R>(patience: usize, job: impl FnOnce() -> R) -> R {
    let asked = Cell::new(0);
    interrupt::watch(Some(Rc::new(move || asked.replace(asked.get() + 1) >= patience)), job)
}

#[test]
fn an_interrupted_factor_is_singular_and_the_next_is_sound() {
    for (n, per_row, patience, limit) in [(9000, 0, 1, 1), (1500, 4, 2, 1), (1500, 4, 2, 2)] {
        let (places, values) = scattered(n, per_row);
        assert!(interrupted(0, || analyse(n, &places)).factor(&values, None).singular);
        let mut factor = analyse(n, &places);
        threads::with_limit(Some(limit), || {
            assert!(interrupted(patience, || factor.factor(&values, None)).singular);
            assert_solves(&mut factor, n, &places, &values);
        });
    }
}

#[test]
fn a_large_dense_factor_is_made_in_slices() {
    let order = 2100;
    let matrix = DMatrix::from_fn(order, order, |i, j| 0.5f64.powi(i.abs_diff(j).min(50) as i32));
    assert!(interrupted(0, || dense::Cholesky::new(matrix.clone())).is_none());
    let mut solution = dense::slice(&matrix, order - 2).to_vec();
    dense::Cholesky::new(matrix).unwrap().solve(&mut solution);
    solution[order - 2] -= 1.0;
    assert!(vector::largest(&solution) < 1e-12);
}

#[test]
fn untidy_rows_are_summed_and_broken_ones_refused() {
    let matrix =
        Sparse::from_compressed(2, &[0, 3, 4], &[1, 0, 1, 0], &[0.5, 2.0, 1.5, 3.0]).unwrap();
    assert_eq!((matrix.values(), matrix.indices()), (&[2.0, 2.0, 3.0][..], &[0, 1, 0][..]));
    assert_eq!(matrix.transpose().get(1, 0), 2.0);
    assert_eq!(Sparse::from_compressed(2, &[0, 1], &[2], &[1.0]), Err(SparseError::Index));
    assert_eq!(
        Sparse::from_compressed(2, &[0, 2, 1], &[0, 1], &[1.0, 1.0]),
        Err(SparseError::Pointers)
    );
}

#[test]
fn a_pattern_only_grows() {
    let mut held = Sparse::diagonal(vec![1.0, 2.0]);
    let corner = Sparse::from_compressed(2, &[0, 1, 1], &[1], &[5.0]).unwrap();
    assert!(held.absorb(&corner));
    assert!(!held.absorb(&Sparse::diagonal(vec![3.0, 4.0])));
    assert_eq!(held.values(), [3.0, 0.0, 4.0]);
    assert!(!held.add(-2.0, &corner));
    assert_eq!(held.values(), [3.0, -10.0, 4.0]);
}

#[test]
fn dense_and_sparse_products_agree_with_and_without_threads() {
    let mut rng = Rng::with_seed(4);
    let (transposed, x, y) =
        (random(&mut rng, 900, 700), random(&mut rng, 900, 1), random(&mut rng, 700, 1));
    let dense = Matrix::dense(700, 900, transposed.as_slice().to_vec());
    for (matrix, limit) in
        [(dense.clone(), 1), (dense.clone(), 2), (dense.sparse().into_owned().into(), 1)]
    {
        let (mut rows, mut columns) = (DMatrix::zeros(700, 1), DMatrix::zeros(900, 1));
        threads::with_limit(Some(limit), || {
            matrix.multiply(x.as_slice(), rows.as_mut_slice());
            matrix.transpose_multiply_add(1.0, y.as_slice(), columns.as_mut_slice());
        });
        assert!(
            (rows - transposed.tr_mul(&x)).amax() < 1e-12
                && (columns - &transposed * &y).amax() < 1e-12
        );
    }
    let wide = random(&mut rng, 203, 150);
    let lower =
        threads::with_limit(Some(2), || dense::product_lower(view(&wide), view(&wide).transpose()));
    assert!((lower - (&wide * wide.transpose()).lower_triangle()).amax() < 1e-12);
    let part = random(&mut rng, 70, 40);
    assert!((dense::gram(view(&part)) - &part * part.transpose()).amax() < 1e-13);
}

#[test]
fn lanczos_finds_a_separated_least_eigenvalue() {
    let values: Vec<f64> =
        (0..80).map(|i| if i == 7 { -3.0 } else { f64::from(i) / 80.0 }).collect();
    assert!(
        (krylov::least_eigenvalue(&with_spectrum(&mut Rng::with_seed(5), &values), 20) + 3.0).abs()
            < 1e-9
    );
}

#[test]
fn norms_neither_overflow_nor_hide_nan() {
    assert!((vector::norm(&[3e200, 4e200]) / 5e200 - 1.0).abs() < 1e-15);
    assert!((vector::norm(&[3e-200, 4e-200]) / 5e-200 - 1.0).abs() < 1e-15);
    assert!(vector::largest(&[1.0, f64::NAN, f64::INFINITY]).is_nan());
}

#[test]
fn an_impossible_request_for_memory_names_its_size() {
    assert!(memory::ensure(1e6).is_ok());
    // The size includes a packing buffer, which depends on the processor.
    assert!((8e15..8e15 + 1e10).contains(&memory::ensure(1e15).unwrap_err().bytes));
}

#[test]
fn a_column_gets_the_least_colour_that_no_earlier_neighbour_has() {
    let mut rng = Rng::with_seed(7);
    for density in [0.0, 0.01, 0.05, 0.3, 1.0] {
        let mut columns = Sparse::new(40);
        for _ in 0..300 {
            (0..40).filter(|_| rng.f64() < density).for_each(|i| columns.push(i, 1.0));
            columns.end_row();
        }
        let colours = colour_columns(&columns);
        for j in 0..300 {
            let meets = |&k: &usize| columns.row(k).any(|(i, _)| columns.get(j, i) != 0.0);
            let taken: Vec<_> = (0..j).filter(meets).map(|k| colours[k]).collect();
            let least = (0..).find(|&colour| !taken.contains(&Some(colour)));
            assert_eq!(colours[j], least.filter(|_| !columns.row_indices(j).is_empty()));
        }
    }
}

#[test]
fn a_pivoted_sparse_factor_needs_no_diagonal() {
    // A chain of pairs with zeros on the diagonal, which has as many negative eigenvalues as pairs.
    let (pairs, mut random) = (200, fastrand::Rng::with_seed(9));
    let entries: Vec<(u32, u32)> = (1..2 * pairs).map(|i| (i, i - 1)).collect();
    let size = |k: usize| if k.is_multiple_of(2) { 2.0 } else { 0.5 };
    let values: Vec<f64> = (0..entries.len()).map(|k| size(k) + random.f64()).collect();
    let mut factor = conewton_algebra::PivotedLdl::new(2 * pairs as usize, &entries);
    factor.load().extend(values.iter().copied());
    let inertia = factor.factor_loaded();
    assert!(!inertia.singular && inertia.negative == pairs as usize);

    let right: Vec<f64> = (0..2 * pairs).map(|_| random.f64()).collect();
    let mut x = vec![0.0; right.len()];
    for (&(i, j), value) in entries.iter().zip(&values) {
        x[i as usize] += value * right[j as usize];
        x[j as usize] += value * right[i as usize];
    }
    factor.solve(&mut x);
    assert!(x.iter().zip(&right).all(|(x, right)| (x - right).abs() < 1e-12));

    factor.load().extend(values.iter().map(|_| f64::NAN));
    assert!(factor.factor_loaded().singular);
}

#[test]
fn a_bordered_factor_solves_after_rows_come_and_go() {
    let (mut random, n) = (fastrand::Rng::with_seed(3), 12);
    let banded =
        |i: usize, j: usize| if i.abs_diff(j) <= 3 { 1.0 / (1 + i + j) as f64 } else { 0.0 };
    let entry = |i: usize, j: usize| banded(i, j) + if i == j { 2.0 } else { 0.0 };
    let (mut factor, mut held) = (conewton_algebra::Bordered::default(), Vec::<usize>::new());
    for _ in 0..200 {
        let i = random.usize(..n);
        if let Some(place) = held.iter().position(|&own| own == i) {
            factor.remove(place);
            held.remove(place);
        } else {
            let mut row: Vec<f64> = held.iter().map(|&j| entry(i, j)).collect();
            let pivot = factor.reduce(&mut row, entry(i, i));
            factor.push(&row, pivot);
            held.push(i);
        }
        let mut sums: Vec<f64> =
            held.iter().map(|&i| held.iter().map(|&j| entry(i, j)).sum()).collect();
        factor.solve(&mut sums);
        assert!(sums.iter().all(|x| (x - 1.0).abs() < 1e-13));
    }
}
