//! The graph of the landmarks, and the way from its scores to those of all points.

use std::ops::Range;
use std::sync::Arc;

use super::inflow::{Receivers, Senders};
use super::select::select;
use crate::cloud::{Sites, Space, Subset};
use crate::control::{Control, Step};
use crate::depth::choose_k::{self, Cohort};
use crate::depth::input::GraphOptions;
use crate::depth::models::model::{Consumer, Inflows, Linker, Model, Solves, Walk, to_rates};
use crate::depth::models::nearest_links::NearestLinker;
use crate::depth::start::Start;
use crate::depth::summary::Summary;
use crate::error::{Result, Warning};
use crate::graph::{self, Graph, Kernel, KnnLinks};
use crate::index::{SearchChoice, exact_among};
use crate::lists::Lists;
use crate::memory::Lease;
use crate::pagerank::{self, Convergence, Solution, Teleport};

/// A teleport on more points than this takes its first step from a sample of them.
const MOST_SEEDS: usize = 2048;

pub struct Landmarks {
    walk: Walk,
    space: Arc<Space>,
    kernel: Kernel,
    /// The cloud's row for each row of the graph, and how many points it stands for.
    rows: Vec<u32>,
    masses: Vec<f64>,
    /// For each site of the cloud its neighbours among the landmarks, and its squared `d_k`, roughly.
    k: Vec<u32>,
    kth_distances2: Vec<f64>,
    /// The weights that each node sends to all points of the cloud, summed.
    degrees: Vec<f64>,
    receivers: Receivers,
    _memory: Lease,
}

impl Landmarks {
    pub fn build(
        space: &Arc<Space>,
        mut cohorts: Vec<Cohort>,
        options: &GraphOptions,
        mut summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let (sites, kernel) = (&space.sites, options.kernel);
        let mut memory = control.lease(48 * sites.of_row.len())?;
        let chosen = select(space, &mut cohorts);
        let k = choose_k::by_site(&cohorts, chosen.iter().map(|chosen| chosen.k), sites);
        let (rows, masses): (Vec<u32>, Vec<f64>) =
            chosen.iter().flat_map(|chosen| chosen.rows.iter().map(|&row| (row, chosen.mass))).unzip();
        memory.resize(12 * sites.len() + 64 * rows.len())?;

        let nodes = Arc::new(sites.among(&rows, control)?);
        let points = nodes.within(&space.matrix);
        let mut node_masses = vec![0.0; nodes.len()];
        for (&node, mass) in nodes.of_row.iter().zip(&masses) {
            node_masses[node as usize] += mass / f64::from(nodes.copies[node as usize]);
        }
        let k_of = |node: usize| k[sites.of_row[nodes.rows[node] as usize] as usize] as usize;
        control.begin(Step::Search, points.len())?;
        let neighbors =
            exact_among(points, points, (0..nodes.len()).map(k_of).max().unwrap_or(0).min(nodes.len() - 1), control)?;
        let links = KnnLinks { neighbors: &neighbors, k: &k_of, kernel, masses: Some(&node_masses) };
        let graph = graph::knn(&links, nodes.clone(), control)?;
        drop(neighbors);

        choose_k::describe(&cohorts, &mut summary);
        summary.note_exact_search();
        summary.landmarks = Some(rows.len());
        if options.search == SearchChoice::Hnsw {
            let message = "the walk ran on a sample of landmarks, whose neighbours are always found exactly; \
                           give `k` to have `search` hnsw run on all points";
            summary.warnings.push(Warning::new("search_not_used", message));
        }
        let (walk, receivers) = (Walk::new(graph, summary), Receivers::new(&space.matrix, sites, control)?);
        let [kth_distances2, degrees] = Default::default();
        let mut model = Self {
            walk,
            space: space.clone(),
            kernel,
            rows,
            masses,
            k,
            kth_distances2,
            degrees,
            receivers,
            _memory: memory,
        };
        (model.degrees, model.kth_distances2) = model.receivers.survey(&model.senders(control)?, control)?;
        model.measure_unreached(control)?;
        Ok(model)
    }

    /// Points that no landmark reaches tie at the lowest score, so their own d_k matters.
    fn measure_unreached(&mut self, control: &Control) -> Result<()> {
        let is_unreached = |&site: &u32| self.kth_distances2[site as usize].is_infinite();
        let unreached: Vec<u32> = (0..self.space.sites.len() as u32).filter(is_unreached).collect();
        for sites in unreached.chunks(MOST_SEEDS) {
            for (&site, list) in sites.iter().zip(self.nearest(&self.space.distinct().rows_of(sites), control)?) {
                self.kth_distances2[site as usize] = list.last().map_or(0.0, |last| last.0);
            }
        }
        Ok(())
    }

    fn senders(&self, control: &Control) -> Result<Senders<'_>> {
        let Graph { transitions, sites, kth_distances2, .. } = &*self.walk.graph;
        // A landmark stands for the points around it, so it sends to its own place too. Not so a
        // lone one, which would then outrank its equally lone neighbours.
        let is_linked =
            |&position: &u32| transitions.incoming.outer_view(position as usize).is_some_and(|row| row.nnz() > 0);
        let keeps = transitions.permutation.iter().map(is_linked).collect();
        Senders::new(sites.within(&self.space.matrix), kth_distances2.to_vec(), keeps, self.kernel, control)
    }

    /// The nodes that each of `rows` links to, after their squared distances.
    fn nearest(&self, rows: &[u32], control: &Control) -> Result<Vec<Vec<(f64, u32)>>> {
        let (matrix, k_of) =
            (&self.space.matrix, |row: u32| self.k[self.space.sites.of_row[row as usize] as usize] as usize);
        let most = rows.iter().map(|&row| k_of(row)).max().unwrap_or(0);
        let found = exact_among(Subset { matrix, rows }, self.walk.graph.sites.within(matrix), most, control)?;
        let _memory = control.lease(32 * most * rows.len())?;
        Ok(rows.iter().enumerate().map(|(query, &row)| found.pairs(query).take(k_of(row)).collect()).collect())
    }

    /// The first step of walkers that start on any `shares` of the rows: where it ends among the
    /// landmarks, and what each site gets from it.
    fn first_step(&self, shares: &[(u32, f64)], alpha: f64, control: &Control) -> Result<(Teleport, Vec<f64>)> {
        let (all, nodes) = (&self.space.sites, &self.walk.graph.sites);
        let on_sites = shares.iter().map(|&(row, share)| (all.of_row[row as usize], share));
        let (sites, shares): (Vec<u32>, Vec<f64>) = thinned(on_sites.collect()).into_iter().unzip();
        let rows = self.space.distinct().rows_of(&sites);
        let mut node_masses = vec![0.0; nodes.len()];
        nodes.of_row.iter().zip(&self.masses).for_each(|(&node, mass)| node_masses[node as usize] += mass);
        let (mut landing, mut kth_distances2) = (Teleport::new(), Vec::new());
        for (list, share) in self.nearest(&rows, control)?.into_iter().zip(&shares) {
            let last = list.last().map_or(0.0, |last| last.0);
            let weigh = |&(distance2, node): &(f64, u32)| {
                (node, node_masses[node as usize] * self.kernel.weight_within(distance2, last))
            };
            landing.extend(
                normalized(list.iter().map(weigh).collect()).into_iter().map(|(node, weight)| (node, weight * share)),
            );
            kth_distances2.push(last);
        }
        let has_copies = sites.iter().map(|&site| all.copies[site as usize] > 1).collect();
        let seeds =
            Senders::new(self.space.distinct().with_rows(&rows), kth_distances2, has_copies, self.kernel, control)?;
        let rates = to_rates(shares, &self.receivers.survey(&seeds, control)?.0, alpha * (1.0 - alpha));
        let mut inflows = [vec![0.0; all.len()]];
        self.receivers.spread(&seeds, &[rates], None, &mut inflows, control)?;
        Ok((landing, std::mem::take(&mut inflows[0])))
    }

    /// The sites that `block` ranks, if those are the members of its classes.
    fn wanted(&self, solves: &Solves, block: Range<usize>) -> Option<Vec<bool>> {
        let classes: Vec<usize> = solves.starts[block]
            .iter()
            .map(|start| start.class().filter(|_| solves.members_only))
            .collect::<Option<_>>()?;
        let mut wanted = vec![false; self.space.sites.len()];
        for &row in classes.iter().flat_map(|&class| solves.cloud.labels.members(class)) {
            wanted[self.space.sites.of_row[row as usize] as usize] = true;
        }
        Some(wanted)
    }
}

impl Model for Landmarks {
    fn walk(&self) -> &Walk {
        &self.walk
    }

    fn linker(&self, options: &GraphOptions, control: &Control) -> Result<Box<dyn Linker>> {
        let exact = GraphOptions { search: SearchChoice::Exact, ..options.clone() };
        let mut linker = NearestLinker::new(&self.space, &self.walk.graph, self.k[0] as usize, &exact, control)?;
        linker.borrows_distance = true;
        Ok(Box::new(linker))
    }

    fn sites(&self) -> (&Sites, &[f64]) {
        (&self.space.sites, &self.kth_distances2)
    }

    fn rows_of_nodes(&self) -> Lists {
        let nodes = &self.walk.graph.sites;
        Lists::grouped(nodes.len(), nodes.of_row.iter().copied().zip(self.rows.iter().copied()))
    }

    fn solve(&self, solves: &Solves, control: &Control, consume: &Consumer) -> Result<Convergence> {
        let (Walk { graph, tiles, .. }, alpha, count) = (&self.walk, solves.options.alpha, self.space.sites.len());
        let mut memory = control.lease(0)?;
        // From given rows, r = α v + α β Pᵀ v + β² Pᵀ pagerank(Pᵀ v), where β = 1 − α.
        let (first_step, on_landmarks) = match solves.starts {
            [Start::Rows(shares)] => {
                memory.grow(8 * count + 16 * (shares.len() + 1024 * shares.len().min(MOST_SEEDS)))?;
                (Some(self.first_step(shares, alpha, control)?), (1.0 - alpha) * (1.0 - alpha))
            }
            _ => (None, 1.0 - alpha),
        };
        let teleport = |solve: usize| {
            let class = solves.starts[solve].class();
            let is_included = |&at: &usize| class.is_none() || solves.cloud.labels.class_of(self.rows[at]) == class;
            let even = (0..self.rows.len()).filter(is_included).map(|at| (graph.sites.of_row[at], self.masses[at]));
            first_step.as_ref().map_or_else(|| normalized(even.collect()), |step| step.0.clone())
        };
        let senders = self.senders(control)?;
        let consume_block = |block: Range<usize>, solutions: &[Solution]| {
            let _memory = control.lease(8 * block.len() * (count + self.rows.len()) + count)?;
            let rates_of = |solve: usize, factor| {
                to_rates(solutions[solve - block.start].scores(&teleport(solve)), &self.degrees, factor)
            };
            let rates: Vec<Vec<f64>> = block.clone().map(|solve| rates_of(solve, on_landmarks)).collect();
            let mut inflows =
                vec![first_step.as_ref().map_or_else(|| vec![0.0; count], |step| step.1.clone()); block.len()];
            self.receivers.spread(
                &senders,
                &rates,
                self.wanted(solves, block.clone()).as_deref(),
                &mut inflows,
                control,
            )?;
            block.clone().zip(inflows).zip(solutions).try_for_each(|((solve, inflows), solution)| {
                let (to_each_copy, rates) = (|site: u32| inflows[site as usize], || rates_of(solve, 1.0));
                consume(solve, &Inflows { restart: solution.restart, to_each_copy: &to_each_copy, rates: &rates })
            })
        };
        Ok(pagerank::solve(
            &graph.transitions,
            tiles,
            solves.starts.len(),
            teleport,
            solves.options,
            control,
            consume_block,
        )?
        .1)
    }
}

fn normalized(mut shares: Teleport) -> Teleport {
    let total: f64 = shares.iter().map(|share| share.1).sum();
    shares.iter_mut().for_each(|share| share.1 /= total);
    shares
}

/// At most [`MOST_SEEDS`] of the sites, by systematic sampling in proportion to their shares.
fn thinned(mut shares: Teleport) -> Teleport {
    shares.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    if shares.len() <= MOST_SEEDS {
        return shares;
    }
    let mut passed = 0.0;
    let hits = shares.into_iter().map(|(site, share)| {
        let before = f64::round(passed);
        passed += share * MOST_SEEDS as f64;
        (site, passed.round() - before)
    });
    normalized(hits.filter(|hit| hit.1 > 0.0).collect())
}
