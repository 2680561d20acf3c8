//! min c'x + alpha |x|^2 / 2 subject to dense E x = b and x in one circular cone.
//!
//! With R and N the projections onto the row space and the null space of E, the subspace spanned by
//! R e1, N e1, the least-squares point and N c is mapped into itself by both R and the cone's
//! projection. So it holds a solution, or a certificate: a problem in four variables supplies the
//! start, and Newton steps on the factored back end mend whatever rounding leaves.

use std::sync::Arc;

use conewton_algebra::dense::slice;
use conewton_algebra::vector::{self, add_scaled, dot};
use conewton_algebra::{Matrix, RowMajor, Sparse, memory};
use conewton_cones::{Cone, Product};
use conewton_systems::Equalities;
use nalgebra::{DMatrix, DVector};

use crate::certificate::Conic;
use crate::methods::auto;
use crate::methods::newton::{Equations, Jacobian};
use crate::run::{Halt, Measured, Monitor};
use crate::statement::measure::Terms;
use crate::statement::{
    BackEnd, Constraint, Error, Map, Objective, Phase, Problem, Record, Settings, Snapshot,
    Solution, Start, Status,
};
use crate::termination::Judge;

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
        let judge = monitor.judge();
        memory::ensure(80.0 * self.linear.len() as f64)?;
        let whole = self.whole()?;
        if let Some((x, multipliers)) = start.warm.clone() {
            let found = self.assess(&whole, (x, multipliers), judge)?;
            self.record(&found, Phase::Start, f64::NAN, monitor)?;
            if judge.accepts(found.verdict) {
                return Ok(Some(found.concluded(judge)));
            }
            if let Err(halt) = monitor.permit_step() {
                return Ok(Some(Solution { status: Halt::settle(Err(halt))?, ..found.solution }));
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
            tolerance: judge.tolerance().min(1e-10),
            back_end: BackEnd::Dense,
            ..Settings::default()
        };
        let mut observer = |record: &Record, snapshot: &dyn Fn() -> Snapshot| {
            let phase = if record.phase == Phase::Start { Phase::Start } else { Phase::Reduced };
            monitor.relay(Record { phase, ..*record }, &|| expand(&snapshot().x))
        };
        let small = {
            let mut monitor = Monitor::new(&settings, problem.constant(), Some(&mut observer));
            auto::solve(&problem, &mut None, &Start::default(), &mut monitor)?
        };

        let mut best =
            self.assess(&whole, (expand(&small.x), expand_rows(&small.multipliers, 1.0)), judge)?;
        if let Some(certificate) = &small.certificate {
            let certificate = if small.status == Status::Infeasible {
                expand_rows(certificate, 0.0)
            } else {
                expand(certificate)
            };
            let found = whole.conic(self.linear).extract(small.status, &certificate);
            let is_proved = found.is_proof();
            let certificate = Some(found.vector);
            return Ok(is_proved.then_some(Solution {
                status: small.status,
                certificate,
                ..best.solution
            }));
        }
        let mut outcome = if matches!(small.status, Status::Stopped | Status::TimeLimit) {
            monitor.permit_step()
        } else {
            Ok(())
        };
        if outcome.is_ok() && !judge.accepts(best.verdict) {
            outcome = self.mend(&whole, equalities, &mut best, monitor);
        }
        if let Err(halt) = outcome {
            return Ok(Some(Solution { status: Halt::settle(Err(halt))?, ..best.solution }));
        }
        Ok(Some(best.concluded(judge)).filter(|best| best.status != Status::Stalled))
    }

    fn record(
        &self,
        found: &Measured,
        phase: Phase,
        residual: f64,
        monitor: &mut Monitor,
    ) -> Result<(), Error> {
        let length = if phase == Phase::Start { 0.0 } else { 1.0 };
        let record = Record::new(phase, found.solution.objective, &found.errors, length);
        monitor.record(Record { residual, ..record }, &|| Snapshot {
            x: found.solution.x.clone(),
            raw: None,
        })
    }

    /// Takes Newton steps at full size for as long as they improve `best`.
    fn mend(
        &self,
        whole: &Whole,
        equalities: Arc<Equalities>,
        best: &mut Measured,
        monitor: &mut Monitor,
    ) -> Result<(), Halt> {
        let equations = Equations::new(self.problem)?;
        let Solution { x, multipliers, .. } = &best.solution;
        let mut at = equations.evaluate(equations.unknowns_at(x, multipliers)?)?;
        let mut jacobian = Jacobian::new(&equations, BackEnd::Factored, Some(equalities));
        for _ in 0..MAX_STEPS {
            monitor.permit_step()?;
            let direction = jacobian
                .factor(&equations, &at)?
                .then(|| jacobian.newton_direction(&equations, &at));
            let Some(mut unknowns) = direction.flatten() else { break };
            add_scaled(&mut unknowns, 1.0, &at.unknowns);
            at = equations.evaluate(unknowns)?;
            let Solution { x, multipliers, .. } = equations.solution(&at, f64::NAN, "factored");
            let found = self.assess(whole, (x, multipliers), monitor.judge())?;
            self.record(&found, Phase::Newton, at.norm(), monitor)?;
            let is_better = found.verdict.error() < best.verdict.error();
            if is_better {
                *best = found;
            }
            if !is_better || monitor.judge().accepts(best.verdict) {
                break;
            }
        }
        Ok(())
    }

    /// Measures a point as it stands: forming lambda = y - s would round away the smaller of them.
    fn assess(
        &self,
        whole: &Whole,
        (mut x, mut y): (Vec<f64>, Vec<f64>),
        judge: Judge,
    ) -> Result<Measured, Error> {
        let (m, n) = (self.offset.len(), self.linear.len());
        self.cone.project(&mut x, None)?;
        self.cone.project_dual(&mut y[m..], None)?;
        let s = [&vec![0.0; m], &x[..]].concat();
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
            cone: &whole.cone,
            x: &x,
            y: &y,
            s: &s,
            values: &values,
            offset: &whole.offset,
            magnitudes: &magnitudes,
            objective,
            gradient: &gradient,
            linear: self.linear,
            residual: &residual,
            is_data: true,
        };
        let (errors, verdict) = judge.of_given(terms, (&whole.matrix, &whole.hessian), &[], true);
        Ok(Measured {
            solution: Solution::at(x, y, objective, errors.worst(), "factored"),
            errors,
            verdict,
        })
    }

    fn whole(&self) -> Result<Whole, Error> {
        let (m, n) = (self.offset.len(), self.linear.len());
        let mut cone = Product::new([Cone::Zero(m)])?;
        cone.extend(self.cone);
        let parts = vec![Matrix::Dense(self.matrix.clone()), Sparse::diagonal(vec![1.0; n]).into()];
        Ok(Whole {
            hessian: Sparse::diagonal(vec![self.curvature; n]),
            matrix: Matrix::Stacked(n, parts),
            offset: [self.offset, &vec![0.0; n]].concat(),
            cone,
        })
    }
}

/// The problem with its cone as further rows, which is how it is judged.
struct Whole {
    hessian: Sparse,
    matrix: Matrix,
    offset: Vec<f64>,
    cone: Product,
}

impl Whole {
    fn conic<'a>(&'a self, linear: &'a [f64]) -> Conic<'a, Matrix> {
        let Self { hessian, matrix, offset, cone } = self;
        Conic { hessian, linear, matrix, offset, cone, units: None }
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
