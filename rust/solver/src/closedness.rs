//! The paper's two sufficient conditions for an image M K to be closed.
//!
//! Each asks whether a subspace meets the interior of K: the range of M' (which, K being
//! self-dual, says that ker M meets K only at 0), or the kernel of M.

use conewton_algebra::{Matrix, Sparse, Svd};
use conewton_cones::{Cone, Image, Product};
use nalgebra::{DMatrix, DVector};

use crate::reductions::Embedding;
use crate::solver::Solver;
use crate::statement::{Constraint, Error, Map, Objective, Problem, Settings, Start};

/// How far inside the cone a unit vector must lie for rounding not to explain it.
const MARGIN: f64 = 1e-7;

/// Which conditions are proved. Either shows the image closed; neither shows nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Closedness {
    /// The kernel of M meets K only at the origin.
    pub kernel_misses_cone: bool,
    /// The kernel of M holds an interior point of K.
    pub kernel_meets_interior: bool,
}

/// Tests the paper's two sufficient conditions for M K to be closed, each by a small conic program.
pub fn closedness(image: &Image) -> Result<Closedness, Error> {
    let real = Embedding::of_image(image)?;
    let image = real.as_ref().unwrap_or(image);
    let (mut generators, mut lines, mut cone) = (Vec::new(), Vec::new(), Product::default());
    flatten(image.matrix(), image.cone(), &mut generators, &mut lines, &mut cone);
    let gather = |columns: &[DVector<f64>]| {
        DMatrix::from_fn(image.matrix().nrows(), columns.len(), |i, j| columns[j][i])
    };
    let decompose = |matrix: &DMatrix<f64>| {
        Svd::new(matrix)
            .ok_or_else(|| Error::Invalid("M has no singular value decomposition".into()))
    };
    // A subspace plus a cone is closed just when the cone is, seen across that subspace.
    let along = decompose(&gather(&lines))?;
    let svd = decompose(&along.left.columns_range(along.rank()..).tr_mul(&gather(&generators)))?;
    Ok(Closedness {
        kernel_misses_cone: cone.dim() == 0
            || meets_interior(svd.right.columns_range(..svd.rank()).into(), &cone)?,
        kernel_meets_interior: meets_interior(svd.right.columns_range(svd.rank()..).into(), &cone)?,
    })
}

/// Rewrites M K as generators times a symmetric cone, plus the span of some lines.
fn flatten(
    matrix: &DMatrix<f64>,
    given: &Product,
    generators: &mut Vec<DVector<f64>>,
    lines: &mut Vec<DVector<f64>>,
    cone: &mut Product,
) {
    for block in given.blocks() {
        let (columns, first) =
            (block.rows().map(|j| matrix.column(j).into_owned()), generators.len());
        match &block.cone {
            Cone::Zero(_) => {}
            Cone::Free(_) => lines.extend(columns),
            Cone::Image(inner) => flatten(
                &(matrix.columns_range(block.rows()) * inner.matrix()),
                inner.cone(),
                generators,
                lines,
                cone,
            ),
            Cone::Circular { dim, angle } => {
                generators.extend(columns);
                generators[first] /= angle.tan();
                cone.push(Cone::SecondOrder(*dim));
            }
            symmetric => {
                generators.extend(columns);
                cone.push(symmetric.clone());
            }
        }
    }
}

/// Maximises t with `basis a - t e` in the cone and |a| <= 1, and checks the point it finds.
fn meets_interior(basis: DMatrix<f64>, cone: &Product) -> Result<bool, Error> {
    let (rows, size) = basis.shape();
    if size == 0 {
        return Ok(false);
    }
    let mut identity = vec![0.0; rows];
    cone.shift(&mut identity, -1.0);
    let inside = (0..rows)
        .flat_map(|i| {
            [identity[i]].into_iter().chain(basis.row(i).iter().copied().collect::<Vec<_>>())
        })
        .collect();
    let mut first = vec![0.0; size + 1];
    first[0] = 1.0;
    let ball = Map::Affine {
        matrix: Sparse::diagonal(first.iter().map(|first| 1.0 - first).collect()).into(),
        offset: first.clone(),
    };
    let problem = Problem {
        variables: size + 1,
        objective: Objective::Quadratic {
            hessian: Sparse::zeros(size + 1, size + 1),
            linear: first.iter().map(|first| -first).collect(),
            constant: 0.0,
        },
        constraints: vec![
            Constraint {
                map: Map::Affine {
                    matrix: Matrix::dense(rows, size + 1, inside),
                    offset: vec![0.0; rows],
                },
                cone: cone.clone(),
            },
            Constraint { map: ball, cone: Product::new([Cone::SecondOrder(size + 1)])? },
        ],
        cone: None,
        bounds: None,
    };
    let x = Solver::new(problem)?.solve(&Settings::default(), &Start::default(), None)?.x;
    Ok(cone.margin((basis * DVector::from_column_slice(&x[1..])).as_slice()) > MARGIN)
}
