//! The retry limits and the backoff for writes.

use std::time::Duration;

use crate::prelude::*;

/// The maximum number of attempts while the store is unreachable.
const MAX_FAILURES: u32 = 3;
/// The maximum number of attempts that lose a race to another writer.
const MAX_CONFLICTS: u32 = 100;
/// The maximum number of consecutive conflicts during which the stored version does not change.
const MAX_STALLED_CONFLICTS: u32 = 8;

#[derive(Default)]
pub struct Retries {
    failures: u32,
    conflicts: u32,
    stalled_conflicts: u32,
    /// The version that the last attempt expected to replace.
    version: Option<String>,
}

impl Retries {
    /// Records a write that may not have reached the store, and returns whether to retry it.
    pub fn after_failure(&mut self) -> bool {
        self.failures += 1;
        self.failures < MAX_FAILURES
    }

    /// Records a conflict of a write that expected `version`. Sleeps before the next attempt, or fails if a limit is
    /// reached.
    pub async fn after_conflict(&mut self, version: Option<&str>) -> Result<()> {
        self.stalled_conflicts = if self.version.as_deref() == version { self.stalled_conflicts + 1 } else { 1 };
        self.version = version.map(String::from);
        self.conflicts += 1;
        if self.stalled_conflicts == MAX_STALLED_CONFLICTS {
            refuse!(
                StoreMisconfigured,
                "the store keeps refusing a write as a conflict, though the dataset has not changed; it must support If-Match and If-None-Match"
            );
        } else if self.conflicts == MAX_CONFLICTS {
            refuse!(Busy, "other writers changed the dataset first, {MAX_CONFLICTS} times over; try again shortly");
        }
        // Exponential backoff with jitter, so that two processes do not collide again. It grows faster while the
        // version stays the same, since another writer's upload may still be in progress.
        let max_delay_ms = (2 << self.conflicts.min(7)).max(8 << self.stalled_conflicts);
        tokio::time::sleep(Duration::from_millis(fastrand::u64(max_delay_ms / 4..=max_delay_ms))).await;
        Ok(())
    }
}
