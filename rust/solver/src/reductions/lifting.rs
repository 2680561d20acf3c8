//! The rows that the path works on: equalities, and orthant, second-order and PSD blocks.
//!
//! Free rows and infinite bounds vanish, a circular cone is stretched to a second-order one, and an
//! image is lifted: g(x) = M z with new variables z in K. The rows of z are numbered after the
//! problem's own.

use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::{Sparse, vector};
use conewton_cones::{Cone, Image, Product};
use nalgebra::DVector;

use super::seam::Reduction;
use crate::statement::problem::value_of;
use crate::statement::{Error, Map, Problem};

/// Among functions, a side this far out stands for infinity: iterates count as diverging long
/// before it, and its slack would overflow the barrier.
const REMOTE: f64 = 1e30;

pub(crate) struct Lift {
    pub image: Arc<Image>,
    /// The rows that must lie in the image, and the variables z.
    pub rows: Range<usize>,
    pub columns: Range<usize>,
}

pub(crate) struct Lifting {
    pub cone: Arc<Product>,
    /// The source of each row, in increasing order.
    pub sources: Vec<usize>,
    /// The rows that head a circular cone, and the tangent of its angle.
    pub stretches: Vec<(usize, f64)>,
    pub lifts: Vec<Lift>,
    pub columns: usize,
    pub has_matrices: bool,
    /// The problem's own rows, and where those of its `cone` and its bounds begin.
    pub own_rows: usize,
    pub cone_start: usize,
    pub bounds_start: usize,
}

impl Lifting {
    pub fn new(problem: &Problem) -> Self {
        let (n, cone_start, bounds_start) =
            (problem.variables, problem.cone_start(), problem.bounds_start());
        let (sources, stretches, lifts) =
            (Vec::with_capacity(problem.rows()), Vec::new(), Vec::new());
        let mut lifting = Self {
            cone: Arc::default(),
            sources,
            stretches,
            lifts,
            columns: n,
            has_matrices: false,
            own_rows: problem.rows(),
            cone_start,
            bounds_start,
        };
        let (mut cone, remote) =
            (Product::default(), if problem.is_data() { f64::INFINITY } else { REMOTE });
        for (constraint, rows) in problem.spans() {
            let offset = if let Map::Affine { offset, .. } = &constraint.map {
                offset.as_slice()
            } else {
                &[]
            };
            lifting.add(&mut cone, &constraint.cone, rows.start, (offset, remote));
        }
        problem
            .cone
            .iter()
            .for_each(|given| lifting.add(&mut cone, given, cone_start, (&[], remote)));
        if let Some(bounds) = &problem.bounds {
            for (side, values) in [&bounds.lower, &bounds.upper].into_iter().enumerate() {
                let room = |j: usize| if side == 0 { -values[j] } else { values[j] };
                for j in (0..n).filter(|&j| room(j) < remote || bounds.lower[j] == bounds.upper[j])
                {
                    // A fixed variable is one equality, on the row of its lower bound.
                    let is_fixed = bounds.lower[j] == bounds.upper[j];
                    if !(is_fixed && side == 1) {
                        cone.push(if is_fixed { Cone::Zero(1) } else { Cone::Nonnegative(1) });
                        lifting.sources.push(bounds_start + side * n + j);
                    }
                }
            }
        }
        let mut next = 0;
        while let Some(lift) = lifting.lifts.get(next) {
            let (image, first) = (lift.image.clone(), lifting.own_rows + lift.columns.start - n);
            lifting.add(&mut cone, image.cone(), first, (&[], remote));
            next += 1;
        }
        let has_matrices = cone.blocks().iter().any(|block| matches!(block.cone, Cone::Psd(_)));
        Self { cone: Arc::new(cone), has_matrices, ..lifting }
    }

    fn add(
        &mut self,
        cone: &mut Product,
        given: &Product,
        first: usize,
        (offset, remote): (&[f64], f64),
    ) {
        for block in given.blocks() {
            let (before, dim) = (self.sources.len(), block.rows().len());
            let is_inequality = matches!(block.cone, Cone::Nonnegative(_));
            if !matches!(block.cone, Cone::Free(_)) {
                self.sources.extend(
                    block
                        .rows()
                        .filter(|&i| offset.get(i).is_none_or(|&b| b < remote || !is_inequality))
                        .map(|i| first + i),
                );
            }
            match &block.cone {
                Cone::Free(_) => {}
                Cone::Nonnegative(_) => cone.push(Cone::Nonnegative(self.sources.len() - before)),
                Cone::Circular { angle, .. } => {
                    self.stretches.push((before, angle.tan()));
                    cone.push(Cone::SecondOrder(dim));
                }
                Cone::Image(image) => {
                    let columns = self.columns..self.columns + image.cone().dim();
                    self.columns = columns.end;
                    self.lifts.push(Lift {
                        image: image.clone(),
                        rows: first + block.start..first + block.end,
                        columns,
                    });
                    cone.push(Cone::Zero(dim));
                }
                symmetric => cone.push(symmetric.clone()),
            }
        }
    }

    /// The rows whose sources lie in a range.
    pub fn rows_from(&self, sources: Range<usize>) -> Range<usize> {
        self.sources.partition_point(|&source| source < sources.start)
            ..self.sources.partition_point(|&source| source < sources.end)
    }

    /// The constant terms of the rows.
    pub fn offset(&self, problem: &Problem) -> Vec<f64> {
        let mut offset = vec![0.0; self.sources.len()];
        let mut fill = |first: usize, values: &[f64], sign: f64| {
            self.rows_from(first..first + values.len())
                .for_each(|i| offset[i] = sign * values[self.sources[i] - first]);
        };
        for (constraint, rows) in problem.spans() {
            if let Map::Affine { offset, .. } = &constraint.map {
                fill(rows.start, offset, 1.0);
            }
        }
        if let Some(bounds) = &problem.bounds {
            fill(self.bounds_start, &bounds.lower, -1.0);
            fill(self.bounds_start + problem.variables, &bounds.upper, 1.0);
        }
        offset
    }

    /// The linear part of the rows. That of a function's row holds only its lifted variables.
    pub fn matrix(&self, problem: &Problem) -> Sparse {
        let (n, mut matrix) = (problem.variables, Sparse::new(self.columns));
        let mut lifts = self.lifts.iter().peekable();
        let mut end_row = |matrix: &mut Sparse, source: usize| {
            while lifts.next_if(|lift| lift.rows.end <= source).is_some() {}
            if let Some(lift) = lifts.peek().filter(|lift| lift.rows.start <= source) {
                let row = lift.image.balanced().row(source - lift.rows.start);
                lift.columns
                    .clone()
                    .zip(row.iter())
                    .filter(|(_, value)| **value != 0.0)
                    .for_each(|(j, value)| matrix.push(j, -value));
            }
            matrix.end_row();
        };
        for (constraint, rows) in problem.spans() {
            let given = if let Map::Affine { matrix, .. } = &constraint.map {
                Some(matrix.sparse())
            } else {
                None
            };
            let sources = &self.sources[self.rows_from(rows.clone())];
            if let Some(given) =
                given.as_ref().filter(|_| self.lifts.is_empty() && sources.len() == rows.len())
            {
                matrix.append(given);
                continue;
            }
            for &source in sources {
                if let Some(given) = &given {
                    given.row(source - rows.start).for_each(|(j, value)| matrix.push(j, value));
                }
                end_row(&mut matrix, source);
            }
        }
        for &source in &self.sources[matrix.rows()..] {
            match source {
                _ if source >= self.own_rows => matrix.push(n + source - self.own_rows, 1.0),
                _ if source >= self.bounds_start + n => {
                    matrix.push(source - self.bounds_start - n, -1.0)
                }
                _ if source >= self.bounds_start => matrix.push(source - self.bounds_start, 1.0),
                _ => matrix.push(source - self.cone_start, 1.0),
            }
            end_row(&mut matrix, source);
        }
        matrix
    }
}

impl Lifting {
    /// The values of some rows that lie in one image, at x with the lifted variables found so far.
    fn values(&self, problem: &Problem, x: &[f64], rows: Range<usize>) -> Result<Vec<f64>, Error> {
        let n = problem.variables;
        let found = problem.spans().enumerate().find(|(_, (_, span))| span.contains(&rows.start));
        let Some((k, (constraint, span))) = found else {
            let first = match rows.start.checked_sub(self.own_rows) {
                Some(lifted) => n + lifted,
                None => rows.start - self.cone_start,
            };
            return Ok(x[first..][..rows.len()].to_vec());
        };
        let mut x = x[..n].to_vec();
        let values = match &constraint.map {
            Map::Affine { matrix, offset } => {
                let mut values = vec![0.0; span.len()];
                matrix.multiply(&x, &mut values);
                vector::add_scaled(&mut values, 1.0, offset);
                values
            }
            Map::Smooth(function) => {
                problem.bounds.iter().for_each(|bounds| bounds.clamp(&mut x));
                value_of(&**function, Some(k), span.len(), &x)?
            }
        };
        Ok(values[rows.start - span.start..][..rows.len()].to_vec())
    }
}

impl Reduction for Lifting {
    fn reduce_point(
        &self,
        problem: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (n, mut x, mut y) = (problem.variables, x.to_vec(), multipliers.to_vec());
        x.resize(self.columns, 0.0);
        y.resize(self.own_rows + self.columns - n, 0.0);
        if let Some(bounds) = &problem.bounds {
            for j in (0..n).filter(|&j| bounds.lower[j] == bounds.upper[j]) {
                y[self.bounds_start + j] -= y[self.bounds_start + n + j];
            }
        }
        for lift in &self.lifts {
            let values = self.values(problem, &x, lift.rows.clone())?;
            // A start need not be exact, so a projection that fails leaves z at the apex.
            if vector::is_finite(&values)
                && let Ok(z) = lift.image.preimage(&values)
            {
                x[lift.columns.clone()].copy_from_slice(&z);
            }
            let pulled =
                lift.image.balanced().tr_mul(&DVector::from_column_slice(&y[lift.rows.clone()]));
            y[self.own_rows + lift.columns.start - n..][..pulled.len()]
                .copy_from_slice(pulled.as_slice());
        }
        Ok((x, self.sources.iter().map(|&source| y[source]).collect()))
    }

    fn restore_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        x[..x.len().min(problem.variables)].to_vec()
    }

    fn restore_multipliers(&self, problem: &Problem, _: &[f64], y: &[f64]) -> Vec<f64> {
        let mut multipliers = vec![0.0; self.own_rows];
        for i in self.rows_from(0..self.own_rows).filter(|&i| y[i].is_finite()) {
            let (source, upper) = (self.sources[i], self.sources[i] + problem.variables);
            // Only a fixed variable's can be negative, and then it belongs to the upper bound.
            match source >= self.bounds_start && y[i] < 0.0 && upper < self.own_rows {
                true => multipliers[upper] = -y[i],
                false => multipliers[source] = y[i],
            }
        }
        multipliers
    }
}
