//! The HTTP face of the service. No arithmetic happens here.

mod exchange;
mod guard;
mod metrics;
mod observe;
mod openapi;
mod pages;
mod problem;
mod routes;
mod server;
mod upload;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub use openapi::document;
pub use server::serve;

use crate::service::Service;

pub struct Config {
    pub bind: String,
    pub api_key: Option<String>,
    /// Empty for no CORS at all.
    pub cors_origins: Vec<String>,
    /// For a whole request: upload, queue and work.
    pub timeout: Duration,
    /// For a connection on which nothing moves.
    pub idle_timeout: Duration,
}

/// What the handlers share.
struct App {
    service: Arc<Service>,
    config: Config,
    metrics: metrics::Metrics,
    stopping: AtomicBool,
}

type Shared = axum::extract::State<Arc<App>>;
