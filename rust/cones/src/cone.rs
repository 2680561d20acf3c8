//! The cones a user names, and their products.

use std::f64::consts::FRAC_PI_2;
use std::ops::Range;
use std::sync::Arc;

use conewton_algebra::{OutOfMemory, memory};
use nalgebra::DMatrix;

/// One factor of a [`Product`]. A size is the number of coordinates, or for matrices their order.
///
/// A `match` on it needs a `_` arm, since kinds of cone get added.
#[derive(Clone, Debug)]
pub enum Cone {
    /// The origin alone, which states equalities.
    Zero(usize),
    /// All of space, which constrains nothing.
    Free(usize),
    /// Vectors with no negative entry, which state inequalities.
    Nonnegative(usize),
    /// (t, u) with |u| <= t.
    SecondOrder(usize),
    /// (t, u) with |u| <= t tan(angle).
    Circular {
        /// The number of coordinates, t included.
        dim: usize,
        /// Half the aperture, strictly between 0 and pi/2.
        angle: f64,
    },
    /// Positive semidefinite matrices of this order, as svec vectors.
    Psd(usize),
    /// Hermitian ones, A + iB, as svec(A) and then sqrt 2 times the entries of B above the
    /// diagonal, by columns.
    HermitianPsd(usize),
    /// A linear image of another cone.
    Image(Arc<Image>),
    /// The closure of the (u, v, w) with v exp(u / v) <= w and v > 0.
    Exponential,
    /// Its dual: the closure of -u exp(v / u - 1) <= w with u < 0.
    DualExponential,
    /// (u, v, w) with |w| <= u^alpha v^(1 - alpha) and u, v >= 0, for this alpha.
    Power(f64),
    /// Its dual: |w| <= (u / alpha)^alpha (v / (1 - alpha))^(1 - alpha).
    DualPower(f64),
}

/// Why a cone could not be made, or projected onto.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ConeError {
    /// A parameter is out of range. The message names it.
    #[error("{0}")]
    Invalid(String),
    /// The iteration that projects onto an [`Image`] gave up.
    #[error(
        "the projection onto an Image did not converge (residual {residual:.1e}); a likely cause \
         is that the image is not closed, so that no nearest point exists"
    )]
    NotConverged {
        /// What was left of its equation, for a point of unit length.
        residual: f64,
    },
    /// There is no room for the cone's workspace.
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl Cone {
    /// The number of coordinates: n (n + 1) / 2 for `Psd(n)`, and n^2 for `HermitianPsd(n)`.
    pub fn dim(&self) -> usize {
        match *self {
            Self::Zero(dim) | Self::Free(dim) | Self::Nonnegative(dim) => dim,
            Self::SecondOrder(dim) | Self::Circular { dim, .. } => dim,
            Self::Psd(order) => order.saturating_mul(order.saturating_add(1)) / 2,
            Self::HermitianPsd(order) => order.saturating_mul(order),
            Self::Image(ref image) => image.matrix().nrows(),
            Self::Exponential | Self::DualExponential | Self::Power(_) | Self::DualPower(_) => 3,
        }
    }

    /// Whether it is an exponential or power cone, or the dual of one.
    pub fn is_nonsymmetric(&self) -> bool {
        matches!(
            self,
            Self::Exponential | Self::DualExponential | Self::Power(_) | Self::DualPower(_)
        )
    }

    /// Whether each coordinate is a cone of its own.
    pub fn is_separable(&self) -> bool {
        matches!(self, Self::Zero(_) | Self::Free(_) | Self::Nonnegative(_))
    }
}

/// The generalized simplicial cone {M z : z in K}.
#[derive(Debug)]
pub struct Image {
    pub(crate) matrix: DMatrix<f64>,
    pub(crate) cone: Product,
    pub(crate) balanced: DMatrix<f64>,
    /// S^-1 M'M = S^-1 - I, for the balanced M and S = I - M'M.
    pub(crate) curvature: DMatrix<f64>,
}

impl Image {
    /// M, as it was given.
    pub fn matrix(&self) -> &DMatrix<f64> {
        &self.matrix
    }

    /// K, the cone that M maps.
    pub fn cone(&self) -> &Product {
        &self.cone
    }

    /// M with each factor of K rescaled and a norm near 1. It has the same image.
    pub fn balanced(&self) -> &DMatrix<f64> {
        &self.balanced
    }
}

/// One factor of a product, and the coordinates it holds.
#[derive(Clone, Debug)]
pub struct Block {
    /// The factor, after [`Product`] has merged and simplified.
    pub cone: Cone,
    /// Its first coordinate.
    pub start: usize,
    /// One past its last.
    pub end: usize,
}

impl Block {
    /// The coordinates from `start` to `end`.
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
    /// The product of these factors in order, if their angles and exponents are in range.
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
            if let Cone::Power(alpha) | Cone::DualPower(alpha) = cone
                && !(alpha > 0.0 && alpha < 1.0)
            {
                return Err(ConeError::Invalid(format!(
                    "alpha must lie strictly between 0 and 1, not {alpha}"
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
            Cone::SecondOrder(1)
            | Cone::Circular { dim: 1, .. }
            | Cone::Psd(1)
            | Cone::HermitianPsd(1) => Cone::Nonnegative(1),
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

    /// Appends every factor of `other`.
    pub fn extend(&mut self, other: &Product) {
        other.blocks.iter().for_each(|block| self.push(block.cone.clone()));
    }

    /// The factors. Neighbouring zero cones are one block, and so are neighbouring orthants.
    #[inline]
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The number of coordinates of all factors together.
    #[inline]
    pub fn dim(&self) -> usize {
        self.blocks.last().map_or(0, |block| block.end)
    }

    /// Whether no factor is an exponential or power cone.
    pub fn is_symmetric(&self) -> bool {
        !self.blocks.iter().any(|block| block.cone.is_nonsymmetric())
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
        let decomposed = |block: &Block| match block.cone {
            Cone::Psd(_) => block.rows().len(),
            Cone::HermitianPsd(_) => 3 * block.rows().len(),
            _ => 0,
        };
        // A frame and a scaling's memory of it, in words.
        let triples = 100 * self.blocks.iter().filter(|block| block.cone.is_nonsymmetric()).count();
        memory::ensure(
            (4 * self.dim() + triples) as f64
                + 14.0 * self.blocks.iter().map(decomposed).max().unwrap_or(0) as f64,
        )
    }
}
