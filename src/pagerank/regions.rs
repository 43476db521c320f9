//! Solves for many small teleports, each on just a region of the graph around it. A region takes in the nodes along the
//! likeliest paths away, until the walkers who leave it fit within the error bound.

use std::collections::BinaryHeap;
use std::ops::Range;

use foldhash::HashMap;

use super::block::{self, BLOCK, Solution, SolvedBlock};
use super::system::{Convergence, LinearSystem, SolverOptions, Teleport};
use crate::graph::{Successors, Transitions, locality};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// So many groups are tried first, to see whether regions stay small.
const TRIALS: usize = 3;
/// Building a region costs more than sweeping it, so one pays only up to this share of the graph.
const MAX_SHARE: f64 = 0.25;
/// A region is expected to have at least this many times the nodes of its teleports.
const MIN_SPREAD: usize = 8;
/// The share of the tolerance that is left for the walkers who leave.
const LEAK_SHARE: f64 = 0.5;
/// Many paths lead to a node. In a plane, the likeliest has about this power of the chance that any gets there.
const PATH_POWER: f64 = 3.2;
/// What a node of a region takes in its tables.
const NODE_BYTES: usize = 96;

/// As [`super::solve`], with one solve in each call of `consume`. Nodes outside the region score zero.
/// `None` if the walkers spread too far for that to pay, or the graph has dead ends.
pub fn solve_in_regions<T: Send>(
    system: LinearSystem,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<Option<(Vec<T>, Convergence)>> {
    let LinearSystem { walk, control, .. } = system;
    if walk.has_dead_ends() {
        return Ok(None);
    }
    let most_nodes = (MAX_SHARE * walk.len() as f64) as usize;
    let teleport_nodes: usize = (0..count).map(|solve| Ok(teleport(solve)?.len())).sum::<Result<_>>()?;
    if MIN_SPREAD * BLOCK * teleport_nodes > count * most_nodes {
        return Ok(None);
    }
    control.begin(Step::Solve, count)?;
    let successors = &Successors::new(walk, control)?;
    let order = near_together(successors, count, &teleport, control)?;
    let groups: Vec<&[_]> = order.chunks(BLOCK).collect();
    let solve_group = |group: &[usize], most_nodes: usize| {
        let teleports: Vec<Teleport> = group.iter().map(|&solve| teleport(solve)).collect::<Result<_>>()?;
        solve_near(system, successors, &teleports, most_nodes)
    };
    for trial in evenly_spaced(groups.len(), TRIALS) {
        if solve_group(groups[trial], most_nodes)?.is_none() {
            return Ok(None);
        }
    }
    let consume_group = |group: &&[usize]| {
        let unbounded = || Code::Internal.because("a region outgrew its graph");
        let (region, solved) = solve_group(group, usize::MAX)?.ok_or_else(unbounded)?;
        let position_of = &|node: u32| region.position_of(node);
        let consume_one = |(&solve, solution): (&usize, Solution)| {
            Ok((solve, consume(solve..solve + 1, &[solution])?, solved.report))
        };
        let results = group.iter().zip(solved.solutions(position_of)).map(consume_one).collect::<Result<Vec<_>>>();
        control.advance(group.len()).and(results)
    };
    let by_group: Vec<_> = groups.par_iter().map(consume_group).collect::<Result<_>>()?;
    let mut results: Vec<_> = by_group.into_iter().flatten().collect();
    results.sort_unstable_by_key(|result| result.0);
    let report = results.iter().map(|result| result.2).fold(Convergence::default(), Convergence::worst);
    Ok(Some((results.into_iter().map(|result| result.1).collect(), report)))
}

/// The solves, in an order in which those that follow each other have much of their regions in common.
fn near_together(
    successors: &Successors,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport>,
    control: &Control,
) -> Result<Vec<usize>> {
    let nodes = locality(&successors.targets, control)?;
    let mut ranks = Buffer::zeroed(nodes.len(), control)?;
    nodes.iter().zip(0u32..).for_each(|(&node, rank)| ranks[node as usize] = rank);
    let rank_of = |solve| Ok((teleport(solve)?.iter().map(|&(node, _)| ranks[node as usize]).min(), solve));
    let mut order: Vec<_> = (0..count).map(rank_of).collect::<Result<_>>()?;
    order.sort_unstable();
    Ok(order.into_iter().map(|(_, solve)| solve).collect())
}

/// `None` if the region would need over `most_nodes`.
fn solve_near(
    system: LinearSystem,
    successors: &Successors,
    teleports: &[Teleport],
    most_nodes: usize,
) -> Result<Option<(Region, SolvedBlock)>> {
    let SolverOptions { alpha, tolerance } = system.options;
    let control = &system.control.quiet();
    let starts = || teleports.iter().flatten().map(|&(node, _)| node);
    let most_leaving = LEAK_SHARE * tolerance;
    let options = SolverOptions { alpha, tolerance: tolerance - most_leaving };
    let mut least_chance = most_leaving.powf(PATH_POWER);
    loop {
        let Some(region) = Region::grow(successors, starts(), 1.0 - alpha, least_chance, most_nodes, control)? else {
            return Ok(None);
        };
        let within = |teleport: &Teleport| {
            teleport.iter().map(|&(node, share)| (region.numbers[&node], share)).collect_in(control)
        };
        let teleports: Vec<Teleport> = teleports.iter().map(within).collect::<Result<_>>()?;
        let local = LinearSystem { walk: &region.walk, options, control };
        let mut solved = block::solve::<BLOCK>(local, &teleports)?;
        solved.lose_dead_ends(alpha);
        let outside = &|_| region.walk.positions.last().map(|&position| position as usize);
        let leaving = solved.solutions(outside).map(|solution| solution.inflow(0) / alpha).fold(0.0, f64::max);
        if leaving <= most_leaving {
            solved.report.error_bound += leaving;
            return Ok(Some((region, solved)));
        }
        least_chance *= (most_leaving / leaving / 2.0).powf(PATH_POWER);
    }
}

struct Region {
    /// The number that each of its nodes has in `walk`.
    numbers: HashMap<u32, u32>,
    /// It has one more node, a dead end, which stands for all those outside.
    walk: Transitions,
    _memory: Lease,
}

impl Region {
    /// The `starts`, and by Dijkstra's method the nodes to which some path from them has at least the `least_chance`.
    fn grow(
        successors: &Successors,
        starts: impl Iterator<Item = u32>,
        follow: f64,
        least_chance: f64,
        most_nodes: usize,
        control: &Control,
    ) -> Result<Option<Self>> {
        let mut memory = control.empty_lease();
        let mut nodes = Buffer::new(control);
        let mut numbers = HashMap::default();
        // The bits of positive floats are in the order of their values.
        let mut open: BinaryHeap<(u64, u32)> = starts.map(|node| (1f64.to_bits(), node)).collect();
        while let Some((chance, node)) = open.pop() {
            if numbers.contains_key(&node) {
                continue;
            } else if nodes.len() >= most_nodes {
                return Ok(None);
            } else if nodes.len().is_multiple_of(1024) {
                control.check().and_then(|()| memory.grow(1024 * NODE_BYTES))?;
            }
            numbers.insert(node, nodes.len() as u32);
            nodes.push(node)?;
            for (target, probability) in successors.of(node) {
                let onward = f64::from_bits(chance) * follow * probability;
                if onward >= least_chance && !numbers.contains_key(&target) {
                    open.push((onward.to_bits(), target));
                }
            }
        }

        let outside = nodes.len() as u32;
        let mut links = Lists::with_capacity(nodes.len() + 1, 0, control)?;
        let mut probabilities = Buffer::new(control);
        for &node in &nodes {
            let mut leaving = 0.0;
            for (target, probability) in successors.of(node) {
                match numbers.get(&target) {
                    Some(&number) => links.items.push(number).and_then(|()| probabilities.push(probability))?,
                    None => leaving += probability,
                }
            }
            probabilities.extend((leaving > 0.0).then_some(leaving))?;
            links.push((leaving > 0.0).then_some(outside))?;
        }
        links.push(None)?;
        let weigh = |node: usize, weights: &mut Vec<f64>| weights.extend_from_slice(&probabilities[links.span(node)]);
        let in_order_found: Vec<u32> = (0..=outside).collect();
        let walk = Transitions::new(&links, Some(&in_order_found), weigh, control)?;
        Ok(Some(Self { numbers, walk, _memory: memory }))
    }

    fn position_of(&self, node: u32) -> Option<usize> {
        Some(self.walk.positions[*self.numbers.get(&node)? as usize] as usize)
    }
}
