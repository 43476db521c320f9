//! JSON, read straight into vectors with no tree of values in between.

mod general;
mod plain;

pub use general::{Document, document, name, names, object, tensor};
