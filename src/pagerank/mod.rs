//! Solves `r = (1 − α) Pᵀ r + α v`, for many teleport distributions `v` at once.

mod bicgstab;
mod block;
mod chunks;
mod component;
mod in_blocks;
mod in_regions;
mod lanes;
mod push;
mod reach;
mod region;
mod sor;
mod steps;
mod sweep_plan;
mod system;
#[cfg(test)]
mod tests;

pub use block::Solution;
pub use chunks::MIN_PARALLEL_EDGES;
pub use in_blocks::solve;
pub use in_regions::solve_in_regions;
pub use push::{LocalPush, PushGraph};
pub use reach::reach;
pub use steps::{RelativeSolution, evolve, solve_relative};
pub use system::{Convergence, LinearSystem, SolverOptions, Teleport};
