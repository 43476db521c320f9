//! What is stored about a job, and how it is described to clients.

use std::time::Duration;

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::http::keys::{Caller, sha256};
use crate::http::problem::{self, Problem};
use crate::http::respond::ResponseHead;
use crate::prelude::*;

/// The number of hexadecimal digits in a job's id, and the number of those that identify its key.
const ID_DIGITS: usize = 32;
const OWNER_DIGITS: usize = 8;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum JobState {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct JobProgress {
    /// Queued or running.
    pub state: JobState,
    pub stage: String,
    pub fraction: f64,
}

/// The content of a job's status file. Times are Unix times in milliseconds.
#[derive(Clone, Serialize, Deserialize)]
pub struct JobStatus {
    pub id: String,
    /// The name of the key that started the job, if it is from the key file.
    pub owner: Option<String>,
    pub request_id: String,
    pub operation: String,
    pub dataset: Option<String>,
    pub created_ms: u64,
    pub heartbeat_ms: u64,
    pub progress: JobProgress,
}

/// The content of a job's end file.
#[derive(Serialize, Deserialize)]
pub struct JobEnd {
    pub state: JobState,
    pub finished_ms: u64,
    pub expires_ms: u64,
    pub head: ResponseHead,
    /// The body of an error. That of a success is in the body file.
    pub problem: Option<Value>,
}

pub struct JobRecord {
    pub status: JobStatus,
    pub end: Option<JobEnd>,
}

/// The start of the ids of all jobs of one key, by which the store lists them.
pub fn id_prefix(owner: Option<&str>) -> String {
    hex::encode(&sha256(owner.unwrap_or_default().as_bytes())[..OWNER_DIGITS / 2])
}

pub fn new_id(owner: Option<&str>) -> String {
    let mut id = format!("{}{:032x}", id_prefix(owner), fastrand::u128(..));
    id.truncate(ID_DIGITS);
    id
}

pub fn is_id(text: &str) -> bool {
    text.len() == ID_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl JobStatus {
    /// A key sees only its own jobs, and only while it may still use their datasets.
    pub fn is_visible_to(&self, caller: &Caller) -> bool {
        caller.named_key().is_none_or(|key| self.owner.as_ref() == Some(&key.name))
            && self.dataset.as_ref().is_none_or(|dataset| caller.may_use(dataset))
    }
}

impl JobEnd {
    pub fn success(head: ResponseHead, finished_ms: u64, time_to_live: Duration) -> Self {
        let expires_ms = finished_ms.saturating_add(time_to_live.as_millis() as u64);
        Self { state: JobState::Succeeded, finished_ms, expires_ms, head, problem: None }
    }

    pub fn failure(error: &Error, request_id: &str, finished_ms: u64, time_to_live: Duration) -> Self {
        let headers = vec![("content-type".into(), problem::CONTENT_TYPE.into())];
        let head = ResponseHead { status: problem::status(error.code).as_u16(), headers };
        Self {
            state: if error.code == Code::JobCancelled { JobState::Cancelled } else { JobState::Failed },
            problem: serde_json::to_value(Problem::new(error, request_id)).ok(),
            ..Self::success(head, finished_ms, time_to_live)
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct JobDescription {
    id: String,
    status: JobState,
    /// The method and the path of the request.
    request: String,
    /// `read`, `graph`, `solve` or `write`: the stage that was reported last.
    stage: String,
    /// The fraction of the stage that is complete, from 0 to 1.
    progress: f64,
    #[schema(format = DateTime)]
    created_at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = DateTime, nullable = false)]
    finished_at: Option<String>,
    /// When the job and its result will be removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = DateTime, nullable = false)]
    expires_at: Option<String>,
    /// Why the job failed or was cancelled.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Problem, required = false)]
    error: Option<Value>,
}

impl JobRecord {
    pub fn state(&self) -> JobState {
        self.end.as_ref().map_or(self.status.progress.state, |end| end.state)
    }

    pub fn describe(self) -> JobDescription {
        let state = self.state();
        let Self { status, end } = self;
        let (stage, progress) = match state {
            JobState::Succeeded => ("write".into(), 1.0),
            _ => (status.progress.stage, status.progress.fraction),
        };
        JobDescription {
            id: status.id,
            status: state,
            request: status.operation,
            stage,
            progress,
            created_at: timestamp(status.created_ms),
            finished_at: end.as_ref().map(|end| timestamp(end.finished_ms)),
            expires_at: end.as_ref().map(|end| timestamp(end.expires_ms)),
            error: end.and_then(|end| end.problem),
        }
    }
}

fn timestamp(unix_ms: u64) -> String {
    DateTime::from_timestamp_millis(unix_ms as i64).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Millis, true)
}
