//! The line between a running computation and whoever waits for it: cancellation and a memory
//! account go in, progress and timings come out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::{Result, refuse};
use super::limits::Limits;
use super::memory::{Account, Lease};

/// A copy of a text of more bytes than this must be accounted for.
pub const LONG_TEXT: usize = 1 << 16;

/// The stages that answers and progress events name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Stage {
    Read,
    Graph,
    Solve,
    Write,
}

/// The parts of those stages, in the order that they run. Most requests skip some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Step {
    Parse,
    Prepare,
    Sample,
    Index,
    Route,
    Search,
    Cluster,
    Link,
    Solve,
    Suspects,
    Write,
}

impl Step {
    /// The step's stage, and the part of that stage's progress bar that it fills.
    fn progress_span(self) -> (Stage, f64, f64) {
        match self {
            Self::Parse => (Stage::Read, 0.0, 1.0),
            Self::Prepare => (Stage::Graph, 0.0, 0.02),
            Self::Sample => (Stage::Graph, 0.02, 0.1),
            Self::Index => (Stage::Graph, 0.1, 0.3),
            Self::Route => (Stage::Graph, 0.3, 0.4),
            Self::Search => (Stage::Graph, 0.4, 0.9),
            Self::Cluster => (Stage::Graph, 0.9, 0.95),
            Self::Link => (Stage::Graph, 0.95, 1.0),
            Self::Solve => (Stage::Solve, 0.0, 0.8),
            Self::Suspects => (Stage::Solve, 0.8, 1.0),
            Self::Write => (Stage::Write, 0.0, 1.0),
        }
    }
}

#[derive(Default)]
pub struct Control {
    pub limits: Limits,
    cancelled: Arc<AtomicBool>,
    done: AtomicUsize,
    clock: Mutex<Clock>,
    account: Option<Arc<Account>>,
    /// The rows of the input that were left out, in rising order.
    skipped_rows: Arc<Mutex<Vec<u32>>>,
}

#[derive(Default)]
struct Clock {
    running: Option<(Step, Instant)>,
    total: usize,
    shown: Option<(Stage, f64)>,
    spent: Vec<(Step, Duration)>,
}

impl Clock {
    fn stop(&mut self) -> Option<Step> {
        let (step, since) = self.running.take()?;
        match self.spent.iter_mut().find(|(other, _)| *other == step) {
            Some((_, spent)) => *spent += since.elapsed(),
            None => self.spent.push((step, since.elapsed())),
        }
        Some(step)
    }
}

impl Control {
    /// For work that reuses other steps as parts of one: it is cancelled and charged with this
    /// control, but keeps its progress and timings to itself.
    pub fn quiet(&self) -> Self {
        Self {
            limits: self.limits,
            cancelled: self.cancelled.clone(),
            account: self.account.clone(),
            skipped_rows: self.skipped_rows.clone(),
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

    /// Asks for memory that no [`super::buffer::Buffer`] holds, such as a library's, before it is allocated.
    pub fn lease(&self, bytes: usize) -> Result<Lease> {
        let mut lease = self.empty_lease();
        lease.grow(bytes).map(|()| lease)
    }

    /// Refuses unless there is room for a passing copy of a text of so many `bytes`.
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        if bytes > LONG_TEXT { self.lease(bytes).map(drop) } else { Ok(()) }
    }

    pub fn note_skipped(&self, rows: &[u32]) {
        rows.clone_into(&mut self.skipped_rows.lock());
    }

    /// The number that a point's row has in the input, for an error to name.
    pub fn input_row(&self, point: usize) -> usize {
        self.skipped_rows.lock().iter().fold(point, |row, &skipped| row + usize::from(skipped as usize <= row))
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Lets new work run, once the cancelled work has stopped.
    pub fn resume(&self) {
        self.cancelled.store(false, Relaxed);
    }

    /// Every long loop calls this or [`Self::advance`] many times a second.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            refuse!(Cancelled, "the work was cancelled");
        }
        Ok(())
    }

    /// Starts a step of `total` units of work, and ends the one before.
    pub fn begin(&self, step: Step, total: usize) -> Result<()> {
        let mut clock = self.clock.lock();
        clock.stop();
        clock.running = Some((step, Instant::now()));
        clock.total = total;
        self.done.store(0, Relaxed);
        self.check()
    }

    pub fn advance(&self, units: usize) -> Result<()> {
        self.done.fetch_add(units, Relaxed);
        self.check()
    }

    /// Stops the clock, so that waiting in a queue is not counted as work.
    pub fn pause(&self) {
        self.clock.lock().stop();
    }

    /// The current stage and the share of it that is done, which never runs backwards.
    pub fn progress(&self) -> Option<(Stage, f64)> {
        let mut clock = self.clock.lock();
        if let Some((step, _)) = clock.running {
            let (stage, from, to) = step.progress_span();
            let share = self.done.load(Relaxed) as f64 / clock.total.max(1) as f64;
            let floor = clock.shown.filter(|shown| shown.0 == stage).map_or(0.0, |shown| shown.1);
            clock.shown = Some((stage, floor.max(from + (to - from) * share.min(1.0))));
        }
        clock.shown
    }

    /// The time spent so far on each step.
    pub fn timings(&self) -> Vec<(Step, Duration)> {
        let mut clock = self.clock.lock();
        clock.running = clock.stop().map(|step| (step, Instant::now()));
        clock.spent.clone()
    }

    pub fn time_in(&self, stage: Stage) -> Duration {
        let steps = self.timings().into_iter();
        steps.filter(|(step, _)| step.progress_span().0 == stage).map(|(_, spent)| spent).sum()
    }
}
