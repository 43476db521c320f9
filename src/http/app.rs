//! What the handlers share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::metrics::Metrics;
use crate::service::Service;

pub struct HttpConfig {
    pub bind: String,
    pub api_key: Option<String>,
    /// Empty for no CORS at all.
    pub cors_origins: Vec<String>,
    /// For a whole request: upload, queue and work.
    pub timeout: Duration,
    /// For a connection on which nothing moves.
    pub idle_timeout: Duration,
}

pub struct App {
    pub service: Arc<Service>,
    pub config: HttpConfig,
    pub metrics: Metrics,
    pub stopping: AtomicBool,
}

pub type AppState = axum::extract::State<Arc<App>>;
