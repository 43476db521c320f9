//! A value that is built when it is first needed, once, however many ask for it.

use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use crate::prelude::*;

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

    /// If the builder fails or is cancelled, the next in line takes over. Not for use inside a
    /// parallel loop, whose thread could come to wait for itself.
    pub fn get_or_build(&self, control: &Control, build: impl FnOnce() -> Result<T>) -> Result<&T> {
        loop {
            if let Some(value) = self.value.get() {
                return Ok(value);
            }
            control.check()?;
            if let Some(_building) = self.building.try_lock_for(Duration::from_millis(50))
                && self.value.get().is_none()
            {
                return build().map(|value| self.value.get_or_init(|| value));
            }
        }
    }
}
