//! Hermitian cones as real PSD cones of twice their order, which is how the paths take them.
//!
//! The map to the doubles keeps inner products, so its transpose is the way back for everything.

use std::sync::Arc;

use conewton_algebra::{Matrix, Sparse, memory};
use conewton_cones::{Cone, Image, Product, double};
use nalgebra::DMatrix;

use super::seam::Reduction;
use crate::statement::problem::{jacobian_of, value_of};
use crate::statement::{Constraint, Error, Estimates, Function, Map, Objective, Problem};

/// The words for each real row of a map and of what it is applied to.
const ROW_WORDS: f64 = 8.0;

pub(crate) struct Embedding {
    /// The real rows from the given ones, and likewise the variables if they changed.
    rows: Sparse,
    columns: Option<Sparse>,
}

impl Embedding {
    pub fn is_needed(problem: &Problem) -> bool {
        problem.constraints.iter().map(|own| &own.cone).chain(&problem.cone).any(has_hermitian)
    }

    pub fn new(given: &Problem) -> Result<(Self, Problem), Error> {
        let (mut real, mut maps, mut columns) = (given.clone(), Vec::new(), None);
        for (index, constraint) in real.constraints.iter_mut().enumerate() {
            let (cone, by) = doubled(&constraint.cone)?;
            if has_hermitian(&constraint.cone) {
                let map = match &constraint.map {
                    Map::Affine { matrix, offset } => Map::Affine {
                        matrix: product(&by, &matrix.sparse())?.into(),
                        offset: forward(&by, offset),
                    },
                    Map::Smooth(function) => {
                        let (function, by) = (function.clone(), by.clone());
                        Map::Smooth(Arc::new(Doubled { function, index, by }))
                    }
                };
                *constraint = Constraint { map, cone };
            }
            maps.push(by);
        }
        if let Some(own) = given.cone.as_ref().filter(|cone| has_hermitian(cone)) {
            let (cone, by) = doubled(own)?;
            // With data alone the double itself is the unknown, so that the back ends for a matrix
            // variable see it.
            if given.bounds.is_none() && given.is_data() {
                substitute(&mut real, &by)?;
                (real.cone, columns) = (Some(cone), Some(by.clone()));
            } else {
                let map = Map::Affine { matrix: by.clone().into(), offset: vec![0.0; by.rows()] };
                real.constraints.push(Constraint { map, cone });
                real.cone = None;
            }
            maps.push(by);
        }
        let (mut rows, mut first) = (Sparse::new(given.rows()), 0);
        let rest = given.rows() - maps.iter().map(Sparse::columns).sum::<usize>();
        for map in maps.iter().chain([&Sparse::diagonal(vec![1.0; rest])]) {
            for i in 0..map.rows() {
                map.row(i).for_each(|(j, value)| rows.push(first + j, value));
                rows.end_row();
            }
            first += map.columns();
        }
        Ok((Self { rows, columns }, real))
    }

    pub fn reduce_x(&self, x: &[f64]) -> Vec<f64> {
        self.columns.as_ref().map_or_else(|| x.to_vec(), |by| forward(by, x))
    }

    /// The same cone as an image of one without Hermitian factors, if it has any.
    pub fn of_image(image: &Image) -> Result<Option<Image>, Error> {
        if !has_hermitian(image.cone()) {
            return Ok(None);
        }
        let ((cone, by), given) = (doubled(image.cone())?, image.matrix());
        memory::ensure(given.nrows() as f64 * by.rows() as f64)?;
        let entry = |i: usize, j: usize| by.single(j).map_or(0.0, |(k, by)| by * given[(i, k)]);
        Ok(Some(Image::new(DMatrix::from_fn(given.nrows(), by.rows(), entry), cone)?))
    }
}

impl Reduction for Embedding {
    fn reduce_point(
        &self,
        _: &Problem,
        x: &[f64],
        multipliers: &[f64],
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        Ok((self.reduce_x(x), forward(&self.rows, multipliers)))
    }

    fn restore_x(&self, _: &Problem, x: &[f64]) -> Vec<f64> {
        self.columns.as_ref().map_or_else(|| x.to_vec(), |by| backward(by, x))
    }

    fn restore_multipliers(&self, _: &Problem, _: &[f64], multipliers: &[f64]) -> Vec<f64> {
        backward(&self.rows, multipliers)
    }
}

fn has_hermitian(cone: &Product) -> bool {
    cone.blocks().iter().any(|block| match &block.cone {
        Cone::Image(image) => has_hermitian(image.cone()),
        cone => matches!(cone, Cone::HermitianPsd(_)),
    })
}

/// The real cone, and the map to its rows. No row of that has two entries.
fn doubled(given: &Product) -> Result<(Product, Sparse), Error> {
    memory::ensure(3.0 * ROW_WORDS * given.dim() as f64)?;
    let (mut cones, mut entries) = (Vec::new(), Vec::new());
    for block in given.blocks() {
        let cone = match &block.cone {
            Cone::HermitianPsd(order) => Cone::Psd(2 * order),
            Cone::Image(image) => {
                Cone::Image(Embedding::of_image(image)?.map_or(image.clone(), Arc::new))
            }
            cone => cone.clone(),
        };
        let first = entries.len();
        entries.resize(first + cone.dim(), None);
        let own = &mut entries[first..];
        if let Cone::HermitianPsd(order) = block.cone {
            for (j, places) in block.rows().zip(double::places(order)) {
                places.into_iter().for_each(|(i, weight)| own[i] = Some((j, weight)));
            }
        } else {
            block.rows().zip(own).for_each(|(j, entry)| *entry = Some((j, 1.0)));
        }
        cones.push(cone);
    }
    let mut map = Sparse::new(given.dim());
    for entry in entries {
        entry.into_iter().for_each(|(j, weight)| map.push(j, weight));
        map.end_row();
    }
    Ok((Product::new(cones)?, map))
}

/// Restates data in the variables z = `by` x.
fn substitute(problem: &mut Problem, by: &Sparse) -> Result<(), Error> {
    let on_right = |matrix: &Sparse| Ok::<_, Error>(product(by, &matrix.transpose())?.transpose());
    for constraint in &mut problem.constraints {
        if let Map::Affine { matrix, .. } = &mut constraint.map {
            *matrix = on_right(&matrix.sparse())?.into();
        }
    }
    if let Objective::Quadratic { hessian, linear, .. } = &mut problem.objective {
        // What no x accounts for gets the usual curvature, so a multiple of the identity stays one.
        let mut diagonal = Vec::from_iter((0..linear.len()).map(|j| hessian.get(j, j)));
        let level = diagonal.select_nth_unstable_by(linear.len() / 2, f64::total_cmp).1.max(0.0);
        let shift = |matrix: &mut Sparse, by: f64| {
            _ = by != 0.0 && matrix.add(by, &Sparse::diagonal(vec![1.0; matrix.rows()]));
        };
        shift(hessian, -level);
        (*hessian, *linear) = (product(by, &on_right(hessian)?)?, forward(by, linear));
        shift(hessian, level);
    }
    problem.variables = by.rows();
    Ok(())
}

fn forward(by: &Sparse, v: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; by.rows()];
    by.multiply_add(v, &mut out);
    out
}

fn backward(by: &Sparse, v: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; by.columns()];
    by.transpose_multiply_add(1.0, v, &mut out);
    out
}

/// `by` times a matrix, where no row of `by` has two entries.
fn product(by: &Sparse, matrix: &Sparse) -> Result<Sparse, Error> {
    memory::ensure(ROW_WORDS * (matrix.values().len() + by.rows()) as f64)?;
    let mut out = Sparse::new(matrix.columns());
    for i in 0..by.rows() {
        if let Some((k, weight)) = by.single(i) {
            let entries = matrix.row(k).filter(|entry| entry.1 != 0.0);
            entries.for_each(|(j, value)| out.push(j, weight * value));
        }
        out.end_row();
    }
    Ok(out)
}

/// A constraint's function, with the real rows.
struct Doubled {
    function: Arc<dyn Function>,
    index: usize,
    by: Sparse,
}

impl Function for Doubled {
    fn value(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        Ok(forward(&self.by, &value_of(&*self.function, Some(self.index), self.by.columns(), x)?))
    }

    fn jacobian(&self, x: &[f64]) -> Result<Matrix, Error> {
        let given = jacobian_of(&*self.function, Some(self.index), self.by.columns(), x)?;
        Ok(product(&self.by, &given.sparse())?.into())
    }

    fn has_hessian(&self) -> bool {
        self.function.has_hessian()
    }

    fn hessian(&self, x: &[f64], weights: &[f64]) -> Result<Matrix, Error> {
        self.function.hessian(x, &backward(&self.by, weights))
    }

    fn has_hessian_products(&self) -> bool {
        self.function.has_hessian_products()
    }

    fn hessian_product(&self, x: &[f64], weights: &[f64], v: &[f64]) -> Result<Vec<f64>, Error> {
        self.function.hessian_product(x, &backward(&self.by, weights), v)
    }

    fn estimates(&self) -> Option<&dyn Estimates> {
        self.function.estimates().and(Some(self))
    }
}

impl Doubled {
    fn inner(&self) -> &dyn Estimates {
        self.function.estimates().expect("only a function with estimates is asked for them")
    }
}

impl Estimates for Doubled {
    fn restart(&self, bounds: Option<(&[f64], &[f64])>) {
        self.inner().restart(bounds);
    }

    fn sharpen(&self, x: &[f64]) -> Result<bool, Error> {
        self.inner().sharpen(x)
    }

    fn doubt(&self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>, Error> {
        self.inner().doubt(x, &backward(&self.by, weights))
    }

    fn hessian_cost(&self, x: &[f64]) -> Result<usize, Error> {
        self.inner().hessian_cost(x)
    }

    fn measure_hessian(&self, x: &[f64], weights: &[f64], sizes: &[f64]) -> Result<Sparse, Error> {
        self.inner().measure_hessian(x, &backward(&self.by, weights), sizes)
    }
}
