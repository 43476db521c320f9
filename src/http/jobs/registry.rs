//! Finds, cancels and expires the jobs in the store, whichever server runs them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use bytes::Bytes;
use foldhash::HashSet;
use metrics::counter;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::record::{JobEnd, JobRecord, JobStatus, is_id};
use crate::http::keys::Caller;
use crate::prelude::*;
use crate::service::{AdmittedRequest, Service};
use crate::store::{JobFile, JobPart, Store, unix_milliseconds};

/// A job whose heartbeat is older than this has lost its server. It must exceed the timeout of a call to the store.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(15);
/// The maximum interval between two searches for expired jobs.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// How long a request to cancel a job waits for the job to stop, and how often it checks.
const CANCEL_WAIT: Duration = Duration::from_secs(1);
const CANCEL_POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct JobLimits {
    /// The maximum number of stored jobs for each key, finished or not.
    pub max_count: usize,
    /// The maximum size of all stored results for each key.
    pub max_bytes: u64,
    /// How long a finished job is kept.
    pub time_to_live: Duration,
}

pub struct Jobs {
    service: Arc<Service>,
    pub(super) limits: JobLimits,
    /// The ids of the jobs that this server is running.
    pub(super) active: watch::Sender<HashSet<String>>,
}

/// The jobs that a key has in the store.
#[derive(Default)]
pub(super) struct JobUsage {
    pub ids: HashSet<String>,
    pub result_bytes: u64,
}

impl Jobs {
    pub fn new(service: Arc<Service>, limits: JobLimits) -> Self {
        Self { service, limits, active: watch::Sender::default() }
    }

    pub(super) fn store(&self) -> &Store {
        &self.service.store
    }

    pub fn active_count(&self) -> usize {
        self.active.borrow().len()
    }

    /// Waits until this server runs no job.
    pub async fn wait_until_idle(&self) {
        self.active.subscribe().wait_for(HashSet::is_empty).await.ok();
    }

    /// Another key's job gives the same error as one that does not exist.
    pub async fn find(&self, id: &str, caller: &Caller) -> Result<JobRecord> {
        let record = if is_id(id) { self.load(id).await? } else { None };
        record.filter(|record| record.status.is_visible_to(caller)).ok_or_else(|| self.not_found(id))
    }

    fn not_found(&self, id: &str) -> Error {
        let seconds = self.limits.time_to_live.as_secs_f64();
        Code::NotFound.because(format!("there is no job {}; a finished job is kept for {seconds} seconds", quoted(id)))
    }

    /// Returns the response that the job's request would have had.
    pub async fn result(&self, id: &str, caller: &Caller) -> Result<Response> {
        let end = finished(self.find(id, caller).await?)?;
        if let Some(problem) = &end.problem {
            return Ok(end.head.with_body(problem.to_string().into()));
        }
        let request = AdmittedRequest::new(&self.service, 0)?;
        let body = self.store().read_job_file(id, JobPart::Body, &request.control).await?;
        Ok(end.head.with_body(body.ok_or_else(|| self.not_found(id))?))
    }

    /// Asks for a job to stop, and waits briefly for that. A finished job stays as it is.
    pub async fn cancel(&self, id: &str, caller: &Caller) -> Result<JobRecord> {
        let mut record = self.find(id, caller).await?;
        if record.end.is_none() {
            self.store().write_job_file(id, JobPart::Cancel, Bytes::new()).await?;
            tracing::info!(job = id, "asked for the job to be cancelled");
        }
        let started = Instant::now();
        while record.end.is_none() && started.elapsed() < CANCEL_WAIT {
            sleep(CANCEL_POLL_INTERVAL).await;
            record = self.find(id, caller).await?;
        }
        Ok(record)
    }

    /// Removes a finished job before it expires.
    pub async fn discard(&self, id: &str, caller: &Caller) -> Result<()> {
        finished(self.find(id, caller).await?)?;
        self.store().delete_job_files(self.store().list_job_files(id).await?).await
    }

    /// Returns `None` if the job does not exist or has expired.
    async fn load(&self, id: &str) -> Result<Option<JobRecord>> {
        let Some(status) = self.read::<JobStatus>(id, JobPart::Status).await? else { return Ok(None) };
        let mut end: Option<JobEnd> = self.read(id, JobPart::End).await?;
        let lost_ms = status.heartbeat_ms.saturating_add(HEARTBEAT_TIMEOUT.as_millis() as u64);
        if end.is_none() && lost_ms < unix_milliseconds() && !self.active.borrow().contains(id) {
            self.declare_lost(&status, lost_ms).await?;
            end = self.read(id, JobPart::End).await?;
        }
        if end.as_ref().is_some_and(|end| end.expires_ms < unix_milliseconds()) {
            return Ok(None);
        }
        Ok(Some(JobRecord { status, end }))
    }

    async fn declare_lost(&self, status: &JobStatus, lost_ms: u64) -> Result<()> {
        let error = Code::JobLost.because(
            "the server that ran this job has stopped, or lost its store; a write in it happened whole or not at all, \
             and the request can be sent again with the same Idempotency-Key",
        );
        let end = JobEnd::failure(&error, &status.request_id, lost_ms, self.limits.time_to_live);
        // The server may only have been cut off, and must then not go on when it returns.
        self.store().write_job_file(&status.id, JobPart::Cancel, Bytes::new()).await?;
        if self.store().create_job_file(&status.id, JobPart::End, to_json(&end)).await? {
            counter!("depthrank_background_jobs_total", "status" => "lost").increment(1);
            tracing::warn!(job = status.id, request = status.operation, "a job has lost its server");
        }
        Ok(())
    }

    /// A file that cannot be parsed counts as missing, so that it expires like any other.
    async fn read<T: DeserializeOwned>(&self, id: &str, part: JobPart) -> Result<Option<T>> {
        let content = self.store().read_job_file(id, part, &Control::default()).await?;
        Ok(content.and_then(|content| serde_json::from_slice(&content).ok()))
    }

    /// Removes the expired jobs whose ids start with `prefix`, and returns the usage of the others.
    pub(super) async fn prune(&self, prefix: &str) -> Result<JobUsage> {
        let mut files_by_job: BTreeMap<String, Vec<JobFile>> = BTreeMap::new();
        for file in self.store().list_job_files(prefix).await? {
            files_by_job.entry(file.job().to_owned()).or_default().push(file);
        }
        let cutoff_ms = unix_milliseconds().saturating_sub(self.limits.time_to_live.as_millis() as u64);
        let mut usage = JobUsage::default();
        for (id, files) in files_by_job {
            let may_have_expired = is_id(&id) && files.iter().all(|file| file.modified_ms < cutoff_ms);
            if may_have_expired && self.load(&id).await?.is_none() {
                self.store().delete_job_files(files).await?;
            } else if files.iter().any(|file| file.part() == Some(JobPart::Status)) {
                // Files without a status are the leftovers of a removed job, which no client could delete.
                let results = files.iter().filter(|file| file.part() == Some(JobPart::Body));
                usage.result_bytes += results.map(|file| file.bytes).sum::<u64>();
                usage.ids.insert(id);
            }
        }
        Ok(usage)
    }

    /// Removes expired jobs until the task is aborted.
    pub async fn prune_periodically(self: Arc<Self>) {
        loop {
            sleep(self.limits.time_to_live.clamp(Duration::from_secs(1), SWEEP_INTERVAL)).await;
            // The store logs its own failures.
            self.prune("").await.ok();
        }
    }
}

fn finished(record: JobRecord) -> Result<JobEnd> {
    let state: &str = record.state().into();
    let unfinished = format!("the job is {state}; it has a result once it has finished");
    record.end.ok_or_else(|| Code::JobUnfinished.because(unfinished))
}

pub(super) fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).unwrap_or_default().into()
}
