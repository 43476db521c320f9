//! A value that is built once, on first use, by a builder that may fail or be cancelled.

use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::prelude::*;

/// How often a caller that waits for another's build checks for cancellation.
const CANCELLATION_POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Lazy<T> {
    value: OnceLock<T>,
    building: Mutex<()>,
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self { value: OnceLock::new(), building: Mutex::new(()) }
    }
}

impl<T> Lazy<T> {
    pub fn built(value: T) -> Self {
        Self { value: value.into(), building: Mutex::new(()) }
    }

    pub fn get(&self) -> Option<&T> {
        self.value.get()
    }

    /// Returns the value, and builds it if necessary. If the builder fails or is cancelled, the next waiting caller
    /// builds it instead.
    ///
    /// Do not call this inside a parallel loop: through work stealing, a thread could end up waiting for itself.
    pub fn get_or_build(&self, control: &Control, build: impl FnOnce() -> Result<T>) -> Result<&T> {
        if let Some(value) = self.value.get() {
            return Ok(value);
        }
        let _building = lock_unless_cancelled(&self.building, control)?;
        match self.value.get() {
            Some(value) => Ok(value),
            None => build().map(|value| self.value.get_or_init(|| value)),
        }
    }
}

/// Waits for a lock that may be held for a long time.
pub fn lock_unless_cancelled<'a, T>(mutex: &'a Mutex<T>, control: &Control) -> Result<MutexGuard<'a, T>> {
    loop {
        control.check()?;
        if let Some(guard) = mutex.try_lock_for(CANCELLATION_POLL_INTERVAL) {
            return Ok(guard);
        }
    }
}
