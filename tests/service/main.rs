//! The real binary, used as its users use it: over HTTP on loopback, and from the command line.

mod answers;
mod bodies;
mod callers;
mod carried;
mod changes;
mod chosen_k;
mod clusters;
mod command_line;
mod comparison;
mod datasets;
mod density;
mod discovery;
mod feedback;
mod geometric;
mod load;
mod log;
#[cfg(target_os = "linux")]
mod memory;
mod method;
mod operations;
mod properties;
mod raw_tables;
mod reasons;
mod refusals;
mod releases;
mod roles;
mod slices;
mod storage;
mod support;
mod suspects;
mod table_scores;
mod tables;
mod verdicts;
