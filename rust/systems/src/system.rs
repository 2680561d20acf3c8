//! A back end wrapped in what all of them share: low-rank Hessian terms and refinement.

use std::sync::Arc;

use conewton_algebra::vector::{self, add_scaled, dot, largest, norm};
use conewton_algebra::{OutOfMemory, Sparse, dense, interrupt, memory};
use conewton_cones::Product;
use nalgebra::{DMatrix, DVector, Dyn, LU};

use crate::assembled::Assembled;
use crate::back_end::{BackEnd, Choice, Pivots, Purpose, Used};
use crate::equalities::Equalities;
use crate::factored::Factored;
use crate::kkt::{Kkt, LowRank, Shift};
use crate::paired::Paired;

/// Refinement steps allowed after a true factorisation, and after a mere preconditioner.
const DIRECT_STEPS: usize = 12;
const ITERATIVE_STEPS: usize = 600;
/// A step after a true factorisation must cut the residual to this share. One that cannot is
/// fighting rounding or a singular system, and would only add a large null vector.
const PROGRESS: f64 = 0.9;
/// The same where a step costs several matrix products.
const SCHUR_PROGRESS: f64 = 0.6;
/// The relative residual that a preconditioned solve reaches when no accuracy is asked for.
const ROUGH: f64 = 1e-6;
/// The words that the stored Krylov directions may fill before a restart.
const KRYLOV_WORDS: usize = 40_000_000;

pub struct System {
    back_end: Box<dyn BackEnd>,
    variables: usize,
    /// The solutions for the low-rank vectors, and Woodbury's capacitance matrix.
    woodbury: Option<(DMatrix<f64>, LU<f64, Dyn, Dyn>)>,
    /// The weight of each equation in the residual: a row with a large D hardly constrains.
    weights: Vec<f64>,
    is_weighed: bool,
    residual: Vec<f64>,
    first_residuals: [(f64, f64); 2],
    rows: Vec<f64>,
    /// Refinement's directions, and their orthonormal images.
    krylov: Vec<(Vec<f64>, Vec<f64>)>,
}

impl System {
    /// Chooses and prepares a back end for matrices with these patterns.
    pub fn new(
        hessian: &Sparse,
        jacobian: &Sparse,
        cone: &Product,
        purpose: Purpose,
        choice: Choice,
    ) -> Result<Self, OutOfMemory> {
        let size = (jacobian.rows() + jacobian.columns()) as f64;
        memory::ensure(
            size * (2 * DIRECT_STEPS + 12) as f64 + 4.0 * jacobian.values().len() as f64,
        )?;
        let back_end: Box<dyn BackEnd> = match Paired::find(jacobian, cone, purpose, choice)? {
            Some(paired) => Box::new(paired),
            None => Box::new(Assembled::new(hessian, jacobian, cone, purpose, choice)?),
        };
        Ok(Self::around(back_end, jacobian.columns(), jacobian.rows()))
    }

    /// The factored back end: the rows are `equalities`, then the identity in one circular cone,
    /// and the Hessian is a multiple of the identity.
    pub fn factored(equalities: Arc<Equalities>) -> Self {
        let (rows, columns) = equalities.matrix().shape();
        Self::around(Box::new(Factored::new(equalities)), columns, rows + columns)
    }

    fn around(back_end: Box<dyn BackEnd>, variables: usize, rows: usize) -> Self {
        let (weights, residual) = (vec![1.0; variables + rows], vec![0.0; variables + rows]);
        Self {
            back_end,
            variables,
            woodbury: None,
            first_residuals: [(0.0, 0.0); 2],
            weights,
            residual,
            rows: vec![0.0; rows],
            krylov: Vec::new(),
            is_weighed: false,
        }
    }

    pub fn kind(&self) -> Used {
        self.back_end.kind()
    }

    pub fn name(&self) -> &'static str {
        self.kind().name()
    }

    /// The residual of the last solve before it was refined, and the size of its solution: first
    /// for the variables, then for the rows.
    pub fn first_residuals(&self) -> [(f64, f64); 2] {
        self.first_residuals
    }

    /// Whether the factorisation chooses its pivots for stability.
    pub fn is_pivoted(&self) -> bool {
        self.back_end.is_pivoted()
    }

    /// Makes it do so from now on, if it does not yet and can afford to. The last factor is then lost.
    pub fn start_pivoting(&mut self, kkt: &Kkt) -> bool {
        self.back_end.start_pivoting(kkt)
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.back_end.solves_per_factorisation()
    }

    /// Factors `kkt` with `regularisation` added for stability. Solves refine it away.
    /// After an interruption the factor means nothing.
    pub fn factor(&mut self, kkt: &Kkt, regularisation: Shift) -> Pivots {
        let pivots = self.back_end.factor(kkt, regularisation);
        (self.woodbury, self.is_weighed) = (None, false);
        if let Some(LowRank { vectors, signs }) =
            kkt.low_rank.filter(|_| pivots != Pivots::Singular)
        {
            let mut solved = dense::zeros(self.weights.len(), signs.len());
            for k in (0..signs.len()).take_while(|_| !interrupt::is_requested()) {
                let column = dense::slice_mut(&mut solved, k);
                column[..self.variables].copy_from_slice(dense::slice(vectors, k));
                self.back_end.solve(kkt, column);
            }
            let capacitance = vectors.tr_mul(&solved.rows(0, self.variables))
                + DMatrix::from_diagonal(&DVector::from_column_slice(signs));
            self.woodbury = Some((solved, capacitance.lu()));
        }
        pivots
    }

    fn weigh(&mut self, kkt: &Kkt) {
        if std::mem::replace(&mut self.is_weighed, true) {
            return;
        }
        for (weight, value) in self.weights[self.variables..].iter_mut().zip(&kkt.operator.values) {
            // Single precision is plenty for a weight, and several times as fast.
            *weight = f64::from(1.0 / (value.clamp(1.0, 1e38) as f32).sqrt());
        }
    }

    /// Solves with the last factor alone.
    fn solve_unrefined(&mut self, kkt: &Kkt, rhs: &mut [f64]) {
        self.back_end.solve(kkt, rhs);
        if let (Some((solved, capacitance)), Some(low_rank)) = (&self.woodbury, kkt.low_rank) {
            let mut along =
                low_rank.vectors.tr_mul(&DVector::from_column_slice(&rhs[..self.variables]));
            if capacitance.solve_mut(&mut along) {
                dense::multiply_add(
                    dense::column_mut(rhs),
                    -1.0,
                    dense::view(solved),
                    dense::column(along.as_slice()),
                );
            }
        }
    }

    /// Solves, and refines by generalized conjugate residuals until no equation is out by more
    /// than `tolerance` or progress ends. Returns the largest residual left, which an infinite
    /// `tolerance` does not even measure.
    pub fn solve(&mut self, kkt: &Kkt, rhs: &[f64], solution: &mut [f64], tolerance: f64) -> f64 {
        solution.copy_from_slice(rhs);
        self.solve_unrefined(kkt, solution);
        if tolerance == f64::INFINITY && !self.back_end.is_approximate() {
            return f64::NAN;
        }
        self.refine(kkt, rhs, solution, tolerance)
    }

    /// The second half of [`solve`](Self::solve), for a solution that was left unrefined.
    pub fn refine(&mut self, kkt: &Kkt, rhs: &[f64], solution: &mut [f64], tolerance: f64) -> f64 {
        self.weigh(kkt);
        let mut residual = std::mem::take(&mut self.residual);
        let mut krylov = std::mem::take(&mut self.krylov);
        self.multiply(kkt, solution, &mut residual);
        for ((residual, rhs), weight) in residual.iter_mut().zip(rhs).zip(&self.weights) {
            *residual = weight * (rhs - *residual);
        }
        let approximate = self.back_end.is_approximate();
        let (steps, progress) = match self.kind() {
            _ if approximate => (ITERATIVE_STEPS, 1.0 - 1e-9),
            Used::Schur => (DIRECT_STEPS / 2, SCHUR_PROGRESS),
            _ => (DIRECT_STEPS, PROGRESS),
        };
        let restart = (KRYLOV_WORDS / (2 * rhs.len() + 1)).clamp(DIRECT_STEPS, ITERATIVE_STEPS / 4);
        self.first_residuals = [0..self.variables, self.variables..rhs.len()]
            .map(|part| (largest(&residual[part.clone()]), largest(&solution[part])));
        let mut left = vector::worst(self.first_residuals[0].0, self.first_residuals[1].0);
        let tolerance = if tolerance.is_finite() { tolerance } else { ROUGH * largest(rhs) };
        for step in 0..steps {
            let k = step % restart;
            if !(left > tolerance)
                || interrupt::is_requested()
                || (k >= krylov.len().max(DIRECT_STEPS)
                    && memory::ensure(8.0 * rhs.len() as f64).is_err())
            {
                break;
            }
            if krylov.len() == k {
                krylov.push((vec![0.0; rhs.len()], vec![0.0; rhs.len()]));
            }
            let (earlier, later) = krylov.split_at_mut(k);
            let (direction, image) = &mut later[0];
            for ((direction, residual), weight) in
                direction.iter_mut().zip(&residual).zip(&self.weights)
            {
                *direction = residual / weight;
            }
            self.solve_unrefined(kkt, direction);
            self.multiply(kkt, direction, image);
            image.iter_mut().zip(&self.weights).for_each(|(image, weight)| *image *= weight);
            for (old_direction, old_image) in earlier.iter() {
                let overlap = dot(old_image, image);
                add_scaled(image, -overlap, old_image);
                add_scaled(direction, -overlap, old_direction);
            }
            let unit = 1.0 / norm(image);
            let length = dot(image, &residual) * unit;
            let remaining = 1.0 - (length / norm(&residual)).powi(2);
            if !(remaining < progress * progress) {
                break;
            }
            vector::scale(image, unit);
            vector::scale(direction, unit);
            add_scaled(solution, length, direction);
            add_scaled(&mut residual, -length, image);
            left = largest(&residual);
        }
        (self.residual, self.krylov) = (residual, krylov);
        left
    }

    /// `out = K v`.
    fn multiply(&mut self, kkt: &Kkt, v: &[f64], out: &mut [f64]) {
        let ((x, z), (top, bottom)) =
            (v.split_at(self.variables), out.split_at_mut(self.variables));
        top.iter_mut().zip(x).for_each(|(top, x)| *top = kkt.shift.primal * x);
        kkt.hessian.multiply_add(x, top);
        kkt.low_rank.iter().for_each(|low_rank| low_rank.multiply_add(x, top));
        if kkt.operator.frames.is_empty() {
            kkt.jacobian.multiply_both((x, bottom), (1.0, z, top));
        } else {
            self.rows.copy_from_slice(z);
            self.back_end.leave(kkt, &mut self.rows);
            kkt.jacobian.multiply_both((x, bottom), (1.0, &self.rows, top));
            self.back_end.enter(kkt, bottom);
        }
        for ((bottom, z), &value) in bottom.iter_mut().zip(z).zip(&kkt.operator.values) {
            *bottom -= kkt.shifted(value) * z;
        }
    }
}
