//! Arrow IPC, as a stream or as a file, which is also Feather.

mod cells;
mod floats;
mod messages;

pub use messages::{CONTINUATION, FILE_MAGIC, open};
