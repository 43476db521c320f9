//! The two fitted models. Each ranks the rows of a cloud, and scores new points against them.

mod cloud;
mod clusters;
mod density;
mod equation;
mod inherit;
mod options;
mod ranking;
mod uniform;

pub use cloud::{Cloud, Context, PointSet};
pub use clusters::{ClusterCount, ClusterOptions};
pub use density::{DENSITY_SOLVER, DensityModel, DensitySpace, KnownLists, OUTLIER_THRESHOLD, Verdict, rank_on_graph};
pub use equation::{Equation, SolvedEquation, solve_equation};
pub use inherit::Inheritance;
pub use options::{GraphOptions, PAPER_K, Summary, Weighting};
pub use ranking::{RankSpec, Ranked, Ranking, Scope, Scored, TeleportSet};
pub use uniform::{UniformModel, has_automatic_k, local_k};
