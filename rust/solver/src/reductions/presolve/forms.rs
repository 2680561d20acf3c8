//! Two restatements that let a model written in rows reach a structured form.

use conewton_algebra::vector::{self, dot, norm};
use conewton_algebra::{Matrix, Sparse};
use conewton_cones::{Block, Cone, Product};

use crate::reductions::program::{Program, gather, renumber, scatter};
use crate::reductions::seam::Reduction;
use crate::statement::{Constraint, Error, Map, Objective, Problem};

/// A distance this small beside the data is zero, and has no direction.
const NO_DISTANCE: f64 = 1e-11;
/// Equalities with this share of their entries are dense.
const DENSE: f64 = 0.25;

fn inequalities(program: &Program) -> Vec<&Block> {
    program.cone.blocks().iter().filter(|block| !matches!(block.cone, Cone::Zero(_))).collect()
}

/// The least distance |r| of a matrix variable from a point becomes the least |r|^2 / 2.
pub(in crate::reductions) struct Squaring {
    columns: Vec<Option<u32>>,
    rows: Vec<Option<u32>>,
    /// The variable t, and the row `scale t + shift` that bounds |r|.
    bound: (usize, f64, f64),
    head: usize,
    /// r, as the rows of a program on the other variables.
    residual: Program,
    /// The objective is `price |r| + base`.
    price: f64,
    base: f64,
}

impl Squaring {
    pub fn new(program: &Program) -> Option<(Self, Program)> {
        let (n, matrix) = (program.variables(), &program.matrix);
        let ball = match inequalities(program)[..] {
            [ball, set] | [set, ball]
                if matches!((&ball.cone, &set.cone), (Cone::SecondOrder(_), Cone::Psd(_)))
                    && set.rows().len() + 1 == n =>
            {
                ball
            }
            _ => return None,
        };
        let ((t, scale), tail) = (matrix.single(ball.start)?, ball.start + 1..ball.end);
        let price = program.linear[t] / scale;
        let fits = price > 0.0
            && program.hessian.values().is_empty()
            && program.linear.iter().filter(|&&cost| cost != 0.0).count() == 1
            && matrix.indices().iter().filter(|&&j| j as usize == t).count() == 1
            && tail.clone().all(|i| matrix.row_indices(i).len() <= 1);
        if !fits {
            return None;
        }
        let renamed = |i: usize| matrix.row(i).map(move |(j, a)| (j - usize::from(j > t), a));
        let mut residual = Program::new(Sparse::new(0), vec![0.0; n - 1], 0.0);
        let (mut diagonal, mut linear) = (vec![0.0; n - 1], vec![0.0; n - 1]);
        for i in tail {
            residual.push_row(renamed(i), program.offset[i]);
            for (j, a) in renamed(i) {
                (diagonal[j], linear[j]) = (diagonal[j] + a * a, linear[j] + a * program.offset[i]);
            }
        }
        if diagonal.contains(&0.0) {
            return None;
        }
        let constant = dot(&residual.offset, &residual.offset) / 2.0;
        let mut reduced = Program::new(Sparse::diagonal(diagonal), linear, constant);
        for block in program.cone.blocks().iter().filter(|block| block.start != ball.start) {
            block.rows().for_each(|i| reduced.push_row(renamed(i), program.offset[i]));
            reduced.cone.push(block.cone.clone());
        }
        let shift = program.offset[ball.start];
        let this = Self {
            columns: renumber(n, |j| j != t).0,
            rows: renumber(matrix.rows(), |i| !ball.rows().contains(&i)).0,
            bound: (t, scale, shift),
            head: ball.start,
            residual,
            price,
            base: program.constant - price * shift,
        };
        Some((this, reduced))
    }

    fn residual(&self, x: &[f64]) -> Vec<f64> {
        (0..self.residual.offset.len()).map(|i| self.residual.value(i, x, 1.0)).collect()
    }
}

impl Reduction for Squaring {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let x = gather(&self.columns, x);
        let factor = norm(&self.residual(&x)) / self.price;
        Ok((x, vector::scaled(&gather(&self.rows, multipliers), factor)))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        let (mut whole, (t, scale, shift)) = (scatter(&self.columns, x), self.bound);
        whole[t] = (norm(&self.residual(x)) - shift) / scale;
        whole
    }

    fn restore_multipliers(&self, _: &Problem, x: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let residual = self.residual(x);
        let distance = norm(&residual);
        let is_apart = distance > NO_DISTANCE * norm(&self.residual.offset);
        let factor = if is_apart { self.price / distance } else { 0.0 };
        let mut whole = scatter(&self.rows, &vector::scaled(multipliers, factor));
        whole[self.head] = self.price;
        vector::add_scaled(&mut whole[self.head + 1..][..residual.len()], -factor, &residual);
        whole
    }

    fn restore_weights(&self, _: &Problem, weights: &[f64]) -> Vec<f64> {
        scatter(&self.rows, weights)
    }

    fn restore_objective(&self, objective: f64) -> f64 {
        self.price * (2.0 * objective).max(0.0).sqrt() + self.base
    }
}

/// Dense equalities, and one circular cone whose rows are the variables: that becomes a cone on x.
pub(in crate::reductions) struct Arranging {
    /// The variable at each place in the cone, and the old number of each row.
    columns: Vec<usize>,
    rows: Vec<usize>,
}

impl Arranging {
    pub fn new(program: &Program) -> Option<(Self, Problem)> {
        let (n, matrix) = (program.variables(), &program.matrix);
        let [set] = inequalities(program)[..] else { return None };
        let m = matrix.rows() - set.rows().len();
        let fits = matches!(set.cone, Cone::SecondOrder(_) | Cone::Circular { .. })
            && set.rows().len() == n
            && (1..n).contains(&m)
            && matrix.values().len() as f64 >= DENSE * (m * n) as f64 + n as f64
            && program.hessian.as_multiple_of_identity().is_some();
        if !fits {
            return None;
        }
        let (mut columns, mut places) = (Vec::new(), vec![None; n]);
        for i in set.rows() {
            let (j, _) =
                matrix.single(i).filter(|entry| entry.1 == 1.0 && program.offset[i] == 0.0)?;
            places[j] = Some(columns.len());
            columns.push(j);
        }
        let places: Vec<usize> = places.into_iter().collect::<Option<_>>()?;
        let rows: Vec<usize> =
            (0..set.start).chain(set.end..matrix.rows()).chain(set.rows()).collect();
        let mut values = vec![0.0; m * n];
        for (row, &i) in values.chunks_mut(n).zip(&rows) {
            matrix.row(i).for_each(|(j, value)| row[places[j]] = value);
        }
        let map = Map::Affine {
            matrix: Matrix::dense(m, n, values),
            offset: pick(&rows[..m], &program.offset),
        };
        let (hessian, linear) = (program.hessian.clone(), pick(&columns, &program.linear));
        let problem = Problem {
            variables: n,
            objective: Objective::Quadratic { hessian, linear, constant: program.constant },
            constraints: vec![Constraint { map, cone: Product::new([Cone::Zero(m)]).ok()? }],
            cone: Some(Product::new([set.cone.clone()]).ok()?),
            bounds: None,
        };
        Some((Self { columns, rows }, problem))
    }
}

fn pick(sources: &[usize], values: &[f64]) -> Vec<f64> {
    sources.iter().map(|&k| values[k]).collect()
}

fn put_back(sources: &[usize], values: &[f64]) -> Vec<f64> {
    let mut whole = vec![0.0; sources.len()];
    sources.iter().zip(values).for_each(|(&k, &value)| whole[k] = value);
    whole
}

impl Reduction for Arranging {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        Ok((pick(&self.columns, x), pick(&self.rows, multipliers)))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        put_back(&self.columns, x)
    }

    fn restore_multipliers(&self, _: &Problem, _: &[f64], multipliers: &[f64]) -> Vec<f64> {
        put_back(&self.rows, multipliers)
    }
}
