//! Executes requests: admission control, the worker pools, cancellation, and the cache of stored datasets. Nothing here
//! depends on HTTP.

mod admission;
mod cache;
mod changing_jobs;
mod conditions;
mod folding;
mod forecast;
mod indexing;
mod job;
mod loaded;
mod loading;
mod pool;
mod ranking_jobs;
mod reply;
mod resources;
mod retries;
mod scoring_jobs;
mod similar_jobs;
mod submission;
mod writing_jobs;

pub use conditions::Conditions;
pub use job::{AdmittedRequest, Job};
pub use reply::{Outcome, Reply};
pub use resources::{Service, ServiceConfig, ServiceLoad};
