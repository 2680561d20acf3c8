//! The ways to solve: Algorithm 1, the Newton finish, the two paths, the augmented Lagrangian and
//! the structured forms.

pub(crate) mod auto;
mod centrality;
mod convex;
mod finish;
pub(crate) mod lagrangian;
pub(crate) mod newton;
mod nonconvex;
pub(crate) mod structured;
