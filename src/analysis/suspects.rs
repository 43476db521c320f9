//! Points whose label looks wrong.
//!
//! A point's score in its own class says little about that. Instead a walker starts *from* the
//! point, on the graph with every edge made two-way, and counts the labels of the other
//! points that it meets.

use std::ops::Range;

use parking_lot::Mutex;

use crate::graph::{Graph, Nodes, Transitions};
use crate::model::Weighting;
use crate::pagerank::{ReversePush, Solution, SolverOptions};
use crate::prelude::*;
use crate::table::Labels;
use crate::{graph, pagerank};

/// The chance that a walker stops at each step. A long walk leaves a rare class, whose few points lie far apart, and
/// makes its right labels look wrong. But it is needed to find any label where few rows have one.
const SHORT_WALK: f64 = 0.3;
const LONG_WALK: f64 = 0.1;
const TOLERANCE: f64 = 1e-6;
/// Up to this many classes get a solve each. With more, each gets a reverse push that is exact to [`PUSH_ERROR`].
const MAX_SOLVED_CLASSES: usize = 32;
const PUSH_ERROR: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Suspect {
    pub row: u32,
    /// The class that the walker meets most.
    pub suggested: usize,
    /// The share of the point's own label among those that the walker meets.
    pub support: f64,
}

/// The visits that a point's walker pays to its own class, to all classes, and to the class that it visits most.
#[derive(Clone, Copy, Default)]
struct Visits {
    own: f64,
    total: f64,
    most: (f64, usize),
}

/// The `count` labelled points with the least support. Under uniform weighting the walk is always long, since that
/// method's answers are fixed.
pub fn suspects(
    graph: &Graph,
    labels: &Labels,
    count: usize,
    weighting: Weighting,
    control: &Control,
) -> Result<Buffer<Suspect>> {
    control.begin(Step::Suspects, 1)?;
    let control = &control.quiet();
    let labelled: usize = (0..labels.class_count()).map(|class| labels.members(class).len()).sum();
    let is_short = weighting == Weighting::Density && 2 * labelled > graph.nodes.of_row.len();
    let visits = label_visits(graph, labels, if is_short { SHORT_WALK } else { LONG_WALK }, control)?;
    let suspect = |(row, visits): (u32, &Visits)| {
        let class = labels.class_of(row)?;
        // A walker that meets no label at all has nothing against its own.
        let (suggested, support) =
            if visits.most.0 > 0.0 { (visits.most.1, (visits.own / visits.total).min(1.0)) } else { (class, 1.0) };
        Some(Suspect { row, suggested, support })
    };
    let mut suspects = (0..).zip(&visits).filter_map(suspect).collect_in(control)?;
    suspects.sort_unstable_by(|a, b| a.support.total_cmp(&b.support).then(a.row.cmp(&b.row)));
    suspects.truncate(count);
    suspects.shrink_to_fit();
    Ok(suspects)
}

fn label_visits(graph: &Graph, labels: &Labels, alpha: f64, control: &Control) -> Result<Buffer<Visits>> {
    let walk = graph::symmetrize(graph, control)?;
    let nodes = &*graph.nodes;
    let labelled = (0..nodes.of_row.len() as u32).filter(|&row| labels.class_of(row).is_some()).collect_in(control)?;
    let returns = returns(&walk, nodes, &labelled, alpha, control)?;
    let to_itself = |row: u32| {
        let node = nodes.node_of(row);
        alpha * returns[node] / f64::from(nodes.copies[node])
    };
    let visits = Mutex::new(Buffer::filled(Visits::default(), nodes.of_row.len(), control)?);
    let tally = |visits: &mut Visits, row: u32, class: usize, mut amount: f64| {
        if labels.class_of(row) == Some(class) {
            amount = if labels.members(class).len() > 1 { (amount - to_itself(row)).max(0.0) } else { 0.0 };
            visits.own = amount;
        }
        if amount > visits.most.0 || (amount == visits.most.0 && class < visits.most.1) {
            visits.most = (amount, class);
        }
    };

    // The rows of each class that is solved for, and last those of all classes.
    let solved = Some(labels.class_count()).filter(|&count| count <= MAX_SOLVED_CLASSES).unwrap_or(0);
    let sets: Vec<&[u32]> = (0..solved).map(|class| labels.members(class)).chain([&labelled[..]]).collect();
    by_solves(&walk, nodes, &sets, alpha, control, |set, amount| {
        for (row, visits) in (0..).zip(visits.lock().iter_mut()) {
            match set < solved {
                true => tally(visits, row, set, amount(row)),
                false => visits.total = (amount(row) - to_itself(row)).max(f64::MIN_POSITIVE),
            }
        }
    })?;

    let rows_at =
        Lists::grouped(walk.len(), nodes.of_row.iter().map(|&node| walk.positions[node as usize]).zip(0..), control)?;
    let by_push = |push: &mut Result<ReversePush>, class: usize| {
        let end = |&row: &u32| {
            let node = nodes.node_of(row);
            (walk.positions[node], f64::from(nodes.copies[node]).recip())
        };
        let push = push.as_mut().map_err(|error| error.clone())?;
        let amounts = push.run(&walk, labels.members(class).iter().map(end), alpha, PUSH_ERROR, control)?;
        let mut visits = visits.lock();
        for &(position, amount) in &amounts {
            // The walker's start does not count as a visit.
            let rows = rows_at.get(position as usize);
            let own_share =
                rows.iter().filter(|&&row| labels.class_of(row) == Some(class)).count() as f64 / rows.len() as f64;
            rows.iter().for_each(|&row| tally(&mut visits[row as usize], row, class, amount - alpha * own_share));
        }
        Ok::<_, Error>(())
    };
    (solved..labels.class_count()).into_par_iter().try_for_each_init(|| ReversePush::new(&walk, control), by_push)?;
    Ok(visits.into_inner())
}

/// Gives `consume` each set's number, and how much of it the walker from a row meets. On a two-way
/// graph that is, up to the row's degree, the PageRank there of the set weighted by degree. So one
/// solve serves all rows.
fn by_solves(
    walk: &Transitions,
    nodes: &Nodes,
    sets: &[&[u32]],
    alpha: f64,
    control: &Control,
    consume: impl Fn(usize, &dyn Fn(u32) -> f64) + Sync,
) -> Result<()> {
    let degree = |&row: &u32| walk.degrees[nodes.node_of(row)] / f64::from(nodes.copies[nodes.node_of(row)]);
    let total = |rows: &&[u32]| rows.iter().map(degree).sum::<f64>().max(f64::MIN_POSITIVE);
    let totals: Vec<f64> = sets.iter().map(total).collect();
    let teleport = |set: usize| {
        sets[set].iter().map(|row| (nodes.of_row[*row as usize], degree(row) / totals[set])).collect_in(control)
    };
    let consume_block = |block: Range<usize>, solutions: &[Solution]| {
        for (set, solution) in block.zip(solutions) {
            consume(set, &|row| {
                let node = nodes.node_of(row);
                solution.inflow(node as u32) * totals[set] / walk.degrees[node].max(f64::MIN_POSITIVE)
            });
        }
        Ok(())
    };
    let options = SolverOptions { alpha, tolerance: TOLERANCE };
    pagerank::solve(walk, sets.len(), teleport, options, control, consume_block).map(drop)
}

/// With a smaller share of rows labelled, a walker's long loops outweigh the labels that it meets.
const FEW_LABELLED: f64 = 0.1;

/// By node: how often a walker from the node of a `labelled` row comes back to it.
fn returns(walk: &Transitions, nodes: &Nodes, labelled: &[u32], alpha: f64, control: &Control) -> Result<Buffer<f64>> {
    let mut is_wanted = Buffer::filled(false, walk.len(), control)?;
    let share = labelled.len() as f64 / nodes.of_row.len() as f64;
    labelled.iter().for_each(|&row| is_wanted[nodes.node_of(row)] = true);
    let new_push = || (share < FEW_LABELLED).then(|| ReversePush::new(walk, control)).transpose();
    let of_node = |push: &mut Result<Option<ReversePush>>, start: u32| -> Result<f64> {
        control.check()?;
        let short = short_returns(walk, start as usize, alpha);
        let Some(push) = push.as_mut().map_err(|error| error.clone())? else { return Ok(short) };
        // A push costs the inverse of its error, so all of them cost the same however few they are.
        let amounts = push.run(walk, [(start, 1.0)].into_iter(), alpha, share / 30.0, control)?;
        let at_start = amounts.iter().find(|amount| amount.0 == start);
        Ok(at_start.map_or(short, |amount| short.max(amount.1 / alpha - 1.0)))
    };
    let mut returns = Buffer::filled(0.0, walk.len(), control)?;
    let wanted = returns.par_iter_mut().enumerate().with_min_len(256).filter(|(node, _)| is_wanted[*node]);
    wanted.try_for_each_init(new_push, |push, (node, returns)| {
        of_node(push, walk.positions[node]).map(|found| *returns = found)
    })?;
    Ok(returns)
}

/// The returns by loops of up to three steps. Longer ones would cost a solve for every point.
fn short_returns(walk: &Transitions, position: usize, alpha: f64) -> f64 {
    /// With more edges than this, a node's loops are too faint to be worth their cost.
    const MAX_EDGES: usize = 128;
    if walk.edges(position).len() > MAX_EDGES {
        return 0.0;
    }
    let follow = 1.0 - alpha;
    let incoming = |to: usize| walk.edges(to).map(|edge| (walk.sources()[edge] as usize, walk.probabilities()[edge]));
    let probability = |from: usize, to: usize| {
        let at = walk.sources_of(to).binary_search(&(from as u32)).ok()?;
        Some(walk.probabilities()[walk.starts()[to] + at])
    };
    // Every edge is two-way, so the start's own short list tells whether it links to a node.
    let from_start = |to: usize| probability(to, position).and_then(|_| probability(position, to));
    let mut first_return = follow * from_start(position).unwrap_or(0.0);
    // The loops start → middle → start, and start → first → middle → start.
    for (middle, back) in incoming(position).filter(|&(middle, _)| middle != position) {
        let via = |(first, onward): (usize, f64)| match first == position {
            true => onward,
            false => from_start(first).map_or(0.0, |out| follow * out * onward),
        };
        first_return += follow * follow * back * incoming(middle).map(via).sum::<f64>();
    }
    first_return / (1.0 - first_return)
}
