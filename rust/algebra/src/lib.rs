//! Dense and sparse kernels on `f64`. Knows no cone and no method.
//!
//! nalgebra holds dense matrices; faer, viewing the same storage, does the large factorisations.

mod anderson;
mod bordered;
mod colouring;
pub mod dense;
mod eigen;
mod indefinite;
pub mod interrupt;
pub mod krylov;
mod ldl;
#[warn(missing_docs)]
mod matrix;
#[warn(missing_docs)]
pub mod memory;
mod ordering;
mod pages;
mod parallel_rows;
mod pattern;
mod peeled;
mod pivoted_ldl;
mod placement;
#[warn(missing_docs)]
mod sparse;
#[warn(missing_docs)]
pub mod threads;
mod tree;
pub mod vector;

pub use anderson::Anderson;
pub use bordered::Bordered;
pub use colouring::colour_columns;
pub use eigen::{Eigen, Svd, eigenvalues};
pub use indefinite::{Indefinite, Inertia};
pub use ldl::{Loader, SparseLdl};
pub use matrix::{ByRows, Matrix, RowMajor};
pub use memory::OutOfMemory;
pub use ordering::Ordering;
pub use pages::HugePages;
pub use pivoted_ldl::PivotedLdl;
pub use sparse::{Sparse, SparseError};
