//! Orders a graph's nodes so that linked nodes are close in memory.

use crate::prelude::*;

/// Only this many links of each node are used. They are the nearest ones, and enough to place the node.
const LINKS_PER_NODE: usize = 4;

/// Returns an order of the nodes in which linked nodes tend to be close together.
///
/// The graph is coarsened repeatedly. First each node merges with its nearest neighbour. Then each group merges with
/// the group that maximises `links to it / its size`. Every group of every round is contiguous in the result.
pub fn locality(links: &Lists, control: &Control) -> Result<Buffer<u32>> {
    let nearest = |node: usize| links.get(node).iter().take(LINKS_PER_NODE).map(|&target| (target, 1));
    let (members, mut groups) = coarsen(&Buffer::filled(1, links.len(), control)?, nearest, control)?;
    // For each round, the members of each of its groups. The members are groups of the round before.
    let mut rounds = vec![members];
    // A group absorbs only one group without outgoing links per round, which could take very many rounds. So coarsening
    // stops after a round that removes less than a quarter of the groups.
    let shrank_enough = |round: &Lists| 4 * round.len() <= 3 * round.items.len();
    while !groups.links.items.is_empty() && rounds.last().is_some_and(shrank_enough) {
        control.check()?;
        let counted_links =
            |group| groups.links.span(group).map(|link| (groups.links.items[link], groups.counts[link]));
        let (members, coarser) = coarsen(&groups.sizes, counted_links, control)?;
        rounds.push(members);
        groups = coarser;
    }
    let mut order = (0..groups.sizes.len() as u32).collect_in(control)?;
    for members in rounds.iter().rev() {
        order = order.iter().flat_map(|&group| members.get(group as usize)).copied().collect_in(control)?;
    }
    Ok(order)
}

/// A coarsened graph, whose vertices are groups of nodes.
struct Groups {
    /// The number of nodes in each group.
    sizes: Buffer<u32>,
    /// Each group's links to other groups.
    links: Lists,
    /// For each item of `links`, the number of node-to-node links that it aggregates.
    counts: Buffer<u32>,
}

/// Runs one round of coarsening, which merges parts of the given `sizes` into groups. `links` yields a part's targets
/// with their link counts. Returns the parts of each new group, and the graph of those groups.
fn coarsen<I: Iterator<Item = (u32, u32)>>(
    sizes: &[u32],
    links: impl Fn(usize) -> I,
    control: &Control,
) -> Result<(Lists, Groups)> {
    let partner = |part: usize| {
        let mut best = part as u32;
        let mut best_affinity = f32::NEG_INFINITY;
        for (target, count) in links(part) {
            // Dividing by the size keeps the largest group from absorbing all the others.
            let affinity = count as f32 / sizes[target as usize] as f32;
            if target as usize != part && affinity > best_affinity {
                best = target;
                best_affinity = affinity;
            }
        }
        best
    };
    let (group_of, count) = group_by_partner(&(0..sizes.len()).map(partner).collect_in(control)?, control)?;
    let members = Lists::grouped(count, group_of.iter().copied().zip(0..), control)?;
    let size = |group| members.get(group).iter().map(|&part| sizes[part as usize]).sum();
    let sizes = (0..count).map(size).collect_in(control)?;
    let mut groups = Groups { sizes, links: Lists::with_capacity(count, 0, control)?, counts: Buffer::new(control) };
    let mut counts = Buffer::filled(0u32, count, control)?;
    let mut targets = Vec::new();
    for group in 0..count {
        for (target, count) in members.get(group).iter().flat_map(|&part| links(part as usize)) {
            let target = group_of[target as usize];
            if counts[target as usize] == 0 && target as usize != group {
                targets.push(target);
            }
            counts[target as usize] = counts[target as usize].saturating_add(count);
        }
        counts[group] = 0;
        groups.counts.extend(targets.iter().map(|&target| std::mem::take(&mut counts[target as usize])))?;
        groups.links.push(targets.drain(..))?;
    }
    Ok((members, groups))
}

/// Puts every part in the same group as its partner. Returns the group of each part and the number of groups.
fn group_by_partner(partners: &[u32], control: &Control) -> Result<(Buffer<u32>, usize)> {
    const UNVISITED: u32 = u32::MAX;
    let mut group_of = Buffer::filled(UNVISITED, partners.len(), control)?;
    let mut count = 0;
    let mut path = Vec::new();
    for mut part in 0..partners.len() {
        // A chain of partners either reaches an existing group or closes a cycle, which starts a new group.
        while group_of[part] == UNVISITED {
            group_of[part] = count;
            path.push(part);
            part = partners[part] as usize;
        }
        let group = group_of[part];
        for visited in path.drain(..) {
            group_of[visited] = group;
        }
        count += u32::from(group == count);
    }
    Ok((group_of, count as usize))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_is_listed_once_and_disconnected_groups_stay_mostly_contiguous() {
        let mut random = fastrand::Rng::with_seed(9);
        for (len, groups) in [(0, 1), (1, 1), (60, 60), (3000, 1), (3000, 30)] {
            let mut links = Lists::with_capacity(0, 0, &Control::default()).unwrap();
            for node in 0..len {
                let others = (0..random.u32(0..3)).map(|_| (node + groups * random.u32(0..len)) % len);
                links.push(others.chain([(node + groups) % len])).unwrap();
            }
            let mut order = locality(&links, &Control::default()).unwrap();
            assert!(order.chunk_by(|a, b| a % groups == b % groups).count() as u32 <= 2 * groups);
            order.sort_unstable();
            assert!(order.iter().copied().eq(0..len));
        }
    }

    /// With one round of coarsening per dead end, this would need 60 GB.
    #[test]
    fn a_ring_with_many_dead_ends_is_ordered() {
        let ring = 100_000;
        let mut links = Lists::with_capacity(0, 0, &Control::default()).unwrap();
        for node in 0..ring {
            links.push([(node + 1) % ring, ring + node]).unwrap();
        }
        for _dead_end in 0..ring {
            links.push([]).unwrap();
        }
        let mut order = locality(&links, &Control::default()).unwrap();
        order.sort_unstable();
        assert!(order.iter().copied().eq(0..2 * ring));
    }
}
