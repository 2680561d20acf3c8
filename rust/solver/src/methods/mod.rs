//! The ways to solve: Algorithm 1, the Newton finish, the two paths, the active-set method, the
//! augmented Lagrangian and the structured forms. And the derivative of a solution.

pub(crate) mod active_set;
pub(crate) mod auto;
mod centrality;
mod convex;
pub(crate) mod derivative;
mod finish;
pub(crate) mod lagrangian;
pub(crate) mod newton;
mod nonconvex;
pub(crate) mod structured;
