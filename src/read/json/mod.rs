//! Reads JSON directly into buffers, without building a tree of values.

mod general;
mod plain;
mod records;

pub use general::{Document, document, name, names, object, rows, tensor};
pub use records::{holds_records, metadata, records};
