//! The state that all handlers share: the service, its configuration and its Prometheus metrics.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;
use crate::service::{Service, ServiceLoad};
use crate::util::control::Stage;

pub struct HttpConfig {
    pub bind: String,
    pub api_key: Option<String>,
    /// The origins whose pages may call the API. If empty, CORS is disabled.
    pub cors_origins: Vec<String>,
    /// The host names that a request may use. If empty, all are allowed.
    pub allowed_hosts: Vec<String>,
    /// The time limit for a whole request, including the upload and the wait in the queue.
    pub timeout: Duration,
    /// How long a connection may go without sending or receiving anything.
    pub idle_timeout: Duration,
}

pub struct App {
    pub service: Arc<Service>,
    pub config: HttpConfig,
    pub metrics: Metrics,
    pub stopping: AtomicBool,
}

impl App {
    /// Returns an error once the server has begun to shut down.
    pub fn check_running(&self) -> Result<()> {
        if self.stopping.load(Ordering::Relaxed) {
            refuse!(ShuttingDown, "the server is shutting down");
        }
        Ok(())
    }
}

pub type AppState = axum::extract::State<Arc<App>>;

/// The upper bounds of the buckets of the latency histograms.
const BUCKET_SECONDS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 25.0, 60.0, 250.0, 600.0];

pub struct Metrics {
    recorder: PrometheusRecorder,
}

impl Metrics {
    pub fn new() -> Self {
        let recorder = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS).unwrap_or_default().build_recorder();
        let recording = metrics::set_default_local_recorder(&recorder);
        describe_counter!("depthrank_requests_total", "Answered requests.");
        describe_histogram!("depthrank_request_seconds", "Latency until the response starts, or an event stream ends.");
        describe_histogram!("depthrank_stage_seconds", "Time spent working, by stage.");
        describe_gauge!("depthrank_jobs_running", "Requests on the worker pool.");
        describe_gauge!("depthrank_jobs_queued", "Admitted requests that are uploading or waiting.");
        describe_gauge!("depthrank_memory_reserved_bytes", "Memory reserved by requests and by the cache.");
        describe_gauge!("depthrank_memory_budget_bytes", "The value of --max-memory-bytes.");
        drop(recording);
        Self { recorder }
    }

    pub fn record_request(&self, route: &str, status: u16, elapsed: Duration) {
        let _recording = metrics::set_default_local_recorder(&self.recorder);
        counter!("depthrank_requests_total", "route" => route.to_owned(), "status" => status.to_string()).increment(1);
        histogram!("depthrank_request_seconds", "route" => route.to_owned()).record(elapsed);
    }

    pub fn record_stage_times(&self, control: &Control) {
        let _recording = metrics::set_default_local_recorder(&self.recorder);
        for stage in [Stage::Read, Stage::Graph, Stage::Solve, Stage::Write] {
            let elapsed = control.time_in(stage);
            if !elapsed.is_zero() {
                histogram!("depthrank_stage_seconds", "stage" => <&str>::from(stage)).record(elapsed);
            }
        }
    }

    /// Moves recorded samples into their histogram buckets. Otherwise they would accumulate between scrapes.
    pub fn run_upkeep(&self) {
        self.recorder.handle().run_upkeep();
    }

    /// Returns all metrics in the Prometheus text format.
    pub fn render(&self, load: &ServiceLoad) -> String {
        let _recording = metrics::set_default_local_recorder(&self.recorder);
        gauge!("depthrank_jobs_running").set(load.running as f64);
        gauge!("depthrank_jobs_queued").set(load.queued as f64);
        gauge!("depthrank_memory_reserved_bytes").set(load.reserved_bytes as f64);
        gauge!("depthrank_memory_budget_bytes").set(load.budget_bytes as f64);
        self.recorder.handle().render()
    }
}

#[derive(Serialize, ToSchema)]
pub struct Status {
    pub status: &'static str,
}
