//! The sparse factor of curvature P + shift I + A' D A, for a diagonal D.
//!
//! With D = I it is the splitting's linear system. With the diagonal of the Jacobian it
//! preconditions Newton's.

use conewton_algebra::{OutOfMemory, SparseLdl, dense, memory};

use super::composite::Composite;

/// A row of no more entries is multiplied out. A longer one becomes an unknown.
const SHORT: usize = 4;
/// The least share of its own terms that a variable's pivot gets, since it may be taken before the
/// long rows that hold it.
const LEAST_PIVOT: f64 = 1e-9;

pub(super) struct Normal {
    factor: SparseLdl,
    /// A right-hand side with the long rows' unknowns.
    padded: Vec<f64>,
}

/// Calls `visit` with the place and the value of each entry of a triangle, the diagonal last.
/// Returns the order.
fn list(
    form: &Composite,
    weight: impl Fn(usize) -> f64,
    (curvature, shift): (f64, f64),
    mut visit: impl FnMut(usize, usize, f64),
) -> usize {
    let n = form.linear.len();
    let (mut diagonal, mut order) = (vec![shift; n], n);
    for i in 0..n {
        form.hessian
            .row(i)
            .filter(|&(j, _)| j <= i)
            .for_each(|(j, value)| visit(i, j, curvature * value));
    }
    for i in 0..form.offset.len() {
        let (row, weight) = (form.matrix.row(i), weight(i));
        if form.matrix.row_indices(i).len() <= SHORT {
            for (count, (j, a)) in row.clone().enumerate() {
                diagonal[j] += weight * a * a;
                row.clone().take(count).for_each(|(k, b)| visit(j, k, weight * a * b));
            }
            continue;
        }
        for (j, a) in row {
            diagonal[j] += LEAST_PIVOT * weight * a * a;
            visit(order, j, weight.sqrt() * a);
        }
        visit(order, order, -1.0);
        order += 1;
    }
    diagonal.iter().enumerate().for_each(|(j, &value)| visit(j, j, value));
    order
}

impl Normal {
    pub fn new(form: &Composite) -> Result<Self, OutOfMemory> {
        let entries = 2 * form.matrix.values().len() + form.hessian.values().len();
        memory::ensure(2.0 * (entries + form.linear.len()) as f64)?;
        let mut places = Vec::new();
        let order = list(form, |_| 1.0, (1.0, 0.0), |i, j, _| places.push((i as u32, j as u32)));
        let factor = SparseLdl::analyse(order, &places, order, |_| false)?;
        Ok(Self { factor, padded: vec![0.0; order] })
    }

    /// The multiplications of a factor, and what a solve costs in them.
    pub fn works(&self) -> (f64, f64) {
        let read = 2.0 * (self.factor.entries() + self.padded.len() as f64);
        (self.factor.multiplications(), dense::READ_COST * read)
    }

    pub fn factor(
        &mut self,
        form: &Composite,
        weight: impl Fn(usize) -> f64,
        curvature: f64,
        shift: f64,
    ) {
        let mut loader = self.factor.load();
        list(form, weight, (curvature, shift), |_, _, value| loader.push(value));
        self.factor.factor_loaded(Some(shift));
    }

    pub fn solve(&mut self, rhs: &mut [f64]) {
        let (own, rows) = self.padded.split_at_mut(rhs.len());
        own.copy_from_slice(rhs);
        rows.fill(0.0);
        self.factor.solve(&mut self.padded);
        rhs.copy_from_slice(&self.padded[..rhs.len()]);
    }
}
