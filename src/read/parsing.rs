//! Helpers that the readers share: a growable list of numbers, byte order, footers, and errors for damaged files.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::linalg::{Items, Values, with_values};
use crate::prelude::*;

/// The number of values that are pushed between two checks for cancellation.
const CHECK_INTERVAL: usize = 1 << 16;
/// The maximum length of a library's message that is quoted in an error.
const MAX_CAUSE_CHARS: usize = 200;

/// The footer of a file that ends in a footer, its length in 4 bytes and `magic`, as Arrow and Parquet files do.
pub fn footer_before<'a>(content: &'a [u8], magic: &[u8]) -> Option<&'a [u8]> {
    let (before, length) = content.strip_suffix(magic)?.split_last_chunk()?;
    before.get(before.len().checked_sub(u32::from_le_bytes(*length) as usize)?..)
}

/// Collects numbers in the narrowest type that holds them all exactly. Pushing fails once the request is cancelled.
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
        self.count_and_check()
    }

    #[inline(always)]
    pub fn push_byte(&mut self, value: u8) -> Result<()> {
        with_values!(&mut self.values, values => push_widened(values.to_mut(self.control)?, value))?;
        self.count_and_check()
    }

    #[inline(always)]
    fn count_and_check(&mut self) -> Result<()> {
        self.count += 1;
        if self.count.is_multiple_of(CHECK_INTERVAL) { self.control.check() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Values {
        with_values!(&mut self.values, values => if let Items::Owned(values) = values {
            values.shrink_to_fit();
        });
        self.values
    }
}

#[inline(always)]
fn push_widened<T: From<u8>>(values: &mut Buffer<T>, value: u8) -> Result<()> {
    values.push(value.into())
}

/// Reads an unsigned integer of up to eight bytes.
#[inline]
pub fn unsigned(bytes: &[u8], is_big_endian: bool) -> u64 {
    let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    if is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
}

thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
static QUIET_HOOK: Once = Once::new();

/// Wraps the panic hook so that it prints nothing for a panic inside [`guarded`].
fn install_quiet_hook() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |cause| {
        if !IS_GUARDED.get() {
            report(cause);
        }
    }));
}

/// Runs library code on an untrusted file. An error or a panic becomes a "damaged file" error, and nothing is printed.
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

/// The error for a corrupt or truncated file.
pub fn damaged(format: &str, cause: impl std::fmt::Display) -> Error {
    // A library's message may quote arbitrary bytes from the file.
    let cause: String =
        cause.to_string().chars().filter(|character| !character.is_control()).take(MAX_CAUSE_CHARS).collect();
    Code::UnreadableBody.because(format!("the {format} file is damaged or cut short: {cause}"))
}
