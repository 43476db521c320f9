//! Points whose label looks wrong.
//!
//! A point's score in its own class says little about that. Instead a walker starts *from* the
//! point, on the graph with every edge made two-way, and counts the labels of the other
//! points that it meets.

mod returns;
mod support;

pub use support::{Suspect, suspects};
