//! A walk among the sites of a cloud.

use std::sync::Arc;

use super::transitions::Transitions;
use crate::cloud::Sites;
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;
use crate::memory::Held;

pub struct Graph {
    pub transitions: Transitions,
    pub sites: Arc<Sites>,
    /// Breaks ties of score, smaller first. On a geometric graph, the inverse of a site's degree stands in.
    pub kth_distances2: Held<Vec<f64>>,
    /// Counted between points, not between sites.
    pub edges: u64,
}

impl Graph {
    /// The other sites that each site links to, in no order.
    pub fn targets(&self, control: &Control) -> Result<Held<Lists>> {
        let (Transitions { incoming, permutation, .. }, count) = (&self.transitions, self.sites.len());
        let (memory, _scratch) = (control.lease(4 * incoming.nnz() + 8 * count)?, control.lease(12 * count)?);
        let mut site_at = vec![0; count];
        permutation.iter().zip(0..).for_each(|(&position, site)| site_at[position as usize] = site);
        let (starts, site_at) = (incoming.indptr().into_raw_storage(), &site_at);
        let into = |position: usize| {
            let sources = incoming.indices()[starts[position]..starts[position + 1]].iter();
            sources.map(move |&source| (site_at[source as usize], site_at[position])).filter(|link| link.0 != link.1)
        };
        Ok(memory.holding(Lists::grouped(count, (0..count).flat_map(into))))
    }
}
