//! Rows that conflict by no more than their data's own rounding.
//!
//! Exact arithmetic proves such a problem infeasible, and no method converges on it. So its
//! constants are moved by the least share that lets the rows hold, that problem is solved, and the
//! answer is judged on the one given.

use conewton_algebra::Sparse;
use conewton_algebra::vector::{self, largest};
use conewton_cones::{Cone, Product};

use super::given;
use super::workspace::Workspace;
use crate::certificate::{forgivable, is_residue};
use crate::reductions::{Program, Reduction, Stacking};
use crate::run::{Halt, Monitor};
use crate::statement::{Error, Problem, Record, Settings, Snapshot, Solution, Start, Status};

/// The tolerance to which the least share is found. It must show conflicts far below any other.
const SHARE_TOLERANCE: f64 = 1e-13;

/// The solution of data that `first` ended without, if only rounding stood in its way. Otherwise
/// `first` itself.
pub(super) fn reconcile(
    problem: &Problem,
    first: Solution,
    monitor: &mut Monitor,
) -> Result<Solution, Error> {
    let is_suspect = matches!(
        first.status,
        Status::Infeasible | Status::LocallyInfeasible | Status::Stalled | Status::Inaccurate
    );
    let Some((stacking, given)) = is_suspect.then(|| Stacking::new(problem)).flatten() else {
        return Ok(first);
    };
    let (judge, tolerance) = (monitor.judge(), monitor.judge().tolerance());
    let weights = first.certificate.as_ref().unwrap_or(&first.multipliers);
    let (weights, conic) = (stacking.reduce_point(problem, &[], weights)?.1, given::conic(&given));
    let is_worth_it = match first.status {
        Status::Infeasible => conic.is_narrow(&weights, tolerance),
        Status::Inaccurate => conic.hints_at_conflict(&weights, &violations(&given, &first.x)?),
        _ => true,
    };
    if !is_worth_it {
        return Ok(first);
    }
    let mut nearest = without_residues(&given, tolerance);
    let mut uncertain = spread(&given.matrix, &vector::difference(&given.offset, &nearest.offset));
    let (share, x) = least_violation(&nearest, monitor)?;
    let is_conflict =
        first.certificate.is_some() || share > 10.0 * SHARE_TOLERANCE || largest(&uncertain) > 0.0;
    if is_conflict && share <= forgivable(tolerance) {
        meet_at(&mut nearest, &x)?;
        vector::add_scaled(&mut uncertain, 1.0, &leeway(&given, &x, tolerance));
        let found = solve(nearest.into_problem(), problem.variables, tolerance, monitor)?;
        let (x, mut y) = (stacking.restore_x(problem, &found.x), found.multipliers);
        let (objective, errors, verdict) = given::measure(&given, (&x, &mut y), judge, &uncertain)?;
        let is_minimum = matches!(found.status, Status::Optimal | Status::Inaccurate);
        let is_better = first.status != Status::Inaccurate || errors.worst() < first.error;
        if is_minimum && is_better && verdict.error() <= forgivable(tolerance) {
            let y = stacking.restore_multipliers(problem, &x, &y);
            let solution = Solution::at(x, y, objective, errors.worst(), found.back_end);
            return Ok(Solution { status: judge.status(verdict), ..solution });
        }
        if found.status == Status::Unbounded {
            return Ok(Solution { status: found.status, certificate: found.certificate, ..first });
        }
    }
    // A limit may have cut short the search that would have overturned a proof.
    Ok(match monitor.permit_step() {
        Err(halt) if first.status == Status::Infeasible => {
            Solution { status: Halt::settle(Err(halt))?, certificate: None, ..first }
        }
        _ => first,
    })
}

/// By how much each constant may be off. A distant origin makes the terms large, and must not make
/// a conflict small: least of all beside a block's own value, such as a ball's radius.
fn leeway(given: &Program, x: &[f64], tolerance: f64) -> Vec<f64> {
    let (mut leeway, mut values) = (vec![0.0; given.offset.len()], given.offset.clone());
    given.matrix.multiply_magnitudes(x, &mut leeway);
    given.matrix.multiply_add(x, &mut values);
    given.cone.for_each_factor(|cone, rows| {
        let own = tolerance.sqrt() * largest(&values[rows.clone()]);
        for i in rows {
            let by = tolerance * (leeway[i] + given.offset[i].abs()).min(1.0);
            leeway[i] = if cone.is_separable() { by } else { by.min(own) };
        }
    });
    leeway
}

/// By how much residues leave each row uncertain: their own, and those that share its variables.
fn spread(matrix: &Sparse, residues: &[f64]) -> Vec<f64> {
    let (mut moves, mut rows) = (vec![0.0f64; matrix.columns()], vec![0.0; matrix.rows()]);
    for (i, residue) in residues.iter().enumerate().filter(|(_, residue)| **residue != 0.0) {
        let by = residue.abs() / largest(matrix.row_values(i));
        let entries = matrix.row(i).filter(|entry| entry.1 != 0.0);
        entries.for_each(|(j, _)| moves[j] = moves[j].max(by));
    }
    matrix.multiply_magnitudes(&moves, &mut rows);
    rows.iter().zip(residues).map(|(row, residue)| row.max(residue.abs())).collect()
}

fn without_residues(given: &Program, tolerance: f64) -> Program {
    let mut program = given.clone();
    for (i, b) in program.offset.iter_mut().enumerate() {
        if is_residue(*b, largest(given.matrix.row_values(i)), tolerance) {
            *b = 0.0;
        }
    }
    program
}

/// The least share t of its constant by which each row or block must give way, and a point at
/// which that is enough.
fn least_violation(program: &Program, monitor: &mut Monitor) -> Result<(f64, Vec<f64>), Error> {
    let n = program.variables();
    let mut cost = vec![0.0; n + 1];
    cost[n] = 1.0;
    let mut elastic = Program::new(Sparse::zeros(n + 1, n + 1), cost, 0.0);
    program.cone.for_each_factor(|cone, rows| {
        let size = largest(&program.offset[rows.clone()]);
        let is_slab = !cone.has_interior() && size > 0.0;
        let cone = match cone {
            Cone::Zero(_) if !is_slab => Cone::Zero(1),
            Cone::Zero(_) | Cone::Nonnegative(_) => Cone::Nonnegative(1),
            cone => cone.clone(),
        };
        let mut give = vec![0.0; rows.len()];
        cone.shift(&mut give, size);
        for sign in [1.0, -1.0].into_iter().take(1 + usize::from(is_slab)) {
            for (i, &give) in rows.clone().zip(&give) {
                let entries = program.matrix.row(i).map(|(j, a)| (j, sign * a));
                elastic.push_row(
                    entries.chain((give != 0.0).then_some((n, give))),
                    sign * program.offset[i],
                );
            }
            elastic.cone.push(cone.clone());
        }
    });
    elastic.push_row([(n, 1.0)], 0.0);
    elastic.cone.push(Cone::Nonnegative(1));
    let mut x = solve(elastic.into_problem(), n, SHARE_TOLERANCE, monitor)?.x;
    Ok((x.pop().unwrap_or(f64::NAN), x))
}

/// How far the rows at `x` lie from their projection.
fn violations(program: &Program, x: &[f64]) -> Result<Vec<f64>, Error> {
    let mut values = program.offset.clone();
    program.matrix.multiply_add(x, &mut values);
    Ok(vector::difference(&values, &given::projection(&program.cone, &values)?))
}

/// Moves the constants that are not zero, so that their rows hold at `x`.
fn meet_at(program: &mut Program, x: &[f64]) -> Result<(), Error> {
    let violations = violations(program, x)?;
    let (cone, offset): (&Product, _) = (&program.cone, &mut program.offset);
    cone.for_each_factor(|_, rows| {
        if largest(&offset[rows.clone()]) > 0.0 {
            rows.for_each(|i| offset[i] -= violations[i]);
        }
    });
    Ok(())
}

/// Solves a problem whose first `variables` are the caller's, as part of the same history.
fn solve(
    problem: Problem,
    variables: usize,
    tolerance: f64,
    monitor: &mut Monitor,
) -> Result<Solution, Error> {
    let settings = Settings { tolerance, back_end: Default::default(), ..monitor.settings.clone() };
    let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
        monitor.relay(*record, &|| snapshot().x[..variables].to_vec())
    };
    let mut inner = Monitor::new(&settings, 0.0, Some(&mut observer));
    Workspace::default().solve_general(&problem, &Start::default(), &mut inner)
}
