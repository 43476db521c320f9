//! Measures the latency of the store.

use std::time::Instant;

use metrics::histogram;

/// The kinds of calls that the metrics distinguish.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum StoreCall {
    Stat,
    Read,
    Write,
    Append,
    Delete,
    List,
}

/// Records the time of a call when it is dropped, so failures and timeouts count too.
pub struct CallTimer {
    call: StoreCall,
    started: Instant,
}

impl StoreCall {
    pub fn timer(self) -> CallTimer {
        CallTimer { call: self, started: Instant::now() }
    }
}

impl Drop for CallTimer {
    fn drop(&mut self) {
        histogram!("depthrank_store_seconds", "operation" => <&str>::from(self.call)).record(self.started.elapsed());
    }
}
