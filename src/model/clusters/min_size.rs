//! Merges the clusters that have fewer rows than the caller allows.

use super::cluster_graph::ClusterGraph;
use super::partition::Partition;
use crate::prelude::*;
use crate::util::disjoint_sets::DisjointSets;

/// Merges clusters, smallest first, until each has `min_size` rows or only one is left. Two small ones may together
/// become large enough.
pub fn enforce(
    knn: &ClusterGraph,
    mut clusters: Partition,
    min_size: Option<usize>,
    control: &Control,
) -> Result<Partition> {
    let Some(min_size) = min_size else { return Ok(clusters) };
    // Each round at least halves the number of small clusters.
    while clusters.count() > 1 {
        let size_of = |cluster| knn.row_count(clusters.members.get(cluster));
        let mut sizes = (0..clusters.count()).map(size_of).collect_in(control)?;
        let is_small = |&cluster: &u32| sizes[cluster as usize] < min_size;
        let mut small = (0..clusters.count() as u32).filter(is_small).collect_in(control)?;
        if small.is_empty() {
            break;
        }
        small.sort_unstable_by_key(|&cluster| (sizes[cluster as usize], cluster));
        let mut unions = DisjointSets::new(clusters.count(), control)?;
        for (&cluster, &partner) in small.iter().zip(&partners(knn, &clusters, &small, control)?) {
            let [absorbed, root] = [cluster, partner].map(|cluster| unions.root(cluster));
            if absorbed != root && sizes[absorbed as usize] < min_size {
                unions.unite(root, absorbed);
                sizes[root as usize] += sizes[absorbed as usize];
            }
        }
        let of_point = clusters.of_point.iter().map(|&cluster| unions.root(cluster)).collect_in(control)?;
        clusters = Partition::new(of_point, control)?;
    }
    Ok(clusters)
}

/// For each `small` cluster A, returns the cluster B with the highest `weight(A, B) / volume(B)`. If A has no edge to
/// another, B is the one with the nearest mean.
fn partners(knn: &ClusterGraph, clusters: &Partition, small: &[u32], control: &Control) -> Result<Buffer<u32>> {
    let graph = knn.graph.contracted(&clusters.of_point, clusters.count(), control)?;
    let most_linked = |&cluster: &u32| {
        let affinities = graph.edges(cluster as usize);
        let affinities = affinities.map(|(other, weight)| (other as u32, f64::from(weight) / graph.volumes[other]));
        affinities.max_by(|(_, a), (_, b)| a.total_cmp(b)).map_or(cluster, |(other, _)| other)
    };
    let mut partners = small.iter().map(most_linked).collect_in(control)?;
    let unlinked = (0..small.len()).filter(|&index| partners[index] == small[index]).collect_in(control)?;
    if !unlinked.is_empty() {
        let queries = unlinked.iter().map(|&index| small[index]).collect_in(control)?;
        for (&index, &nearest) in unlinked.iter().zip(&clusters.nearest_groups(knn.points, &queries, control)?) {
            partners[index] = nearest;
        }
    }
    Ok(partners)
}
