//! Putting an iterate of Algorithm 1 to the judge.

use conewton_algebra::vector::{self, difference};

use super::equations::{Equations, Iterate};
use crate::statement::Error;
use crate::termination::{Course, Evidence, Judge, Scale, Verdict};

/// The verdict on an iterate, and the error that finite differences leave in its gradient.
pub(super) fn verdict(
    equations: &Equations,
    at: &Iterate,
    course: &Course,
    judge: Judge,
) -> Result<(Verdict, f64), Error> {
    let doubt = doubt(equations, at)?;
    let error = vector::largest(&doubt) / (1.0 + vector::largest(&at.gradient));
    let verdict = equations.with_terms(at, |terms| {
        let (jacobian, scale) = (equations.jacobian(at), Scale::Course(course));
        let evidence = Evidence { terms, jacobian, hessian: None, scale };
        judge.of_root(&evidence, vector::worst(at.norm(), error), &doubt)
    });
    Ok((verdict, error))
}

/// The likely error of each entry of the gradient. Algorithm 1 takes differences for exact, and the
/// errors on record may be from far away, so the gradient is taken again with care.
fn doubt(equations: &Equations, at: &Iterate) -> Result<Vec<f64>, Error> {
    let (problem, n) = (equations.problem, at.x.len());
    if problem.estimates().next().is_none() {
        return Ok(vec![0.0; n]);
    }
    problem.estimates().try_for_each(|(estimates, _)| estimates.sharpen(&at.x).map(|_| ()))?;
    let change = difference(&equations.evaluate(at.unknowns.clone())?.residual[..n], &at.residual);
    let mut doubt = problem.doubt(&at.x, 1.0, &at.y)?;
    for (j, doubt) in doubt.iter_mut().enumerate() {
        *doubt += change[j].abs();
        // Where a bound holds firmly, an error only changes its multiplier.
        if problem.bounds.is_some() && *doubt < (at.x[j] - at.unknowns[j]).abs() {
            *doubt = 0.0;
        }
    }
    Ok(doubt)
}
