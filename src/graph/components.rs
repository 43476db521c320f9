//! The strongly connected components of a graph.
//!
//! Tarjan's algorithm is sequential, so a large graph is first cut into *parts* of consecutive nodes. The components within
//! each part are found in parallel, and contracted to one node each. If linked nodes have nearby numbers, the contracted graph
//! is small, and its components are those of the whole.

use std::ops::Range;

use crate::prelude::*;

/// The number of nodes in a part. It is fixed, so that the order of the components does not depend on the number of threads.
const PART_LEN: usize = 1 << 15;
/// A graph with fewer parts is not cut.
const MIN_PARTS: usize = 4;

/// The components are numbered in topological order, so a link between two of them leads to the one with the higher number.
pub struct Components {
    pub of_node: Buffer<u32>,
    pub count: usize,
}

impl Components {
    pub fn find(links: &Lists, control: &Control) -> Result<Self> {
        if links.len() < MIN_PARTS * PART_LEN {
            return tarjan(links, 0..links.len(), control);
        }
        by_contraction(links, PART_LEN, control)
    }
}

fn by_contraction(links: &Lists, part_len: usize, control: &Control) -> Result<Components> {
    let nodes_of = |part: usize| part * part_len..links.len().min((part + 1) * part_len);
    let part_count = links.len().div_ceil(part_len);
    let parts = (0..part_count).into_par_iter().map(|part| tarjan(links, nodes_of(part), control)).par_try_collect()?;

    // A *group* is a component of a part. The groups are numbered part by part.
    let mut first_groups = vec![0];
    for part in &parts {
        first_groups.push(first_groups[first_groups.len() - 1] + part.count as u32);
    }
    let group_of = |node: usize| first_groups[node / part_len] + parts[node / part_len].of_node[node % part_len];
    let mut groups = (0..links.len()).into_par_iter().with_min_len(part_len).map(group_of).par_collect_in(control)?;

    let contracted = Lists::collect(part_count, 1, control, |batch, contracted| {
        let part = &parts[batch.start];
        let members = part.of_node.iter().copied().zip(nodes_of(batch.start).start as u32..);
        let members = Lists::grouped(part.count, members, control)?;
        let mut targets = Buffer::new(control);
        for (index, group) in (first_groups[batch.start]..first_groups[batch.end]).enumerate() {
            targets.truncate(0);
            for &node in members.get(index) {
                let others = links.get(node as usize).iter().map(|&target| groups[target as usize]);
                targets.extend(others.filter(|&other| other != group))?;
            }
            targets.sort_unstable();
            targets.dedup();
            contracted.push(targets.iter().copied())?;
        }
        Ok(())
    })?;
    let Components { of_node: of_group, count } = tarjan(&contracted, 0..contracted.len(), control)?;
    groups.par_iter_mut().with_min_len(part_len).par_for_each(|group| *group = of_group[*group as usize]);
    Ok(Components { of_node: groups, count })
}

/// Tarjan's algorithm without recursion, on the subgraph of `nodes`. The result counts nodes from the first of them.
fn tarjan(links: &Lists, nodes: Range<usize>, control: &Control) -> Result<Components> {
    const UNVISITED: u32 = 0;
    // Larger than every visit number, so that a finished node never lowers a low-link value.
    const FINISHED: u32 = u32::MAX;
    struct Visit {
        node: u32,
        number: u32,
        next_link: usize,
    }

    let starts = &links.starts[nodes.start..=nodes.end];
    let mut low_link = Buffer::filled(UNVISITED, nodes.len(), control)?;
    let mut component_of = Buffer::filled(0, nodes.len(), control)?;
    let mut path = Buffer::<Visit>::new(control);
    let mut stack = Buffer::new(control);
    let mut visit_count = 0u32;
    let mut count = 0;
    for root in 0..nodes.len() as u32 {
        let mut entering = (low_link[root as usize] == UNVISITED).then_some(root);
        loop {
            if let Some(node) = entering.take() {
                control.check()?;
                visit_count += 1;
                low_link[node as usize] = visit_count;
                path.push(Visit { node, number: visit_count, next_link: starts[node as usize] })?;
                stack.push(node)?;
            }
            let Some(visit) = path.last_mut() else { break };
            let node = visit.node as usize;
            let mut min_link = low_link[node];
            // The link that is followed is examined again on return, which propagates the child's low-link value.
            for &target in &links.items[visit.next_link..starts[node + 1]] {
                let target = target.wrapping_sub(nodes.start as u32);
                let target_link = low_link.get(target as usize).copied().unwrap_or(FINISHED);
                if target_link == UNVISITED {
                    entering = Some(target);
                    break;
                }
                min_link = min_link.min(target_link);
                visit.next_link += 1;
            }
            low_link[node] = min_link;
            if entering.is_some() {
                continue;
            }
            if min_link == visit.number {
                let first = stack.iter().rposition(|&member| member == visit.node).unwrap_or(0);
                for &member in &stack[first..] {
                    low_link[member as usize] = FINISHED;
                    component_of[member as usize] = count;
                }
                stack.truncate(first);
                count += 1;
            }
            path.truncate(path.len() - 1);
        }
    }
    // Tarjan's algorithm finishes the components in reverse topological order.
    for component in component_of.iter_mut() {
        *component = count - 1 - *component;
    }
    Ok(Components { of_node: component_of, count: count as usize })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nodes_share_a_component_if_each_reaches_the_other_and_links_lead_downstream() {
        let control = &Control::default();
        let mut random = fastrand::Rng::with_seed(39);
        for len in (1..60usize).chain([0]) {
            let mut links = Lists::with_capacity(0, 0, control).unwrap();
            for node in 0..len {
                let count = random.usize(..4);
                links.push((0..count).map(|_| ((node + 4 * len + random.usize(..8) - 4) % len) as u32)).unwrap();
            }
            // Warshall's transitive closure, with one bit for each node that is reached.
            let mut reached: Vec<u64> = (0..len).map(|node| 1 << node).collect();
            for (source, target) in links.pairs() {
                reached[source as usize] |= 1 << target;
            }
            for via in 0..len {
                let through = reached[via];
                reached.iter_mut().filter(|bits| **bits >> via & 1 == 1).for_each(|bits| *bits |= through);
            }
            for found in [Components::find(&links, control), by_contraction(&links, 7, control)] {
                let Components { of_node, count } = found.unwrap();
                assert_eq!(of_node.iter().max().map_or(0, |&last| last as usize + 1), count);
                assert!(links.pairs().all(|(source, target)| of_node[source as usize] <= of_node[target as usize]));
                for (a, b) in (0..len).flat_map(|a| (0..len).map(move |b| (a, b))) {
                    assert_eq!(of_node[a] == of_node[b], reached[a] >> b & reached[b] >> a & 1 == 1);
                }
            }
        }
    }
}
