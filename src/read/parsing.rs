//! What the readers share: a growing list of numbers, byte order, and errors for damaged files.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::linalg::{Items, Values, with_values};
use crate::prelude::*;

/// Collects numbers in the narrowest type that holds them all, and stops when the work is cancelled.
pub struct Numbers<'a> {
    values: Values,
    count: usize,
    control: &'a Control,
}

impl<'a> Numbers<'a> {
    pub fn new(control: &'a Control) -> Self {
        Self { values: Values::Bytes(Buffer::new(control).into()), count: 0, control }
    }

    #[inline(always)]
    pub fn push(&mut self, value: f64) -> Result<()> {
        self.values.push(value, self.control)?;
        self.count_one()
    }

    #[inline(always)]
    pub fn push_byte(&mut self, value: u8) -> Result<()> {
        with_values!(&mut self.values, values => push_widened(values.to_mut(self.control)?, value))?;
        self.count_one()
    }

    #[inline(always)]
    fn count_one(&mut self) -> Result<()> {
        self.count += 1;
        if self.count.is_multiple_of(1 << 16) { self.control.check() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Values {
        with_values!(&mut self.values, values => if let Items::Own(values) = values {
            values.shrink_to_fit();
        });
        self.values
    }
}

#[inline(always)]
fn push_widened<T: From<u8>>(values: &mut Buffer<T>, value: u8) -> Result<()> {
    values.push(value.into())
}

/// An integer of up to eight bytes.
#[inline]
pub fn unsigned(bytes: &[u8], is_big_endian: bool) -> u64 {
    let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    if is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
}

thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
static QUIET_HOOK: Once = Once::new();

fn install_quiet_hook() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |cause| {
        if !IS_GUARDED.get() {
            report(cause);
        }
    }));
}

/// Runs a library on a caller's file. Its errors, and its panics, mean that the file is damaged, and print nothing.
pub fn guarded<T, E: std::fmt::Display>(format: &str, work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    QUIET_HOOK.call_once(install_quiet_hook);
    let was_guarded = IS_GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(was_guarded);
    match outcome {
        Ok(outcome) => outcome.map_err(|error| damaged(format, error)),
        Err(_) => Err(damaged(format, "its parts contradict each other")),
    }
}

pub fn damaged(format: &str, cause: impl std::fmt::Display) -> Error {
    // A library may quote the file.
    let cause: String = cause.to_string().chars().filter(|character| !character.is_control()).take(200).collect();
    Code::UnreadableBody.because(format!("the {format} file is damaged or cut short: {cause}"))
}
