//! Newton's system for the augmented Lagrangian, (P + shift I + penalty A' V A) d = r, by conjugate
//! gradients. V is the Jacobian of the terms' proximal maps, and is never formed.

use conewton_algebra::{dense, krylov, vector};
use conewton_cones::ThinJacobian;

use super::composite::{Composite, Projector};
use super::coupling::{Coupling, Weights};
use super::normal::Normal;
use super::preconditioner::Preconditioner;

/// The most products for one system. What they reach is still a direction of descent.
const MAX_PRODUCTS: usize = 2000;
/// The least that V's diagonal is taken for, since it is only estimated.
const LEAST_GAIN: f64 = 1e-8;
/// An old dense factor is tried for this share of the work of a new one.
const STALE_SHARE: f64 = 0.3;

pub(super) struct Hessian {
    coupling: Coupling,
    preconditioner: Preconditioner,
    /// Whether a new dense factor has failed to solve its own system.
    is_dense_useless: bool,
    /// The multiplications of the solves so far.
    pub work: f64,
}

/// The coefficients of one system.
pub(super) struct System<'a> {
    /// V on the scalar rows.
    pub slopes: Vec<f64>,
    pub projector: &'a Projector,
    pub penalty: f64,
    pub shift: f64,
}

/// The system over its penalty.
struct Product<'a> {
    form: &'a Composite,
    coupling: &'a Coupling,
    projector: &'a Projector,
    jacobians: Vec<Option<ThinJacobian<'a>>>,
    weights: Weights,
    image: Vec<f64>,
}

impl<'a> Product<'a> {
    fn new(form: &'a Composite, coupling: &'a Coupling, system: System<'a>) -> Self {
        let System { slopes, projector, penalty, shift } = system;
        let Coupling { sources, scalars, matrices, .. } = coupling;
        let mut diagonal = vec![shift / penalty; form.linear.len()];
        for (i, slope) in slopes.iter().enumerate() {
            form.matrix.single(i).into_iter().for_each(|(j, a)| diagonal[j] += slope * a * a);
        }
        let mut gains = vec![0.0; sources.len()];
        (0..*scalars).for_each(|k| gains[k] = slopes[sources[k] as usize]);
        for rows in projector.element.frames.iter().map(|frame| frame.rows.clone()) {
            let mean =
                projector.element.values[rows.clone()].iter().sum::<f64>() / rows.len() as f64;
            gains[*scalars..][rows].fill(mean);
        }
        let mut jacobians = Vec::new();
        for ((rows, held), spectrum) in matrices.iter().zip(&projector.spectra) {
            let jacobian = ThinJacobian::new(spectrum, held);
            jacobian.iter().for_each(|jacobian| jacobian.diagonal(&mut gains[rows.clone()]));
            jacobians.push(jacobian);
        }
        gains[*scalars..].iter_mut().for_each(|gain| *gain = gain.max(LEAST_GAIN));
        let weights =
            Weights { shift: shift / penalty, slopes, gains, diagonal, curvature: 1.0 / penalty };
        Self { form, coupling, projector, jacobians, weights, image: vec![0.0; sources.len()] }
    }

    fn work(&self) -> f64 {
        let entries = 2 * self.coupling.matrix.values().len() + self.form.hessian.values().len();
        let read = entries + 4 * (self.image.len() + self.form.linear.len());
        self.jacobians.iter().flatten().map(|jacobian| jacobian.work).sum::<f64>()
            + dense::READ_COST * read as f64
    }

    fn apply(&mut self, v: &[f64], out: &mut [f64]) {
        let Self {
            form, coupling: Coupling { matrix, scalars, matrices, .. }, weights, image, ..
        } = self;
        matrix.multiply(v, image);
        image.iter_mut().zip(&weights.gains[..*scalars]).for_each(|(image, gain)| *image *= gain);
        self.projector.element.apply(&mut image[*scalars..][..form.small.dim()]);
        for ((rows, _), jacobian) in matrices.iter().zip(&mut self.jacobians) {
            match jacobian {
                Some(jacobian) => jacobian.apply(&mut image[rows.clone()]),
                None => image[rows.clone()].fill(0.0),
            }
        }
        out.iter_mut().zip(v).zip(&weights.diagonal).for_each(|((out, v), entry)| *out = entry * v);
        if !form.hessian.values().is_empty() {
            form.hessian.transpose_multiply_add(weights.curvature, v, out);
        }
        matrix.transpose_multiply_add(1.0, image, out);
    }
}

impl Hessian {
    pub fn new(form: &Composite, normal: Option<Normal>) -> Self {
        let (coupling, preconditioner) = (Coupling::new(form), Preconditioner::new(normal));
        Self { coupling, preconditioner, is_dense_useless: false, work: 0.0 }
    }

    /// Solves until the residual falls by `reduction`.
    pub fn solve(
        &mut self,
        form: &Composite,
        system: System,
        rhs: &[f64],
        reduction: f64,
    ) -> Vec<f64> {
        let Self { coupling, preconditioner, is_dense_useless, work } = self;
        let (rhs, spectra) = (vector::scaled(rhs, 1.0 / system.penalty), &system.projector.spectra);
        let mut product = Product::new(form, coupling, system);
        let weights = product.weights.clone();
        // The solution, and whether `budget` did not cut it short.
        let mut iterate = |preconditioner: &mut Preconditioner, budget: f64, work: &mut f64| {
            let (each, mut count) = (product.work() + preconditioner.work, 0);
            let limit = ((budget / each) as usize).clamp(2, MAX_PRODUCTS + 1);
            let multiply = |v: &[f64], out: &mut [f64]| {
                count += 1;
                product.apply(v, out)
            };
            let precondition = |v: &mut [f64]| preconditioner.apply(v);
            let found =
                krylov::preconditioned_gradients(multiply, precondition, &rhs, reduction, limit);
            *work += each * count as f64;
            (found, count < limit || limit > MAX_PRODUCTS)
        };
        if let Some(dense) =
            preconditioner.dense_work(coupling, spectra).filter(|_| !*is_dense_useless)
        {
            // A factor is made once the products have cost as much.
            let share = if preconditioner.is_dense() { STALE_SHARE } else { 1.0 };
            if !preconditioner.is_dense() {
                *work += preconditioner.plain(form, coupling, &weights);
            }
            if let (found, true) = iterate(preconditioner, share * dense, work) {
                return found;
            }
            *work += dense;
            if preconditioner.dense(form, coupling, spectra, &weights).is_some()
                && let (found, true) = iterate(preconditioner, dense, work)
            {
                return found;
            }
            *is_dense_useless = true;
        }
        *work += preconditioner.plain(form, coupling, &weights);
        iterate(preconditioner, f64::INFINITY, work).0
    }
}
