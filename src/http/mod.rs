//! The HTTP layer: routes, API keys, background jobs, error responses and the OpenAPI document. It does no numerical
//! work.

mod accept;
mod app;
mod events;
mod exchange;
mod guard;
mod job_handlers;
mod jobs;
mod keys;
mod observe;
mod openapi;
mod operation;
mod operations;
mod pages;
mod path;
mod prefer;
mod problem;
mod prometheus;
mod respond;
mod routes;
mod server;
mod signals;
mod upload;

pub use app::HttpConfig;
pub use jobs::JobLimits;
pub use keys::Keys;
pub use openapi::document;
pub use server::serve;
