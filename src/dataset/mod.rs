//! A cloud with its models, and what can be asked of it: the pipeline that the server and the command line share.

mod change;
mod compare;
mod explain;
mod feedback;
mod fitted;
mod look_up;
mod nearest;
mod plan;
mod rank;
mod refit;
mod review;
mod revision;
mod score;
mod search_index;
mod selection;

pub use change::{Change, Counts};
pub use compare::drift_from;
pub use explain::RowReasons;
pub use feedback::{Feedback, GivenVerdicts};
pub use fitted::{Dataset, DefaultModel, Input, Source};
pub use look_up::{Directory, LookUp, no_such_point};
pub use nearest::Matches;
pub use plan::{GivenTeleport, Order, Plan, RankOptions, check_clusters};
pub use rank::{Rankings, in_clusters, rank};
pub use revision::Revision;
pub use score::{ScoreOptions, ScoredBatch, score};
pub use selection::{ChosenRows, Page, id_of_cursor};
