//! What a closure may return, and how that becomes the solver's values and matrices.

use conewton_algebra::{Matrix, Sparse};
use nalgebra::DMatrix;

use crate::statement::Error;

type AnyError = Box<dyn std::error::Error + Send + Sync>;

/// The values of a function: a number, an array or a `Vec`, or a `Result` of one.
pub trait IntoValues {
    /// An `Err` becomes [`Error::Callback`], which ends the solve.
    fn into_values(self) -> Result<Vec<f64>, Error>;
}

impl IntoValues for f64 {
    fn into_values(self) -> Result<Vec<f64>, Error> {
        Ok(vec![self])
    }
}

impl<const M: usize> IntoValues for [f64; M] {
    fn into_values(self) -> Result<Vec<f64>, Error> {
        Ok(self.into())
    }
}

impl IntoValues for Vec<f64> {
    fn into_values(self) -> Result<Vec<f64>, Error> {
        Ok(self)
    }
}

impl<V: IntoValues, E: Into<AnyError>> IntoValues for Result<V, E> {
    fn into_values(self) -> Result<Vec<f64>, Error> {
        self.map_err(|error| Error::Callback(error.into()))?.into_values()
    }
}

/// A derivative: an array or a `Vec` of numbers for one row, or of rows; a [`DMatrix`], a
/// [`Sparse`] or a [`Matrix`]; or a `Result` of one.
pub trait IntoMatrix {
    /// An `Err` becomes [`Error::Callback`], and rows of unequal lengths [`Error::Invalid`].
    fn into_matrix(self) -> Result<Matrix, Error>;
}

impl<const N: usize> IntoMatrix for [f64; N] {
    fn into_matrix(self) -> Result<Matrix, Error> {
        [self].into_matrix()
    }
}

impl IntoMatrix for Vec<f64> {
    fn into_matrix(self) -> Result<Matrix, Error> {
        Ok(Matrix::dense(1, self.len(), self))
    }
}

impl<const M: usize, const N: usize> IntoMatrix for [[f64; N]; M] {
    fn into_matrix(self) -> Result<Matrix, Error> {
        Ok(Matrix::dense(M, N, self.as_flattened().into()))
    }
}

impl<const N: usize> IntoMatrix for Vec<[f64; N]> {
    fn into_matrix(self) -> Result<Matrix, Error> {
        Ok(Matrix::dense(self.len(), N, self.into_flattened()))
    }
}

impl IntoMatrix for Vec<Vec<f64>> {
    fn into_matrix(self) -> Result<Matrix, Error> {
        let columns = self.first().map_or(0, Vec::len);
        match self.iter().position(|row| row.len() != columns) {
            Some(i) => Err(Error::Invalid(format!(
                "row {i} of a derivative has {} entries, but row 0 has {columns}",
                self[i].len()
            ))),
            None => Ok(Matrix::dense(self.len(), columns, self.concat())),
        }
    }
}

impl IntoMatrix for DMatrix<f64> {
    fn into_matrix(self) -> Result<Matrix, Error> {
        Ok(Matrix::dense(self.nrows(), self.ncols(), self.transpose().data.into()))
    }
}

impl IntoMatrix for Sparse {
    fn into_matrix(self) -> Result<Matrix, Error> {
        // `push` trusts its caller for the order, and every search of a row relies on it.
        match (0..self.rows()).find(|&i| !self.row_indices(i).is_sorted_by(|a, b| a < b)) {
            Some(i) => Err(Error::Invalid(format!(
                "the columns in row {i} of a sparse derivative do not rise: use push_unsorted_row"
            ))),
            None => Ok(self.into()),
        }
    }
}

impl IntoMatrix for Matrix {
    fn into_matrix(self) -> Result<Matrix, Error> {
        match self {
            Self::Sparse(matrix) => matrix.into_matrix(),
            other => Ok(other),
        }
    }
}

impl<M: IntoMatrix, E: Into<AnyError>> IntoMatrix for Result<M, E> {
    fn into_matrix(self) -> Result<Matrix, Error> {
        self.map_err(|error| Error::Callback(error.into()))?.into_matrix()
    }
}
