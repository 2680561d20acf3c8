//! A symmetric operator in structured form: a basis for each block, and a value for each coordinate.
//!
//! With B the change to the basis, the operator is `B^-1 diag(values) B^-T`. Jacobian elements have
//! an orthogonal B. The Nesterov-Todd scaling of a PSD block is the one case that has not.

use std::ops::Range;

use conewton_algebra::dense::{self, View};
use conewton_algebra::vector;
use nalgebra::{DMatrix, Matrix3, Vector3};

use crate::cone::{Cone, Product};
use crate::{double, svec};

/// A symmetric operator on a cone's coordinates, such as the Jacobian element of a projection. It is
/// diagonal in a basis for each block, and is never formed as a matrix.
#[derive(Clone, Debug)]
pub struct Operator {
    /// Its diagonal in those bases.
    pub values: Vec<f64>,
    /// One for each block that is not separable, in order.
    pub frames: Vec<Frame>,
}

/// The basis of one block.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The block's coordinates.
    pub rows: Range<usize>,
    /// The change B to the coordinates in which the operator is diagonal.
    pub basis: Basis,
}

/// A change of basis, in the form that is cheap for its kind of cone.
#[derive(Clone, Debug)]
pub enum Basis {
    /// A circular cone's. Values from the third on are equal: a multiple of I plus rank two.
    Reflection(Reflection),
    /// A PSD cone's. The values are a table of weights, in svec order.
    Congruence(Box<Congruence>),
    /// A Hermitian cone's: X -> U* X U, with U as a real matrix of twice its order.
    Unitary(Box<DMatrix<f64>>),
    /// An image's eigenvectors, by columns.
    Dense(Box<DMatrix<f64>>),
    /// An exponential or power cone's eigenvectors, by rows.
    Rotation(Matrix3<f64>),
}

/// The orthogonal basis that starts with (cos, sin w) and (sin, -cos w) for a unit vector w.
#[derive(Clone, Debug)]
pub struct Reflection {
    /// The Householder vector, of squared length 2, that takes w to `sign` times the first axis.
    mirror: Vec<f64>,
    sign: f64,
    sin: f64,
    cos: f64,
}

/// The change of basis X -> G' X G.
#[derive(Clone, Debug)]
pub struct Congruence {
    /// The matrix G.
    pub forward: DMatrix<f64>,
    /// The inverse transpose of G, unless G is orthogonal.
    pub inverse: Option<DMatrix<f64>>,
}

impl Reflection {
    /// Sets w to the direction of `tail`, whose entries have the norm `length`.
    #[inline]
    pub(crate) fn aim(
        &mut self,
        (sin, cos): (f64, f64),
        tail: impl Iterator<Item = f64>,
        length: f64,
    ) {
        (self.sin, self.cos) = (sin, cos);
        if length > f64::MIN_POSITIVE {
            let inverse = 1.0 / length;
            self.mirror.iter_mut().zip(tail).for_each(|(mirror, tail)| *mirror = tail * inverse);
        } else {
            self.mirror.fill(0.0);
            self.mirror[0] = 1.0;
        }
        self.sign = if self.mirror[0] >= 0.0 { -1.0 } else { 1.0 };
        self.mirror[0] -= self.sign;
        let factor = 1.0 / self.mirror[0].abs().sqrt();
        vector::scale(&mut self.mirror, factor);
    }

    #[inline]
    fn reflect(&self, tail: &mut [f64]) {
        let along = vector::dot(&self.mirror, tail);
        vector::add_scaled(tail, -along, &self.mirror);
    }

    /// Replaces `v` by its coordinates in the basis.
    #[inline]
    pub fn enter(&self, v: &mut [f64]) {
        self.reflect(&mut v[1..]);
        let (head, along) = (v[0], self.sign * v[1]);
        (v[0], v[1]) = (self.cos * head + self.sin * along, self.sin * head - self.cos * along);
    }

    /// Undoes [`enter`](Self::enter).
    #[inline]
    pub fn leave(&self, v: &mut [f64]) {
        let (first, second) = (v[0], v[1]);
        v[0] = self.cos * first + self.sin * second;
        v[1] = self.sign * (self.sin * first - self.cos * second);
        self.reflect(&mut v[1..]);
    }
}

impl Congruence {
    /// The inverse transpose of G, which is G if that is orthogonal.
    pub fn inverse(&self) -> &DMatrix<f64> {
        self.inverse.as_ref().unwrap_or(&self.forward)
    }
}

impl Basis {
    /// `v = B v`: a slack's coordinates in the basis.
    #[inline]
    pub fn enter(&self, v: &mut [f64]) {
        match self {
            Self::Reflection(basis) => basis.enter(v),
            Self::Congruence(basis) => svec::congruence(dense::view(&basis.forward), v),
            Self::Unitary(basis) => double::congruence(dense::view(basis), v),
            Self::Dense(vectors) => multiply(dense::view(vectors).transpose(), v),
            Self::Rotation(axes) => rotate(v, |v| axes * v),
        }
    }

    /// `v = B' v`: a multiplier from its coordinates in the basis.
    #[inline]
    pub fn leave(&self, v: &mut [f64]) {
        match self {
            Self::Reflection(basis) => basis.leave(v),
            Self::Congruence(basis) => svec::congruence(dense::view(&basis.forward).transpose(), v),
            Self::Unitary(basis) => double::congruence(dense::view(basis).transpose(), v),
            Self::Dense(vectors) => multiply(dense::view(vectors), v),
            Self::Rotation(axes) => rotate(v, |v| axes.tr_mul(&v)),
        }
    }
}

#[inline]
fn rotate(v: &mut [f64], by: impl Fn(Vector3<f64>) -> Vector3<f64>) {
    [v[0], v[1], v[2]] = by(Vector3::new(v[0], v[1], v[2])).into();
}

fn multiply(matrix: View, v: &mut [f64]) {
    let product = dense::product(matrix, dense::column(v));
    v.copy_from_slice(product.as_slice());
}

impl Operator {
    /// Room for an operator on `cone`, to be filled by a projection or a scaling.
    pub fn new(cone: &Product) -> Self {
        let frames = cone.blocks().iter().filter(|block| !block.cone.is_separable()).map(|block| {
            let basis = match block.cone {
                Cone::Psd(_) => Basis::Congruence(Box::new(Congruence {
                    forward: DMatrix::zeros(0, 0),
                    inverse: None,
                })),
                Cone::HermitianPsd(_) => Basis::Unitary(Box::new(DMatrix::zeros(0, 0))),
                Cone::Image(_) => Basis::Dense(Box::new(DMatrix::zeros(0, 0))),
                _ if block.cone.is_nonsymmetric() => Basis::Rotation(Matrix3::identity()),
                _ => Basis::Reflection(Reflection {
                    mirror: vec![0.0; block.rows().len() - 1],
                    sign: 1.0,
                    sin: 1.0,
                    cos: 0.0,
                }),
            };
            Frame { rows: block.rows(), basis }
        });
        Self { values: vec![0.0; cone.dim()], frames: frames.collect() }
    }

    /// [`Basis::enter`] on every block.
    pub fn enter(&self, v: &mut [f64]) {
        self.frames.iter().for_each(|frame| frame.basis.enter(&mut v[frame.rows.clone()]));
    }

    /// [`Basis::leave`] on every block.
    pub fn leave(&self, v: &mut [f64]) {
        self.frames.iter().for_each(|frame| frame.basis.leave(&mut v[frame.rows.clone()]));
    }

    /// Multiplies `v` by an operator whose basis is orthogonal.
    pub fn apply(&self, v: &mut [f64]) {
        self.enter(v);
        v.iter_mut().zip(&self.values).for_each(|(v, value)| *v *= value);
        self.leave(v);
    }

    /// The operator on the product of this one's cone and `other`'s.
    pub fn append(&mut self, other: &Operator) {
        let offset = self.values.len();
        self.values.extend(&other.values);
        self.frames.extend(other.frames.iter().map(|Frame { rows, basis }| Frame {
            rows: rows.start + offset..rows.end + offset,
            basis: basis.clone(),
        }));
    }
}
