//! The projection onto each cone and its dual, and onto their products.

use std::f64::consts::FRAC_1_SQRT_2;

use conewton_algebra::vector;

use crate::cone::{Cone, ConeError, Image, Product};
use crate::image::Projector;
use crate::nonsymmetric::Nonsymmetric;
use crate::operator::{Basis, Operator};
use crate::{circular, hermitian, orthant, psd};

impl Cone {
    /// Moves `v` into an exponential or power cone, or its dual, with no rise in the two entries
    /// that bound the third. Unlike the projection, it lets no tiny change in those pay for a large
    /// entry. Other cones leave `v` alone.
    pub fn settle(&self, dual: bool, v: &mut [f64]) {
        Nonsymmetric::of(self).into_iter().for_each(|cone| cone.dual_if(dual).settle(v));
    }

    /// Projects `v` in place onto the cone or its dual, and optionally fills a Jacobian element.
    fn project(
        &self,
        dual: bool,
        v: &mut [f64],
        jacobian: Option<(&mut [f64], Option<&mut Basis>)>,
    ) -> Result<(), ConeError> {
        let (weights, basis) =
            jacobian.map_or((None, None), |(weights, basis)| (Some(weights), basis));
        match (self, dual) {
            (Self::Zero(_), false) | (Self::Free(_), true) => {
                v.fill(0.0);
                weights.into_iter().for_each(|weights| weights.fill(0.0));
            }
            (Self::Zero(_), true) | (Self::Free(_), false) => {
                weights.into_iter().for_each(|weights| weights.fill(1.0))
            }
            (Self::Nonnegative(_), _) => orthant::project(v, weights),
            (Self::SecondOrder(_), _) => {
                circular::project((FRAC_1_SQRT_2, FRAC_1_SQRT_2), v, weights.zip(basis))
            }
            (Self::Circular { angle, .. }, false) => {
                circular::project(angle.sin_cos(), v, weights.zip(basis))
            }
            (Self::Circular { angle, .. }, true) => {
                circular::project((angle.cos(), angle.sin()), v, weights.zip(basis))
            }
            (Self::Psd(_), _) => psd::project(v, weights.zip(basis)),
            (Self::HermitianPsd(_), _) => hermitian::project(v, weights.zip(basis)),
            (Self::Image(image), false) => image.projector().project(v, weights.zip(basis))?,
            (Self::Image(image), true) => image.projector().project_dual(v, weights.zip(basis))?,
            (
                Self::Exponential | Self::DualExponential | Self::Power(_) | Self::DualPower(_),
                _,
            ) => {
                if let Some(cone) = Nonsymmetric::of(self) {
                    cone.dual_if(dual).project(v, weights.zip(basis))
                }
            }
        }
        Ok(())
    }
}

impl Image {
    fn projector(&self) -> Projector<'_> {
        Projector { image: self, onto_cone: Product::project }
    }

    /// A point z of K that the [`balanced`](Self::balanced) matrix takes to the projection of `v`.
    pub fn preimage(&self, v: &[f64]) -> Result<Vec<f64>, ConeError> {
        self.projector().preimage(v)
    }
}

impl Product {
    /// Replaces `v` by its projection. `jacobian`, made by [`Operator::new`] for this product,
    /// receives an element V of the projection's generalized Jacobian.
    ///
    /// Where the projection has a kink, V is the identity on the cone's boundary and at its apex,
    /// and zero on the boundary of a circular cone's polar. A zero eigenvalue counts as positive.
    pub fn project(&self, v: &mut [f64], jacobian: Option<&mut Operator>) -> Result<(), ConeError> {
        self.project_onto(false, v, jacobian)
    }

    /// As [`project`](Self::project), onto the dual cone.
    pub fn project_dual(
        &self,
        v: &mut [f64],
        jacobian: Option<&mut Operator>,
    ) -> Result<(), ConeError> {
        self.project_onto(true, v, jacobian)
    }

    fn project_onto(
        &self,
        dual: bool,
        v: &mut [f64],
        jacobian: Option<&mut Operator>,
    ) -> Result<(), ConeError> {
        let Some(Operator { values, frames }) = jacobian else {
            return self
                .blocks()
                .iter()
                .try_for_each(|block| block.cone.project(dual, &mut v[block.rows()], None));
        };
        let mut frames = frames.iter_mut();
        self.blocks().iter().try_for_each(|block| {
            let frame = if block.cone.is_separable() { None } else { frames.next() };
            let element = (&mut values[block.rows()], frame.map(|frame| &mut frame.basis));
            block.cone.project(dual, &mut v[block.rows()], Some(element))
        })
    }

    /// The largest entry of the shortest move that takes `v` into the cone.
    pub fn distance(&self, v: &[f64]) -> Result<f64, ConeError> {
        let mut outside = vector::scaled(v, -1.0);
        self.project_dual(&mut outside, None)?;
        Ok(vector::largest(&outside))
    }
}
