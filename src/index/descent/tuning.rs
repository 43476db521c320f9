//! A sample with known neighbours, which decides how much work NN-descent does. The reported recall is measured on a
//! different sample.

use super::candidates::{CandidateLists, OfferMode, Workspace, block_size};
use crate::index::codes::Codes;
use crate::index::task::{SearchTask, TIE_TOLERANCE};
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::{draw, upper_quantile};
use crate::util::simd;

/// The shortlist may lose this fraction of the allowed miss rate. The rest is left to the search.
const SHORTLIST_MISS_FRACTION: f64 = 0.15;

pub struct TuningSample {
    pub queries: Vec<u32>,
    /// The true neighbours of each query.
    pub true_neighbors: Vec<Vec<u32>>,
    /// Each query's squared distance to its k-th true neighbour. Any point within that distance counts as a hit.
    kth_distances2: Vec<f64>,
    /// The number of candidates to rerank: this many nearest codes include nearly all of a point's true neighbours.
    pub shortlist_len: usize,
}

impl TuningSample {
    /// Compares the sample with all codes, and reranks the `4k + 24` nearest by exact distance. Returns `None` if the
    /// codes are too coarse to rank the true neighbours in the first half of those.
    pub fn new(task: &SearchTask, codes: &Codes, k: usize) -> Result<Option<Self>> {
        let SearchTask { points, control, .. } = *task;
        let size = task.tuning_sample_size();
        let mut rows = draw(points.len(), size, 8);
        rows.retain(|&row| !codes.is_clipped[row as usize]);
        let matrix = &codes.matrix;
        let list_indexes = (0..rows.len() as u32).collect::<Vec<_>>();
        let lists = CandidateLists::new(rows.len(), 4 * k + 24, control)?;
        let blocks = (0..points.len() as u32).into_par_iter().chunks(block_size(matrix)).enumerate();
        blocks.par_try_for_each(|(block, columns)| {
            let work = &mut Workspace::new(matrix, &columns, control)?;
            // Each block starts at a different list. Otherwise the threads would wait for each other's locks.
            let start = block * 197 % rows.len().max(1);
            for part in [start..rows.len(), 0..start] {
                lists.offer(&rows[part.clone()], &list_indexes[part], &columns, OfferMode::ToRows, work);
            }
            control.check()
        })?;

        let rerank = |(&query, &list): (&u32, &u32)| {
            RerankedQuery::new(points, query, &lists.nearest_points(list, lists.capacity), k)
        };
        let reranked: Vec<RerankedQuery> = rows.par_iter().zip(&list_indexes).map(rerank).par_collect();
        tracing::debug!(clipped = codes.is_clipped.iter().filter(|&&is_clipped| is_clipped).count(), "quantised");
        // The codes are useless if at least half of the sample was clipped.
        if 2 * rows.len() <= size.min(points.len()) {
            return Ok(None);
        }
        let ranks = reranked.iter().flat_map(|query| &query.code_ranks).copied().collect();
        let shortlist_len = upper_quantile(ranks, SHORTLIST_MISS_FRACTION * (1.0 - task.recall)) as usize;
        tracing::debug!(shortlist_len, "tuned codes");
        if 2 * shortlist_len > lists.capacity {
            return Ok(None);
        }
        let (true_neighbors, kth_distances2) =
            reranked.into_iter().map(|query| (query.true_neighbors, query.kth_distance2)).unzip();
        Ok(Some(Self { queries: rows, true_neighbors, kth_distances2, shortlist_len: shortlist_len.max(k + 2) }))
    }

    /// The true neighbours that are not among the first `shortlist_len` candidates of their query.
    pub fn misses(&self, points: Subset, lists: &CandidateLists, shortlist_len: usize) -> Misses {
        let misses_of = |(index, &query): (usize, &u32)| -> Vec<[u32; 2]> {
            let truth = &self.true_neighbors[index];
            let found = lists.nearest_points(query, shortlist_len);
            let is_hit = |&&point: &&u32| {
                truth.contains(&point) || exact_distance2(points, query, point) <= self.kth_distances2[index]
            };
            let miss_count = truth.len().saturating_sub(found.iter().filter(is_hit).count());
            let absent = truth.iter().filter(|point| !found.contains(point));
            absent.take(miss_count).map(|&point| [query, point]).collect()
        };
        let pairs = self.queries.par_iter().enumerate().map(misses_of).par_collect().concat();
        let total: usize = self.true_neighbors.iter().map(Vec::len).sum();
        Misses { rate: pairs.len() as f64 / total as f64, pairs }
    }
}

pub struct Misses {
    /// Each is a query and a true neighbour that it lacks.
    pub pairs: Vec<[u32; 2]>,
    /// Their fraction of all true neighbours.
    pub rate: f64,
}

/// The true neighbours of one query, and where the codes had ranked them.
struct RerankedQuery {
    true_neighbors: Vec<u32>,
    /// The rank of each true neighbour by code distance, counted from 1.
    code_ranks: Vec<f32>,
    kth_distance2: f64,
}

impl RerankedQuery {
    /// `candidates` must be sorted by code distance.
    fn new(points: Subset, query: u32, candidates: &[u32], k: usize) -> Self {
        let distances2: Vec<f64> = candidates.iter().map(|&point| exact_distance2(points, query, point)).collect();
        let mut sorted = distances2.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        sorted.truncate(k);
        let kth_distance2 = sorted.last().map_or(0.0, |last| last * (1.0 + TIE_TOLERANCE));
        let hits = (0..candidates.len()).filter(|&index| distances2[index] <= kth_distance2).take(k);
        let (true_neighbors, code_ranks) = hits.map(|index| (candidates[index], (index + 1) as f32)).unzip();
        Self { true_neighbors, code_ranks, kth_distance2 }
    }
}

fn exact_distance2(points: Subset, one: u32, other: u32) -> f64 {
    distance2(simd::best(), points.matrix, points.row_of(one), points.matrix, points.row_of(other))
}
