//! The model's linear system.

use conewton_algebra::OutOfMemory;
use conewton_cones::Operator;
use conewton_systems::{Kkt, Pivots, Purpose, Shift, System};

use super::Model;
use crate::BackEnd;

/// The regularisation of a convex system at first, and the range that it adapts in. The solutions
/// of semidefinite programs are often huge, and their Schur matrices need next to none.
pub(super) const FIRST_REGULARISATION: f64 = 1e-10;
const MATRIX_REGULARISATION: f64 = 1e-14;
const LEAST_REGULARISATION: f64 = 1e-16;
const MOST_REGULARISATION: f64 = 1e-6;
const ADAPTATION: f64 = 20.0;

fn moved(amount: f64, factor: f64) -> f64 {
    (amount * factor).clamp(LEAST_REGULARISATION, MOST_REGULARISATION)
}

impl Model {
    pub fn has_matrices(&self) -> bool {
        self.layout.has_matrices
    }

    /// Whether some PSD block is large enough to be condensed, which makes every solve dear.
    pub fn has_schur_matrix(&self) -> bool {
        matches!(self.back_end(), "schur" | "iterative")
    }

    pub fn is_pivoted(&self) -> bool {
        self.system.as_ref().is_some_and(System::is_pivoted)
    }

    pub fn choice(&self) -> BackEnd {
        self.choice
    }

    pub fn back_end(&self) -> &'static str {
        self.system.as_ref().map_or("none", System::name)
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.system.as_ref().map_or(0.0, System::solves_per_factorisation)
    }

    fn with_system<R>(
        &mut self,
        operator: &Operator,
        job: impl FnOnce(&mut System, &Kkt) -> R,
    ) -> Option<R> {
        let kkt = Kkt {
            hessian: self.hessian.as_ref().unwrap_or(&self.quadratic),
            low_rank: self
                .quasi_newton
                .as_ref()
                .and_then(|learner| learner.matrix.low_rank.as_ref()),
            jacobian: self.jacobian.as_ref().unwrap_or(&self.affine),
            operator,
            shift: self.shift,
        };
        self.system.as_mut().map(|system| job(system, &kkt))
    }

    fn system(&mut self) -> Result<&mut System, OutOfMemory> {
        let purpose = if self.is_convex { Purpose::Convex } else { Purpose::Nonconvex };
        let system = match self.system.take() {
            Some(system) => system,
            None => System::new(
                self.hessian(),
                &self.jacobian().sparse(),
                &self.cone,
                purpose,
                self.choice,
            )?,
        };
        Ok(self.system.insert(system))
    }

    /// Factors the system with `shift` as part of it, and `regularisation` only for stability.
    pub fn factor(
        &mut self,
        operator: &Operator,
        shift: Shift,
        regularisation: Shift,
    ) -> Result<Pivots, OutOfMemory> {
        self.system()?;
        (self.shift, self.factored_for) = (shift, None);
        Ok(self
            .with_system(operator, |system, kkt| system.factor(kkt, regularisation))
            .unwrap_or(Pivots::Singular))
    }

    /// Factors a convex system with `multiple` times its regularisation, and no less than `least`.
    /// Returns false if it is singular however far that is raised.
    pub fn factor_convex(
        &mut self,
        operator: &Operator,
        multiple: f64,
        least: f64,
    ) -> Result<bool, OutOfMemory> {
        loop {
            let Shift { primal, dual } = self.regularisation;
            let added = Shift {
                primal: (multiple * primal).max(least),
                dual: (multiple * dual).max(least),
            };
            if self.factor(operator, Shift::default(), added)? != Pivots::Singular {
                return Ok(true);
            }
            if primal.min(dual) >= MOST_REGULARISATION {
                return Ok(false);
            }
            self.regularisation = Shift { primal: moved(primal, 100.0), dual: moved(dual, 100.0) };
        }
    }

    pub fn reset_regularisation(&mut self) {
        self.regularisation = Shift::both(if self.has_matrices() {
            MATRIX_REGULARISATION
        } else {
            FIRST_REGULARISATION
        });
    }

    /// Adapts the regularisation to a solve that missed its tolerance, and returns whether it moved.
    ///
    /// On either side, variables or rows, it leaves a residual of at most itself times the
    /// solution. A larger residual is rounding error, from small pivots on the other side.
    pub fn adapt_regularisation(&mut self) -> bool {
        let Some(sides) = self.system.as_ref().map(System::first_residuals) else { return false };
        let before = self.regularisation;
        let (mut amounts, worse) =
            ([before.primal, before.dual], usize::from(sides[1].0 > sides[0].0));
        let is_rounding =
            |side: usize| !(sides[side].0 <= (2.0 * amounts[side]).max(1e-14) * sides[side].1);
        match (is_rounding(worse), is_rounding(1 - worse)) {
            (false, _) => amounts[worse] = moved(amounts[worse], 1.0 / ADAPTATION),
            (true, false) => amounts[1 - worse] = moved(amounts[1 - worse], ADAPTATION),
            (true, true) => amounts = amounts.map(|amount| moved(amount, ADAPTATION.sqrt())),
        }
        self.regularisation = Shift { primal: amounts[0], dual: amounts[1] };
        self.regularisation != before
    }

    /// Solves with the last factor, refining to `tolerance`, and returns the residual left.
    pub fn solve(
        &mut self,
        operator: &Operator,
        rhs: &[f64],
        solution: &mut [f64],
        tolerance: f64,
    ) -> f64 {
        self.with_system(operator, |system, kkt| system.solve(kkt, rhs, solution, tolerance))
            .unwrap_or(f64::NAN)
    }
}
