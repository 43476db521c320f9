//! Turns a request into a job, runs it, and stores its outcome.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use metrics::{counter, histogram};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::record::{JobEnd, JobProgress, JobRecord, JobState, JobStatus, id_prefix, new_id};
use super::registry::{HEARTBEAT_TIMEOUT, JobLimits, Jobs, to_json};
use crate::http::keys::Caller;
use crate::http::prefer::{PREFERENCE_APPLIED, RESPOND_ASYNC};
use crate::http::respond::{ResponseHead, respond};
use crate::prelude::*;
use crate::service::{Activity, Reply};
use crate::store::{JobPart, unix_milliseconds};
use crate::util::control::Stage;

/// How often a job reports new progress and checks whether it should stop.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How often a job's status is written if it has not changed.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);

/// A request whose client prefers a job.
pub struct JobRequest {
    pub caller: Arc<Caller>,
    pub request_id: String,
    /// The method and the path.
    pub operation: String,
    pub dataset: Option<String>,
    pub control: Arc<Control>,
    pub activity: Arc<Activity>,
}

/// The work of a request. Dropping its last clone cancels it.
type SharedWork = Shared<BoxFuture<'static, Result<Reply>>>;

impl JobRequest {
    /// A job that has been seen running stays so, though it may wait again between two stages.
    fn progress(&self, previous: JobState) -> JobProgress {
        let (stage, fraction) = self.control.progress().unwrap_or((Stage::Read, 0.0));
        let state = if self.activity.is_waiting() { previous } else { JobState::Running };
        JobProgress { state, stage: <&str>::from(stage).into(), fraction: (fraction * 1e3).round() / 1e3 }
    }
}

impl Jobs {
    /// Answers with the outcome of `work` if that comes within `wait`, and otherwise with 202 and a job.
    pub async fn answer_or_defer(
        self: Arc<Self>,
        request: JobRequest,
        work: BoxFuture<'static, Result<Reply>>,
        wait: Duration,
    ) -> Result<Response> {
        let work = work.shared();
        if wait.is_zero() {
            // The work starts only once the job is stored, so a refusal has no effect.
            return Ok(self.accept(&request).await?.spawn(request, work));
        }
        if let Ok(outcome) = timeout(wait, work.clone()).await {
            return Ok(respond(outcome?, &request.control));
        }
        // Work that is under way is never refused: it is answered on this connection if it cannot become a job.
        let accepted = tokio::select! {
            accepted = self.accept(&request) => accepted,
            never = keep_polling(work.clone()) => match never {},
        };
        match accepted {
            Ok(job) => Ok(job.spawn(request, work)),
            Err(error) => {
                tracing::warn!(%error, "the request could not become a job");
                Ok(respond(work.await?, &request.control))
            }
        }
    }

    /// Checks the caller's limit, and stores the status of a new job.
    async fn accept(self: &Arc<Self>, request: &JobRequest) -> Result<RunningJob> {
        let owner = request.caller.named_key().map(|key| key.name.clone());
        let prefix = id_prefix(owner.as_deref());
        let id = new_id(owner.as_deref());
        let mut ids = self.prune(&prefix).await?.ids;
        let JobLimits { max_count, .. } = self.limits;
        let has_room = self.active.send_if_modified(|active| {
            // The listing may lack jobs that were accepted at the same time.
            ids.extend(active.iter().filter(|id| id.starts_with(&prefix)).cloned());
            ids.len() < max_count && active.insert(id.clone())
        });
        if !has_room {
            refuse!(
                Busy,
                "the limit of {max_count} stored jobs is reached; delete the results that you have fetched, wait for them to expire, or raise --max-jobs"
            );
        }
        let status = JobStatus {
            id,
            owner,
            request_id: request.request_id.clone(),
            operation: request.operation.clone(),
            dataset: request.dataset.clone(),
            created_ms: unix_milliseconds(),
            heartbeat_ms: unix_milliseconds(),
            progress: request.progress(JobState::Queued),
        };
        let job = RunningJob { jobs: self.clone(), status };
        self.store().write_job_file(&job.status.id, JobPart::Status, to_json(&job.status)).await?;
        Ok(job)
    }
}

/// Lets `work` advance while something else is awaited.
async fn keep_polling(work: SharedWork) -> Infallible {
    drop(work.await);
    std::future::pending().await
}

/// A job that this server runs. It counts as active until it is dropped.
struct RunningJob {
    jobs: Arc<Jobs>,
    /// The status at the time of its acceptance.
    status: JobStatus,
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        self.jobs.active.send_if_modified(|active| active.remove(&self.status.id));
    }
}

impl RunningJob {
    /// Detaches the job from its connection, and returns the 202.
    fn spawn(self, request: JobRequest, work: SharedWork) -> Response {
        let headers = [
            ("location", format!("/v1/jobs/{}", self.status.id)),
            (PREFERENCE_APPLIED, RESPOND_ASYNC.into()),
            ("retry-after", "1".into()),
        ];
        let description = JobRecord { status: self.status.clone(), end: None }.describe();
        tracing::info!(job = self.status.id, "accepted a job");
        tokio::spawn(self.run(request, work).in_current_span());
        (StatusCode::ACCEPTED, headers, Json(description)).into_response()
    }

    async fn run(self, request: JobRequest, work: SharedWork) {
        let cancelled = Notify::new();
        let done = Notify::new();
        let answer = async {
            let outcome = unless_cancelled(work, &cancelled, &request.activity).await;
            let outcome = self.store_reply(outcome, &request).await;
            done.notify_one();
            outcome
        };
        // The last heartbeat must land before the end, or it could bring back a job that its client has discarded.
        let (outcome, ()) = tokio::join!(answer, self.send_heartbeats(&request, &cancelled, &done));
        self.finish(outcome, &request).await;
    }

    /// Keeps the stored status fresh until `done` is notified, and notifies `cancelled` if the job should stop. The store
    /// logs its own failures.
    async fn send_heartbeats(&self, request: &JobRequest, cancelled: &Notify, done: &Notify) {
        let store = self.jobs.store();
        let mut status = self.status.clone();
        let mut written = Instant::now();
        while timeout(POLL_INTERVAL, done.notified()).await.is_err() {
            if store.has_job_file(&status.id, JobPart::Cancel).await.unwrap_or(false) {
                cancelled.notify_one();
            }
            let progress = request.progress(status.progress.state);
            if progress != status.progress || written.elapsed() >= HEARTBEAT_INTERVAL {
                status = JobStatus { progress, heartbeat_ms: unix_milliseconds(), ..status };
                if store.write_job_file(&status.id, JobPart::Status, to_json(&status)).await.is_ok() {
                    written = Instant::now();
                }
            }
        }
    }

    /// Stores the body of a successful reply, and returns its head.
    async fn store_reply(&self, outcome: Result<Reply>, request: &JobRequest) -> Result<ResponseHead> {
        let reply = outcome?;
        let head = ResponseHead::of_reply(&reply, &request.control);
        self.store_body(reply.body, request.activity.has_begun_write()).await?;
        Ok(head)
    }

    async fn finish(&self, outcome: Result<ResponseHead>, request: &JobRequest) {
        let JobStatus { id, request_id, created_ms, .. } = &self.status;
        let code = outcome.as_ref().err().map(|error| <&str>::from(error.code));
        let time_to_live = self.jobs.limits.time_to_live;
        let end = match outcome {
            Ok(head) => JobEnd::success(head, unix_milliseconds(), time_to_live),
            Err(error) => JobEnd::failure(&error, request_id, unix_milliseconds(), time_to_live),
        };

        let state: &str = end.state.into();
        let ms = end.finished_ms.saturating_sub(*created_ms);
        counter!("depthrank_background_jobs_total", "status" => state).increment(1);
        histogram!("depthrank_background_job_seconds").record(Duration::from_millis(ms));
        tracing::info!(job = id, request = request.operation, state, status = end.head.status, ms, code, "job ended");
        if !matches!(with_retries(|| self.store_end(&end)).await, Ok(true)) {
            tracing::error!(job = id, "the job's outcome could not be stored in time, so it is reported as lost");
        }
    }

    /// Returns false if another server has declared the job lost.
    async fn store_end(&self, end: &JobEnd) -> Result<bool> {
        let store = self.jobs.store();
        let content = to_json(end);
        if store.create_job_file(&self.status.id, JobPart::End, content.clone()).await? {
            return Ok(true);
        }
        // The file may be from an earlier attempt whose response was lost, and the client may have discarded it since.
        let stored = store.read_job_file(&self.status.id, JobPart::End, &Control::default()).await?;
        Ok(stored.is_none_or(|stored| stored == content))
    }

    /// The answer to a write is exempt from the limit on size. It is short, and the write has already happened.
    async fn store_body(&self, body: Bytes, is_write: bool) -> Result<()> {
        let JobLimits { max_bytes, .. } = self.jobs.limits;
        let bytes = body.len() as u64;
        if !is_write {
            if bytes > max_bytes {
                refuse!(
                    TooLarge,
                    "the result has {bytes} bytes, and the limit for jobs is {max_bytes}; raise --max-job-bytes"
                );
            }
            let prefix = id_prefix(self.status.owner.as_deref());
            if with_retries(|| self.jobs.prune(&prefix)).await?.result_bytes + bytes > max_bytes {
                refuse!(
                    Busy,
                    "the stored results of jobs would exceed {max_bytes} bytes; delete those that you have fetched, wait for them to expire, or raise --max-job-bytes"
                );
            }
        }
        with_retries(|| self.jobs.store().write_job_file(&self.status.id, JobPart::Body, body.clone())).await
    }
}

/// A job that has begun to write runs to its end. So a job that is reported as cancelled has changed nothing.
async fn unless_cancelled(mut work: SharedWork, cancelled: &Notify, activity: &Activity) -> Result<Reply> {
    tokio::select! {
        outcome = &mut work => return outcome,
        () = cancelled.notified() => {}
    }
    if activity.has_begun_write() {
        return work.await;
    }
    refuse!(JobCancelled, "the job was cancelled, and changed nothing")
}

/// Repeats a call while the store is unreachable, until the job would count as lost anyway.
async fn with_retries<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    let started = Instant::now();
    loop {
        match call().await {
            Err(error) if error.code == Code::StoreUnreachable && started.elapsed() < HEARTBEAT_TIMEOUT => {}
            outcome => return outcome,
        }
        sleep(POLL_INTERVAL).await;
    }
}
