//! The nearest point to G in a PSD cone under equalities E u + e = 0, such as the nearest
//! correlation matrix.
//!
//! With u = P(G + E' sigma), all that is left is E u + e = 0, the gradient of the convex function
//! |u|^2 / 2 + e' sigma. That is one subproblem of the augmented Lagrangian, on the dual.

use std::ops::Range;

use conewton_algebra::vector::{self, add_scaled, dot, largest, norm};
use conewton_algebra::{Sparse, memory};
use conewton_cones::{Cone, Product, psd};

use crate::methods::lagrangian::{Composite, MatrixTerm, Point, Subproblem};
use crate::run::{Halt, Measured, Monitor};
use crate::statement::measure::Terms;
use crate::statement::{
    BackEnd, Error, Map, Objective, Phase, Problem, Record, Snapshot, Solution, Start, Status,
};
use crate::termination::Judge;

/// Below this order the general method is as fast, and it proves infeasibility at once.
const LEAST_ORDER: usize = 12;
const MAX_STEPS: usize = 60;
/// The vectors of the matrix's size that a solve holds, beside those of a decomposition.
const VECTORS: f64 = 12.0;
/// The rounding that a long sum may leave in an entry of the identity.
const PLAINLY: f64 = 1e-14;

pub(crate) struct ProjectionForm<'a> {
    problem: &'a Problem,
    /// The problem's rows that are the cone, and for each of them u = scale x[column] + shift.
    cone_rows: Range<usize>,
    entries: Option<Vec<(usize, f64, f64)>>,
    /// The objective is `curvature` |u - G|^2 / 2 and a constant.
    curvature: f64,
    /// The dual, whose rows are -G - E' sigma, with each equality divided by its length.
    dual: Composite,
    lengths: Vec<f64>,
    /// The equalities on x as given, and the problem's row for each.
    given: Sparse,
    given_offset: Vec<f64>,
    rows: Vec<usize>,
}

impl<'a> ProjectionForm<'a> {
    pub fn find(problem: &'a Problem, choice: BackEnd) -> Option<Self> {
        let (Objective::Quadratic { hessian, linear, .. }, None, BackEnd::Auto) =
            (&problem.objective, &problem.bounds, choice)
        else {
            return None;
        };
        let n = problem.variables;
        let cones =
            problem.constraints.iter().map(|constraint| &constraint.cone).chain(&problem.cone);
        let mut inequalities =
            cones.flat_map(Product::blocks).filter(|block| !matches!(block.cone, Cone::Zero(_)));
        let (block, None) = (inequalities.next()?, inequalities.next()) else { return None };
        if !matches!(block.cone, Cone::Psd(order) if order >= LEAST_ORDER)
            || block.rows().len() != n
            || !problem.is_data()
        {
            return None;
        }
        memory::ensure(12.0 * n as f64).ok()?;

        let (mut given, mut given_offset, mut rows) = (Sparse::new(n), Vec::new(), Vec::new());
        let (mut cone_rows, mut entries) = (problem.cone_start()..problem.bounds_start(), None);
        for (constraint, span) in problem.spans() {
            let Map::Affine { matrix, offset } = &constraint.map else { continue };
            memory::ensure(8.0 * matrix.stored() as f64).ok()?;
            let matrix = matrix.sparse();
            for block in constraint.cone.blocks() {
                if matches!(block.cone, Cone::Psd(_)) {
                    cone_rows = span.start + block.start..span.start + block.end;
                    entries = Some(
                        block
                            .rows()
                            .map(|i| matrix.single(i).map(|(j, scale)| (j, scale, offset[i])))
                            .collect::<Option<Vec<_>>>()?,
                    );
                    continue;
                }
                for i in block.rows() {
                    matrix.row(i).for_each(|(j, value)| given.push(j, value));
                    given.end_row();
                    given_offset.push(offset[i]);
                    rows.push(span.start + i);
                }
            }
        }
        if problem.cone.is_some()
            && (entries.is_some() || problem.cone.as_ref()?.blocks().len() > 1)
        {
            return None;
        }

        let entry =
            |i: usize| entries.as_ref().map_or((i, 1.0, 0.0), |entries: &Vec<_>| entries[i]);
        let curvature = hessian.get(entry(0).0, entry(0).0) / entry(0).1.powi(2);
        let (mut places, mut target) = (vec![usize::MAX; n], vec![0.0; n]);
        for i in 0..n {
            let (j, scale, shift) = entry(i);
            let is_even = |(k, value): (usize, f64)| {
                k == j && (value / (scale * scale) - curvature).abs() <= 1e-14 * curvature
            };
            if !(curvature > 0.0
                && hessian.single(j).is_some_and(is_even)
                && places[j] == usize::MAX)
            {
                return None;
            }
            (places[j], target[i]) = (i, shift - linear[j] / (scale * curvature));
        }
        let (mut equalities, mut offset) = (Sparse::new(n), Vec::new());
        for (i, constant) in given_offset.iter().enumerate() {
            let mut row: Vec<_> =
                given.row(i).map(|(j, value)| (places[j], value / entry(places[j]).1)).collect();
            offset.push(constant - row.iter().map(|&(k, value)| value * entry(k).2).sum::<f64>());
            equalities.push_unsorted_row(&mut row);
        }
        let lengths: Vec<f64> = (0..offset.len()).map(|i| norm(equalities.row_values(i))).collect();
        if lengths.contains(&0.0) {
            return None;
        }
        equalities.update(|i, _, value| -value / lengths[i]);
        vector::scale(&mut target, -1.0);
        let dual = Composite {
            hessian: Sparse::zeros(offset.len(), offset.len()),
            linear: offset.iter().zip(&lengths).map(|(offset, length)| offset / length).collect(),
            matrix: equalities.transpose(),
            offset: target,
            intervals: Vec::new(),
            small: Product::default(),
            matrices: vec![MatrixTerm { rows: 0..n, order: psd::order(n), barrier: 0.0 }],
        };
        Some(Self {
            problem,
            cone_rows,
            entries,
            curvature,
            dual,
            lengths,
            given,
            given_offset,
            rows,
        })
    }

    /// The sigma with E' sigma = I, if the equalities fix the trace so plainly.
    fn level(&self) -> Option<Vec<f64>> {
        let Composite { matrix, linear, .. } = &self.dual;
        let (mut left, mut sigma) = (vec![0.0; matrix.rows()], vec![0.0; linear.len()]);
        (0..psd::order(left.len())).for_each(|j| left[psd::index(j, j)] = 1.0);
        matrix.transpose_multiply_add(-1.0, &left, &mut sigma);
        matrix.multiply_add(&sigma, &mut left);
        (largest(&left) <= PLAINLY && dot(&sigma, linear) < 0.0).then_some(sigma)
    }

    /// The point in the problem's own terms, and its errors there.
    fn solution(&self, point: &Point, judge: Judge, is_final: bool) -> Measured {
        let (sigma, u) = (&point.iterate.x, &point.iterate.y);
        let (n, m) = (u.len(), self.rows.len());
        let price = |(sigma, length): (&f64, &f64)| sigma * self.curvature / length;
        let y: Vec<f64> = sigma.iter().zip(&self.lengths).map(price).collect();
        let mut multipliers = vec![0.0; self.problem.rows()];
        self.rows.iter().zip(&y).for_each(|(&row, &y)| multipliers[row] = y);
        let of_cone = &mut multipliers[self.cone_rows.clone()];
        add_scaled(of_cone, self.curvature, &point.iterate.s);

        let (mut x, mut residual) = (u.clone(), vector::scaled(of_cone, -1.0));
        for (i, &(j, scale, shift)) in self.entries.iter().flatten().enumerate() {
            (x[j], residual[j]) = ((u[i] - shift) / scale, -scale * of_cone[i]);
        }
        let Objective::Quadratic { hessian, linear, .. } = &self.problem.objective else {
            unreachable!("`find` accepts only data")
        };
        let mut gradient = linear.clone();
        hessian.multiply_add(&x, &mut gradient);
        add_scaled(&mut residual, 1.0, &gradient);
        self.given.transpose_multiply_add(-1.0, &y, &mut residual);
        let (mut values, mut magnitudes, zeros) =
            (self.given_offset.clone(), vec![0.0; m], vec![0.0; m]);
        self.given.multiply_add(&x, &mut values);
        self.given.multiply_magnitudes(&x, &mut magnitudes);
        let mut cone = Product::default();
        cone.push(Cone::Zero(m));
        let objective = (dot(&gradient, &x) + dot(linear, &x)) / 2.0;
        let terms = Terms {
            cone: &cone,
            x: &x[..n],
            y: &y,
            s: &zeros,
            values: &values,
            offset: &self.given_offset,
            magnitudes: &magnitudes,
            objective,
            gradient: &gradient,
            linear,
            residual: &residual,
            is_data: true,
        };
        let (errors, verdict) = judge.of_given(terms, (&self.given, hessian), &[], is_final);
        let solution = Solution::at(x, multipliers, objective, errors.worst(), "iterative");
        Measured { solution, errors, verdict }
    }

    pub fn solve(&self, start: &Start, monitor: &mut Monitor) -> Result<Option<Solution>, Error> {
        self.dual.ensure_memory(VECTORS)?;
        let sigma = match &start.warm {
            Some((_, multipliers)) => self
                .rows
                .iter()
                .zip(&self.lengths)
                .map(|(&row, length)| multipliers[row] * length / self.curvature)
                .collect(),
            None => {
                let Composite { matrix, offset, linear, .. } = &self.dual;
                let mut sigma = vector::scaled(linear, -1.0);
                matrix.transpose_multiply_add(-1.0, offset, &mut sigma);
                sigma
            }
        };
        let mut subproblem = Subproblem::plain(&self.dual, self.level());
        let (mut point, mut phase, mut step_length) =
            (subproblem.evaluate(sigma)?, Phase::Start, 0.0);
        let (judge, mut best) = (monitor.judge(), None::<(f64, Solution)>);
        for _ in 0..MAX_STEPS {
            // The violation is the whole error, so a worse point can be freed before measuring.
            let violation = norm(&point.gradient);
            best.take_if(|best| violation < best.0);
            let mut found = self.solution(&point, judge, false);
            let Measured { solution, errors, .. } = &found;
            let record = Record {
                residual: violation,
                ..Record::new(phase, solution.objective, errors, step_length)
            };
            monitor.record(record, &|| Snapshot { x: solution.x.clone(), raw: None })?;
            if monitor.accepts(&mut found)? {
                return Ok(Some(found.concluded(judge)));
            }
            let merit = found.verdict.error();
            best = best.or(Some((violation, found.solution)));
            let size = largest(&self.dual.linear)
                .max(largest(&point.iterate.y))
                .max(1e-8 * largest(&self.dual.offset))
                .max(f64::MIN_POSITIVE);
            let relative = largest(&point.gradient) / (3.0 * size);
            if let Err(halt) = monitor.permit_step() {
                let status = Halt::settle(Err(halt))?;
                return Ok(best.map(|best| Solution { status, ..best.1 }));
            }
            // Inexact enough to be cheap, exact enough to keep the quadratic rate.
            let reduction =
                (0.1 * relative).min(0.02).max(0.1 * judge.tolerance() / merit.max(relative));
            let shift = (1e-3 * relative).min(1e-5);
            let Some(found) = subproblem.step(&point, shift, reduction)? else { break };
            ((point, step_length), phase) = (found, Phase::Newton);
        }
        Ok(Some(self.solution(&point, judge, true).concluded(judge))
            .filter(|last| last.status != Status::Stalled))
    }
}
