//! Background jobs: requests that outlive their connections.
//!
//! The server that received a request runs its job. Everything that a client can ask about the job is in the store, so
//! any replica can answer. A job has up to four files there:
//!
//! | File | Written by | When |
//! |---|---|---|
//! | Status | The server that runs the job | Before the 202, and then as a heartbeat |
//! | Cancel | Any server | To ask for the job to stop |
//! | Body | The server that runs the job | Before the end |
//! | End | That server, or any other once the heartbeat has stopped | Once, so a finished job never changes its status |

mod record;
mod registry;
mod runner;

pub use record::JobDescription;
pub use registry::{JobLimits, Jobs};
pub use runner::JobRequest;
