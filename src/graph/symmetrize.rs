//! The walk on `W + Wᵀ`, where `W` holds a graph's weights before normalising.

use super::site_graph::Graph;
use super::transitions::Transitions;
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;

pub fn symmetrize(graph: &Graph, control: &Control) -> Result<Transitions> {
    let Graph { transitions, sites, .. } = graph;
    let (count, incoming) = (transitions.len(), &transitions.incoming);
    let _memory = control.lease(12 * incoming.nnz() + 24 * count)?;
    let outgoing = incoming.to_other_storage();
    let mut site_at = vec![0; count];
    transitions.permutation.iter().zip(0..).for_each(|(&position, site)| site_at[position as usize] = site);

    let degree = |site: u32| transitions.degrees[site as usize] * f64::from(sites.copies[site as usize]);
    let both_ways = |site: usize| {
        let position = transitions.permutation[site] as usize;
        let mut edges: Vec<(u32, f64)> = Vec::new();
        for (other, probability) in outgoing.outer_view(position).iter().flat_map(|column| column.iter()) {
            edges.push((site_at[other], probability * degree(site as u32)));
        }
        for (other, probability) in incoming.outer_view(position).iter().flat_map(|row| row.iter()) {
            edges.push((site_at[other], probability * degree(site_at[other])));
        }
        edges.sort_unstable_by_key(|edge| edge.0);
        edges.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
            next.0 == kept.0
        });
        edges.into_iter()
    };
    let links = Lists::collect(count, 256, control, |sites, links| {
        for site in sites {
            links.items.extend(both_ways(site).map(|edge| edge.0));
            links.end_list();
        }
        control.check()
    })?;
    Transitions::new(
        &links,
        Some(&site_at),
        |site, weights| weights.extend(both_ways(site).map(|edge| edge.1)),
        control,
    )
}
