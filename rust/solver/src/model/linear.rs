//! The linear system, with its last factor.

use conewton_algebra::{Matrix, OutOfMemory, Sparse, interrupt, vector};
use conewton_cones::{Operator, Product};
use conewton_systems::{Kkt, LowRank, Pivots, Purpose, Shift, System};

use crate::statement::{BackEnd, BackEndUsed};

/// The regularisation of a convex system at first, and the range that it adapts in. The solutions
/// of semidefinite programs are often huge, and their Schur matrices need next to none.
const FIRST_REGULARISATION: f64 = 1e-10;
const MATRIX_REGULARISATION: f64 = 1e-14;
const LEAST_REGULARISATION: f64 = 1e-16;
const MOST_REGULARISATION: f64 = 1e-6;
const ADAPTATION: f64 = 20.0;

fn moved(amount: f64, factor: f64) -> f64 {
    (amount * factor).clamp(LEAST_REGULARISATION, MOST_REGULARISATION)
}

/// What the system is made of. A solve must be given the same as the factorisation was.
#[derive(Clone, Copy)]
pub(super) struct Parts<'a> {
    pub hessian: &'a Sparse,
    pub low_rank: Option<&'a LowRank>,
    pub jacobian: &'a Matrix,
    pub cone: &'a Product,
    pub operator: &'a Operator,
}

impl<'a> Parts<'a> {
    fn shifted(self, shift: Shift) -> Kkt<'a> {
        let Self { hessian, low_rank, jacobian, operator, .. } = self;
        Kkt { hessian, low_rank, jacobian, operator, shift }
    }
}

/// The Newton system that a factor belongs to.
pub(crate) struct Factored {
    pub weights: Operator,
    pub lambda: Vec<f64>,
}

pub(crate) struct LinearSystem {
    pub choice: BackEnd,
    purpose: Purpose,
    /// `None` until it is needed.
    system: Option<System>,
    /// The entries of the Hessian and the Jacobian that it was planned for. Patterns only grow, so
    /// the counts tell when it is out of date.
    planned_for: (usize, usize),
    shift: Shift,
    /// What is added to a convex system to keep its factorisation stable.
    regularisation: Shift,
    /// Set while the last factor is that of a Newton system, and valid.
    pub factored_for: Option<Factored>,
}

impl LinearSystem {
    pub(super) fn new(choice: BackEnd, is_convex: bool) -> Self {
        Self {
            choice,
            purpose: if is_convex { Purpose::Convex } else { Purpose::Nonconvex },
            system: None,
            planned_for: (0, 0),
            shift: Shift::default(),
            regularisation: Shift::both(FIRST_REGULARISATION),
            factored_for: None,
        }
    }

    /// Whether some PSD block is large enough to be condensed, which makes every solve dear.
    pub fn has_schur_matrix(&self) -> bool {
        matches!(self.kind(), Some(BackEndUsed::Schur | BackEndUsed::Iterative))
    }

    pub fn is_iterative(&self) -> bool {
        self.kind() == Some(BackEndUsed::Iterative)
    }

    fn kind(&self) -> Option<BackEndUsed> {
        self.system.as_ref().map(System::kind)
    }

    pub fn exists(&self) -> bool {
        self.system.is_some()
    }

    pub fn is_pivoted(&self) -> bool {
        self.system.as_ref().is_some_and(System::is_pivoted)
    }

    pub fn back_end(&self) -> &'static str {
        self.system.as_ref().map_or("none", System::name)
    }

    /// About how many solves cost as much as one factorisation.
    pub fn solves_per_factorisation(&self) -> f64 {
        self.system.as_ref().map_or(0.0, System::solves_per_factorisation)
    }

    /// An interrupted factorisation counts as singular.
    pub(super) fn factor(
        &mut self,
        parts: Parts,
        shift: Shift,
        regularisation: Shift,
    ) -> Result<Pivots, OutOfMemory> {
        (self.shift, self.factored_for) = (shift, None);
        let entries = (parts.hessian.values().len(), parts.jacobian.stored());
        if (self.system.is_none() || entries != self.planned_for) && !interrupt::is_requested() {
            (self.system, self.planned_for) = (None, entries);
            let (jacobian, Self { purpose, choice, .. }) = (parts.jacobian.sparse(), &*self);
            let system = System::new(parts.hessian, &jacobian, parts.cone, *purpose, *choice)?;
            self.system = Some(system);
        }
        let system = self.system.as_mut().filter(|_| !interrupt::is_requested());
        let pivots = system.map(|system| system.factor(&parts.shifted(shift), regularisation));
        Ok(pivots.filter(|_| !interrupt::has_occurred()).unwrap_or(Pivots::Singular))
    }

    pub(super) fn start_pivoting(&mut self, parts: Parts) -> bool {
        let is_current =
            (parts.hessian.values().len(), parts.jacobian.stored()) == self.planned_for;
        let kkt = parts.shifted(self.shift);
        is_current && self.system.as_mut().is_some_and(|system| system.start_pivoting(&kkt))
    }

    pub(super) fn factor_convex(
        &mut self,
        parts: Parts,
        multiple: f64,
        least: f64,
    ) -> Result<bool, OutOfMemory> {
        loop {
            let Shift { primal, dual } = self.regularisation;
            let added = Shift {
                primal: (multiple * primal).max(least),
                dual: (multiple * dual).max(least),
            };
            if self.factor(parts, Shift::default(), added)? != Pivots::Singular {
                return Ok(true);
            }
            if primal.min(dual) >= MOST_REGULARISATION || interrupt::has_occurred() {
                return Ok(false);
            }
            self.regularisation = Shift { primal: moved(primal, 100.0), dual: moved(dual, 100.0) };
        }
    }

    pub(super) fn reset_regularisation(&mut self, has_matrices: bool) {
        self.regularisation =
            Shift::both(if has_matrices { MATRIX_REGULARISATION } else { FIRST_REGULARISATION });
    }

    /// Adapts the regularisation to a solve that missed its tolerance, and returns whether it
    /// moved.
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

    /// The largest residual of the last solve that measured one, before it was refined.
    pub fn first_residual(&self) -> f64 {
        let sides = self.system.as_ref().map(System::first_residuals);
        sides.map_or(f64::NAN, |sides| vector::worst(sides[0].0, sides[1].0))
    }

    pub(super) fn solve(
        &mut self,
        parts: Parts,
        rhs: &[f64],
        solution: &mut [f64],
        tolerance: f64,
    ) -> f64 {
        self.with_factor(parts, |system, kkt| system.solve(kkt, rhs, solution, tolerance))
    }

    /// NaN if there is no valid factor.
    pub(super) fn with_factor(
        &mut self,
        parts: Parts,
        job: impl FnOnce(&mut System, &Kkt) -> f64,
    ) -> f64 {
        let entries = (parts.hessian.values().len(), parts.jacobian.stored());
        let system = self.system.as_mut().filter(|_| entries == self.planned_for);
        let kkt = parts.shifted(self.shift);
        let system = system.filter(|_| !interrupt::has_occurred());
        system.map_or(f64::NAN, |system| job(system, &kkt))
    }
}
