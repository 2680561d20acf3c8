//! Judging the answer of a reduced problem on the problem as it was given.

use conewton_algebra::Sparse;
use conewton_algebra::dense::Cholesky;
use conewton_cones::{Cone, Product, psd};
use nalgebra::DMatrix;

use crate::certificate::{Certificate, Conic};
use crate::reductions::Program;
use crate::statement::measure::{Errors, Terms};
use crate::statement::{Error, Status};
use crate::termination::{Evidence, Judge, Scale, Verdict};

/// The objective, the errors and the verdict for a point, whose PSD multipliers are first put in
/// their cones. The rows' constants are `uncertain` by so much, if that list is not empty.
pub(super) fn measure(
    given: &Program,
    (x, y): (&[f64], &mut [f64]),
    judge: Judge,
    uncertain: &[f64],
) -> Result<(f64, Errors, Verdict), Error> {
    project_matrices(&given.cone, y)?;
    let mut values = given.offset.clone();
    given.matrix.multiply_add(x, &mut values);
    Ok(given.with_terms(x, y, &projection(&given.cone, &values)?, |terms| {
        let (errors, verdict) =
            judge.of_given(terms, (&given.matrix, &given.hessian), uncertain, true);
        (terms.objective, errors, verdict)
    }))
}

/// The verdict on the rows alone.
pub(super) fn rows(given: &Program, x: &[f64], judge: Judge) -> Result<Verdict, Error> {
    let (mut values, zeros) = (given.offset.clone(), vec![0.0; x.len()]);
    given.matrix.multiply_add(x, &mut values);
    let (y, s) = (vec![0.0; values.len()], projection(&given.cone, &values)?);
    Ok(given.with_terms(x, &y, &s, |terms| {
        let terms = Terms { gradient: &zeros, linear: &zeros, ..terms };
        let (jacobian, scale) = (&given.matrix, Scale::Largest);
        judge.of_data(&Evidence { terms, jacobian, hessian: None, scale }, 0.0, &[])
    }))
}

/// What weights or a ray are worth as a certificate for `status`.
pub(super) fn certificate(
    given: &Program,
    status: Status,
    mut vector: Vec<f64>,
) -> Result<Certificate, Error> {
    if status == Status::Infeasible {
        project_matrices(&given.cone, &mut vector)?;
    }
    Ok(conic(given).extract(status, &vector))
}

pub(super) fn conic(given: &Program) -> Conic<'_, Sparse> {
    let Program { hessian, linear, matrix, offset, cone, .. } = given;
    Conic { hessian, linear, matrix, offset, cone, units: None }
}

pub(super) fn projection(cone: &Product, v: &[f64]) -> Result<Vec<f64>, Error> {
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
