//! How often a write is tried again, and after what pause.

use std::time::Duration;

use crate::prelude::*;

/// The most attempts while the store is unreachable.
const MAX_FAILURES: u32 = 3;
/// The most attempts that other writers get ahead of.
const MAX_CONFLICTS: u32 = 100;
/// The most conflicts in a row with a version that does not change.
const MAX_FUTILE_CONFLICTS: u32 = 8;

#[derive(Default)]
pub struct Retries {
    failures: u32,
    conflicts: u32,
    futile_conflicts: u32,
    /// What the last attempt expected to replace.
    version: Option<String>,
}

impl Retries {
    /// Whether a write that may not have reached the store is to be tried again.
    pub fn after_failure(&mut self) -> bool {
        self.failures += 1;
        self.failures < MAX_FAILURES
    }

    /// Waits before the next attempt at a write that expected this `version`, or gives up.
    pub async fn after_conflict(&mut self, version: Option<&str>) -> Result<()> {
        self.futile_conflicts = if self.version.as_deref() == version { self.futile_conflicts + 1 } else { 1 };
        self.version = version.map(String::from);
        self.conflicts += 1;
        if self.futile_conflicts == MAX_FUTILE_CONFLICTS {
            refuse!(
                StoreMisconfigured,
                "the store keeps refusing a write as a conflict, though the dataset has not changed; it must support If-Match and If-None-Match"
            );
        } else if self.conflicts == MAX_CONFLICTS {
            refuse!(Busy, "other writers changed the dataset first, {MAX_CONFLICTS} times over; try again shortly");
        }
        // At random, so that two processes do not collide again. A rival's upload that is still under way needs longer.
        let longest = (2 << self.conflicts.min(7)).max(8 << self.futile_conflicts);
        tokio::time::sleep(Duration::from_millis(fastrand::u64(longest / 4..=longest))).await;
        Ok(())
    }
}
