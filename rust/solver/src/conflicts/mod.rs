//! A few rows that cannot hold together.
//!
//! The rows in which a vertex of the certificates is not zero are an irreducible conflict (Gleeson
//! and Ryan). Each row is let give way by its own random multiple of t, and t is minimised. The
//! multipliers of that are the certificate of least weighted sum: unique, and so a vertex.

mod affine;
mod local;
mod member;

use crate::statement::{Error, Poll, Problem, Solution, Status, validate};

/// Rows of the problem, in order, that the solution shows to conflict: everywhere if it is
/// [`Infeasible`](Status::Infeasible), and near its point if it is locally so. Scalar affine rows
/// can hold once any one is dropped. Empty for other statuses, or if a feasible point turns up.
pub fn conflict(
    problem: &Problem,
    solution: &Solution,
    poll: Option<Poll>,
) -> Result<Vec<usize>, Error> {
    validate::problem(problem)?;
    validate::finite("x", &solution.x, problem.variables)?;
    let mut rows = match (solution.status, &solution.certificate) {
        (Status::Infeasible, Some(certificate)) => {
            validate::finite("the certificate", certificate, problem.rows())?;
            affine::conflict(problem, certificate, poll)?
        }
        (Status::LocallyInfeasible, _) => local::conflict(problem, &solution.x, poll)?,
        _ => Vec::new(),
    };
    rows.sort_unstable();
    rows.dedup();
    Ok(rows)
}
