//! The outgoing edges of each node. [`Transitions`] stores only the incoming ones.

use super::transitions::Transitions;
use crate::prelude::*;
use crate::util::lists::csr_offsets;

/// The rows of the transition matrix P, indexed by node and not by position.
pub struct Successors {
    pub targets: Lists,
    probabilities: Buffer<f64>,
}

impl Successors {
    pub fn new(walk: &Transitions, control: &Control) -> Result<Self> {
        let node_at = walk.nodes_by_position(control)?;
        let starts = csr_offsets(walk.len(), walk.sources().iter().map(|&source| node_at[source as usize]), control)?;
        let mut next_slot = Buffer::copied(&starts, control)?;
        let mut items = Buffer::zeroed(walk.sources().len(), control)?;
        let mut probabilities = Buffer::zeroed(walk.sources().len(), control)?;
        for (position, &target) in node_at.iter().enumerate() {
            for edge in walk.edges(position) {
                let slot = &mut next_slot[node_at[walk.sources()[edge] as usize] as usize];
                items[*slot] = target;
                probabilities[*slot] = walk.probabilities()[edge];
                *slot += 1;
            }
        }
        Ok(Self { targets: Lists { starts, items }, probabilities })
    }

    /// Yields each node that a walker can step to from `node`, with the transition probability.
    pub fn of(&self, node: u32) -> impl Iterator<Item = (u32, f64)> {
        let probabilities = &self.probabilities[self.targets.span(node as usize)];
        self.targets.get(node as usize).iter().copied().zip(probabilities.iter().copied())
    }
}
