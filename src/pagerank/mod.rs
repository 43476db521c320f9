//! Solves `r = (1 − α) Pᵀ r + α v`, for many teleport distributions `v` at once.

mod bicgstab;
mod block;
mod chunks;
mod component;
mod csr;
mod lanes;
mod push;
mod relative;
mod sell;
mod solve;
mod terms;
#[cfg(test)]
mod tests;
mod tiles;
mod time_steps;

pub use chunks::SHARED_EDGES;
pub use push::ReversePush;
pub use relative::solve_relative;
pub use solve::{Solution, solve};
pub use terms::{Convergence, SolverOptions, Teleport};
pub use tiles::TileCache;
pub use time_steps::evolve;
