//! The resource limits that the `serve` and `rank` commands share.

use std::num::NonZeroUsize;

use clap::Args;
use sysinfo::System;

use crate::prelude::*;
use crate::util::cgroup::cgroup_limits;
use crate::util::limits::Limits;

/// The memory that is assumed if the system does not report how much it has.
const FALLBACK_MEMORY_BYTES: u64 = 4 << 30;

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitFlags {
    /// The number of threads for one ranking [default: all cores]
    #[arg(long, env = "DEPTHRANK_THREADS", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The maximum memory for all work combined [default: 75% of the machine's memory or the cgroup limit]
    #[arg(long, env = "DEPTHRANK_MAX_MEMORY_BYTES", value_name = "BYTES")]
    max_memory_bytes: Option<u64>,
    /// The maximum size of a request body, before and after decompression [default: 1 GiB; for `rank`, the memory limit
    /// if larger]
    #[arg(long, env = "DEPTHRANK_MAX_BODY_BYTES", value_name = "BYTES")]
    max_body_bytes: Option<u64>,
    /// The maximum number of points in an input or dataset
    #[arg(long, env = "DEPTHRANK_MAX_POINTS", value_name = "N", default_value_t = Limits::DEFAULT.points, value_parser = clap::value_parser!(u64).range(..1 << 31))]
    max_points: u64,
    /// The maximum number of dimensions of a point
    #[arg(long, env = "DEPTHRANK_MAX_DIMENSIONS", value_name = "N", default_value_t = Limits::DEFAULT.dimensions, value_parser = clap::value_parser!(u64).range(..=1 << 21))]
    max_dimensions: u64,
    /// The maximum k that a request may use
    #[arg(long, env = "DEPTHRANK_MAX_K", value_name = "N", default_value_t = Limits::DEFAULT.k)]
    max_k: u64,
    /// The maximum number of distinct labels in an input or dataset
    #[arg(long, env = "DEPTHRANK_MAX_CLASSES", value_name = "N", default_value_t = Limits::DEFAULT.classes)]
    max_classes: u64,
    /// The maximum number of points listed in one response
    #[arg(long, env = "DEPTHRANK_MAX_ANSWER_POINTS", value_name = "N", default_value_t = Limits::DEFAULT.answer_points)]
    max_answer_points: u64,
}

impl LimitFlags {
    pub fn thread_pool(&self) -> Result<rayon::ThreadPool> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads()).build();
        pool.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))
    }

    pub fn for_server(&self) -> Limits {
        self.limits(Limits::DEFAULT.body_bytes)
    }

    pub fn for_file(&self) -> Limits {
        self.limits(Limits::DEFAULT.body_bytes.max(self.memory_bytes()))
    }

    fn limits(&self, default_body_bytes: u64) -> Limits {
        Limits {
            body_bytes: self.max_body_bytes.unwrap_or(default_body_bytes),
            points: self.max_points,
            dimensions: self.max_dimensions,
            k: self.max_k,
            classes: self.max_classes,
            answer_points: self.max_answer_points,
        }
    }

    pub fn threads(&self) -> usize {
        match self.threads {
            Some(threads) => threads.into(),
            None => std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.max_memory_bytes.unwrap_or_else(|| {
            let mut system = System::new();
            system.refresh_memory();
            let machine = if system.total_memory() > 0 { system.total_memory() } else { FALLBACK_MEMORY_BYTES };
            cgroup_limits(|path| std::fs::read_to_string(path).ok()).into_iter().fold(machine, u64::min) / 4 * 3
        })
    }
}
