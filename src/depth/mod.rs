//! From a cloud to its rankings: the pipeline that the server and the command line share.

mod choose_k;
mod equation;
mod landmarks;
mod model;
mod new_points;
mod order;
mod rank;
mod scores;
mod spread;
mod suspects;

pub use equation::{Equation, Solved, solve_equation};
pub use landmarks::Landmarks;
pub use model::{Cloud, GraphOptions, Model, Source, Summary};
pub use new_points::{Scored, Scorer};
pub use order::{Ranked, Ranking};
pub use rank::{Plan, RankOptions, Rankings, Scope, Teleport, rank};
pub use spread::Receivers;
pub use suspects::Suspect;
