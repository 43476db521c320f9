//! The link between a running computation and its caller. It carries cancellation and a memory account to the
//! computation, and progress and timings back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::{Result, refuse};
use super::limits::Limits;
use super::memory::{Account, Lease};

/// The length in bytes above which a temporary copy of a text is checked against the memory budget.
pub const LONG_TEXT_BYTES: usize = 1 << 16;

/// The stages of a request, as reported in answers and progress events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Stage {
    Read,
    Graph,
    Solve,
    Write,
}

/// The steps within the stages, in execution order. Most requests skip some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Step {
    Parse,
    Prepare,
    Sample,
    Index,
    Route,
    Search,
    Propagate,
    Cluster,
    Link,
    Solve,
    Suspects,
    Write,
}

impl Step {
    fn stage(self) -> Stage {
        match self {
            Self::Parse => Stage::Read,
            Self::Prepare
            | Self::Sample
            | Self::Index
            | Self::Route
            | Self::Search
            | Self::Propagate
            | Self::Cluster
            | Self::Link => Stage::Graph,
            Self::Solve | Self::Suspects => Stage::Solve,
            Self::Write => Stage::Write,
        }
    }

    /// Returns the part of its stage's progress bar that this step fills.
    fn progress_range(self) -> Range<f64> {
        match self {
            Self::Parse | Self::Write => 0.0..1.0,
            Self::Prepare => 0.0..0.02,
            Self::Sample => 0.02..0.1,
            Self::Index => 0.1..0.3,
            Self::Route => 0.3..0.4,
            Self::Search => 0.4..0.9,
            Self::Propagate | Self::Cluster => 0.9..0.95,
            Self::Link => 0.95..1.0,
            Self::Solve => 0.0..0.8,
            Self::Suspects => 0.8..1.0,
        }
    }
}

/// The limits, cancellation flag, memory account and progress of one computation.
#[derive(Default)]
pub struct Control {
    pub limits: Limits,
    cancelled: Arc<AtomicBool>,
    /// The units of work completed in the current step.
    done: AtomicUsize,
    clock: Mutex<Clock>,
    /// Whether this is the control of a subtask.
    is_quiet: bool,
    account: Option<Arc<Account>>,
    /// The input rows that were skipped, in ascending order.
    skipped_rows: Arc<Mutex<Vec<u32>>>,
}

#[derive(Default)]
struct Clock {
    /// The current step and its start time.
    running: Option<(Step, Instant)>,
    /// The units of work in the current step.
    total: usize,
    /// The progress that was last reported.
    reported: Option<(Stage, f64)>,
    spent: Vec<(Step, Duration)>,
}

impl Clock {
    fn stop(&mut self) -> Option<Step> {
        let (step, started_at) = self.running.take()?;
        match self.spent.iter_mut().find(|(other, _)| *other == step) {
            Some((_, spent)) => *spent += started_at.elapsed(),
            None => self.spent.push((step, started_at.elapsed())),
        }
        Some(step)
    }
}

impl Control {
    /// Returns a control for a subtask. It shares this one's cancellation flag and memory account, but its progress and
    /// timings are not reported.
    pub fn quiet(&self) -> Self {
        Self {
            limits: self.limits,
            cancelled: self.cancelled.clone(),
            account: self.account.clone(),
            skipped_rows: self.skipped_rows.clone(),
            is_quiet: true,
            ..Self::default()
        }
    }

    pub fn with_limits(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub fn on_account(self, account: Arc<Account>) -> Self {
        Self { account: Some(account), ..self }
    }

    pub fn empty_lease(&self) -> Lease {
        Lease::empty(self.account.clone())
    }

    /// Leases memory that is not held in a [`super::buffer::Buffer`], such as a library's. Call it before allocating.
    pub fn lease(&self, bytes: usize) -> Result<Lease> {
        let mut lease = self.empty_lease();
        lease.grow(bytes)?;
        Ok(lease)
    }

    /// Fails unless the budget has room for a temporary copy of a text of this length.
    pub fn check_copy_fits(&self, bytes: usize) -> Result<()> {
        if bytes > LONG_TEXT_BYTES { self.lease(bytes).map(drop) } else { Ok(()) }
    }

    pub fn set_skipped_rows(&self, rows: &[u32]) {
        rows.clone_into(&mut self.skipped_rows.lock());
    }

    /// Maps the index of a point to its row number in the input, which includes skipped rows, for error messages.
    pub fn input_row(&self, point: usize) -> usize {
        self.skipped_rows.lock().iter().fold(point, |row, &skipped| row + usize::from(skipped as usize <= row))
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Clears the cancellation flag. Call it only after the cancelled work has stopped.
    pub fn resume(&self) {
        self.cancelled.store(false, Relaxed);
    }

    /// Fails if the work has been cancelled. Every long loop must call this or [`Self::advance`] many times a second.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            refuse!(Cancelled, "the work was cancelled");
        }
        Ok(())
    }

    /// Ends the previous step, and starts one that has `total` units of work.
    pub fn begin(&self, step: Step, total: usize) -> Result<()> {
        let mut clock = self.clock.lock();
        if clock.stop() != Some(step) && !self.is_quiet {
            tracing::trace!(step = <&str>::from(step), "began");
        }
        clock.running = Some((step, Instant::now()));
        clock.total = total;
        self.done.store(0, Relaxed);
        self.check()
    }

    /// Records completed units of work, and checks for cancellation.
    pub fn advance(&self, units: usize) -> Result<()> {
        self.done.fetch_add(units, Relaxed);
        self.check()
    }

    /// Stops the clock, so that waiting in a queue is not counted as work.
    pub fn pause(&self) {
        self.clock.lock().stop();
    }

    /// Returns the current stage and the fraction of it that is complete. Within a stage, the fraction never decreases.
    pub fn progress(&self) -> Option<(Stage, f64)> {
        let mut clock = self.clock.lock();
        if let Some((step, _)) = clock.running {
            let stage = step.stage();
            let Range { start, end } = step.progress_range();
            let step_fraction = self.done.load(Relaxed) as f64 / clock.total.max(1) as f64;
            let previous = match clock.reported {
                Some((reported_stage, fraction)) if reported_stage == stage => fraction,
                _ => 0.0,
            };
            clock.reported = Some((stage, previous.max(start + (end - start) * step_fraction.min(1.0))));
        }
        clock.reported
    }

    /// Returns the time spent so far on each step.
    pub fn timings(&self) -> Vec<(Step, Duration)> {
        let mut clock = self.clock.lock();
        clock.running = clock.stop().map(|step| (step, Instant::now()));
        clock.spent.clone()
    }

    pub fn time_in(&self, stage: Stage) -> Duration {
        let steps = self.timings().into_iter();
        steps.filter(|(step, _)| step.stage() == stage).map(|(_, spent)| spent).sum()
    }
}
