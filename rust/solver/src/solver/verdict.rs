//! Judging the answer of a reduced problem on the problem as it was given.

use conewton_algebra::dense::Cholesky;
use conewton_algebra::vector::{self, dot, largest};
use conewton_cones::{Cone, Product, psd};
use nalgebra::DMatrix;

use crate::reductions::Program;
use crate::run::certificate::{PROVED, ray_error};
use crate::statement::Error;
use crate::statement::measure::Errors;

/// The objective and the errors of a point. Its PSD multipliers are first put in their cones.
pub(super) fn measure(given: &Program, x: &[f64], y: &mut [f64]) -> Result<(f64, Errors), Error> {
    project_matrices(&given.cone, y)?;
    let mut values = given.offset.clone();
    given.matrix.multiply_add(x, &mut values);
    Ok(given.errors(x, y, &projection(&given.cone, &values)?))
}

/// Whether weights, the largest of them 1, prove a conflict larger than the tolerance forgives.
pub(super) fn proves_infeasible(
    given: &Program,
    y: &mut [f64],
    tolerance: f64,
) -> Result<bool, Error> {
    project_matrices(&given.cone, y)?;
    let (by_columns, n) = (given.matrix.transpose(), given.variables());
    let (mut slip, mut terms) = (vec![0.0; n], vec![0.0; n]);
    by_columns.multiply(y, &mut slip);
    by_columns.multiply_magnitudes(y, &mut terms);
    Ok(is_proof(&slip, &terms, &given.offset, y, tolerance))
}

/// The same for a ray.
pub(super) fn proves_unbounded(
    given: &Program,
    ray: &[f64],
    tolerance: f64,
) -> Result<bool, Error> {
    let m = given.offset.len();
    let (mut slip, mut terms) = (vec![0.0; m + ray.len()], vec![0.0; m + ray.len()]);
    for (matrix, first) in [(&given.matrix, 0), (&given.hessian, m)] {
        matrix.multiply(ray, &mut slip[first..]);
        matrix.multiply_magnitudes(ray, &mut terms[first..]);
    }
    let inside = projection(&given.cone, &slip[..m])?;
    vector::add_scaled(&mut slip[..m], -1.0, &inside);
    Ok(is_proof(&slip, &terms, &given.linear, ray, tolerance))
}

fn is_proof(slip: &[f64], terms: &[f64], data: &[f64], proof: &[f64], tolerance: f64) -> bool {
    let size: f64 = data.iter().zip(proof).map(|(a, b)| (a * b).abs()).sum();
    let gain = -dot(data, proof);
    gain > tolerance.min(PROVED) * (1.0 + size)
        && ray_error(largest(slip), largest(terms), gain) <= PROVED
}

fn projection(cone: &Product, v: &[f64]) -> Result<Vec<f64>, Error> {
    let (mut others, mut v) = (Product::default(), v.to_vec());
    for block in cone.blocks() {
        others.push(match &block.cone {
            Cone::Psd(_) => Cone::Free(block.rows().len()),
            cone => cone.clone(),
        });
    }
    others.project(&mut v, None)?;
    project_matrices(cone, &mut v)?;
    Ok(v)
}

/// Projects the PSD blocks, piece by connected piece. A piece that is inside, as most are, costs
/// only a Cholesky factor: decomposing a block that was split would cost more than its solve.
fn project_matrices(cone: &Product, v: &mut [f64]) -> Result<(), Error> {
    for block in cone.blocks().iter().filter(|block| matches!(block.cone, Cone::Psd(_))) {
        let v = &mut v[block.rows()];
        for piece in connected_pieces(v) {
            let places = || {
                (0..piece.len())
                    .flat_map(|b| (0..=b).map(move |a| (a, b)))
                    .map(|(a, b)| psd::index(piece[a], piece[b]))
            };
            let mut part: Vec<f64> = places().map(|k| v[k]).collect();
            if !is_inside(psd::smat(&part)) {
                let cone = Product::new([Cone::Psd(piece.len())])?;
                cone.ensure_memory()?;
                cone.project(&mut part, None)?;
                places().zip(part).for_each(|(k, value)| v[k] = value);
            }
        }
    }
    Ok(())
}

/// Whether a matrix is PSD but for the rounding that a decomposition would have too.
fn is_inside(mut matrix: DMatrix<f64>) -> bool {
    let rounding = f64::EPSILON * matrix.trace();
    (0..matrix.nrows()).for_each(|i| matrix[(i, i)] += rounding);
    Cholesky::new(matrix).is_some()
}

/// The sets of rows that nonzero entries join, each in increasing order.
fn connected_pieces(v: &[f64]) -> Vec<Vec<usize>> {
    let (mut left, mut pieces): (Vec<usize>, _) = ((0..psd::order(v.len())).collect(), Vec::new());
    while let Some(first) = left.pop() {
        let (mut piece, mut next) = (vec![first], 0);
        while let Some(&i) = piece.get(next) {
            left.retain(|&j| {
                let is_apart = v[psd::index(i.min(j), i.max(j))] == 0.0;
                piece.extend((!is_apart).then_some(j));
                is_apart
            });
            next += 1;
        }
        piece.sort_unstable();
        pieces.push(piece);
    }
    pieces
}
