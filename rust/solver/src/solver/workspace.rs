//! The choice of a method for one problem, and what its solves leave for the next.

use std::sync::Arc;

use conewton_algebra::interrupt;
use conewton_systems::Equalities;

use crate::methods::auto;
use crate::methods::lagrangian::Lagrangian;
use crate::methods::structured::{CircularForm, LowRankForm, ProjectionForm};
use crate::model::Model;
use crate::run::Monitor;
use crate::statement::{BackEnd, Error, Objective, Problem, Solution, Start};

#[derive(Default)]
pub(super) struct Workspace {
    /// The scaled form, with its ordering and its last factor. Kept only for convex data.
    model: Option<Model>,
    /// The factor of dense equalities, or the finding that they have none.
    equalities: Option<Option<Arc<Equalities>>>,
    /// Whether the last solve came to the path. A warm start then goes straight there.
    has_followed_path: bool,
    /// What a reduction took out of the problem's objective.
    pub omitted: f64,
}

impl Workspace {
    /// Keeps what is still valid for new data of the same shape.
    pub fn update(&mut self, problem: &Problem, new_hessian: bool, new_matrix: bool) {
        if new_matrix {
            self.equalities = None;
        }
        self.model =
            self.model.take().and_then(|model| model.updated(problem, new_hessian, new_matrix));
    }

    /// Whether a problem of data is convex. If that takes a factorisation, the model is kept.
    pub fn is_convex(&mut self, problem: &Problem) -> bool {
        let Objective::Quadratic { hessian, .. } = &problem.objective else { return false };
        if (0..hessian.rows()).all(|j| hessian.row(j).all(|(k, value)| k == j && value >= 0.0)) {
            return true;
        }
        let model = self.model.take().or_else(|| Model::new(problem, BackEnd::Auto).ok());
        self.model = model.filter(|model| model.data.is_convex);
        self.model.is_some()
    }

    /// Whether an earlier solve has shown that.
    pub fn is_known_convex(&self) -> bool {
        self.model.as_ref().is_some_and(|model| model.data.is_convex)
    }

    /// `None` if the problem has no structured form, or that fails.
    pub fn solve_structured(
        &mut self,
        problem: &Problem,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Option<Solution>, Error> {
        let choice = monitor.settings.back_end;
        match (self.factored(problem, choice, false)?, CircularForm::find(problem, choice)) {
            (Some(equalities), Some(form)) => form.solve(equalities, start, monitor),
            _ => ProjectionForm::find(problem, choice)
                .map_or(Ok(None), |form| form.solve(start, monitor)),
        }
    }

    /// The path, after a method for large semidefinite programs if one fits.
    pub fn solve_general(
        &mut self,
        problem: &Problem,
        start: &Start,
        monitor: &mut Monitor,
    ) -> Result<Solution, Error> {
        let solution = if monitor.settings.back_end != BackEnd::Auto {
            None
        } else if let Some(form) = LowRankForm::find(problem) {
            form.solve(start, monitor)?
        } else if self.has_followed_path && start.warm.is_some() {
            None
        } else {
            Lagrangian::find(problem).map_or(Ok(None), |method| method.solve(start, monitor))?
        };
        self.has_followed_path = solution.is_none();
        if let Some(solution) = solution {
            return Ok(solution);
        }
        if self.model.is_none() && self.omitted != 0.0 {
            self.model = Some(Model::new(problem, monitor.settings.back_end)?);
        }
        self.model.iter_mut().for_each(|model| model.omitted = self.omitted);
        auto::solve(problem, &mut self.model, start, monitor)
    }

    /// The factored equalities, if the problem has the form for them and nothing interrupts.
    pub fn factored(
        &mut self,
        problem: &Problem,
        choice: BackEnd,
        for_newton: bool,
    ) -> Result<Option<Arc<Equalities>>, Error> {
        let form = CircularForm::find(problem, choice);
        if let (Some(form), None) = (&form, &self.equalities) {
            let found = Equalities::new(form.matrix, for_newton)?;
            if interrupt::has_occurred() {
                return Ok(None);
            }
            self.equalities = Some(found.map(Arc::new));
        }
        let equalities = form.and(self.equalities.clone().flatten());
        if choice == BackEnd::Factored && equalities.is_none() {
            return Err(Error::Invalid(
                "back_end \"factored\" needs one dense Affine equality constraint with independent rows, one \
                 second-order or circular cone on x, no bounds, and a linear objective or a Hessian that is a \
                 multiple of the identity"
                    .into(),
            ));
        }
        Ok(equalities)
    }
}
