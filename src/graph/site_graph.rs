//! A walk among the sites of a cloud.

use std::sync::Arc;

use super::transitions::Transitions;
use crate::cloud::Sites;
use crate::memory::Held;

pub struct Graph {
    pub transitions: Transitions,
    pub sites: Arc<Sites>,
    /// Breaks ties of score, smaller first. On a geometric graph, the inverse of a site's degree stands in.
    pub kth_distances2: Held<Vec<f64>>,
    /// Counted between points, not between sites.
    pub edges: u64,
}
