//! The fitted core: a cloud with its models, the requests that it answers, and its revisions. The library, the command
//! line and the service all call it, and it makes every modelling decision.

mod assess;
mod cache;
mod change;
mod clusters;
mod compare;
mod directory;
mod explain;
mod export;
mod feedback;
mod fitted;
mod input;
mod listing;
mod live_graph;
mod look_up;
mod nearest;
mod neighbor_graph;
mod plan;
mod rank;
mod rank_slice;
mod refit;
mod requirements;
mod review;
mod revision;
mod score;
mod search_index;
mod selection;
mod similar;
mod slice;
mod stored_types;

pub use assess::{Assessment, NewBatch};
pub use change::{Change, Counts};
pub use explain::RowReasons;
pub use feedback::{Feedback, GivenVerdicts};
pub use fitted::{Dataset, DefaultModel};
pub use input::{Input, Source};
pub use listing::ListedFeatures;
pub use look_up::{LookUp, LookUpCost};
pub use nearest::Matches;
pub use plan::{GivenTeleport, Order, Plan, RankOptions, check_clusters};
pub use rank::{RankedDataset, Rankings, rank_input};
pub use revision::Revision;
pub use score::{ScoreOptions, ScoredBatch};
pub use selection::{Page, Selection, id_of_cursor};
pub use similar::{QuerySeed, SeedSource, SimilarHit, SimilarHits, SimilarQuery, blame_seed, check_seed_count};
pub use slice::Slice;
