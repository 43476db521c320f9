//! A value that is built once, on first use, by a builder that may fail or be cancelled.

use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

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
        loop {
            if let Some(value) = self.value.get() {
                return Ok(value);
            }
            control.check()?;
            if let Some(_building) = self.building.try_lock_for(CANCELLATION_POLL_INTERVAL)
                && self.value.get().is_none()
            {
                return build().map(|value| self.value.get_or_init(|| value));
            }
        }
    }
}
