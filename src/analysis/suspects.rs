//! Finds points whose label is probably wrong.
//!
//! A point's score in its class is a poor test of its label. Instead, a walker starts *from* the point, on the
//! symmetrised graph, and its visits to other labelled points are counted:
//!
//! ```text
//! support = visits to the point's class / visits to all classes
//! ```
//!
//! The walker's returns to its start are subtracted from both.

use std::ops::Range;

use parking_lot::Mutex;

use crate::graph::{Graph, Nodes, Transitions};
use crate::model::Weighting;
use crate::pagerank::{LocalPush, Solution, SolverOptions};
use crate::prelude::*;
use crate::table::Labels;
use crate::{graph, pagerank};

/// The probability that a walker stops at each step, if most rows have labels. A longer walk would leave a rare class,
/// whose few points are far apart, and make its correct labels look wrong.
const SHORT_WALK_ALPHA: f64 = 0.3;
/// The same if at most half of the rows have labels, when a longer walk is needed to reach any.
const LONG_WALK_ALPHA: f64 = 0.1;
/// The solver's bound on the L1 error of the visits.
const TOLERANCE: f64 = 1e-6;
/// Up to this many classes get a full solve each. With more, each gets a reverse push instead.
const MAX_SOLVED_CLASSES: usize = 32;
/// The maximum error of the visits that such a push finds.
const PUSH_ERROR: f64 = 1e-3;
/// If a smaller fraction of the rows has labels, a walker's long loops outweigh its visits to labels, so its returns
/// are computed by a push.
const SPARSE_LABEL_FRACTION: f64 = 0.1;
/// That push has the maximum error `labelled fraction / RETURN_ERROR_DIVISOR`. A push costs about 1 / error, so the
/// total cost does not depend on the number of labels.
const RETURN_ERROR_DIVISOR: f64 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Suspect {
    pub row: u32,
    /// The class that the walker visits most.
    pub suggested: usize,
    /// The fraction of the walker's visits to labelled points that go to the point's class.
    pub support: f64,
}

/// The expected visits of one row's walker to labelled points.
#[derive(Clone, Copy, Default)]
struct Visits {
    /// The visits to the row's class.
    same_class: f64,
    /// The visits to all classes.
    total: f64,
    /// The most visited class, and the visits to it.
    top_class: usize,
    top_visits: f64,
}

/// Returns the `count` labelled points with the lowest support. Under uniform weighting the walk is always long,
/// because that method's results must not change between releases.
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
    let visits = label_visits(graph, labels, if is_short { SHORT_WALK_ALPHA } else { LONG_WALK_ALPHA }, control)?;
    let suspect = |(row, visits): (u32, &Visits)| {
        let class = labels.class_of(row)?;
        if visits.top_visits > 0.0 {
            Some(Suspect { row, suggested: visits.top_class, support: (visits.same_class / visits.total).min(1.0) })
        } else {
            // A walker that visits no labelled point gives no evidence against the label.
            Some(Suspect { row, suggested: class, support: 1.0 })
        }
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
    let self_visits = |row: u32| {
        let node = nodes.node_of(row);
        alpha * returns[node] / f64::from(nodes.copies[node])
    };
    let visits = Mutex::new(Buffer::filled(Visits::default(), nodes.of_row.len(), control)?);
    let tally = |visits: &mut Visits, row: u32, class: usize, mut amount: f64| {
        if labels.class_of(row) == Some(class) {
            amount = if labels.members(class).len() > 1 { (amount - self_visits(row)).max(0.0) } else { 0.0 };
            visits.same_class = amount;
        }
        if amount > visits.top_visits || (amount == visits.top_visits && class < visits.top_class) {
            visits.top_visits = amount;
            visits.top_class = class;
        }
    };

    // There is one set of rows for each class that gets a full solve, and a last one with all labelled rows.
    let solved = if labels.class_count() <= MAX_SOLVED_CLASSES { labels.class_count() } else { 0 };
    let sets: Vec<&[u32]> = (0..solved).map(|class| labels.members(class)).chain([&labelled[..]]).collect();
    visits_by_solves(&walk, nodes, &sets, alpha, control, |set, amount| {
        for (row, visits) in (0..).zip(visits.lock().iter_mut()) {
            if set < solved {
                tally(visits, row, set, amount(row));
            } else {
                visits.total = (amount(row) - self_visits(row)).max(f64::MIN_POSITIVE);
            }
        }
    })?;

    let rows_by_position =
        Lists::grouped(walk.len(), nodes.of_row.iter().map(|&node| walk.positions[node as usize]).zip(0..), control)?;
    let by_push = |class: usize| {
        let target = |&row: &u32| {
            let node = nodes.node_of(row);
            (walk.positions[node], f64::from(nodes.copies[node]).recip())
        };
        let mut push = LocalPush::new(&walk, labels.members(class).iter().map(target), alpha, control)?;
        push.run(PUSH_ERROR, control)?;
        let mut visits = visits.lock();
        for reached in push.nodes().iter().filter(|reached| reached.visits() > 0.0) {
            // The walker's start does not count as a visit.
            let rows = rows_by_position.get(reached.node as usize);
            let class_fraction =
                rows.iter().filter(|&&row| labels.class_of(row) == Some(class)).count() as f64 / rows.len() as f64;
            for &row in rows {
                tally(&mut visits[row as usize], row, class, alpha * (reached.visits() - class_fraction));
            }
        }
        Ok::<_, Error>(())
    };
    (solved..labels.class_count()).into_par_iter().par_try_for_each(by_push)?;
    Ok(visits.into_inner())
}

/// Calls `consume` with the index of each set, and a function that gives the visits to that set by a row's walker.
///
/// The walk is reversible, so one solve serves all rows. With the teleport distribution proportional to degree on the
/// set S, `visits(x → S) = inflow(x) · degree(S) / degree(x)`.
fn visits_by_solves(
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

/// For each node with a `labelled` row, returns the expected number of times that a walker from it returns to it.
fn returns(walk: &Transitions, nodes: &Nodes, labelled: &[u32], alpha: f64, control: &Control) -> Result<Buffer<f64>> {
    let mut is_labelled = Buffer::filled(false, walk.len(), control)?;
    let labelled_fraction = labelled.len() as f64 / nodes.of_row.len() as f64;
    for &row in labelled {
        is_labelled[nodes.node_of(row)] = true;
    }
    let of_node = |start: u32| -> Result<f64> {
        control.check()?;
        let short = short_returns(walk, start as usize, alpha);
        if labelled_fraction >= SPARSE_LABEL_FRACTION {
            return Ok(short);
        }
        let mut push = LocalPush::new(walk, [(start, 1.0)], alpha, control)?;
        push.run(labelled_fraction / RETURN_ERROR_DIVISOR, control)?;
        // The first visit is the start. Both estimates are lower bounds, so the larger is used.
        Ok(short.max(push.nodes()[0].visits() - 1.0))
    };
    let mut returns = Buffer::filled(0.0, walk.len(), control)?;
    returns.par_iter_mut().enumerate().with_min_len(256).par_try_for_each(|(node, returns)| {
        if is_labelled[node] {
            *returns = of_node(walk.positions[node])?;
        }
        Ok(())
    })?;
    Ok(returns)
}

/// Returns the expected number of returns by loops of up to three steps. That is f / (1 − f), where f is the
/// probability of a first return by such a loop. Longer loops would need a solve for every point.
fn short_returns(walk: &Transitions, position: usize, alpha: f64) -> f64 {
    /// A node with more edges than this has loops too improbable to be worth computing.
    const MAX_EDGES: usize = 128;
    if walk.edges(position).len() > MAX_EDGES {
        return 0.0;
    }
    let damping = 1.0 - alpha;
    let incoming = |to: usize| walk.edges(to).map(|edge| (walk.sources()[edge] as usize, walk.probabilities()[edge]));
    // This is `Transitions::probability` on the raw arrays, since it runs for every pair of adjacent edges.
    let probability = |from: usize, to: usize| {
        let index = walk.sources_of(to).binary_search(&(from as u32)).ok()?;
        Some(walk.probabilities()[walk.starts()[to] + index])
    };
    // Every edge is symmetric, so the start's row, which is short and cached, shows whether it links to a node.
    let from_start = |to: usize| probability(to, position).and_then(|_| probability(position, to));
    let mut first_return = damping * from_start(position).unwrap_or(0.0);
    // Add the loops start → middle → start, and start → first → middle → start.
    for (middle, back) in incoming(position).filter(|&(middle, _)| middle != position) {
        let via = |(first, onward): (usize, f64)| {
            if first == position { onward } else { from_start(first).map_or(0.0, |out| damping * out * onward) }
        };
        first_return += damping * damping * back * incoming(middle).map(via).sum::<f64>();
    }
    first_return / (1.0 - first_return)
}
