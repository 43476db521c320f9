//! From a cloud to its rankings: the pipeline that the server and the command line share.

mod choose_k;
mod dataset;
mod density;
mod equation;
mod input;
mod models;
mod new_points;
mod order;
mod plan;
mod rank;
mod scores;
mod seeds;
mod start;
mod summary;
mod suspects;

pub use choose_k::would_choose;
pub use dataset::{Dataset, ReadLists, StoredGraph};
pub use equation::{Equation, SolvedEquation, solve_equation};
pub use input::{GraphOptions, Input, Source};
pub use order::{Ranked, Ranking, Scored};
pub use plan::{GivenTeleport, Plan, RankOptions, Scope, Weighting};
pub use rank::{Rankings, rank};
pub use summary::Summary;
pub use suspects::Suspect;
