//! The state that all handlers share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::jobs::{JobLimits, Jobs};
use super::keys::Keys;
use super::prometheus::Metrics;
use crate::prelude::*;
use crate::service::Service;

pub struct HttpConfig {
    pub bind: String,
    pub keys: Keys,
    /// The origins whose pages may call the API. If empty, CORS is disabled.
    pub cors_origins: Vec<String>,
    /// The host names that a request may use. If empty, all are allowed.
    pub allowed_hosts: Vec<String>,
    /// The time limit for a whole request, including the upload and the wait in the queue.
    pub timeout: Duration,
    /// How long a connection may go without sending or receiving anything.
    pub idle_timeout: Duration,
    pub job_limits: JobLimits,
}

pub struct App {
    pub service: Arc<Service>,
    pub config: HttpConfig,
    pub metrics: Metrics,
    pub jobs: Arc<Jobs>,
    pub stopping: AtomicBool,
}

impl App {
    pub fn new(config: HttpConfig, service: Arc<Service>) -> Result<Self> {
        let jobs = Arc::new(Jobs::new(service.clone(), config.job_limits));
        Ok(Self { service, config, metrics: Metrics::install()?, jobs, stopping: AtomicBool::new(false) })
    }

    /// Returns an error once the server has begun to shut down.
    pub fn check_running(&self) -> Result<()> {
        if self.stopping.load(Ordering::Relaxed) {
            refuse!(ShuttingDown, "the server is shutting down");
        }
        Ok(())
    }
}

pub type AppState = axum::extract::State<Arc<App>>;

#[derive(Serialize, ToSchema)]
pub struct Status {
    pub status: &'static str,
}
