//! The directions in which a solution can move while its active constraints stay active.

use conewton_algebra::vector::{self, norm};
use conewton_algebra::{Sparse, Svd, dense, memory};
use conewton_cones::{Cone, Operator, Product};
use nalgebra::DMatrix;

use crate::statement::stacked::rows_at;
use crate::statement::{Error, Problem};

/// Normals of unit length that span less than this are dependent, and a value of V below it is zero.
const NEGLIGIBLE: f64 = 1e-9;

pub(super) struct Tangent {
    variables: usize,
    /// The variables that no constraint on one alone holds.
    pub free: Vec<usize>,
    /// An orthonormal basis among those, by columns, if any other constraint is active.
    basis: Option<DMatrix<f64>>,
}

impl Tangent {
    /// For variables in these `units`, in which a slack and its multiplier can be compared.
    pub fn new(problem: &Problem, (x, y): (&[f64], &[f64]), units: &[f64]) -> Result<Self, Error> {
        for (estimates, _) in problem.estimates() {
            estimates.sharpen(x)?;
        }
        let (n, (cone, values, mut jacobian)) = (x.len(), rows_at(problem, x, true)?);
        jacobian.update(|_, j, slope| slope * units[j]);
        let mut factors = Vec::new();
        cone.for_each_factor(|cone, rows| factors.push((cone.clone(), rows)));
        let mut normals = Sparse::new(n);
        for (cone, rows) in factors {
            let size = rows.clone().map(|i| norm(jacobian.row_values(i))).fold(0.0, vector::worst);
            if size == 0.0 || values[rows.start] == f64::INFINITY {
                continue;
            }
            if !size.is_finite() {
                return Err(Error::Invalid(
                    "a constraint's Jacobian is NaN or infinite at x".into(),
                ));
            }
            let mut apart: Vec<f64> =
                rows.clone().map(|i| values[i] / size - y[i] * size).collect();
            match cone {
                Cone::Nonnegative(_) if apart[0] > 0.0 => {}
                Cone::Free(_) => {}
                Cone::Zero(_) | Cone::Nonnegative(_) => {
                    let entries = jacobian.row(rows.start).filter(|entry| entry.1 != 0.0);
                    entries.for_each(|(j, slope)| normals.push(j, slope / size));
                    normals.end_row();
                }
                cone => {
                    // The projection's Jacobian vanishes on the normals of the active face.
                    let cone = Product::new([cone])?;
                    cone.ensure_memory()?;
                    memory::ensure(3.0 * rows.len() as f64 * n as f64)?;
                    let mut element = Operator::new(&cone);
                    cone.project(&mut apart, Some(&mut element))?;
                    let mut block = dense::zeros(rows.len(), n);
                    for (k, i) in rows.clone().enumerate() {
                        jacobian.row(i).for_each(|(j, slope)| block[(k, j)] = slope / size);
                    }
                    (0..n).for_each(|j| element.enter(dense::slice_mut(&mut block, j)));
                    for k in (0..rows.len()).filter(|&k| element.values[k] < NEGLIGIBLE) {
                        let entries = (0..n).filter(|&j| block[(k, j)].abs() > f64::EPSILON);
                        entries.for_each(|j| normals.push(j, block[(k, j)]));
                        normals.end_row();
                    }
                }
            }
        }
        let mut is_held: Vec<bool> = (0..n)
            .map(|j| problem.bounds.as_ref().is_some_and(|own| own.lower[j] == own.upper[j]))
            .collect();
        (0..normals.rows()).filter_map(|i| normals.single(i)).for_each(|(j, _)| is_held[j] = true);
        let free = (0..n).filter(|&j| !is_held[j]).collect();
        let mut own = Self { variables: n, free, basis: None };
        own.basis = null_space(&own.restricted(&normals))?;
        Ok(own)
    }

    /// The columns of the free variables.
    pub fn restricted(&self, matrix: &Sparse) -> Sparse {
        let (columns, mut kept) = (matrix.transpose(), Sparse::new(matrix.rows()));
        self.free.iter().for_each(|&j| kept.append_rows(&columns, j..j + 1));
        kept.transpose()
    }

    /// A matrix with a column for each free variable, times the basis.
    pub fn times(&self, matrix: DMatrix<f64>) -> DMatrix<f64> {
        let product = |basis| dense::product(dense::view(&matrix), dense::view(basis));
        self.basis.as_ref().map(product).unwrap_or(matrix)
    }

    /// Columns of coordinates in the basis, as directions of all the variables.
    pub fn expanded(&self, coordinates: DMatrix<f64>) -> DMatrix<f64> {
        let product = |basis| dense::product(dense::view(basis), dense::view(&coordinates));
        let own = self.basis.as_ref().map(product).unwrap_or(coordinates);
        let row = |j: usize| self.free.binary_search(&j).ok();
        let rows: Vec<Option<usize>> = (0..self.variables).map(row).collect();
        DMatrix::from_fn(self.variables, own.ncols(), |j, k| rows[j].map_or(0.0, |i| own[(i, k)]))
    }
}

/// `None` if that is the whole space.
fn null_space(normals: &Sparse) -> Result<Option<DMatrix<f64>>, Error> {
    let rows: Vec<usize> =
        (0..normals.rows()).filter(|&i| !normals.row_values(i).is_empty()).collect();
    if rows.is_empty() {
        return Ok(None);
    }
    memory::ensure(4.0 * ((rows.len() + normals.columns()) as f64).powi(2))?;
    let mut matrix = dense::zeros(rows.len(), normals.columns());
    for (k, &i) in rows.iter().enumerate() {
        normals.row(i).for_each(|(j, value)| matrix[(k, j)] = value);
    }
    let Svd { values, right, .. } = Svd::new(&matrix)
        .ok_or_else(|| Error::Invalid("the decomposition of the active rows failed".into()))?;
    let rank = values.iter().filter(|&&value| value > NEGLIGIBLE).count();
    Ok(Some(right.columns_range(rank..).into()))
}
