//! The list of metrics, and their export to Prometheus. No label holds a user's text, so the number of series is bounded.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::prelude::*;
use crate::service::ServiceLoad;
use crate::util::control::Stage;

/// The upper bounds of the buckets of the latency histograms.
const BUCKET_SECONDS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 25.0, 60.0, 250.0, 600.0];

/// The counters without labels. They are exported from the start, since `increase()` cannot see a series' first sample.
const COUNTERS: [(&str, &str); 7] = [
    ("depthrank_queue_rejections_total", "Requests that were refused because a queue was full."),
    ("depthrank_folds_total", "Logs that were folded into their datasets' files."),
    ("depthrank_fold_failures_total", "Folds that failed."),
    ("depthrank_cache_hits_total", "Uses of a dataset that was in memory."),
    ("depthrank_cache_misses_total", "Uses of a dataset that had to load its file."),
    ("depthrank_cache_evictions_total", "Datasets that were evicted to free memory."),
    ("depthrank_store_errors_total", "Store operations that failed or timed out."),
];
/// The labels of `depthrank_background_jobs_total`, which are exported from the start for the same reason.
const JOB_OUTCOMES: [&str; 4] = ["succeeded", "failed", "cancelled", "lost"];

pub struct Metrics {
    handle: PrometheusHandle,
}

impl Metrics {
    /// Installs the process's recorder.
    pub fn install() -> Result<Self> {
        let builder = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS);
        let handle = builder.and_then(PrometheusBuilder::install_recorder);
        let handle = handle.map_err(|error| Code::Internal.because(format!("cannot record metrics: {error}")))?;
        for (name, description) in COUNTERS {
            describe_counter!(name, description);
            counter!(name).increment(0);
        }
        describe_counter!("depthrank_requests_total", "Answered requests.");
        describe_counter!("depthrank_background_jobs_total", "Finished background jobs, by status.");
        for status in JOB_OUTCOMES {
            counter!("depthrank_background_jobs_total", "status" => status).increment(0);
        }
        describe_histogram!("depthrank_request_seconds", "Latency until the response starts, or an event stream ends.");
        describe_histogram!("depthrank_stage_seconds", "Time spent working, by stage.");
        describe_histogram!("depthrank_store_seconds", "Latency of the store, by operation.");
        describe_histogram!("depthrank_fold_seconds", "Time to refit a dataset and write its file.");
        describe_histogram!("depthrank_background_job_seconds", "Time from the acceptance of a job to its end.");
        describe_gauge!("depthrank_key_file_invalid", "1 if the last reload of --api-keys failed.");
        gauge!("depthrank_key_file_invalid").set(0);
        Ok(Self { handle })
    }

    /// Moves recorded samples into their histogram buckets. Otherwise they would accumulate between scrapes.
    pub fn run_upkeep(&self) {
        self.handle.run_upkeep();
    }

    /// Returns all metrics in the Prometheus text format.
    pub fn render(&self, load: &ServiceLoad, active_jobs: usize) -> String {
        let set = |name: &'static str, description: &'static str, value: f64| {
            describe_gauge!(name, description);
            gauge!(name).set(value);
        };
        set("depthrank_jobs_running", "Requests on the worker pool.", load.running as f64);
        set("depthrank_jobs_queued", "Admitted requests that are uploading or waiting.", load.queued as f64);
        set("depthrank_background_jobs_active", "Background jobs that are queued or running.", active_jobs as f64);
        set("depthrank_memory_reserved_bytes", "Memory held by requests and the cache.", load.reserved_bytes as f64);
        set("depthrank_memory_budget_bytes", "The value of --max-memory-bytes.", load.budget_bytes as f64);
        set("depthrank_cache_datasets", "Datasets in memory.", load.cached_datasets as f64);
        set("depthrank_cache_bytes", "Memory of the datasets and their cached answers.", load.cached_bytes as f64);
        set(
            "depthrank_oldest_unfolded_change_seconds",
            "The age of the oldest known change that is in a log and not yet in its dataset's file.",
            load.oldest_unfolded_change.as_secs_f64(),
        );
        self.handle.render()
    }
}

pub fn record_request(route: &str, status: u16, elapsed: Duration) {
    counter!("depthrank_requests_total", "route" => route.to_owned(), "status" => status.to_string()).increment(1);
    histogram!("depthrank_request_seconds", "route" => route.to_owned()).record(elapsed);
}

pub fn record_stage_times(control: &Control) {
    for stage in [Stage::Read, Stage::Graph, Stage::Solve, Stage::Write] {
        let elapsed = control.time_in(stage);
        if !elapsed.is_zero() {
            histogram!("depthrank_stage_seconds", "stage" => <&str>::from(stage)).record(elapsed);
        }
    }
}
