//! A new point's edges in a nearest-neighbour graph.

use std::sync::Arc;

use super::model::{Linker, Links};
use crate::cloud::{Space, Subset};
use crate::control::Control;
use crate::depth::choose_k::PAPER_K;
use crate::depth::input::GraphOptions;
use crate::error::Result;
use crate::graph::{Graph, Kernel};
use crate::index::{Around, Index};

pub struct NearestLinker {
    space: Arc<Space>,
    graph: Arc<Graph>,
    index: Box<dyn Index>,
    k: usize,
    kernel: Kernel,
    /// Whether a point takes its k-th distance from the nodes that reach it, as those beside landmarks do.
    pub borrows_distance: bool,
}

impl NearestLinker {
    pub fn new(
        space: &Arc<Space>,
        graph: &Arc<Graph>,
        k: usize,
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Self> {
        let index = options.index(graph.sites.within(&space.matrix), k, &graph.kth_distances2, control)?;
        Ok(Self {
            space: space.clone(),
            graph: graph.clone(),
            index,
            k: k.max(1),
            kernel: options.kernel,
            borrows_distance: false,
        })
    }

    fn weigh(&self, Around { mut nearest, reaching }: Around) -> Links {
        let Graph { sites, kth_distances2, .. } = &*self.graph;
        let mut places = 0;
        nearest.retain(|&(_, node)| {
            let has_place = places < self.k;
            places += sites.copies[node as usize] as usize;
            has_place
        });
        let (own, voters) = (nearest[nearest.len() - 1].0, &nearest[..nearest.len().min(PAPER_K)]);
        let borrowed = reaching.iter().map(|&(_, node)| kth_distances2[node as usize]).reduce(f64::min);
        let edge = |&(distance2, node): &(f64, u32), kth_distance2| {
            (node, self.kernel.weight_within(distance2, kth_distance2))
        };
        let others = reaching.iter().filter(|link| link.0 > 0.0);
        Links {
            outgoing: voters.iter().map(|link| edge(link, voters[voters.len() - 1].0)).collect(),
            incoming: others.map(|link| edge(link, kth_distances2[link.1 as usize])).collect(),
            kth_distance2: borrowed.filter(|_| self.borrows_distance).unwrap_or(own),
        }
    }
}

impl Linker for NearestLinker {
    fn links(&self, queries: Subset, control: &Control) -> Result<Vec<Links>> {
        let nodes = self.graph.sites.within(&self.space.matrix);
        let _memory = control.lease(queries.len() * (160 * self.k + 8 * queries.columns()))?;
        let found = self.index.around(nodes, &self.graph.kth_distances2, queries, self.k.min(nodes.len()), control)?;
        Ok(found.into_iter().map(|around| self.weigh(around)).collect())
    }
}
