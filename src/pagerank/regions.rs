//! Solves for many small teleports, each on just a region of the graph around it. Only the scores of the teleport's own
//! nodes are wanted, and the error bound is on those.
//!
//! They lack the visits of walkers who leave the region and come back. So a region takes in the nodes along the likeliest
//! paths away, until few walkers leave, and the nodes from which a walker is likely to arrive, so that few of those return.

use std::collections::BinaryHeap;
use std::ops::Range;

use foldhash::HashMap;

use super::block::{self, Solution, SolvedBlock};
use super::push::ReversePush;
use super::system::{Convergence, LinearSystem, SolverOptions, Teleport};
use super::tiles::TileCache;
use crate::graph::{Successors, Transitions};
use crate::prelude::*;
use crate::sampling::evenly_spaced;

/// Teleports that share a region.
const GROUP: usize = 8;
/// So many groups are tried first, to see whether regions stay small.
const TRIALS: usize = 3;
/// Building a region costs more than sweeping it, so one pays only up to this share of the graph.
const MOST_SHARE: f64 = 0.25;
/// The share of the tolerance that is left for the walkers who leave and return.
const LEAK_SHARE: f64 = 0.5;
/// A walker from outside a region spends at most twice this share of its time at a teleport's nodes, unless finding the
/// region for that takes over [`MOST_PUSHES`].
const RETURN_ERROR: f64 = 2e-5;
const MOST_PUSHES: usize = 100_000;
/// A region has the nodes whose likeliest path has this share of the chance of leaving that can be allowed. If those are too
/// few, the factor is applied again.
const PATH_FACTOR: f64 = 0.03;
/// What a node of a region takes in its tables.
const NODE_BYTES: usize = 96;

/// As [`super::solve`], with one solve in each call of `consume`. Only a teleport's own nodes get their right
/// scores. `None` if the walkers spread too far for that to pay, or the graph has dead ends.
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
    control.begin(Step::Solve, count)?;
    let graph =
        &BothWays { successors: Successors::new(walk, control)?, nodes_by_position: walk.nodes_by_position(control)? };
    let new_push = || ReversePush::new(walk, control).map(|push| push.giving_up_after(MOST_PUSHES));
    // Near nodes have near positions, so teleports in this order have much of their regions in common.
    let position_of =
        |solve| Ok((teleport(solve)?.iter().map(|&(node, _)| walk.positions[node as usize]).min(), solve));
    let mut order: Vec<_> = (0..count).map(position_of).collect::<Result<_>>()?;
    order.sort_unstable();
    let groups: Vec<&[_]> = order.chunks(GROUP).collect();
    let solve_group = |push: &mut ReversePush, group: &[(_, usize)], most_nodes: usize| {
        let teleports: Vec<Teleport> = group.iter().map(|&(_, solve)| teleport(solve)).collect::<Result<_>>()?;
        solve_near(system, graph, push, &teleports, most_nodes)
    };
    for trial in evenly_spaced(groups.len(), TRIALS) {
        if solve_group(&mut new_push()?, groups[trial], (MOST_SHARE * walk.len() as f64) as usize)?.is_none() {
            return Ok(None);
        }
    }
    let consume_group = |push: &mut Result<ReversePush>, group: &&[(_, usize)]| {
        let push = push.as_mut().map_err(|error| error.clone())?;
        let unbounded = || Code::Internal.because("a region outgrew its graph");
        let (region, solved) = solve_group(push, group, usize::MAX)?.ok_or_else(unbounded)?;
        let position_of = &|node: u32| region.position_of(node);
        let consume_one = |(&(_, solve), solution): (&(_, usize), Solution)| {
            Ok((solve, consume(solve..solve + 1, &[solution])?, solved.report))
        };
        let results = group.iter().zip(solved.solutions(position_of)).map(consume_one).collect::<Result<Vec<_>>>();
        control.advance(group.len()).and(results)
    };
    let by_group: Vec<_> = groups.par_iter().map_init(new_push, consume_group).collect::<Result<_>>()?;
    let mut results: Vec<_> = by_group.into_iter().flatten().collect();
    results.sort_unstable_by_key(|result| result.0);
    let report = results.iter().map(|result| result.2).fold(Convergence::default(), Convergence::worst);
    Ok(Some((results.into_iter().map(|result| result.1).collect(), report)))
}

struct BothWays {
    successors: Successors,
    nodes_by_position: Buffer<u32>,
}

/// `None` if the region would need over `most_nodes`.
fn solve_near(
    system: LinearSystem,
    graph: &BothWays,
    push: &mut ReversePush,
    teleports: &[Teleport],
    most_nodes: usize,
) -> Result<Option<(Region, SolvedBlock)>> {
    let SolverOptions { alpha, tolerance } = system.options;
    let control = &system.control.quiet();
    let starts = || teleports.iter().flatten().map(|&(node, _)| node);
    let targets = starts().map(|node| (system.walk.positions[node as usize], 1.0));
    let arriving = push.run(system.walk, targets, alpha, RETURN_ERROR, control)?;
    let most_return = if arriving.is_empty() { 1.0 } else { 2.0 * RETURN_ERROR };
    let upstream = arriving.iter().filter(|&&(_, share)| share > RETURN_ERROR);
    let upstream = upstream.map(|&(position, _)| graph.nodes_by_position[position as usize]);

    let options = SolverOptions { alpha, tolerance: (1.0 - LEAK_SHARE) * tolerance };
    let mut least_chance = (tolerance / most_return).min(1.0);
    loop {
        least_chance *= PATH_FACTOR;
        let chances = starts().map(|node| (1.0, node)).chain(upstream.clone().map(|node| (0.0, node)));
        let Some(region) = Region::grow(&graph.successors, chances, 1.0 - alpha, least_chance, most_nodes, control)?
        else {
            return Ok(None);
        };
        let within = |teleport: &Teleport| {
            teleport.iter().map(|&(node, share)| (region.numbers[&node], share)).collect_in(control)
        };
        let teleports: Vec<Teleport> = teleports.iter().map(within).collect::<Result<_>>()?;
        let local = LinearSystem { walk: &region.walk, options, control };
        let mut solved = block::solve::<GROUP>(local, &TileCache::default(), &teleports)?;
        solved.lose_dead_ends(alpha);
        let outside = &|_| region.walk.positions.last().map(|&position| position as usize);
        let leaving = solved.solutions(outside).map(|solution| solution.inflow(0) / alpha).fold(0.0, f64::max);
        if leaving * most_return <= LEAK_SHARE * tolerance {
            solved.report.error_bound += leaving * most_return;
            return Ok(Some((region, solved)));
        }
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
    /// The `starts`, which each come after the chance of being there, and by Dijkstra's method the nodes to which some path
    /// from them has at least the `least_chance`.
    fn grow(
        successors: &Successors,
        starts: impl Iterator<Item = (f64, u32)>,
        follow: f64,
        least_chance: f64,
        most_nodes: usize,
        control: &Control,
    ) -> Result<Option<Self>> {
        let mut memory = control.empty_lease();
        let mut nodes = Buffer::new(control);
        let mut numbers = HashMap::default();
        // The bits of positive floats are in the order of their values.
        let mut open: BinaryHeap<(u64, u32)> = starts.map(|(chance, node)| (chance.to_bits(), node)).collect();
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
