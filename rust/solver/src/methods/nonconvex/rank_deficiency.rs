//! Telling when the equalities are dependent. Their multipliers can then grow until they bend the
//! Hessian with a curvature that the rows cancel, or their rounding hides every error.

use conewton_algebra::ByRows;
use conewton_algebra::vector::largest;

use super::barrier::violation;
use super::iterate::Iterate;
use super::parameters::*;
use crate::run::Halt;

#[derive(Default)]
pub(super) struct RankDeficiency {
    /// A solve has shown it; or only the multipliers have, which may be large in their own right.
    is_shown: bool,
    is_suspected: bool,
    has_been_met: bool,
}

fn meets_equalities(at: &Iterate) -> bool {
    let mut equalities = at.model.data.cone.blocks().iter().filter(|b| !b.cone.has_interior());
    equalities.all(|block| largest(&at.point.values[block.rows()]) <= ACCURACY)
}

impl RankDeficiency {
    pub fn is_deficient(&self) -> bool {
        self.is_shown || self.is_suspected
    }

    pub fn drop_suspicion(&mut self) {
        self.is_suspected = false;
    }

    /// Estimates the multipliers afresh if they have swollen. Far from feasible, that is a jam.
    pub fn check_multipliers(&mut self, at: &mut Iterate) -> Result<(), Halt> {
        let is_bent = at.factor.is_indefinite && at.largest_violation() <= ROUGHEST;
        let limit = if is_bent { LARGEST_MULTIPLIER } else { MULTIPLIER_RANGE };
        if !self.is_deficient() && at.multipliers_exceed(limit) {
            self.suspect(at)?;
        }
        Ok(())
    }

    pub fn suspect(&mut self, at: &mut Iterate) -> Result<(), Halt> {
        self.is_suspected = true;
        at.reset_multipliers()?;
        at.assess();
        Ok(())
    }

    /// A dual shift that keeps a full step from lowering the violation holds back true multipliers.
    pub fn note_step(&mut self, at: &Iterate, length: f64, violation_before: f64) {
        if self.is_suspected && length >= 1.0 && at.factor.shift == 0.0 {
            self.is_suspected =
                meets_equalities(at) || violation(&at.point) <= ERROR_FALL * violation_before;
        }
    }

    /// Whether the system just factored meets the linearised equalities only with enormous
    /// multipliers, under which the rows cancel. The first point that meets them already is asked
    /// for a random change, which shows redundant rows too.
    pub fn finds_dependence(&mut self, at: &mut Iterate) -> bool {
        let is_met = meets_equalities(at);
        if self.is_deficient() || (is_met && std::mem::replace(&mut self.has_been_met, true)) {
            return false;
        }
        let (n, equalities) = (at.point.x.len(), at.equalities());
        if equalities.is_empty() {
            return false;
        }
        let [mut rhs, mut solution, mut weights] =
            [(); 3].map(|()| vec![0.0; n + at.point.y.len()]);
        let mut random = fastrand::Rng::with_seed(1);
        for &i in &equalities {
            rhs[n + i] = if is_met { random.f64() - 0.5 } else { at.point.values[i] };
        }
        at.model.solve(&at.scaling.operator, &rhs, &mut solution, f64::INFINITY);
        equalities.iter().for_each(|i| weights[n + i] = solution[n + i]);
        let (combined, weights) = weights.split_at_mut(n);
        self.is_shown = largest(weights) * UNPIVOTED[0] > largest(&rhs) && {
            at.model.jacobian().transpose_multiply_add(1.0, weights, combined);
            let mut terms = vec![0.0; n];
            equalities
                .iter()
                .for_each(|&i| at.model.jacobian().add_magnitudes(i, weights[i].abs(), &mut terms));
            largest(combined) * LARGEST_MULTIPLIER <= largest(&terms)
        };
        self.is_shown
    }
}
