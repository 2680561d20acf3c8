//! Data in the one form that presolve and chordal splitting work on.

use conewton_algebra::vector::{self, dot};
use conewton_algebra::{Sparse, memory};
use conewton_cones::{Cone, Product};

use super::seam::Reduction;
use crate::statement::measure::Terms;
use crate::statement::{Constraint, Error, Map, Objective, Problem};

/// A variable this near a bound, relatively, has missed it only by rounding.
const ROUNDING: f64 = 1e-14;
/// The words that reducing needs, for each entry and for each row or variable.
const ENTRY_WORDS: f64 = 10.0;
const ROW_WORDS: f64 = 16.0;

/// Minimise x'Px / 2 + c'x + constant with A x + b in the cone. No entry is zero or infinite.
#[derive(Clone)]
pub(crate) struct Program {
    pub hessian: Sparse,
    pub linear: Vec<f64>,
    pub constant: f64,
    pub matrix: Sparse,
    pub offset: Vec<f64>,
    pub cone: Product,
}

impl Program {
    /// One with this objective and no rows yet.
    pub fn new(hessian: Sparse, linear: Vec<f64>, constant: f64) -> Self {
        let (matrix, offset, cone) = (Sparse::new(linear.len()), Vec::new(), Product::default());
        Self { hessian, linear, constant, matrix, offset, cone }
    }

    pub fn variables(&self) -> usize {
        self.linear.len()
    }

    /// The variables and the rows together.
    pub fn size(&self) -> usize {
        self.linear.len() + self.offset.len()
    }

    pub fn reserve(&mut self, rows: usize, entries: usize) {
        self.matrix.reserve(rows, entries);
        self.offset.reserve(rows);
    }

    /// Adds a row whose entries are in order. The cone is extended apart.
    pub fn push_row(&mut self, entries: impl IntoIterator<Item = (usize, f64)>, offset: f64) {
        entries.into_iter().for_each(|(j, value)| self.matrix.push(j, value));
        self.matrix.end_row();
        self.offset.push(offset);
    }

    /// The value of a row at `x`, with its constant times `scale`.
    pub fn value(&self, i: usize, x: &[f64], scale: f64) -> f64 {
        self.matrix.row(i).map(|(j, value)| value * x[j]).sum::<f64>() + scale * self.offset[i]
    }

    /// `x` moved to meet each inequality that has one entry.
    pub fn within_bounds(&self, x: &[f64]) -> Vec<f64> {
        let mut x = x.to_vec();
        let orthants =
            self.cone.blocks().iter().filter(|block| matches!(block.cone, Cone::Nonnegative(_)));
        for i in orthants.flat_map(|block| block.rows()) {
            if let Some((j, value)) = self.matrix.single(i).filter(|_| self.value(i, &x, 1.0) < 0.0)
            {
                x[j] = -self.offset[i] / value;
            }
        }
        x
    }

    /// What `measure` makes of the terms of the KKT conditions, for `s` in the cone and `y` in its
    /// dual.
    pub fn with_terms<R>(
        &self,
        x: &[f64],
        y: &[f64],
        s: &[f64],
        measure: impl FnOnce(Terms) -> R,
    ) -> R {
        let (mut values, mut magnitudes) = (self.offset.clone(), vec![0.0; y.len()]);
        self.matrix.multiply_add(x, &mut values);
        self.matrix.multiply_magnitudes(x, &mut magnitudes);
        let mut gradient = self.linear.clone();
        self.hessian.multiply_add(x, &mut gradient);
        let mut residual = gradient.clone();
        self.matrix.transpose_multiply_add(-1.0, y, &mut residual);
        let objective = (dot(&gradient, x) + dot(&self.linear, x)) / 2.0;
        let terms = Terms {
            cone: &self.cone,
            x,
            y,
            s,
            values: &values,
            offset: &self.offset,
            magnitudes: &magnitudes,
            objective,
            gradient: &gradient,
            linear: &self.linear,
            residual: &residual,
            is_data: true,
        };
        measure(terms)
    }

    pub fn into_problem(self) -> Problem {
        let Self { hessian, linear, constant, matrix, offset, cone } = self;
        Problem {
            variables: linear.len(),
            objective: Objective::Quadratic { hessian, linear, constant },
            constraints: vec![Constraint {
                map: Map::Affine { matrix: matrix.into(), offset },
                cone,
            }],
            cone: None,
            bounds: None,
        }
    }
}

/// A matrix over the columns that `columns` keeps, and the same rows.
pub(super) fn select(matrix: &Sparse, columns: &[Option<u32>], size: usize) -> Sparse {
    if matrix.values().is_empty() {
        return Sparse::zeros(size, size);
    }
    if size == matrix.rows() && !matrix.values().contains(&0.0) {
        return matrix.clone();
    }
    let mut kept = Sparse::new(size);
    kept.reserve(size, matrix.values().len());
    for i in (0..matrix.rows()).filter(|&i| columns[i].is_some()) {
        let entries = matrix.row(i).filter(|entry| entry.1 != 0.0);
        entries.for_each(|(j, value)| {
            columns[j].into_iter().for_each(|j| kept.push(j as usize, value))
        });
        kept.end_row();
    }
    kept.padded(size, size)
}

/// The new number of each of `count` things that is kept, and how many those are.
pub(super) fn renumber(count: usize, is_kept: impl Fn(usize) -> bool) -> (Vec<Option<u32>>, usize) {
    let mut next = 0;
    let number = |k| is_kept(k).then(|| (next += 1, next - 1).1);
    ((0..count).map(number).collect(), next as usize)
}

/// The entries that a renumbering keeps.
pub(super) fn gather(numbers: &[Option<u32>], whole: &[f64]) -> Vec<f64> {
    numbers.iter().zip(whole).filter_map(|(number, &value)| number.map(|_| value)).collect()
}

/// The inverse of [`gather`], with zeros for the rest.
pub(super) fn scatter(numbers: &[Option<u32>], kept: &[f64]) -> Vec<f64> {
    numbers.iter().map(|number| number.map_or(0.0, |k| kept[k as usize])).collect()
}

/// The constraints, the cone on x and the bounds as one matrix, less the rows that always hold.
pub(crate) struct Stacking {
    /// The problem's row for each of the program's.
    sources: Vec<u32>,
}

fn is_free(cone: &Product, row: usize) -> bool {
    let blocks = cone.blocks();
    matches!(blocks[blocks.partition_point(|block| block.end <= row)].cone, Cone::Free(_))
}

impl Stacking {
    /// `None` for functions, for an image, or without the memory. The constant is left out.
    pub fn new(problem: &Problem) -> Option<(Self, Program)> {
        let (n, Objective::Quadratic { hessian, linear, .. }) =
            (problem.variables, &problem.objective)
        else {
            return None;
        };
        let mut entries = hessian.values().len();
        for constraint in &problem.constraints {
            let Map::Affine { matrix, .. } = &constraint.map else { return None };
            entries += matrix.stored();
        }
        memory::ensure(ENTRY_WORDS * entries as f64 + ROW_WORDS * (n + problem.rows()) as f64)
            .ok()?;
        let mut program =
            Program::new(select(hessian, &renumber(n, |_| true).0, n), linear.clone(), 0.0);
        let mut this = Self { sources: Vec::new() };
        for (constraint, rows) in problem.spans() {
            if let Map::Affine { matrix, offset } = &constraint.map {
                this.stack(&mut program, rows.start, &matrix.sparse(), offset, &constraint.cone)?;
            }
        }
        let diagonal = |sign: f64| Sparse::diagonal(vec![sign; n]);
        if let Some(cone) = &problem.cone {
            this.stack(&mut program, problem.cone_start(), &diagonal(1.0), &vec![0.0; n], cone)?;
        }
        if let Some(bounds) = &problem.bounds {
            let (first, orthant) =
                (problem.bounds_start(), Product::new([Cone::Nonnegative(n)]).ok()?);
            let lower: Vec<f64> = bounds.lower.iter().map(|lower| -lower).collect();
            this.stack(&mut program, first, &diagonal(1.0), &lower, &orthant)?;
            this.stack(&mut program, first + n, &diagonal(-1.0), &bounds.upper, &orthant)?;
        }
        Some((this, program))
    }

    /// Gives the program its problem's present costs and constants. Returns false, and spoils it, if
    /// other rows always hold now.
    pub fn refill(&self, problem: &Problem, program: &mut Program) -> bool {
        let Objective::Quadratic { linear, .. } = &problem.objective else { return false };
        program.linear.copy_from_slice(linear);
        let (mut kept, mut is_same) =
            (self.sources.iter().zip(&mut program.offset).peekable(), true);
        let mut fill = |first: usize, given: &[f64], sign: f64, cone: Option<&Product>| {
            for (i, b) in given.iter().enumerate() {
                match kept.next_if(|own| *own.0 as usize == first + i) {
                    Some((_, offset)) => (*offset, is_same) = (sign * b, is_same && b.is_finite()),
                    None => is_same &= !b.is_finite() || cone.is_some_and(|cone| is_free(cone, i)),
                }
            }
        };
        for (constraint, rows) in problem.spans() {
            let Map::Affine { offset, .. } = &constraint.map else { return false };
            fill(rows.start, offset, 1.0, Some(&constraint.cone));
        }
        if let Some(cone) = &problem.cone {
            fill(problem.cone_start(), &vec![0.0; problem.variables], 1.0, Some(cone));
        }
        if let Some(bounds) = &problem.bounds {
            fill(problem.bounds_start(), &bounds.lower, -1.0, None);
            fill(problem.bounds_start() + problem.variables, &bounds.upper, 1.0, None);
        }
        is_same
    }

    fn stack(
        &mut self,
        program: &mut Program,
        first: usize,
        matrix: &Sparse,
        offset: &[f64],
        cone: &Product,
    ) -> Option<()> {
        program.reserve(matrix.rows(), matrix.values().len());
        let is_tidy = vector::is_finite(offset) && !matrix.values().contains(&0.0);
        for block in cone.blocks().iter().filter(|block| !matches!(block.cone, Cone::Free(_))) {
            let (before, rows) =
                (self.sources.len(), block.rows().filter(|&i| offset[i].is_finite()));
            self.sources.extend(rows.clone().map(|i| (first + i) as u32));
            if is_tidy {
                program.matrix.append_rows(matrix, block.rows());
                program.offset.extend(&offset[block.rows()]);
            } else {
                rows.for_each(|i| {
                    program.push_row(matrix.row(i).filter(|entry| entry.1 != 0.0), offset[i])
                });
            }
            program.cone.push(match &block.cone {
                Cone::Image(_) => return None,
                Cone::Nonnegative(_) => Cone::Nonnegative(self.sources.len() - before),
                cone => cone.clone(),
            });
        }
        Some(())
    }
}

impl Reduction for Stacking {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        Ok((x.to_vec(), self.sources.iter().map(|&i| multipliers[i as usize]).collect()))
    }

    fn restore_x(&self, problem: &Problem, x: &[f64]) -> Vec<f64> {
        let Some(bounds) = &problem.bounds else { return x.to_vec() };
        let settled = |(j, &x): (usize, &f64)| {
            let inside = x.clamp(bounds.lower[j], bounds.upper[j]);
            if (inside - x).abs() <= ROUNDING * (1.0 + x.abs()) { inside } else { x }
        };
        x.iter().enumerate().map(settled).collect()
    }

    fn restore_multipliers(&self, problem: &Problem, _: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let mut whole = vec![0.0; problem.rows()];
        self.sources.iter().zip(multipliers).for_each(|(&i, &y)| whole[i as usize] = y);
        whole
    }

    fn restore_ray(&self, _: &Problem, ray: &[f64]) -> Vec<f64> {
        ray.to_vec()
    }
}
