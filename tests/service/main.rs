//! The real binary, used as its users use it: over HTTP on loopback, and from the command line.

mod bodies;
mod command_line;
mod datasets;
mod default_depth;
mod geometric;
#[cfg(target_os = "linux")]
mod memory;
mod method;
mod operations;
mod properties;
mod refusals;
mod release_1;
mod storage;
mod support;
mod tables;
