//! Points whose label looks wrong.
//!
//! A point's score in its own class says little about that. Instead a walker starts *from* the
//! point, on the graph with every edge made two-way, and counts the labels of the other
//! points that it meets.

use std::ops::Range;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::dataset::Dataset;
use crate::cloud::Labels;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::{self, Graph, Transitions};
use crate::pagerank::{self, Solution, SolverOptions, TileCache};

const WALK: SolverOptions = SolverOptions { alpha: 0.1, tolerance: 1e-6 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Suspect {
    pub row: u32,
    /// The class that the walker meets most.
    pub suggested: usize,
    /// The share of the point's own label among those that the walker meets.
    pub support: f64,
}

/// How much a point's walker meets of its own class, of all, and of which class most.
#[derive(Clone, Copy, Default)]
struct Met {
    own: f64,
    total: f64,
    most: (f64, usize),
}

/// The `count` labelled points with the least support.
pub fn suspects(dataset: &Dataset, count: usize, control: &Control) -> Result<Vec<Suspect>> {
    let graph = &dataset.local(control)?.walk().graph;
    control.begin(Step::Suspects, 1)?;
    let control = &control.quiet();
    let _memory = control.lease(dataset.cloud.len() * (8 + size_of::<Met>() + 3 * size_of::<Suspect>()))?;
    let met = labels_met(graph, &dataset.cloud.labels, control)?;
    let suspect = |(row, met): (u32, Met)| {
        let class = dataset.cloud.labels.class_of(row)?;
        // A walker that meets no label at all has nothing against its own.
        let (suggested, support) = if met.total > 0.0 { (met.most.1, met.own / met.total) } else { (class, 1.0) };
        Some(Suspect { row, suggested, support })
    };
    let mut suspects: Vec<Suspect> = (0..).zip(met).filter_map(suspect).collect();
    suspects.sort_by(|a, b| a.support.total_cmp(&b.support));
    suspects.truncate(count);
    suspects.shrink_to_fit();
    Ok(suspects)
}

/// On a two-way graph, what a walker from x meets of a class is, up to x's degree, the PageRank at
/// x of that class weighted by degree. So one solve per class serves all points.
fn labels_met(graph: &Graph, labels: &Labels, control: &Control) -> Result<Vec<Met>> {
    let (walk, sites) = (graph::symmetrize(graph, control)?, &graph.sites);
    let returns = returns(&walk, control)?;
    let degree = |row: u32| {
        let site = sites.of_row[row as usize] as usize;
        walk.degrees[site] / f64::from(sites.copies[site])
    };
    let class_degree = |class| labels.members(class).iter().map(|&row| degree(row)).sum::<f64>();
    let teleport = |class| {
        let total = class_degree(class).max(f64::MIN_POSITIVE);
        labels.members(class).iter().map(|&row| (sites.of_row[row as usize], degree(row) / total)).collect()
    };
    // Sums are kept in whole units, so that the order in which blocks finish cannot change them.
    let in_units = |value: f64| (value * 2f64.powi(50)).round();
    let met = Mutex::new(vec![Met::default(); sites.of_row.len()]);
    let tally = |classes: Range<usize>, solutions: &[Solution]| {
        let factors: Vec<f64> = classes.clone().map(class_degree).collect();
        for ((row, met), &site) in (0..).zip(met.lock().iter_mut()).zip(&sites.of_row) {
            for ((class, solution), factor) in classes.clone().zip(solutions).zip(&factors) {
                let mut amount = solution.inflow(site) * factor / walk.degrees[site as usize].max(f64::MIN_POSITIVE);
                if labels.class_of(row) == Some(class) {
                    let to_itself = WALK.alpha * returns[site as usize] / f64::from(sites.copies[site as usize]);
                    amount = if labels.members(class).len() > 1 { (amount - to_itself).max(0.0) } else { 0.0 };
                    met.own = in_units(amount);
                }
                let amount = in_units(amount);
                met.total += amount;
                if amount > met.most.0 || (amount == met.most.0 && class < met.most.1) {
                    met.most = (amount, class);
                }
            }
        }
        Ok(())
    };
    pagerank::solve(&walk, &TileCache::default(), labels.class_count(), teleport, WALK, control, tally)?;
    Ok(met.into_inner())
}

/// How often a walker from each node comes back to it, by loops of up to three steps. Longer loops
/// would cost a solve for every point, and are a small part.
fn returns(walk: &Transitions, control: &Control) -> Result<Vec<f64>> {
    /// Past so many edges a node's loops are too faint to be worth their cost.
    const MOST_EDGES: usize = 128;
    let (follow, matrix) = (1.0 - WALK.alpha, &walk.incoming);
    let of_position = |position: usize| {
        let Some(to_start) = matrix.outer_view(position).filter(|row| row.nnz() <= MOST_EDGES) else { return 0.0 };
        let mut first_return = follow * to_start.get(position).copied().unwrap_or(0.0);
        // The loops start → middle → start, and start → first → middle → start.
        for (middle, back) in to_start.iter().filter(|edge| edge.0 != position) {
            let Some(to_middle) = matrix.outer_view(middle) else { continue };
            let via = |(first, onward): (usize, &f64)| match first == position {
                true => *onward,
                false => to_start
                    .nnz_index(first)
                    .and_then(|_| matrix.get(first, position))
                    .map_or(0.0, |out| follow * out * onward),
            };
            first_return += follow * follow * back * to_middle.iter().map(via).sum::<f64>();
        }
        first_return / (1.0 - first_return)
    };
    walk.permutation
        .par_iter()
        .with_min_len(256)
        .map(|&position| control.check().map(|()| of_position(position as usize)))
        .collect()
}
