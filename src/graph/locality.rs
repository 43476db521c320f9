//! Orders nodes so that linked ones are near each other, from their links alone.

use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;

/// A list's first links are the nearest, and say enough about where its node belongs.
const LINKS_USED: usize = 4;

/// Joins each node with the one that it is most drawn to, then each such group likewise, and so
/// on. In the order returned, every group is a run.
pub fn locality(links: &Lists, control: &Control) -> Result<Vec<u32>> {
    let nearest = |node: usize| links.get(node).iter().take(LINKS_USED).map(|&target| (target, 1));
    let mut levels: Vec<Lists> = Vec::new();
    let (members, mut groups) = join(&vec![1; links.len()], nearest);
    levels.push(members);
    // Groups with no way out are only taken in one at a time, so rounds that gain little must end.
    while levels.last().is_some_and(|last| !groups.links.items.is_empty() && 4 * last.len() <= 3 * last.items.len()) {
        control.check()?;
        let counted = |group| groups.links.span(group).map(|at| (groups.links.items[at], groups.counts[at]));
        let (members, larger) = join(&groups.sizes, counted);
        levels.push(members);
        groups = larger;
    }
    let expand = |order: Vec<u32>, members: &Lists| {
        order.iter().flat_map(|&group| members.get(group as usize)).copied().collect()
    };
    Ok(levels.iter().rev().fold((0..groups.sizes.len() as u32).collect(), expand))
}

#[derive(Default)]
struct Groups {
    /// In nodes.
    sizes: Vec<u32>,
    /// To other groups.
    links: Lists,
    /// How many links between nodes each of `links` stands for.
    counts: Vec<u32>,
}

/// One round of joining. `links` gives a part's targets with their counts. Returns the parts of each
/// new group, and those groups.
fn join<I: Iterator<Item = (u32, u32)>>(sizes: &[u32], links: impl Fn(usize) -> I) -> (Lists, Groups) {
    let partner = |part: usize| {
        // Dividing by size keeps the largest group from drawing in all others.
        let pulls = links(part).filter(|link| link.0 as usize != part);
        let pulls = pulls.map(|(target, count)| (count as f32 / sizes[target as usize] as f32, target));
        pulls.reduce(|best, next| if next.0 > best.0 { next } else { best }).map_or(part as u32, |best| best.1)
    };
    let (group_of, count) = group_by_partner(&(0..sizes.len()).map(partner).collect::<Vec<_>>());
    let members = Lists::grouped(count, group_of.iter().copied().zip(0..));

    let (mut groups, mut counts) = (Groups::default(), vec![0u32; count]);
    for group in 0..count {
        let first = groups.links.items.len();
        for (target, count) in members.get(group).iter().flat_map(|&part| links(part as usize)) {
            let target = group_of[target as usize];
            if counts[target as usize] == 0 && target as usize != group {
                groups.links.items.push(target);
            }
            counts[target as usize] = counts[target as usize].saturating_add(count);
        }
        counts[group] = 0;
        let targets = &groups.links.items[first..];
        groups.counts.extend(targets.iter().map(|&target| std::mem::take(&mut counts[target as usize])));
        groups.links.end_list();
        groups.sizes.push(members.get(group).iter().map(|&part| sizes[part as usize]).sum());
    }
    (members, groups)
}

/// Numbers the groups that partners form, and counts them.
fn group_by_partner(partners: &[u32]) -> (Vec<u32>, usize) {
    const UNSEEN: u32 = u32::MAX;
    let (mut group_of, mut count, mut path) = (vec![UNSEEN; partners.len()], 0, Vec::new());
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
    (group_of, count as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_is_listed_once_and_unlinked_groups_hardly_mingle() {
        let mut random = fastrand::Rng::with_seed(9);
        for (len, groups) in [(0, 1), (1, 1), (60, 60), (3000, 1), (3000, 30)] {
            let mut links = Lists::default();
            for node in 0..len {
                links.items.push((node + groups) % len);
                links.items.extend((0..random.u32(0..3)).map(|_| (node + groups * random.u32(0..len)) % len));
                links.items[links.starts[node as usize]..].reverse();
                links.end_list();
            }
            let mut order = locality(&links, &Control::default()).unwrap();
            assert!(order.chunk_by(|a, b| a % groups == b % groups).count() as u32 <= 2 * groups);
            order.sort_unstable();
            assert!(order.into_iter().eq(0..len));
        }
    }

    /// With a round for each dead end, this would take 60 GB.
    #[test]
    fn a_ring_with_many_dead_ends_is_ordered() {
        let (ring, mut links) = (100_000, Lists::default());
        for node in 0..2 * ring {
            links.items.extend([(node + 1) % ring, ring + node].into_iter().filter(|_| node < ring));
            links.end_list();
        }
        let mut order = locality(&links, &Control::default()).unwrap();
        order.sort_unstable();
        assert!(order.into_iter().eq(0..2 * ring));
    }
}
