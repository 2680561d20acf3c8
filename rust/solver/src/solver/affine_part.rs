//! Affine rows that conflict among themselves, which can be proved whatever the functions are.

use conewton_algebra::Sparse;
use conewton_cones::{Cone, Product};

use super::given;
use crate::statement::{Constraint, Error, Map, Objective, Problem};

/// The problem with no objective, and with the rows of its functions left free. Its certificate is
/// one for the whole problem, row for row. `None` if `x` shows that there can be none.
pub(super) fn violated_at(problem: &Problem, x: &[f64]) -> Result<Option<Problem>, Error> {
    let (n, mut constraints, mut is_violated) = (problem.variables, Vec::new(), false);
    for constraint in &problem.constraints {
        let rows = constraint.cone.dim();
        let Map::Affine { matrix, offset } = &constraint.map else {
            let map =
                Map::Affine { matrix: Sparse::zeros(rows, n).into(), offset: vec![0.0; rows] };
            constraints.push(Constraint { map, cone: Product::new([Cone::Free(rows)])? });
            continue;
        };
        let mut values = offset.clone();
        matrix.sparse().multiply_add(x, &mut values);
        is_violated |= given::projection(&constraint.cone, &values)? != values;
        constraints.push(constraint.clone());
    }
    if let Some(cone) = &problem.cone {
        is_violated |= given::projection(cone, x)? != x;
    }
    let objective =
        Objective::Quadratic { hessian: Sparse::zeros(n, n), linear: vec![0.0; n], constant: 0.0 };
    let (cone, bounds) = (problem.cone.clone(), problem.bounds.clone());
    Ok(is_violated.then_some(Problem { variables: n, objective, constraints, cone, bounds }))
}
