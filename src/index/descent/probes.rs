//! Probes k-means cells, as an inverted file does, to supply NN-descent with candidates. Each distance is offered to
//! both of its points, so a pair is found if either point probes the other's cell.

use super::candidates::{CodeGraph, OfferMode, Workspace, block_size};
use super::tuning::TuningSample;
use crate::linalg::byte_kmeans::CodeCentroids;
use crate::linalg::byte_panel::CodeMatrix;
use crate::linalg::panel::{STRIP, each_at_most};
use crate::prelude::*;
use crate::util::sampling::{draw, upper_quantile};

/// The number of points from which the threshold for further probes is estimated.
const THRESHOLD_SAMPLE_SIZE: usize = 256;
/// Each call of [`ProbedCells::probe_more`] multiplies the comparisons per point by a factor in this range. A local join then
/// finds some of the remaining neighbours more cheaply.
pub const MIN_PROBE_GROWTH: f64 = 1.25;
const MAX_PROBE_GROWTH: f64 = 4.0;
/// The fraction of true neighbours that the initial probes may lose by skipping far cells.
const FAR_CELL_MISS_RATE: f64 = 0.002;

/// The k-means cells of a cloud, and how far they have been probed.
pub struct ProbedCells {
    centroids: CodeCentroids,
    /// The points of each cell: the inverted lists.
    pub members: Lists,
    /// The approximate mean number of points that each point has been compared with.
    pub comparisons_per_point: f64,
    /// The cell with the nearest centroid, for each point.
    home_cells: Buffer<u32>,
    /// The mean squared distance of each cell's points from its centroid, padded to whole strips.
    variances: Vec<f32>,
    /// Each point's squared k-th distance at the first call of [`Self::probe_more`].
    kth_distances2: Buffer<f32>,
    /// [`Self::probe_more`] has probed all cells whose probe score is at most this.
    probed_threshold: f32,
}

impl ProbedCells {
    /// Trains the cells, and compares each point with the members of its `probes` nearest cells.
    pub fn new(graph: &CodeGraph, probes: usize, tuning: &TuningSample, control: &Control) -> Result<Self> {
        let codes = &graph.codes;
        // About 2√n cells balance the cost of choosing a point's cells against the cost of scanning them.
        let count = 2 * codes.len().isqrt();
        let all = (0..codes.len() as u32).collect_in(control)?;
        let centroids = CodeCentroids::train(codes, count, control)?;
        let probes = probes.min(centroids.count);
        let ratio = max_useful_ratio(&centroids, codes, tuning, control)?;
        let nearest = centroids.nearest_within(codes, &all, probes, ratio, control)?;
        let home_cells = nearest.iter().step_by(probes).copied().collect_in(control)?;
        let members = Lists::grouped(centroids.count, home_cells.iter().copied().zip(0..), control)?;
        let comparisons_per_point = (probes * all.len()) as f64 / centroids.count as f64;
        let kth_distances2 = Buffer::default();
        let cells = Self {
            centroids,
            members,
            comparisons_per_point,
            home_cells,
            variances: Vec::new(),
            kth_distances2,
            probed_threshold: f32::MIN,
        };

        // Home cells are scanned first. Their points set distance limits that few points of other cells pass.
        cells.scan(graph, &cells.members, OfferMode::ToRows, control)?;
        let cell_queries = nearest.chunks(probes).zip(0..).flat_map(|(probed, point)| {
            let others = probed.iter().filter(|&&cell| cell != probed[0]);
            others.map(move |&cell| (cell, point))
        });
        cells.scan(
            graph,
            &Lists::grouped(cells.members.len(), cell_queries, control)?,
            OfferMode::BothWays,
            control,
        )?;
        Ok(cells)
    }

    /// Compares the members of each cell with the queries that probe it.
    fn scan(&self, graph: &CodeGraph, queries_by_cell: &Lists, mode: OfferMode, control: &Control) -> Result<()> {
        (0..self.members.len()).into_par_iter().with_max_len(4).par_try_for_each(|cell| {
            let members = self.members.get(cell);
            let queries = queries_by_cell.get(cell);
            if !queries.is_empty() {
                for columns in members.chunks(block_size(&graph.codes)) {
                    let work = &mut Workspace::new(&graph.codes, columns, control)?;
                    for rows in queries.chunks(4096) {
                        graph.lists.offer(rows, rows, columns, mode, work);
                        control.check()?;
                    }
                }
            }
            control.advance(members.len())
        })
    }

    /// Probes the most promising of the remaining cells, until at most `missed_fraction` of the tuning sample's `missed` pairs
    /// are left. All points share one threshold on the probe score, so the work goes to those that need it: an outlier's
    /// neighbours are spread over many more cells than a typical point's.
    pub fn probe_more(
        &mut self,
        graph: &CodeGraph,
        k: usize,
        missed: &[[u32; 2]],
        missed_fraction: f64,
        control: &Control,
    ) -> Result<()> {
        let CodeGraph { codes, lists } = graph;
        if self.kth_distances2.is_empty() {
            let kth_distance2 = |point| lists.distance2(point, k - 1);
            self.kth_distances2 = (0..codes.len() as u32).into_par_iter().map(kth_distance2).par_collect_in(control)?;
            self.variances =
                (0..self.members.len()).into_par_iter().map(|cell| self.variance(codes, cell)).par_collect();
            self.variances.resize(self.members.len().next_multiple_of(STRIP), 1.0);
        }
        let previous_threshold = self.probed_threshold;
        let wanted_threshold = upper_quantile(self.scores_of_pairs(codes, missed), missed_fraction);
        (self.probed_threshold, self.comparisons_per_point) = self.limit_growth(codes, wanted_threshold);
        let threshold = self.probed_threshold;

        let probes = Lists::collect(codes.len(), 1024, control, |points, probes| {
            let points: Vec<u32> = points.map(|point| point as u32).collect();
            let mut cells = Vec::new();
            let mut outcome = Ok(());
            self.for_each_probe_scores(
                codes,
                &points,
                #[inline(always)]
                |point, scores| {
                    let home_cell = self.home_cells[point as usize] as usize;
                    each_at_most(scores, threshold, |cell, score| {
                        if score > previous_threshold && cell != home_cell {
                            cells.push(cell as u32);
                        }
                    });
                    outcome = outcome.clone().and(probes.push(cells.drain(..)));
                },
            );
            outcome
        })?;
        let cell_queries = probes.pairs().map(|(point, cell)| (cell, point));
        let queries_by_cell = Lists::grouped(self.members.len(), cell_queries, control)?;
        self.scan(graph, &queries_by_cell, OfferMode::BothWays, control)
    }

    /// For each pair, the lowest threshold at which one of its points probes the other's cell. It is infinite if that has
    /// happened already, since the pair was then lost to the rounding of its codes.
    fn scores_of_pairs(&self, codes: &CodeMatrix, pairs: &[[u32; 2]]) -> Vec<f32> {
        let points = pairs.as_flattened();
        let mut scores = Vec::new();
        self.for_each_probe_scores(codes, points, |_, cell_scores| {
            let partner = points[scores.len() ^ 1];
            scores.push(cell_scores[self.home_cells[partner as usize] as usize]);
        });
        let lowest = scores.chunks_exact(2).map(|pair| pair[0].min(pair[1]));
        lowest.map(|score| if score > self.probed_threshold { score } else { f32::INFINITY }).collect()
    }

    /// Returns the threshold nearest to the `wanted` one that multiplies the comparisons per point by [`MIN_PROBE_GROWTH`] to
    /// [`MAX_PROBE_GROWTH`], and those comparisons. They are estimated from a sample.
    fn limit_growth(&self, codes: &CodeMatrix, wanted: f32) -> (f32, f64) {
        let sample = draw(codes.len(), THRESHOLD_SAMPLE_SIZE, 10);
        let mut scored_cells = Vec::new();
        self.for_each_probe_scores(codes, &sample, |_, scores| {
            scored_cells.extend(scores.iter().copied().zip(0..self.members.len()));
        });
        scored_cells.par_sort_unstable_by(|(a, _), (b, _)| a.total_cmp(b));
        let mut comparisons = 0.0;
        for (score, cell) in scored_cells {
            comparisons += self.members.get(cell).len() as f64 / sample.len() as f64;
            let growth = comparisons / self.comparisons_per_point;
            if growth >= MAX_PROBE_GROWTH || (growth >= MIN_PROBE_GROWTH && score >= wanted) {
                return (score, comparisons);
            }
        }
        (f32::MAX, comparisons)
    }

    /// Estimates the mean squared distance of a cell's points from their centroid.
    fn variance(&self, codes: &CodeMatrix, cell: usize) -> f32 {
        // That is half of the mean squared distance between two of the points.
        let pairs = self.members.get(cell).windows(2).take(64);
        let halves: Vec<f32> = pairs.map(|pair| codes.distance2(pair[0], pair[1]) as f32 / 2.0).collect();
        (halves.iter().sum::<f32>() / halves.len().max(1) as f32).max(1.0)
    }

    /// Calls `consume` with each point and its *probe score* for every cell. The lower the score, the likelier the cell
    /// is to hold a neighbour.
    ///
    /// The score is `z · |z|`, with `z = (d² + variance / 2 − k-th distance²) / √((d² + 1) · variance)`, where d is the
    /// distance to the centroid. Up to a common factor, z is the z-score by which the squared distances to the cell's
    /// members exceed the squared k-th distance.
    #[inline(always)]
    fn for_each_probe_scores(&self, codes: &CodeMatrix, points: &[u32], mut consume: impl FnMut(u32, &[f32])) {
        let mut scores = vec![0.0; self.variances.len()];
        self.centroids.each_distances2(
            codes,
            points,
            #[inline(always)]
            |index, distances2| {
                let kth_distance2 = self.kth_distances2[points[index] as usize].min(1e9);
                for ((score, &distance2), variance) in scores.iter_mut().zip(distances2).zip(&self.variances) {
                    let excess = distance2 + variance / 2.0 - kth_distance2;
                    // Padding has an infinite distance, and so gets an infinite score.
                    *score = excess * excess.abs() / ((distance2.min(1e9) + 1.0) * variance);
                }
                consume(points[index], &scores);
            },
        );
    }
}

/// The ratio `d²(point, centroid) / d²(point, home centroid)` below which the cells hold nearly all true neighbours. If
/// the clusters are well separated, it rules out most of a point's nearest cells.
fn max_useful_ratio(
    centroids: &CodeCentroids,
    codes: &CodeMatrix,
    tuning: &TuningSample,
    control: &Control,
) -> Result<f32> {
    let TuningSample { queries, true_neighbors, .. } = tuning;
    let home_cells = centroids.nearest(codes, &true_neighbors.concat(), 1, control)?;
    let mut ratios = Vec::new();
    centroids.each_distances2(codes, queries, |index, distances2| {
        let home_distance2 = distances2.iter().copied().fold(f32::MAX, f32::min) + 1.0;
        let cells = &home_cells[ratios.len()..][..true_neighbors[index].len()];
        ratios.extend(cells.iter().map(|&cell| distances2[cell as usize] / home_distance2));
    });
    Ok(upper_quantile(ratios, FAR_CELL_MISS_RATE))
}
