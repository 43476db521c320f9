//! A large k made cheap: the walk runs on a sample of landmarks at the same k/n, and every point
//! then gets the inflow that the landmarks would send it.

use rayon::prelude::*;

use super::choose_k::{Group, PAPER_K, k_range};
use super::spread::{Receivers, Senders};
use crate::cloud::{Matrix, Sites, Subset, evenly_spaced, median};
use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::{self, Graph, Kernel, Knn};
use crate::neighbors::kernels::distance::distance2;
use crate::neighbors::{arrange, exact_among};
use crate::pagerank::Teleport;
use crate::simd;

/// A graph over all points may have this many edges, or twice as many as the paper's.
const AFFORDABLE_EDGES: usize = 1 << 20;
/// More neighbours among the landmarks no longer make the scores smoother.
const MOST_NEIGHBORS: f64 = 192.0;
/// Per group. In many dimensions every point has to look at nearly every landmark.
const MOST_LANDMARKS: f64 = 4096.0;
/// Landmarks are spread evenly over a sample this many times as large.
const OVERSAMPLING: usize = 16;
/// A teleport on more points than this takes its first step from a sample of them.
const MOST_SEEDS: usize = 2048;

pub struct Landmarks {
    /// The cloud's row for each row of the graph.
    pub rows: Vec<u32>,
    /// How many points each of those rows stands for.
    pub masses: Vec<f64>,
    /// The sites of the whole cloud.
    pub sites: Sites,
    /// For each of those sites its neighbours among the landmarks, and its squared `d_k`, roughly.
    pub k: Vec<u16>,
    pub reach2: Vec<f64>,
    /// The weights that each site of the graph sends to all points of the cloud, summed.
    pub degrees: Vec<f64>,
    pub receivers: Receivers,
}

pub fn are_needed(groups: &[Group], sites: &Sites) -> bool {
    let k = k_range(groups)[1].min(sites.len());
    k > 2 * PAPER_K && k * sites.len() > AFFORDABLE_EDGES
}

/// The graph of the landmarks. Each group's k becomes the one that its landmarks stand for.
pub fn build(
    matrix: &Matrix,
    sites: Sites,
    groups: &mut [Group],
    kernel: Kernel,
    control: &Control,
) -> Result<(Graph, Landmarks)> {
    let edges_per_group = AFFORDABLE_EDGES.max(PAPER_K * sites.len() / 2) as f64 / groups.len() as f64;
    let choose = |group: &mut Group| {
        let (size, share) = (group.rows.len() as f64, group.k as f64 / group.rows.len() as f64);
        let affordable = (edges_per_group / share).sqrt().max(PAPER_K as f64 / share);
        let count = affordable.min(MOST_NEIGHBORS / share).min(MOST_LANDMARKS).min(size).round();
        let k = (share * count).round().max(PAPER_K as f64);
        group.k = (k * size / count).round() as usize;
        (spread_evenly(matrix, &sites, &group.rows, count as usize), k as u16, size / count)
    };
    let chosen: Vec<(Vec<u32>, u16, f64)> = groups.par_iter_mut().map(choose).collect();
    let mut k = vec![0; sites.len()];
    for (group, (_, group_k, _)) in groups.iter().zip(&chosen) {
        for site in group.rows.iter().map(|&row| sites.of_row[row as usize] as usize) {
            k[site] = k[site].max(*group_k);
        }
    }
    let (rows, masses): (Vec<u32>, Vec<f64>) =
        chosen.iter().flat_map(|(rows, _, mass)| rows.iter().map(|&row| (row, *mass))).unzip();

    let graph_sites = sites.among(&rows);
    let points = graph_sites.within(matrix);
    let mut site_masses = vec![0.0; graph_sites.len()];
    for (&site, mass) in graph_sites.of_row.iter().zip(&masses) {
        site_masses[site as usize] += mass / f64::from(graph_sites.copies[site as usize]);
    }
    let k_of: Vec<usize> = points.rows.iter().map(|&row| k[sites.of_row[row as usize] as usize].into()).collect();
    control.begin(Step::Search, points.len())?;
    let most = k_of.iter().copied().max().unwrap_or(0).min(points.len() - 1);
    let neighbors = exact_among(points, points, most, control)?;
    let graph = graph::knn(
        &Knn { neighbors: &neighbors, k: &|site| k_of[site], kernel, masses: Some(&site_masses) },
        graph_sites,
        control,
    )?;
    drop(neighbors);

    let receivers = Receivers::new(matrix, &sites, control)?;
    let mut landmarks = Landmarks { rows, masses, sites, k, reach2: Vec::new(), degrees: Vec::new(), receivers };
    (landmarks.degrees, landmarks.reach2) =
        landmarks.receivers.survey(&landmarks.senders(matrix, &graph, kernel), control)?;

    // Points that no landmark reaches tie at the lowest score, so their own d_k matters.
    let unreached: Vec<u32> =
        (0..landmarks.sites.len() as u32).filter(|&site| landmarks.reach2[site as usize].is_infinite()).collect();
    for sites in unreached.chunks(1 << 14) {
        let rows = landmarks.sites.within(matrix).rows_of(sites);
        let lists = landmarks.nearest(matrix, &graph, &rows, control)?;
        for (&site, list) in sites.iter().zip(lists) {
            landmarks.reach2[site as usize] = list.last().map_or(0.0, |last| last.1);
        }
    }
    Ok((graph, landmarks))
}

impl Landmarks {
    pub fn senders<'a>(&self, matrix: &'a Matrix, graph: &'a Graph, kernel: Kernel) -> Senders<'a> {
        // A landmark stands for the points around it, so it sends to its own place too. Not so a
        // lone one, which would then outrank its equally lone neighbours.
        let is_linked = |site: usize| {
            graph.walk.incoming.outer_view(graph.walk.place_of[site] as usize).is_some_and(|row| row.nnz() > 0)
        };
        Senders::new(
            graph.sites.within(matrix),
            graph.reach2.clone(),
            (0..graph.sites.len()).map(is_linked).collect(),
            kernel,
        )
    }

    /// Uniform on the rows that `includes` accepts, which must be whole groups.
    pub fn uniform(&self, graph: &Graph, includes: impl Fn(u32) -> bool) -> Teleport {
        let included = (0..self.rows.len()).filter(|&at| includes(self.rows[at]));
        normalized(included.map(|at| (graph.sites.of_row[at], self.masses[at])).collect())
    }

    /// The first step of walkers that start on any `shares` of the rows: where it ends among the
    /// landmarks, and the points and shares that it is taken from.
    pub fn first_step(
        &self,
        matrix: &Matrix,
        graph: &Graph,
        kernel: Kernel,
        shares: &[(u32, f64)],
        control: &Control,
    ) -> Result<FirstStep> {
        let (sites, shares): (Vec<u32>, Vec<f64>) =
            thinned(shares.iter().map(|&(row, share)| (self.sites.of_row[row as usize], share)).collect())
                .into_iter()
                .unzip();
        let rows = self.sites.within(matrix).rows_of(&sites);
        let mut site_masses = vec![0.0; graph.sites.len()];
        graph.sites.of_row.iter().zip(&self.masses).for_each(|(&site, mass)| site_masses[site as usize] += mass);
        let (mut landing, mut reach2) = (Teleport::new(), Vec::new());
        for (list, share) in self.nearest(matrix, graph, &rows, control)?.into_iter().zip(&shares) {
            let reach = list.last().map_or(0.0, |last| last.1);
            let weights = list
                .iter()
                .map(|&(site, distance2)| (site, site_masses[site as usize] * kernel.weight_within(distance2, reach)));
            landing.extend(normalized(weights.collect()).into_iter().map(|(site, weight)| (site, weight * share)));
            reach2.push(reach);
        }
        let has_copies = sites.iter().map(|&site| self.sites.copies[site as usize] > 1).collect();
        Ok(FirstStep { landing, rows, shares, reach2, has_copies })
    }

    /// The sites of the graph that each of `rows` links to, with their squared distances.
    fn nearest(&self, matrix: &Matrix, graph: &Graph, rows: &[u32], control: &Control) -> Result<Vec<Vec<(u32, f64)>>> {
        let k_of = |row: u32| usize::from(self.k[self.sites.of_row[row as usize] as usize]);
        let most = rows.iter().map(|&row| k_of(row)).max().unwrap_or(0);
        let found = exact_among(Subset { matrix, rows }, graph.sites.within(matrix), most, control)?;
        let list = |(query, &row)| {
            let (sites, distances2) = found.of(query);
            sites.iter().copied().zip(distances2.iter().copied()).take(k_of(row)).collect()
        };
        Ok(rows.iter().enumerate().map(list).collect())
    }
}

pub struct FirstStep {
    pub landing: Teleport,
    pub rows: Vec<u32>,
    pub shares: Vec<f64>,
    pub reach2: Vec<f64>,
    pub has_copies: Vec<bool>,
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

/// `count` of `rows`, following their density more closely than a random sample would. The choice
/// rests on distances alone, so it moves and turns with the cloud.
fn spread_evenly(matrix: &Matrix, sites: &Sites, rows: &[u32], count: usize) -> Vec<u32> {
    if count == rows.len() {
        return rows.to_vec();
    }
    let mut rows = rows.to_vec();
    rows.sort_unstable_by_key(|&row| sites.of_row[row as usize]);
    let middle = middle(matrix, &rows);
    let from_middle = |&row: &u32| (distance2(simd::best(), &middle, 0, matrix, row), row);
    let mut outward: Vec<(f64, u32)> = rows.par_iter().map(from_middle).collect();
    outward.par_sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut sample: Vec<u32> = evenly_spaced(rows.len(), OVERSAMPLING * count).map(|at| outward[at].1).collect();
    let run = (sample.len() / count / 2).max(1);
    arrange(matrix, &mut sample, run);
    evenly_spaced(sample.len(), count).map(|at| sample[at]).collect()
}

/// The mean of `rows`, without any that lie wildly far out.
fn middle(matrix: &Matrix, rows: &[u32]) -> Matrix {
    let probes: Vec<u32> = evenly_spaced(rows.len(), 15).map(|at| rows[at]).collect();
    let from = |anchor: u32, row: u32| distance2(simd::best(), matrix, anchor, matrix, row);
    let spread =
        |anchor: u32| median(&mut probes.iter().map(|&row| from(anchor, row)).collect::<Vec<_>>()).unwrap_or(0.0);
    let anchor = probes.iter().copied().min_by(|&a, &b| spread(a).total_cmp(&spread(b))).unwrap_or(rows[0]);
    let tame = 1e12 * spread(anchor);
    let (mut sums, mut count, mut values) = (vec![0.0; matrix.columns()], 0.0, matrix.row(anchor));
    for &row in rows.iter().filter(|&&row| from(anchor, row) <= tame) {
        matrix.read_row(row, &mut values);
        sums.iter_mut().zip(&values).for_each(|(sum, value)| *sum += value);
        count += 1.0;
    }
    Matrix::of_point(sums.into_iter().map(|sum| sum / count).collect())
}
