//! An inverted file of codes (IVF with scalar quantisation), which finds the approximate neighbours of new points.

use super::candidates::CandidateLists;
use super::tuning::TuningSample;
use crate::index::codes::{Codes, ScalarQuantizer};
use crate::index::neighbors::Neighborhood;
use crate::index::search::Index;
use crate::index::task::SearchTask;
use crate::index::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::byte_kmeans::CodeCentroids;
use crate::linalg::byte_panel::BytePanel;
use crate::linalg::panel::{STRIP, each_within_radius, in_strips};
use crate::prelude::*;
use crate::util::sampling::upper_quantile;
use crate::util::simd;

/// Unprobed cells may lose this fraction of the allowed miss rate.
const PROBE_MISS_FRACTION: f64 = 0.3;
const MIN_PROBES: usize = 3;

pub struct CodeIndex {
    radii2: Buffer<f64>,
    quantizer: ScalarQuantizer,
    centroids: CodeCentroids,
    cells: Vec<CodeCell>,
    /// The number of cells that a query probes (Faiss's `nprobe`).
    probes: usize,
    /// The number of candidates beyond k that are reranked by exact distance.
    extra_candidates: usize,
}

/// One inverted list.
struct CodeCell {
    points: Buffer<u32>,
    panel: BytePanel,
    /// Each point's squared radius in code units, enlarged to allow for quantisation error.
    radii2: Buffer<[f32; STRIP]>,
}

impl CodeIndex {
    pub fn new(
        task: &SearchTask,
        quantizer: ScalarQuantizer,
        codes: &Codes,
        tuning: &TuningSample,
        radii2: &[f64],
    ) -> Result<Self> {
        let control = task.control;
        let matrix = &codes.matrix;
        let all = (0..matrix.len() as u32).collect_in(control)?;
        let centroids = CodeCentroids::train(matrix, all.len().isqrt(), control)?;
        let home_cells = centroids.nearest(matrix, &all, 1, control)?;

        // A true neighbour is found if the number of probes is at least the rank of its cell.
        let ranked = centroids.nearest(matrix, &tuning.queries, centroids.count, control)?;
        let ranks = tuning.true_neighbors.iter().zip(ranked.chunks(centroids.count)).flat_map(|(truth, ranked)| {
            let rank = |&point: &u32| ranked.iter().position(|&cell| cell == home_cells[point as usize]).unwrap_or(0);
            truth.iter().map(move |point| 1.0 + rank(point) as f32)
        });
        let probes = upper_quantile(ranks.collect(), PROBE_MISS_FRACTION * (1.0 - task.recall)) as usize;
        let probes = probes.max(MIN_PROBES).min(centroids.count);

        let radius2 = |&point: &u32| {
            // Quantisation adds about 1/6 for each column to a squared distance, and noise that is proportional to the
            // distance.
            let steps = radii2[point as usize].sqrt() * quantizer.scale;
            if steps > 0.0 { (steps * (steps + 4.0) + matrix.columns() as f64 / 5.0).min(1e9) as f32 } else { -1.0 }
        };
        let members = Lists::grouped(centroids.count, home_cells.iter().copied().zip(0..), control)?;
        let cell = |cell: usize| {
            let points = Buffer::copied(members.get(cell), control)?;
            let radii2 = in_strips(&points, radius2).collect_in(control)?;
            Ok(CodeCell { panel: BytePanel::new(matrix, &points, control)?, radii2, points })
        };
        let cells = (0..centroids.count).into_par_iter().map(cell).par_try_collect()?;
        tracing::debug!(cells = centroids.count, probes, "indexed codes");
        Ok(Self {
            radii2: Buffer::copied(radii2, control)?,
            quantizer,
            centroids,
            cells,
            probes,
            extra_candidates: tuning.shortlist_len - tuning.true_neighbors[0].len(),
        })
    }
}

impl Index for CodeIndex {
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>> {
        let arch = simd::best();
        let codes = self.quantizer.encode(queries, control)?.matrix;
        let all: Vec<u32> = (0..queries.len() as u32).collect();
        let probed = self.centroids.nearest(&codes, &all, self.probes, control)?;
        let lists = CandidateLists::new(all.len(), k + self.extra_candidates.max(k / 4), control)?;
        let mut reverse = vec![Vec::new(); all.len()];
        let mut scratch = Vec::new();
        // Each query's nearest cell is scanned first. Its points set a distance limit that few points of other cells
        // pass.
        for probes in [0..1, 1..self.probes] {
            let cell_queries = probed.iter().enumerate().filter(|(index, _)| probes.contains(&(index % self.probes)));
            let cell_queries = cell_queries.map(|(index, &cell)| (cell, (index / self.probes) as u32));
            let queries_by_cell = Lists::grouped(self.cells.len(), cell_queries, control)?;
            for (cell, rows) in self.cells.iter().zip((0..queries_by_cell.len()).map(|cell| queries_by_cell.get(cell)))
            {
                control.check()?;
                cell.panel.distances(
                    arch,
                    &codes,
                    rows,
                    cell.points.len(),
                    &mut scratch,
                    #[inline(always)]
                    |index, distances| {
                        lists.offer_row(arch, rows[index], u32::MAX, distances, &cell.points);
                        let reverse = &mut reverse[rows[index] as usize];
                        each_within_radius(arch, distances, &cell.radii2, 0.0, |member| {
                            reverse.push(cell.points[member])
                        });
                    },
                );
            }
        }
        let neighborhood = |(query, reverse): (u32, Vec<u32>)| {
            let mut reranker = Reranker::new(queries.matrix, queries.row_of(query), points, k);
            reranker.rerank(arch, lists.nearest_points(query, lists.capacity).iter().copied());
            reranker.neighborhood(reverse, &self.radii2)
        };
        Ok(all.into_iter().zip(reverse).map(neighborhood).collect())
    }
}
