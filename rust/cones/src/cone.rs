//! The cones a user names, and their products.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2};
use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::{OutOfMemory, memory, vector};

use crate::{Basis, Image, Operator, circular, orthant, psd};

#[derive(Clone, Debug)]
pub enum Cone {
    Zero(usize),
    Free(usize),
    Nonnegative(usize),
    /// (t, u) with |u| <= t.
    SecondOrder(usize),
    /// (t, u) with |u| <= t tan(angle).
    Circular {
        dim: usize,
        angle: f64,
    },
    /// Positive semidefinite matrices of this order, as svec vectors.
    Psd(usize),
    Image(Arc<Image>),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ConeError {
    #[error("{0}")]
    Invalid(String),
    #[error(
        "the projection onto an Image did not converge (residual {residual:.1e}); a likely cause \
         is that the image is not closed, so that no nearest point exists"
    )]
    NotConverged { residual: f64 },
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl Cone {
    pub fn dim(&self) -> usize {
        match *self {
            Self::Zero(dim) | Self::Free(dim) | Self::Nonnegative(dim) => dim,
            Self::SecondOrder(dim) | Self::Circular { dim, .. } => dim,
            Self::Psd(order) => order.saturating_mul(order.saturating_add(1)) / 2,
            Self::Image(ref image) => image.matrix().nrows(),
        }
    }

    /// Whether each coordinate is a cone of its own.
    pub fn is_separable(&self) -> bool {
        matches!(self, Self::Zero(_) | Self::Free(_) | Self::Nonnegative(_))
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
            (Self::Image(image), false) => image.project(v, weights.zip(basis))?,
            (Self::Image(image), true) => image.project_dual(v, weights.zip(basis))?,
        }
        Ok(())
    }
}

/// One factor of a product, and the coordinates it holds.
#[derive(Clone, Debug)]
pub struct Block {
    pub cone: Cone,
    pub start: usize,
    pub end: usize,
}

impl Block {
    #[inline]
    pub fn rows(&self) -> Range<usize> {
        self.start..self.end
    }
}

/// A product of cones. Empty factors vanish, and one-dimensional ones become half-lines.
#[derive(Clone, Debug, Default)]
pub struct Product {
    blocks: Vec<Block>,
}

impl Product {
    pub fn new(cones: impl IntoIterator<Item = Cone>) -> Result<Self, ConeError> {
        let mut product = Self::default();
        for cone in cones {
            if let Cone::Circular { angle, .. } = cone
                && !(angle > 0.0 && angle < FRAC_PI_2)
            {
                return Err(ConeError::Invalid(format!(
                    "angle must lie strictly between 0 and pi/2, not {angle}"
                )));
            }
            if cone.dim().saturating_add(product.dim()) > i32::MAX as usize {
                return Err(OutOfMemory { bytes: 8.0 * cone.dim() as f64 }.into());
            }
            product.push(cone);
        }
        Ok(product)
    }

    /// Appends a factor that is known to be valid.
    pub fn push(&mut self, cone: Cone) {
        let cone = match cone {
            _ if cone.dim() == 0 => return,
            Cone::SecondOrder(1) | Cone::Circular { dim: 1, .. } | Cone::Psd(1) => {
                Cone::Nonnegative(1)
            }
            cone => cone,
        };
        let (start, end) = (self.dim(), self.dim() + cone.dim());
        if let Some(last) = self.blocks.last_mut()
            && let (Cone::Zero(dim), Cone::Zero(more))
            | (Cone::Nonnegative(dim), Cone::Nonnegative(more)) = (&mut last.cone, &cone)
        {
            *dim += more;
            last.end = end;
        } else {
            self.blocks.push(Block { cone, start, end });
        }
    }

    pub fn extend(&mut self, other: &Product) {
        other.blocks.iter().for_each(|block| self.push(block.cone.clone()));
    }

    #[inline]
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    #[inline]
    pub fn dim(&self) -> usize {
        self.blocks.last().map_or(0, |block| block.end)
    }

    /// Calls `visit` with each smallest factor: a coordinate of a separable cone, or a whole block.
    #[inline]
    pub fn for_each_factor(&self, mut visit: impl FnMut(&Cone, Range<usize>)) {
        for block in &self.blocks {
            if block.cone.is_separable() {
                block.rows().for_each(|i| visit(&block.cone, i..i + 1));
            } else {
                visit(&block.cone, block.rows());
            }
        }
    }

    /// Checks that there is memory for a projection and its Jacobian element.
    pub fn ensure_memory(&self) -> Result<(), OutOfMemory> {
        let decomposed = self.blocks.iter().filter(|block| matches!(block.cone, Cone::Psd(_)));
        memory::ensure(
            4.0 * self.dim() as f64
                + 14.0 * decomposed.map(|block| block.rows().len()).max().unwrap_or(0) as f64,
        )
    }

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
                .blocks
                .iter()
                .try_for_each(|block| block.cone.project(dual, &mut v[block.rows()], None));
        };
        let mut frames = frames.iter_mut();
        self.blocks.iter().try_for_each(|block| {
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
