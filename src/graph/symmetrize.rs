//! The walk on `W + Wᵀ`, where `W` holds a graph's weights before normalising.

use rayon::prelude::*;

use super::{Graph, Walk};
use crate::control::Control;
use crate::error::Result;
use crate::lists::{Lists, starts_of};

pub fn two_way(graph: &Graph, control: &Control) -> Result<Walk> {
    let Graph { walk, sites, .. } = graph;
    let mut site_at = vec![0; walk.len()];
    walk.place_of.iter().zip(0..).for_each(|(&place, site)| site_at[place as usize] = site);
    let mut edges: Vec<(u32, u32, f64)> = Vec::with_capacity(2 * walk.incoming.nnz());
    for (&probability, (to, from)) in &walk.incoming {
        let (from, to): (u32, u32) = (site_at[from as usize], site_at[to as usize]);
        let weight = probability * walk.degrees[from as usize] * f64::from(sites.copies[from as usize]);
        edges.extend([(from, to, weight), (to, from, weight)]);
    }
    edges.par_sort_unstable_by_key(|&(from, to, _)| u64::from(from) << 32 | u64::from(to));
    edges.dedup_by(|next, kept| {
        let same = (next.0, next.1) == (kept.0, kept.1);
        kept.2 += if same { next.2 } else { 0.0 };
        same
    });
    let links = Lists {
        starts: starts_of(walk.len(), edges.iter().map(|edge| edge.0)),
        items: edges.iter().map(|edge| edge.1).collect(),
    };
    Walk::new(
        &links,
        Some(&site_at),
        |site, weights| weights.extend(edges[links.span(site)].iter().map(|edge| edge.2)),
        control,
    )
}
