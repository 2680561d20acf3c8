//! The generalized simplicial cone {M z : z in K}.
//!
//! Its projection solves the paper's equation F(z) = (M'M - I) P(z) + z - M'x = 0 by Newton steps.
//! The safeguard: once |M| < 1, S = I - M'M is positive definite and S^-1 F is the gradient of a
//! convex function, so a line search on that function's slope converges from any start.

use conewton_algebra::dense::{self, Cholesky, view};
use conewton_algebra::vector::{self, dot, norm};
use conewton_algebra::{Eigen, Svd, eigenvalues, memory};
use nalgebra::{DMatrix, DVector};

use crate::cone::{ConeError, Image, Product};
use crate::operator::{Basis, Operator};

/// The norm to which M is scaled.
const NORM: f64 = 0.95;
/// The residual, for |x| = 1, at which the iteration ends, and the worst that it may return.
const GOAL: f64 = 2e-16;
const ACCEPTED: f64 = 1e-10;
/// A singular value of T's square root this small is rounding on top of zero.
const NULL: f64 = 1e-11;
const MAX_STEPS: usize = 500;
/// Steps without progress after which an accepted residual is taken to be rounding.
const PATIENCE: usize = 3;

/// The projection onto an image, by way of the one onto its cone K, which may hold images itself.
pub(crate) struct Projector<'a> {
    pub image: &'a Image,
    pub onto_cone: Projection,
}

type Projection = fn(&Product, &mut [f64], Option<&mut Operator>) -> Result<(), ConeError>;

/// The inner equation at one z.
struct Inner {
    z: DVector<f64>,
    /// M P(z).
    point: DVector<f64>,
    /// S^-1 F(z).
    gradient: DVector<f64>,
    /// The worse of |F| and the failure of M P(z) to be orthogonal to x - M P(z).
    residual: f64,
}

/// `v` as a unit vector, and its length.
fn normalised(v: &[f64]) -> (DVector<f64>, f64) {
    let unit = Some(norm(v)).filter(|&size| size > 0.0).unwrap_or(1.0);
    (DVector::from_iterator(v.len(), v.iter().map(|v| v / unit)), unit)
}

impl Image {
    /// The image of `cone` under `matrix`, which must be finite and have a column for each coordinate.
    pub fn new(matrix: DMatrix<f64>, cone: Product) -> Result<Self, ConeError> {
        let (rows, columns) = matrix.shape();
        if columns != cone.dim() {
            return Err(ConeError::Invalid(format!(
                "M has {columns} columns, but its cone has dimension {}",
                cone.dim()
            )));
        }
        if !vector::is_finite(matrix.as_slice()) {
            return Err(ConeError::Invalid("M holds NaN or infinity".into()));
        }
        memory::ensure(10.0 * ((rows + columns) as f64).powi(2))?;
        let mut balanced = matrix.clone();
        cone.for_each_factor(|_, factor| {
            let entries = &mut balanced.as_mut_slice()[factor.start * rows..factor.end * rows];
            let size = norm(entries) / (factor.len() as f64).sqrt();
            if size > f64::MIN_POSITIVE {
                vector::scale(entries, 1.0 / size);
            }
        });
        let mut gram = dense::product(view(&balanced).transpose(), view(&balanced));
        let top = eigenvalues(gram.clone()).last().map_or(1.0, |top| top.max(1.0));
        balanced *= NORM / top.sqrt();

        gram *= NORM * NORM / top;
        let shrunk = Cholesky::new(DMatrix::identity(columns, columns) - &gram);
        let inverse =
            shrunk.ok_or_else(|| ConeError::Invalid("M could not be scaled".into()))?.inverse();
        Ok(Self { curvature: dense::product(view(&inverse), view(&gram)), matrix, cone, balanced })
    }

    /// The paper's formula (M K)* = M (M'M)^-1 K* + ker M', as the matrix M (M'M)^-1 and a basis
    /// of that kernel. It holds only for injective M.
    pub fn dual_generators(&self) -> Result<(DMatrix<f64>, DMatrix<f64>), ConeError> {
        let columns = self.matrix.ncols();
        let Some(svd) = Svd::new(&self.matrix).filter(|svd| svd.rank() == columns) else {
            return Err(ConeError::Invalid(
                "the dual-cone formula needs M to be injective (of full column rank); project_dual works for any M".into(),
            ));
        };
        let mut left = svd.left.columns(0, columns).into_owned();
        left.column_iter_mut().zip(&svd.values).for_each(|(mut column, value)| column /= *value);
        Ok((
            dense::product(view(&left), view(&svd.right).transpose()),
            svd.left.columns_range(columns..).into_owned(),
        ))
    }
}

impl Projector<'_> {
    pub fn preimage(&self, v: &[f64]) -> Result<Vec<f64>, ConeError> {
        let (x, unit) = normalised(v);
        let mut z = self.solve(&x, &mut Operator::new(&self.image.cone))?.z;
        (self.onto_cone)(&self.image.cone, z.as_mut_slice(), None)?;
        Ok(vector::scaled(z.as_slice(), unit))
    }

    pub fn project(
        &self,
        v: &mut [f64],
        jacobian: Option<(&mut [f64], &mut Basis)>,
    ) -> Result<(), ConeError> {
        if !vector::is_finite(v) {
            v.fill(f64::NAN);
            return Ok(());
        }
        let (x, unit) = normalised(v);
        let mut element = Operator::new(&self.image.cone);
        let solution = self.solve(&x, &mut element)?;
        v.iter_mut().zip(&solution.point).for_each(|(v, point)| *v = point * unit);
        if let Some((weights, Basis::Dense(vectors))) = jacobian {
            self.evaluate(solution.z, &x, Some(&mut element))?;
            let eigen = Eigen::new(self.jacobian(&element)?);
            // Rounding would otherwise blur the eigenvalues that are exactly 0 or 1.
            let snap = |value: f64| {
                if (value - value.round()).abs() < 1e-13 { value.round().abs() } else { value }
            };
            weights.iter_mut().zip(eigen.values).for_each(|(weight, value)| *weight = snap(value));
            **vectors = eigen.vectors;
        }
        Ok(())
    }

    /// By Moreau's decomposition, which holds for any M: P*(v) = v + P(-v).
    pub fn project_dual(
        &self,
        v: &mut [f64],
        mut jacobian: Option<(&mut [f64], &mut Basis)>,
    ) -> Result<(), ConeError> {
        let mut opposite = vector::scaled(v, -1.0);
        self.project(
            &mut opposite,
            jacobian.as_mut().map(|(weights, basis)| (&mut **weights, &mut **basis)),
        )?;
        vector::add_scaled(v, 1.0, &opposite);
        jacobian
            .into_iter()
            .flat_map(|element| element.0)
            .for_each(|weight| *weight = 1.0 - *weight);
        Ok(())
    }

    fn evaluate(
        &self,
        z: DVector<f64>,
        x: &DVector<f64>,
        element: Option<&mut Operator>,
    ) -> Result<Inner, ConeError> {
        let mut projected = z.clone();
        (self.onto_cone)(&self.image.cone, projected.as_mut_slice(), element)?;
        let point = &self.image.balanced * &projected;
        let misfit = &point - x;
        let equation = self.image.balanced.tr_mul(&misfit) + (&z - projected);
        let residual = vector::worst(equation.norm(), point.dot(&misfit).abs());
        Ok(Inner { gradient: &self.image.curvature * &equation + equation, z, point, residual })
    }

    fn solve(&self, x: &DVector<f64>, element: &mut Operator) -> Result<Inner, ConeError> {
        let mut z = self.image.balanced.tr_mul(x);
        let mut best = self.evaluate(z.clone(), x, None)?;
        let mut idle = 0;
        for _ in 0..MAX_STEPS {
            let current = self.evaluate(z, x, Some(element))?;
            let finished =
                !(current.residual > GOAL) || (best.residual <= ACCEPTED && idle >= PATIENCE);
            let next = if finished {
                None
            } else {
                Some(self.search(&current, &self.direction(&current, element), x)?)
            };
            idle = if current.residual < best.residual / 2.0 { 0 } else { idle + 1 };
            if current.residual < best.residual {
                best = current;
            }
            let Some(next) = next else { break };
            z = next;
        }
        if best.residual <= ACCEPTED {
            Ok(best)
        } else {
            Err(ConeError::NotConverged { residual: best.residual })
        }
    }

    /// Solves T d = -F as (S^-1 - V) d = -S^-1 F, damped because T may be singular.
    fn direction(&self, current: &Inner, element: &Operator) -> DVector<f64> {
        let enter = |mut matrix: DMatrix<f64>| {
            (0..matrix.ncols()).for_each(|j| element.enter(dense::slice_mut(&mut matrix, j)));
            matrix
        };
        let hessian = enter(enter(self.image.curvature.clone()).transpose());
        // This bounds the step by a few times |z|: a z that strays along ker M costs digits.
        // Its floor keeps the gradient's rounding error from moving z further than the residual allows.
        let size = current.gradient.norm().max(f64::EPSILON);
        let mut damping = (0.3 * size / (1.0 + current.z.norm())).max(1e-15 / size.sqrt());
        let mut direction = -&current.gradient;
        while damping < 1.0 {
            let mut damped = hessian.clone();
            element
                .values
                .iter()
                .enumerate()
                .for_each(|(i, value)| damped[(i, i)] += 1.0 - value + damping);
            if let Some(factor) = Cholesky::new(damped) {
                element.enter(direction.as_mut_slice());
                factor.solve(direction.as_mut_slice());
                element.leave(direction.as_mut_slice());
                break;
            }
            damping *= 100.0;
        }
        direction
    }

    /// The point along `direction`, at most a full step away, where the slope has nearly vanished.
    fn search(
        &self,
        current: &Inner,
        direction: &DVector<f64>,
        x: &DVector<f64>,
    ) -> Result<DVector<f64>, ConeError> {
        let slope_at = |inner: &Inner| dot(inner.gradient.as_slice(), direction.as_slice());
        let flat = 0.1 * slope_at(current).abs();
        let (mut short, mut long, mut length) = (0.0, 1.0, 1.0);
        for _ in 0..60 {
            let trial = self.evaluate(&current.z + direction * length, x, None)?;
            let slope = slope_at(&trial);
            // Stopping just past the minimum carries the iterate over a kink, not up to it.
            if slope <= flat && (slope >= 0.0 || length == 1.0) {
                return Ok(trial.z);
            }
            *if slope < 0.0 { &mut short } else { &mut long } = length;
            length = if short == 0.0 { long / 8.0 } else { (short + long) / 2.0 };
        }
        Ok(&current.z + direction * long)
    }

    /// M V T^-1 M' with T = (M'M - I) V + I. It equals U U', where U is the top of an orthonormal
    /// basis for the range of [M sqrt(V); sqrt(I - V)], which is also its least-squares meaning
    /// when T is singular.
    fn jacobian(&self, element: &Operator) -> Result<DMatrix<f64>, ConeError> {
        let (rows, columns) = self.image.balanced.shape();
        let mut turned = self.image.balanced.transpose();
        (0..rows).for_each(|i| element.enter(dense::slice_mut(&mut turned, i)));
        let stacked = DMatrix::from_fn(rows + columns, columns, |i, j| match i.checked_sub(rows) {
            None => turned[(j, i)] * element.values[j].sqrt(),
            Some(k) if k == j => (1.0 - element.values[j]).sqrt(),
            Some(_) => 0.0,
        });
        let svd = Svd::new(&stacked).ok_or(ConeError::NotConverged { residual: f64::NAN })?;
        let top = view(&svd.left).submatrix(
            0,
            0,
            rows,
            svd.values.partition_point(|&value| value > NULL),
        );
        Ok(dense::product_lower(top, top.transpose()))
    }
}
