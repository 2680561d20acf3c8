//! The generalized Jacobian of H, as products and as a solve:
//!
//! ```text
//! J = [ (W - I) V_C + I    -A' V_K ]
//!     [      A V_C         I - V_K ]
//! ```

use std::sync::Arc;

use conewton_algebra::vector::{self, add_scaled, difference, largest};
use conewton_algebra::{Matrix, Sparse, memory};
use conewton_cones::Operator;
use conewton_systems::{Equalities, Kkt, Pivots, Purpose, Shift, System, newton_weights};

use super::equations::{Equations, Iterate};
use crate::model::QuasiNewton;
use crate::statement::{BackEnd, Error, Objective};

/// The regularisation of a system too large to be pivoted, beside its largest entry.
const REGULARISATION: f64 = 1e-10;
/// The relative residual that refinement aims at, and the one above which J counts as singular.
const ACCURACY: f64 = 1e-13;
const SINGULAR: f64 = 1e-7;

pub(crate) struct Jacobian {
    choice: BackEnd,
    is_factored: bool,
    system: Option<System>,
    hessian: Sparse,
    quasi_newton: Option<QuasiNewton>,
    /// A, above the identity if there is a set C, and D for those rows.
    stacked: Matrix,
    weights: Operator,
}

impl Jacobian {
    pub fn new(equations: &Equations, choice: BackEnd, factored: Option<Arc<Equalities>>) -> Self {
        let (problem, n) = (equations.problem, equations.problem.variables);
        let stacked = match &factored {
            Some(equalities) => Matrix::Stacked(
                n,
                vec![equalities.matrix().clone(), Sparse::diagonal(vec![1.0; n]).into()],
            ),
            None => Sparse::zeros(equations.rows.dim() + equations.set.dim(), n).into(),
        };
        Self {
            choice,
            is_factored: factored.is_some(),
            system: factored.map(System::factored),
            hessian: Sparse::zeros(n, n),
            quasi_newton: (!problem.has_hessians()).then(|| QuasiNewton::new(n)),
            stacked,
            weights: Operator { values: Vec::new(), frames: Vec::new() },
        }
    }

    pub fn back_end(&self) -> &'static str {
        self.system.as_ref().map_or("none", System::name)
    }

    /// Lets a quasi-Newton matrix learn from a step.
    pub fn learn(&mut self, equations: &Equations, from: &Iterate, to: &Iterate) {
        let Some(quasi_newton) = &mut self.quasi_newton else { return };
        let mut change = vec![0.0; to.x.len()];
        if equations.problem.smooth_objective().is_some() {
            change = difference(&to.gradient, &from.gradient);
        }
        equations.jacobian(to).transpose_multiply_add(-1.0, &to.y, &mut change);
        equations.jacobian(from).transpose_multiply_add(1.0, &to.y, &mut change);
        quasi_newton.update(&difference(&to.x, &from.x), change, to.x.len());
    }

    /// Evaluates and factors J at an iterate. Returns false if it is found singular.
    pub fn factor(&mut self, equations: &Equations, at: &Iterate) -> Result<bool, Error> {
        let problem = equations.problem;
        if self.system.is_none() || !problem.is_data() {
            let mut hessian = match &self.quasi_newton {
                Some(quasi_newton) => quasi_newton.matrix(),
                None => problem.smooth_hessian(&at.x, 1.0, &at.y)?,
            };
            if let Objective::Quadratic { hessian: constant, .. } = &problem.objective {
                hessian.add(1.0, constant);
            }
            let mut grew = self.hessian.absorb(&hessian);
            if let Matrix::Sparse(stacked) = &mut self.stacked {
                memory::ensure(5.0 * equations.jacobian(at).stored() as f64)?;
                let mut fresh = Sparse::new(at.x.len());
                if !at.y.is_empty() {
                    fresh.append(&equations.jacobian(at).sparse());
                }
                fresh.append(&Sparse::diagonal(vec![1.0; equations.set.dim()]));
                grew |= stacked.absorb(&fresh);
                if grew || self.system.is_none() {
                    let mut cone = equations.rows.clone();
                    cone.extend(&equations.set);
                    self.system = Some(System::new(
                        &self.hessian,
                        stacked,
                        &cone,
                        Purpose::Exact,
                        self.choice,
                    )?);
                }
            }
        } else if let (true, Objective::Quadratic { hessian, .. }) =
            (self.is_factored, &problem.objective)
        {
            self.hessian.absorb(hessian);
        }

        self.weights = at.row_element.clone();
        self.weights.append(&at.set_element);
        self.weights.values[at.y.len()..].iter_mut().for_each(|v| *v = 1.0 - *v);
        newton_weights(&mut self.weights);
        let size = if self.is_factored {
            0.0
        } else {
            self.stacked
                .largest()
                .max(self.hessian.values().iter().fold(0.0, |most, v| v.abs().max(most)))
        };
        Ok(self.with_system(|system, kkt| {
            system.factor(kkt, Shift::both(REGULARISATION * size)) != Pivots::Singular
        }) == Some(true))
    }

    fn with_system<R>(&mut self, job: impl FnOnce(&mut System, &Kkt) -> R) -> Option<R> {
        let low_rank =
            self.quasi_newton.as_ref().and_then(|quasi_newton| quasi_newton.low_rank.as_ref());
        let kkt = Kkt {
            hessian: &self.hessian,
            low_rank,
            jacobian: &self.stacked,
            operator: &self.weights,
            shift: Shift::default(),
        };
        self.system.as_mut().map(|system| job(system, &kkt))
    }

    /// Solves the symmetric system for `(dx, -dy)` with the right-hand side `-change`, where the
    /// rows are K's and then C's. `None` if it proves singular.
    pub fn solve_symmetric(&mut self, change: &[f64]) -> Option<Vec<f64>> {
        let n = self.hessian.rows();
        let (mut rhs, mut solution) = (vector::scaled(change, -1.0), vec![0.0; change.len()]);
        self.weights.enter(&mut rhs[n..]);
        let size = largest(&rhs);
        let left = self
            .with_system(|system, kkt| system.solve(kkt, &rhs, &mut solution, ACCURACY * size))?;
        self.weights.leave(&mut solution[n..]);
        (left <= SINGULAR * size).then_some(solution)
    }

    /// The Newton direction: J d = -H, with the last factor.
    pub fn newton_direction(&mut self, equations: &Equations, at: &Iterate) -> Option<Vec<f64>> {
        let n = at.x.len();
        let mut solution =
            self.solve_symmetric(&[at.residual.clone(), vec![0.0; equations.set.dim()]].concat())?;
        let of_set = solution.split_off(at.residual.len());
        let (dx, z) = solution.split_at_mut(n);
        // d lambda = dy - ds, and du = dx less the change of C's multiplier.
        let mut ds = vec![0.0; z.len()];
        equations.jacobian(at).multiply(dx, &mut ds);
        for ((z, ds), residual) in z.iter_mut().zip(ds).zip(at.feasibility_part()) {
            *z = -*z - ds - residual;
        }
        add_scaled(dx, 1.0, &of_set);
        Some(solution)
    }

    /// `out += (W - I) v`.
    fn add_shifted_hessian(&self, v: &[f64], out: &mut [f64]) {
        self.hessian.multiply_add(v, out);
        self.quasi_newton
            .iter()
            .flat_map(|quasi_newton| &quasi_newton.low_rank)
            .for_each(|low_rank| low_rank.multiply_add(v, out));
        add_scaled(out, -1.0, v);
    }

    /// J itself, if V_C and V_K are diagonal and W has no low-rank part.
    pub fn matrix(&self, equations: &Equations, at: &Iterate) -> Option<Sparse> {
        let has_low_rank = self.quasi_newton.as_ref().is_some_and(|found| found.low_rank.is_some());
        if has_low_rank || !self.weights.frames.is_empty() || at.y.is_empty() {
            return None;
        }
        let (n, rows) = (at.x.len(), equations.jacobian(at).sparse());
        let (columns, mut matrix) = (rows.transpose(), Sparse::new(at.residual.len()));
        let of_set = |j: usize| at.set_element.values.get(j).copied().unwrap_or(1.0);
        let (of_rows, mut entries) = (&at.row_element.values, Vec::new());
        let mut push = |entries: &mut Vec<(usize, f64)>| {
            entries.retain(|entry| entry.1 != 0.0);
            matrix.push_unsorted_row(entries);
            entries.clear();
        };
        for j in 0..n {
            entries.extend(self.hessian.row(j).map(|(k, value)| (k, value * of_set(k))));
            entries.push((j, 1.0 - of_set(j)));
            entries.extend(columns.row(j).map(|(i, value)| (n + i, -value * of_rows[i])));
            push(&mut entries);
        }
        for i in 0..rows.rows() {
            entries.extend(rows.row(i).map(|(j, value)| (j, value * of_set(j))));
            entries.push((n + i, 1.0 - of_rows[i]));
            push(&mut entries);
        }
        Some(matrix)
    }

    /// `out = J d`.
    pub fn multiply(&self, equations: &Equations, at: &Iterate, d: &[f64], out: &mut [f64]) {
        let (du, d_lambda) = d.split_at(at.x.len());
        let (mut dx, mut dy) = (du.to_vec(), d_lambda.to_vec());
        at.set_element.apply(&mut dx);
        at.row_element.apply(&mut dy);
        let (top, bottom) = out.split_at_mut(du.len());
        top.copy_from_slice(du);
        self.add_shifted_hessian(&dx, top);
        equations.jacobian(at).multiply_both((&dx, bottom), (-1.0, &dy, top));
        add_scaled(bottom, 1.0, &difference(d_lambda, &dy));
    }

    /// `out = J' h`.
    pub fn transpose_multiply(
        &self,
        equations: &Equations,
        at: &Iterate,
        h: &[f64],
        out: &mut [f64],
    ) {
        let (optimality, feasibility) = h.split_at(at.x.len());
        let (top, bottom) = out.split_at_mut(optimality.len());
        top.fill(0.0);
        self.add_shifted_hessian(optimality, top);
        equations.jacobian(at).multiply_both((optimality, bottom), (1.0, feasibility, top));
        at.set_element.apply(top);
        add_scaled(top, 1.0, optimality);
        add_scaled(bottom, 1.0, feasibility);
        at.row_element.apply(bottom);
        bottom.iter_mut().zip(feasibility).for_each(|(bottom, h)| *bottom = h - *bottom);
    }
}
