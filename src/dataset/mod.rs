//! A cloud with its models, and what can be asked of it: the pipeline that the server and the command line share.

mod change;
mod explain;
mod fitted;
mod look_up;
mod plan;
mod rank;
mod score;

pub use change::{Change, Counts, Revision};
pub use explain::RowReasons;
pub use fitted::{Dataset, DefaultModel, Input, Source};
pub use look_up::{Directory, LookUp};
pub use plan::{GivenTeleport, Order, Plan, RankOptions};
pub use rank::{Rankings, rank};
pub use score::{ScoreOptions, ScoredBatch, score};
