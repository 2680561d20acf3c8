//! min c'x + alpha |x|^2 / 2 subject to dense E x = b and x in one circular cone.
//!
//! With R and N the projections onto the row space and the null space of E, the subspace spanned by
//! R e1, N e1, the least-squares point and N c is mapped into itself by both R and the cone's
//! projection. So it holds a solution, or a certificate: a problem in four variables supplies the
//! start, and Newton steps on the factored back end mend whatever rounding leaves.

use std::sync::Arc;

use conewton_algebra::dense::slice;
use conewton_algebra::vector::{self, add_scaled, dot, largest};
use conewton_algebra::{Matrix, RowMajor, Sparse, memory};
use conewton_cones::{Cone, Product};
use conewton_systems::Equalities;
use nalgebra::{DMatrix, DVector};

use crate::methods::auto;
use crate::methods::newton::{Equations, Jacobian};
use crate::run::certificate::{PROVED, ray_error};
use crate::run::{Halt, Monitor};
use crate::statement::measure::{Errors, INACCURATE, Terms};
use crate::statement::{
    BackEnd, Constraint, Error, Map, Objective, Phase, Problem, Record, Settings, Snapshot,
    Solution, Start, Status,
};

/// With fewer variables the dense back end is as fast, and it detects a singular system better.
const LEAST_VARIABLES: usize = 40;
/// A vector this close to the span of those before it adds nothing to a basis.
const DEPENDENT: f64 = 1e-13;
const MAX_STEPS: usize = 5;

pub(crate) struct CircularForm<'a> {
    problem: &'a Problem,
    pub matrix: &'a RowMajor,
    offset: &'a [f64],
    linear: &'a [f64],
    curvature: f64,
    cone: &'a Product,
}

/// The small problem, and the way back from it.
struct Reduction {
    problem: Problem,
    /// x = basis times the small problem's x.
    basis: DMatrix<f64>,
    /// y = base + lift times the small problem's y.
    base: DVector<f64>,
    lift: DMatrix<f64>,
}

impl<'a> CircularForm<'a> {
    pub fn find(problem: &'a Problem, choice: BackEnd) -> Option<Self> {
        let least = match choice {
            BackEnd::Auto => LEAST_VARIABLES,
            BackEnd::Factored => 3,
            _ => return None,
        };
        let (Objective::Quadratic { hessian, linear, .. }, [constraint], Some(cone), None) =
            (&problem.objective, &problem.constraints[..], &problem.cone, &problem.bounds)
        else {
            return None;
        };
        let (Map::Affine { matrix: Matrix::Dense(matrix), offset }, [rows], [set]) =
            (&constraint.map, constraint.cone.blocks(), cone.blocks())
        else {
            return None;
        };
        let fits = matches!(
            (&rows.cone, &set.cone),
            (Cone::Zero(_), Cone::SecondOrder(_) | Cone::Circular { .. })
        ) && set.end >= least
            && rows.end < set.end;
        let curvature = fits
            .then(|| hessian.as_multiple_of_identity())?
            .filter(|&curvature| curvature >= 0.0)?;
        Some(Self { problem, matrix, offset, linear, curvature, cone })
    }

    fn reduce(&self, equalities: &Equalities) -> Result<Reduction, Error> {
        let (m, n) = equalities.matrix().shape();
        let mut pushed = vec![0.0; m];
        equalities.matrix().multiply(self.linear, &mut pushed);
        let rhs =
            DMatrix::from_fn(m, 3, |i, k| [self.matrix.row(i)[0], -self.offset[i], pushed[i]][k]);

        // R e1, the least-squares point, and R c.
        let (weights, in_range) = equalities.least_norm(&rhs);
        let (least_squares, cost) =
            (slice(&in_range, 1), vector::difference(self.linear, slice(&in_range, 2)));

        let mut axis = vec![0.0; n];
        axis[0] = 1.0;
        let basis = orthonormal(
            vec![axis, slice(&in_range, 0).to_vec(), least_squares.to_vec(), cost.clone()],
            n,
        );
        // Each row carries the weights that make it from the rows of E.
        let rows = orthonormal(
            (0..2).map(|k| [slice(&in_range, k), slice(&weights, k)].concat()).collect(),
            n,
        );
        let (count, size) = (rows.ncols(), basis.ncols());
        let row = |k: usize| &slice(&rows, k)[..n];
        let matrix = Matrix::dense(
            count,
            size,
            (0..count * size).map(|k| dot(row(k / size), slice(&basis, k % size))).collect(),
        );
        let map = Map::Affine {
            matrix,
            offset: (0..count).map(|k| -dot(row(k), least_squares)).collect(),
        };
        let cone = match self.cone.blocks()[0].cone {
            Cone::Circular { angle, .. } => Cone::Circular { dim: size, angle },
            _ => Cone::SecondOrder(size),
        };
        let problem = Problem {
            variables: size,
            objective: Objective::Quadratic {
                hessian: Sparse::diagonal(vec![self.curvature; size]),
                linear: (0..size).map(|k| dot(slice(&basis, k), &cost)).collect(),
                constant: dot(slice(&in_range, 2), least_squares),
            },
            constraints: vec![Constraint { map, cone: Product::new([Cone::Zero(count)])? }],
            cone: Some(Product::new([cone])?),
            bounds: None,
        };
        let lift = DMatrix::from_fn(m, count, |i, k| rows[(n + i, k)]);
        Ok(Reduction { problem, basis, base: weights.column(2).into(), lift })
    }

    pub fn solve(
        &self,
        equalities: Arc<Equalities>,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Option<Solution>, Error> {
        let tolerance = monitor.settings.tolerance;
        memory::ensure(60.0 * self.linear.len() as f64)?;
        if let Some((x, multipliers)) = start.warm.clone() {
            let (solution, errors) = self.assess(x, multipliers)?;
            monitor.record(Record::new(Phase::Start, solution.objective, &errors, 0.0), &|| {
                Snapshot { x: solution.x.clone(), raw: None }
            })?;
            // Relative to the data too, which the errors are not when the data is tiny.
            if solution.error <= tolerance * largest(self.linear).min(largest(self.offset)).min(1.0)
            {
                return Ok(Some(Solution { status: Status::Optimal, ..solution }));
            }
            if let Err(halt) = monitor.permit_step() {
                return Ok(Some(Solution { status: Halt::settle(Err(halt))?, ..solution }));
            }
        }

        let Reduction { problem, basis, base, lift } = self.reduce(&equalities)?;
        let expand =
            |v: &[f64]| -> Vec<f64> { (&basis * DVector::from_column_slice(v)).data.into() };
        let expand_rows = |y: &[f64], weight: f64| {
            let (of_rows, of_cone) = y.split_at(lift.ncols());
            [
                (&base * weight + &lift * DVector::from_column_slice(of_rows)).data.into(),
                expand(of_cone),
            ]
            .concat()
        };
        let settings = Settings {
            tolerance: tolerance.min(1e-10),
            back_end: BackEnd::Dense,
            ..Settings::default()
        };
        let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            let phase = if record.phase == Phase::Start { Phase::Start } else { Phase::Reduced };
            monitor.record(Record { phase, ..*record }, &|| Snapshot {
                x: expand(&snapshot().x),
                raw: None,
            })?;
            Ok(monitor.permit_step().is_err())
        };
        let small = {
            let mut monitor = Monitor::new(&settings, problem.constant(), Some(&mut observer));
            auto::solve(&problem, &mut None, &Start::default(), &mut monitor)?
        };

        let mut best = self.assess(expand(&small.x), expand_rows(&small.multipliers, 1.0))?.0;
        if let Some(certificate) = &small.certificate {
            let certificate = if small.status == Status::Infeasible {
                expand_rows(certificate, 0.0)
            } else {
                expand(certificate)
            };
            let holds =
                self.certificate_error(equalities.matrix(), small.status, &certificate)? <= PROVED;
            return Ok(holds.then_some(Solution {
                status: small.status,
                certificate: Some(certificate),
                ..best
            }));
        }

        let mut outcome = if matches!(small.status, Status::Stopped | Status::TimeLimit) {
            monitor.permit_step()
        } else {
            Ok(())
        };
        if outcome.is_ok() && best.error > tolerance {
            outcome = self.mend(equalities, &mut best, monitor);
        }
        if let Err(halt) = outcome {
            return Ok(Some(Solution { status: Halt::settle(Err(halt))?, ..best }));
        }
        let is_solved = matches!(small.status, Status::Optimal | Status::Inaccurate)
            && best.error <= tolerance.max(INACCURATE);
        Ok(is_solved.then_some(Solution {
            status: if best.error <= tolerance { Status::Optimal } else { Status::Inaccurate },
            ..best
        }))
    }

    /// Takes Newton steps at full size for as long as they improve `best`.
    fn mend(
        &self,
        equalities: Arc<Equalities>,
        best: &mut Solution,
        monitor: &mut Monitor,
    ) -> Result<(), Halt> {
        let equations = Equations::new(self.problem)?;
        let mut at = equations.evaluate(equations.unknowns_at(&best.x, &best.multipliers)?)?;
        let mut jacobian = Jacobian::new(&equations, BackEnd::Factored, Some(equalities));
        for _ in 0..MAX_STEPS {
            monitor.permit_step()?;
            let direction = jacobian
                .factor(&equations, &at)?
                .then(|| jacobian.newton_direction(&equations, &at));
            let Some(mut unknowns) = direction.flatten() else { break };
            add_scaled(&mut unknowns, 1.0, &at.unknowns);
            at = equations.evaluate(unknowns)?;
            let errors = equations.errors(&at);
            let record = Record::new(Phase::Newton, at.objective, &errors, 1.0);
            monitor.record(Record { residual: at.norm(), ..record }, &|| at.snapshot(false))?;
            let is_better = errors.worst() < best.error;
            if is_better {
                *best = equations.solution(&at, errors.worst(), "factored");
            }
            if !is_better || best.error <= monitor.settings.tolerance {
                break;
            }
        }
        Ok(())
    }

    /// Measures a point as it stands: forming lambda = y - s would round away the smaller of them.
    fn assess(&self, mut x: Vec<f64>, mut y: Vec<f64>) -> Result<(Solution, Errors), Error> {
        let (m, n) = (self.offset.len(), self.linear.len());
        self.cone.project(&mut x, None)?;
        self.cone.project_dual(&mut y[m..], None)?;
        let mut cone = Product::new([Cone::Zero(m)])?;
        cone.extend(self.cone);
        let (s, offset) = ([&vec![0.0; m], &x[..]].concat(), [self.offset, &vec![0.0; n]].concat());
        let ([mut values, mut magnitudes, pulls], mut gradient) =
            (self.matrix.measure(&x, &y), self.linear.to_vec());
        add_scaled(&mut values, 1.0, self.offset);
        values.extend(&x);
        magnitudes.resize(m + n, 0.0);
        add_scaled(&mut gradient, self.curvature, &x);
        let mut residual = vector::difference(&gradient, &y[m..]);
        add_scaled(&mut residual, -1.0, &pulls);
        let objective = (dot(&gradient, &x) + dot(self.linear, &x)) / 2.0;
        magnitudes[m] = x[0];
        let terms = Terms {
            cone: &cone,
            x: &x,
            y: &y,
            s: &s,
            values: &values,
            offset: &offset,
            magnitudes: &magnitudes,
            objective,
            gradient: &gradient,
            linear: self.linear,
            residual: &residual,
            is_data: true,
        };
        let errors = terms.plain_errors();
        Ok((Solution::at(x, y, objective, errors.worst(), "factored"), errors))
    }

    /// How far a certificate is from holding on the full problem.
    fn certificate_error(
        &self,
        matrix: &Matrix,
        status: Status,
        certificate: &[f64],
    ) -> Result<f64, Error> {
        if status == Status::Infeasible {
            let (y, of_cone) = certificate.split_at(self.offset.len());
            let mut slip = of_cone.to_vec();
            self.cone.project_dual(&mut slip, None)?;
            matrix.transpose_multiply_add(1.0, y, &mut slip);
            return Ok(ray_error(largest(&slip), largest(of_cone), -dot(self.offset, y)));
        }
        let (mut slip, mut terms) = (vec![0.0; self.offset.len()], vec![0.0; self.offset.len()]);
        matrix.multiply(certificate, &mut slip);
        matrix.multiply_magnitudes(certificate, &mut terms);
        let slip = largest(&slip).max(self.cone.distance(certificate)?);
        Ok(ray_error(
            slip,
            largest(&terms).max(largest(certificate)),
            -dot(self.linear, certificate),
        ))
    }
}

/// Gram-Schmidt, twice over, on the first `length` entries. The rest of each vector rides along.
fn orthonormal(vectors: Vec<Vec<f64>>, length: usize) -> DMatrix<f64> {
    let (height, mut kept) = (vectors[0].len(), Vec::<Vec<f64>>::new());
    for mut v in vectors {
        let before = vector::norm(&v[..length]);
        for earlier in kept.iter().chain(&kept) {
            let overlap = dot(&earlier[..length], &v);
            add_scaled(&mut v, -overlap, earlier);
        }
        let after = vector::norm(&v[..length]);
        if after > DEPENDENT * before {
            kept.push(vector::scaled(&v, 1.0 / after));
        }
    }
    DMatrix::from_vec(height, kept.len(), kept.concat())
}
