//! A matrix variable: PSD rows that are each one variable, u = a x.
//!
//! With the Hessian taken as a multiple of the identity in u, the variable and its rows solve in
//! the block's basis, and leave a Schur matrix on the few other rows E that hold them.

use std::collections::BTreeMap;
use std::ops::Range;

use conewton_algebra::dense::{self, view};
use conewton_algebra::{Eigen, Sparse, vector};
use conewton_cones::{Congruence, psd};
use nalgebra::DMatrix;

use crate::kkt::{Kkt, Shift};
use crate::schur::{Schur, Source};

pub(crate) struct Eliminated {
    pub rows: Range<usize>,
    columns: Vec<u32>,
    /// The entries of E, each with its row.
    coupling: Vec<(u32, Source)>,
    pub schur: Schur,
    /// R, which takes the solution from the basis to u; and a rotation from the operator's basis
    /// to this one, in which the Hessian is diagonal too.
    basis: DMatrix<f64>,
    rotation: Option<DMatrix<f64>>,
    /// The Hessian and D in that basis.
    curvature: Vec<f64>,
    weights: Vec<f64>,
    /// Whether the Hessian is not really a multiple of the identity.
    pub is_approximate: bool,
}

impl Eliminated {
    pub fn new(
        jacobian: &Sparse,
        by_columns: &Sparse,
        rows: Range<usize>,
        largest_schur: usize,
    ) -> Self {
        let columns = jacobian.indices()[jacobian.span(rows.clone())].to_vec();
        let mut matrices = BTreeMap::<u32, Vec<Source>>::new();
        for (row, &j) in columns.iter().enumerate() {
            for &i in by_columns
                .row_indices(j as usize)
                .iter()
                .filter(|&&i| !rows.contains(&(i as usize)))
            {
                let start = jacobian.span(i as usize..i as usize).start;
                let place =
                    start + jacobian.row_indices(i as usize).partition_point(|&column| column < j);
                matrices
                    .entry(i)
                    .or_default()
                    .push(Source { row: row as u32, place: place as u32 });
            }
        }
        let coupling = matrices
            .iter()
            .flat_map(|(&i, sources)| sources.iter().map(move |&source| (i, source)))
            .collect();
        let is_too_large = matrices.len() > largest_schur;
        let schur =
            Schur::new(psd::order(rows.len()), matrices.into_iter().collect(), is_too_large);
        let (basis, curvature, weights) = (dense::zeros(0, 0), Vec::new(), Vec::new());
        Self {
            rows,
            columns,
            coupling,
            schur,
            basis,
            rotation: None,
            curvature,
            weights,
            is_approximate: false,
        }
    }

    pub fn variables(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().map(|&j| j as usize)
    }

    fn scales<'a>(&self, jacobian: &'a Sparse) -> &'a [f64] {
        &jacobian.values()[jacobian.span(self.rows.clone())]
    }

    /// Emits the Schur matrix, by rows of E, with its sign as it stands in the system.
    pub fn form(
        &mut self,
        kkt: &Kkt,
        jacobian: &Sparse,
        basis: &Congruence,
        regularisation: Shift,
        mut emit: impl FnMut(usize, usize, f64),
    ) {
        let scales = self.scales(jacobian);
        let diagonal: Vec<f64> = self
            .variables()
            .zip(scales)
            .map(|(j, a)| (kkt.hessian.get(j, j) + kkt.shift.primal) / (a * a))
            .collect();
        let mean = (diagonal.iter().sum::<f64>() / diagonal.len() as f64).max(0.0);
        let coupled = |j: usize| kkt.hessian.row(j).any(|(k, value)| k != j && value != 0.0);
        self.is_approximate = diagonal.iter().any(|value| (value - mean).abs() > 1e-9 * mean)
            || self.variables().any(coupled);

        self.weights = kkt.operator.values[self.rows.clone()].to_vec();
        (self.basis, self.rotation) = (basis.inverse().clone(), None);
        let is_orthogonal = basis.inverse.is_none();
        self.curvature =
            vec![if is_orthogonal { mean + regularisation.primal } else { 0.0 }; scales.len()];
        if !is_orthogonal && mean > 0.0 {
            let Eigen { values, vectors } = Eigen::new(dense::gram(view(&self.basis).transpose()));
            let products = (0..values.len()).flat_map(|j| (0..=j).map(move |i| (i, j)));
            self.curvature =
                products.map(|(i, j)| mean * values[i].max(0.0) * values[j].max(0.0)).collect();
            self.basis = dense::product(view(&self.basis), view(&vectors));
            self.rotation = Some(vectors);
        }
        let table: Option<Vec<f64>> = (is_orthogonal || mean > 0.0).then(|| {
            self.weights.iter().zip(&self.curvature).map(|(d, h)| d / (1.0 + h * d)).collect()
        });
        self.schur
            .load(|source| jacobian.values()[source.place as usize] / scales[source.row as usize]);
        self.schur.form(&self.basis, table.as_deref(), |i, j, value| emit(i, j, -value));
    }

    /// The block's solution (u, z) in the basis, when the variables' right-hand side is `force`.
    fn local(&self, scales: &[f64], mut force: Vec<f64>, own: &[f64]) -> (Vec<f64>, Vec<f64>) {
        force.iter_mut().zip(scales).for_each(|(force, a)| *force /= a);
        psd::congruence(view(&self.basis), &mut force);
        let mut u = own.to_vec();
        if let Some(rotation) = &self.rotation {
            psd::congruence(view(rotation), &mut u);
        }
        for i in 0..u.len() {
            let (d, h) = (self.weights[i], self.curvature[i]);
            (u[i], force[i]) =
                ((u[i] + d * force[i]) / (1.0 + h * d), (force[i] - h * u[i]) / (1.0 + h * d));
        }
        psd::congruence(view(&self.basis).transpose(), &mut u);
        u.iter_mut().zip(scales).for_each(|(u, a)| *u /= a);
        (u, force)
    }

    /// Moves the block's right-hand side onto the rows of E.
    pub fn reduce(&self, jacobian: &Sparse, x: &[f64], z: &mut [f64]) {
        let (force, own) =
            (self.variables().map(|j| x[j]).collect::<Vec<_>>(), &z[self.rows.clone()]);
        if vector::largest(&force) == 0.0 && vector::largest(own) == 0.0 {
            return;
        }
        let (partial, _) = self.local(self.scales(jacobian), force, own);
        for &(i, source) in &self.coupling {
            z[i as usize] -=
                jacobian.values()[source.place as usize] * partial[source.row as usize];
        }
    }

    /// Replaces the block's right-hand side by its solution, once `z` holds that of E's rows.
    pub fn recover(&self, jacobian: &Sparse, x: &mut [f64], z: &mut [f64]) {
        let mut force: Vec<f64> = self.variables().map(|j| x[j]).collect();
        for &(i, source) in &self.coupling {
            force[source.row as usize] -= jacobian.values()[source.place as usize] * z[i as usize];
        }
        let (solution, mut own) = self.local(self.scales(jacobian), force, &z[self.rows.clone()]);
        self.variables().zip(solution).for_each(|(j, value)| x[j] = value);
        if let Some(rotation) = &self.rotation {
            psd::congruence(view(rotation).transpose(), &mut own);
        }
        z[self.rows.clone()].copy_from_slice(&own);
    }
}
