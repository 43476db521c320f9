//! Runs requests: admission, the worker pool and cancellation. It knows nothing of HTTP.

mod admission;
mod cache;
mod dataset_jobs;
mod forecast;
mod job;
mod one_shot_jobs;
mod pool;
mod reply;
mod resources;

pub use job::Job;
pub use reply::Reply;
pub use resources::{Load, Service, ServiceConfig};
