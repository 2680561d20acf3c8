//! The model's linear system.

use conewton_algebra::OutOfMemory;
use conewton_cones::Operator;
use conewton_systems::{Kkt, Pivots, Purpose, Shift, System};

use super::Model;
use crate::BackEnd;

impl Model {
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

    /// Factors the system with `shift` as part of it, and `regularisation` only for stability.
    pub fn factor(
        &mut self,
        operator: &Operator,
        shift: Shift,
        regularisation: Shift,
    ) -> Result<Pivots, OutOfMemory> {
        if self.system.is_none() {
            let purpose = if self.is_convex { Purpose::Convex } else { Purpose::Nonconvex };
            self.system = Some(System::new(
                self.hessian(),
                &self.jacobian().sparse(),
                &self.cone,
                purpose,
                self.choice,
            )?);
        }
        (self.shift, self.factored_for) = (shift, None);
        Ok(self
            .with_system(operator, |system, kkt| system.factor(kkt, regularisation))
            .unwrap_or(Pivots::Singular))
    }

    /// Factors a convex system, raising the regularisation until rounding no longer turns a
    /// pivot's sign. Returns the regularisation that served.
    pub fn factor_convex(
        &mut self,
        operator: &Operator,
        mut regularisation: f64,
    ) -> Result<Option<f64>, OutOfMemory> {
        while regularisation < 1e-2 {
            let both = Shift {
                primal: regularisation * crate::knob("PR_", 1.0),
                dual: regularisation * crate::knob("DR_", 1.0),
            };
            match self.factor(operator, Shift::default(), both)? {
                Pivots::Definite => return Ok(Some(regularisation)),
                // A pivoted factor is sound even when the matrix it was given is not quite definite.
                Pivots::Indefinite if self.system.as_ref().is_some_and(System::is_pivoted) => {
                    return Ok(Some(regularisation));
                }
                _ => regularisation *= crate::knob("RAISE", 30.0),
            }
        }
        Ok(None)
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
