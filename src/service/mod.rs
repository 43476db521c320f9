//! Executes requests: admission control, the worker pools, cancellation, and the cache of stored datasets. Nothing here
//! depends on HTTP.

mod activity;
mod admission;
mod answers;
mod cache;
mod changing_jobs;
mod commit;
mod conditions;
mod fits;
mod folding;
mod forecast;
mod graph_jobs;
mod indexing;
mod job;
mod listing_jobs;
mod loaded;
mod loading;
mod owner;
mod pool;
mod ranking_jobs;
mod refitting;
mod reply;
mod resources;
mod retries;
mod scoring_jobs;
mod similar_jobs;
mod snapshot_jobs;
mod submission;
mod writing_jobs;

pub use activity::Activity;
pub use conditions::Conditions;
pub use graph_jobs::GRAPH_MEDIA_TYPE;
pub use job::{AdmittedRequest, Job};
pub use listing_jobs::NEXT_CURSOR;
pub use reply::{Outcome, Reply};
pub use resources::{Service, ServiceConfig, ServiceLoad};
pub use snapshot_jobs::SNAPSHOT_MEDIA_TYPE;
