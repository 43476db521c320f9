//! Points whose label looks wrong.
//!
//! A point's score in its own class says little about that. Instead a walker starts *from* the
//! point, on the graph with every edge made two-way, and counts the labels that it meets after its
//! first step, each weighted by the inverse of its class's size.

use std::ops::Range;

use parking_lot::Mutex;

use super::dataset::Dataset;
use crate::cloud::Labels;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::{self, Graph};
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
    control.begin(Step::Suspects, 1)?;
    let control = &control.quiet();
    let _memory = control.lease(dataset.cloud.len() * (size_of::<Met>() + 3 * size_of::<Suspect>()))?;
    let met = labels_met(dataset.whole_graph(control)?, &dataset.cloud.labels, control)?;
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
    let in_units = |value: f64| (value * 2f64.powi(52)).round();
    let met = Mutex::new(vec![Met::default(); sites.of_row.len()]);
    let tally = |classes: Range<usize>, solutions: &[Solution]| {
        let factors: Vec<f64> =
            classes.clone().map(|class| class_degree(class) / labels.members(class).len() as f64).collect();
        for ((row, met), &site) in (0..).zip(met.lock().iter_mut()).zip(&sites.of_row) {
            for ((class, solution), factor) in classes.clone().zip(solutions).zip(&factors) {
                let amount =
                    in_units(solution.inflow(site) * factor / walk.degrees[site as usize].max(f64::MIN_POSITIVE));
                met.total += amount;
                if labels.class_of(row) == Some(class) {
                    met.own = amount;
                }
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
