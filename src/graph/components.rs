//! Strongly connected components, by Tarjan's algorithm without recursion.

use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;

/// The component of each node, and how many there are. Links between components only lead to later ones.
pub fn components(links: &Lists, control: &Control) -> Result<(Vec<u32>, usize)> {
    const UNSEEN: u32 = 0;
    // Above every visiting number, so that finished nodes never lower a minimum.
    const FINISHED: u32 = u32::MAX;
    struct Visit {
        node: u32,
        number: u32,
        next_link: usize,
    }

    let mut lowest = vec![UNSEEN; links.len()];
    let mut component_of = vec![0; links.len()];
    let (mut path, mut open) = (Vec::<Visit>::new(), Vec::new());
    let (mut visited, mut count) = (0u32, 0);
    for root in 0..links.len() as u32 {
        let mut entering = (lowest[root as usize] == UNSEEN).then_some(root);
        loop {
            if let Some(node) = entering.take() {
                control.check()?;
                visited += 1;
                lowest[node as usize] = visited;
                path.push(Visit { node, number: visited, next_link: links.starts[node as usize] });
                open.push(node);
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
                for member in open.drain(first..) {
                    (lowest[member as usize], component_of[member as usize]) = (FINISHED, count);
                }
                count += 1;
            }
            path.pop();
        }
    }
    // Tarjan finishes a component after all that it leads to.
    component_of.iter_mut().for_each(|component| *component = count - 1 - *component);
    Ok((component_of, count as usize))
}
