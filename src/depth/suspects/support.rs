//! How much of each label the walker from each point meets.

use std::ops::Range;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::returns::returns;
use crate::cloud::{Labels, Sites};
use crate::control::{Control, Step};
use crate::depth::dataset::Dataset;
use crate::error::{Error, Result};
use crate::graph::{self, Graph, Transitions};
use crate::lists::Lists;
use crate::pagerank::{self, ReversePush, Solution, SolverOptions, TileCache};

const WALK: SolverOptions = SolverOptions { alpha: 0.1, tolerance: 1e-6 };
/// With more classes, each is followed only as far as walkers meet this much of it.
const MOST_SOLVED_CLASSES: usize = 32;
const PUSH_ERROR: f64 = 1e-3;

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
    let _memory = control.lease(dataset.cloud.len() * (48 + size_of::<Met>() + 3 * size_of::<Suspect>()))?;
    let met = labels_met(graph, &dataset.cloud.labels, control)?;
    let suspect = |(row, met): (u32, Met)| {
        let class = dataset.cloud.labels.class_of(row)?;
        // A walker that meets no label at all has nothing against its own.
        let (suggested, support) =
            if met.most.0 > 0.0 { (met.most.1, (met.own / met.total).min(1.0)) } else { (class, 1.0) };
        Some(Suspect { row, suggested, support })
    };
    let mut suspects: Vec<Suspect> = (0..).zip(met).filter_map(suspect).collect();
    suspects.sort_by(|a, b| a.support.total_cmp(&b.support));
    suspects.truncate(count);
    suspects.shrink_to_fit();
    Ok(suspects)
}

fn labels_met(graph: &Graph, labels: &Labels, control: &Control) -> Result<Vec<Met>> {
    let (walk, sites) = (graph::symmetrize(graph, control)?, &*graph.sites);
    let labelled: Vec<u32> = (0..sites.of_row.len() as u32).filter(|&row| labels.class_of(row).is_some()).collect();
    let returns = returns(&walk, sites, &labelled, WALK.alpha, control)?;
    let to_itself = |row: u32| {
        let site = sites.of_row[row as usize] as usize;
        WALK.alpha * returns[site] / f64::from(sites.copies[site])
    };
    let met = Mutex::new(vec![Met::default(); sites.of_row.len()]);
    let tally = |met: &mut Met, row: u32, class: usize, mut amount: f64| {
        if labels.class_of(row) == Some(class) {
            amount = if labels.members(class).len() > 1 { (amount - to_itself(row)).max(0.0) } else { 0.0 };
            met.own = amount;
        }
        if amount > met.most.0 || (amount == met.most.0 && class < met.most.1) {
            met.most = (amount, class);
        }
    };

    // The rows of each class that is solved for, and last those of all classes.
    let solved = Some(labels.class_count()).filter(|&count| count <= MOST_SOLVED_CLASSES).unwrap_or(0);
    let sets: Vec<&[u32]> = (0..solved).map(|class| labels.members(class)).chain([&labelled[..]]).collect();
    by_solves(&walk, sites, &sets, control, |set, amount| {
        for (row, met) in (0..).zip(met.lock().iter_mut()) {
            match set < solved {
                true => tally(met, row, set, amount(row)),
                false => met.total = (amount(row) - to_itself(row)).max(f64::MIN_POSITIVE),
            }
        }
    })?;

    let rows_at = Lists::grouped(walk.len(), sites.of_row.iter().map(|&site| walk.permutation[site as usize]).zip(0..));
    let by_push = |push: &mut Result<ReversePush>, class: usize| {
        let end = |&row: &u32| {
            let site = sites.of_row[row as usize] as usize;
            (walk.permutation[site], f64::from(sites.copies[site]).recip())
        };
        let push = push.as_mut().map_err(|error| error.clone())?;
        let amounts = push.run(&walk, labels.members(class).iter().map(end), WALK.alpha, PUSH_ERROR, control)?;
        let mut met = met.lock();
        for (position, amount) in amounts {
            // The walker's start is no meeting.
            let rows = rows_at.get(position as usize);
            let own_share =
                rows.iter().filter(|&&row| labels.class_of(row) == Some(class)).count() as f64 / rows.len() as f64;
            rows.iter().for_each(|&row| tally(&mut met[row as usize], row, class, amount - WALK.alpha * own_share));
        }
        Ok::<_, Error>(())
    };
    (solved..labels.class_count()).into_par_iter().try_for_each_init(|| ReversePush::new(&walk, control), by_push)?;
    Ok(met.into_inner())
}

/// Gives `consume` each set's number, and how much of it the walker from a row meets. On a two-way
/// graph that is, up to the row's degree, the PageRank there of the set weighted by degree. So one
/// solve serves all rows.
fn by_solves(
    walk: &Transitions,
    sites: &Sites,
    sets: &[&[u32]],
    control: &Control,
    consume: impl Fn(usize, &dyn Fn(u32) -> f64) + Sync,
) -> Result<()> {
    let site_of = |row: u32| sites.of_row[row as usize] as usize;
    let degree = |&row: &u32| walk.degrees[site_of(row)] / f64::from(sites.copies[site_of(row)]);
    let totals: Vec<f64> =
        sets.iter().map(|rows| rows.iter().map(degree).sum::<f64>().max(f64::MIN_POSITIVE)).collect();
    let teleport = |set: usize| sets[set].iter().map(|row| (site_of(*row) as u32, degree(row) / totals[set])).collect();
    let consume_block = |block: Range<usize>, solutions: &[Solution]| {
        for (set, solution) in block.zip(solutions) {
            consume(set, &|row| {
                solution.inflow(site_of(row) as u32) * totals[set] / walk.degrees[site_of(row)].max(f64::MIN_POSITIVE)
            });
        }
        Ok(())
    };
    pagerank::solve(walk, &TileCache::default(), sets.len(), teleport, WALK, control, consume_block).map(drop)
}
