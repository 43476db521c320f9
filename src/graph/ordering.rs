//! Orders a graph's nodes for the solver: by strongly connected component, and with linked ones near each other.

use crate::prelude::*;

/// Tarjan's algorithm, without recursion. Gives the component of each node, and how many there are.
/// Links between components only lead to later ones.
pub fn components(links: &Lists, control: &Control) -> Result<(Buffer<u32>, usize)> {
    const UNSEEN: u32 = 0;
    // Above every visiting number, so that finished nodes never lower a minimum.
    const FINISHED: u32 = u32::MAX;
    struct Visit {
        node: u32,
        number: u32,
        next_link: usize,
    }

    let mut lowest = Buffer::filled(UNSEEN, links.len(), control)?;
    let mut component_of = Buffer::filled(0, links.len(), control)?;
    let mut path = Buffer::<Visit>::new(control);
    let mut open = Buffer::new(control);
    let mut visited = 0u32;
    let mut count = 0;
    for root in 0..links.len() as u32 {
        let mut entering = (lowest[root as usize] == UNSEEN).then_some(root);
        loop {
            if let Some(node) = entering.take() {
                control.check()?;
                visited += 1;
                lowest[node as usize] = visited;
                path.push(Visit { node, number: visited, next_link: links.starts[node as usize] })?;
                open.push(node)?;
            }
            let Some(visit) = path.last_mut() else { break };
            let node = visit.node as usize;
            let mut least = lowest[node];
            // The link that is followed is looked at again on return, to pass its minimum up.
            for &target in &links.items[visit.next_link..links.starts[node + 1]] {
                if lowest[target as usize] == UNSEEN {
                    entering = Some(target);
                    break;
                }
                least = least.min(lowest[target as usize]);
                visit.next_link += 1;
            }
            lowest[node] = least;
            if entering.is_some() {
                continue;
            }
            if least == visit.number {
                let first = open.iter().rposition(|&member| member == visit.node).unwrap_or(0);
                for &member in &open[first..] {
                    lowest[member as usize] = FINISHED;
                    component_of[member as usize] = count;
                }
                open.truncate(first);
                count += 1;
            }
            path.truncate(path.len() - 1);
        }
    }
    // Tarjan finishes a component after all that it leads to.
    component_of.iter_mut().for_each(|component| *component = count - 1 - *component);
    Ok((component_of, count as usize))
}

/// A list's first links are the nearest, and say enough about where its node belongs.
const LINKS_USED: usize = 4;

/// Orders the nodes by repeated coarsening: each node joins its nearest neighbour, and then each group joins the one
/// that it has most links to for that one's size. In the order returned, every group is contiguous.
pub fn locality(links: &Lists, control: &Control) -> Result<Buffer<u32>> {
    let nearest = |node: usize| links.get(node).iter().take(LINKS_USED).map(|&target| (target, 1));
    let mut levels: Vec<Lists> = Vec::new();
    let (members, mut groups) = join(&Buffer::filled(1, links.len(), control)?, nearest, control)?;
    levels.push(members);
    // A group absorbs only one group without outgoing links in each round, so rounds that gain little must end.
    while levels.last().is_some_and(|last| !groups.links.items.is_empty() && 4 * last.len() <= 3 * last.items.len()) {
        control.check()?;
        let counted = |group| groups.links.span(group).map(|at| (groups.links.items[at], groups.counts[at]));
        let (members, larger) = join(&groups.sizes, counted, control)?;
        levels.push(members);
        groups = larger;
    }
    let expand = |order: Buffer<u32>, members: &Lists| {
        order.iter().flat_map(|&group| members.get(group as usize)).copied().collect_in(control)
    };
    levels.iter().rev().try_fold((0..groups.sizes.len() as u32).collect_in(control)?, expand)
}

struct Groups {
    /// The number of nodes in each group.
    sizes: Buffer<u32>,
    /// Each group's links to other groups.
    links: Lists,
    /// How many links between nodes each of `links` stands for.
    counts: Buffer<u32>,
}

/// One round of joining. `links` gives a part's targets with their counts. Returns the parts of each
/// new group, and those groups.
fn join<I: Iterator<Item = (u32, u32)>>(
    sizes: &[u32],
    links: impl Fn(usize) -> I,
    control: &Control,
) -> Result<(Lists, Groups)> {
    let partner = |part: usize| {
        // Dividing by size keeps the largest group from drawing in all others.
        let pulls = links(part).filter(|link| link.0 as usize != part);
        let pulls = pulls.map(|(target, count)| (count as f32 / sizes[target as usize] as f32, target));
        pulls.reduce(|best, next| if next.0 > best.0 { next } else { best }).map_or(part as u32, |best| best.1)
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

/// Numbers the groups that partners form, and counts them.
fn group_by_partner(partners: &[u32], control: &Control) -> Result<(Buffer<u32>, usize)> {
    const UNSEEN: u32 = u32::MAX;
    let mut group_of = Buffer::filled(UNSEEN, partners.len(), control)?;
    let mut count = 0;
    let mut path = Vec::new();
    for mut part in 0..partners.len() {
        // A chain of partners ends in an earlier group, or else runs into itself.
        while group_of[part] == UNSEEN {
            group_of[part] = count;
            path.push(part);
            part = partners[part] as usize;
        }
        let group = group_of[part];
        path.drain(..).for_each(|part| group_of[part] = group);
        count += u32::from(group == count);
    }
    Ok((group_of, count as usize))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_is_listed_once_and_unlinked_groups_hardly_mingle() {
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

    /// With a round for each dead end, this would take 60 GB.
    #[test]
    fn a_ring_with_many_dead_ends_is_ordered() {
        let ring = 100_000;
        let mut links = Lists::with_capacity(0, 0, &Control::default()).unwrap();
        for node in 0..2 * ring {
            links.push([(node + 1) % ring, ring + node].into_iter().filter(|_| node < ring)).unwrap();
        }
        let mut order = locality(&links, &Control::default()).unwrap();
        order.sort_unstable();
        assert!(order.iter().copied().eq(0..2 * ring));
    }
}
