//! From a cloud to its rankings: the pipeline that the server and the command line share.

mod change;
mod choose_k;
mod dataset;
mod density;
mod duplicates;
mod equation;
mod exemplars;
mod inherit;
mod input;
mod layout;
mod look_up;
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

pub use change::{Change, Counts, Revision};
pub use choose_k::would_choose;
pub use dataset::{Dataset, ReadLists, StoredGraph};
pub use equation::{Equation, SolvedEquation, solve_equation};
pub use exemplars::Exemplar;
pub use input::{GraphOptions, Input, Source};
pub use look_up::{Directory, LookUp};
pub use order::{Ranked, Ranking, Scored};
pub use plan::{GivenTeleport, Order, Plan, RankOptions, Scope, Weighting};
pub use rank::{Rankings, rank};
pub use summary::Summary;
pub use suspects::Suspect;
