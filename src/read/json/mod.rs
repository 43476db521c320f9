//! JSON, read straight into vectors with no tree of values in between.

mod general;
mod plain;
mod records;

pub use general::{Document, document, name, names, object, rows, tensor};
pub use records::{holds_records, metadata, records};
