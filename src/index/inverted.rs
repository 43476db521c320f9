//! Exact search among sparse points, by an inverted index on each block of them.
//!
//! The index gives a query's dot products in `f32`. These bound its distances from below, and exact distances are computed
//! only for the points that the bounds do not rule out. The time is about Σ (the number of rows that have column j)² over the
//! columns, plus a fraction of a cycle for each pair of points.

use foldhash::HashSet;

use super::neighbors::{Neighborhood, Neighbors};
use super::shortlist::Shortlist;
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::frame::Frame;
use crate::linalg::panel::{STRIP, each_within_radius, in_strips};
use crate::linalg::sparse_panel::{FramedEntries, SparsePanel};
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// The number of points in a block, whose products fit the L1 cache. Speed only.
const BLOCK_LEN: usize = 2048;
/// A batch has about this many queries divided by k, within the two bounds. Each block is loaded once for it. Speed only.
const BATCH_NEIGHBORS: usize = 1 << 15;
const MIN_BATCH_SIZE: usize = 16;
const MAX_BATCH_SIZE: usize = 2048;
/// Orthogonal points whose squared distances differ by less than this fraction are tied. Unit vectors differ by rounding.
const ORTHOGONAL_TIE_TOLERANCE: f64 = 1e-12;

pub struct InvertedIndex {
    frame: Frame,
    blocks: Vec<InvertedBlock>,
    /// The points in ascending order of their norms.
    by_norm: Buffer<u32>,
    /// Each point's squared radius. Empty if reverse neighbours are not needed.
    radii2: Buffer<f64>,
}

pub struct InvertedBlock {
    points: Vec<u32>,
    panel: SparsePanel,
    /// The discounted squared norms, padded with NaN to whole strips.
    norms2: Buffer<f32>,
    /// The squared radii in the frame, if there are any.
    radii2: Buffer<[f32; STRIP]>,
}

impl InvertedBlock {
    pub fn new(points: Subset, block: Vec<u32>, frame: &Frame, control: &Control) -> Result<Self> {
        let rows = points.rows_of(&block);
        let panel = SparsePanel::new(points.with_rows(&rows), frame, control)?;
        let norm2 = |&row: &u32| FramedEntries::new(points.matrix, row, frame).discounted_norm2();
        let mut norms2 = rows.iter().map(norm2).collect_in(control)?;
        norms2.resize(rows.len().next_multiple_of(STRIP), f32::NAN)?;
        control.check()?;
        Ok(Self { points: block, panel, norms2, radii2: Buffer::default() })
    }

    /// Replaces `scores` by ‖y‖² − 2 x·y for each point y, like those of a dense panel.
    pub fn score(&self, query: &FramedEntries, scores: &mut Vec<f32>) {
        self.panel.multiply(&query.entries, scores);
        for (score, norm2) in scores.iter_mut().zip(&self.norms2) {
            *score = norm2 - 2.0 * *score;
        }
    }
}

impl InvertedIndex {
    pub fn new(points: Subset, radii2: &[f64], control: &Control) -> Result<Self> {
        let frame = Frame::fit(points);
        let mut by_norm = (0..points.len() as u32).collect_in(control)?;
        let block = |block: &[u32]| {
            let mut packed = InvertedBlock::new(points, block.to_vec(), &frame, control)?;
            if !radii2.is_empty() {
                let in_frame = |&point: &u32| frame.score_limit(radii2[point as usize], 0.0);
                packed.radii2 = in_strips(block, in_frame).collect_in(control)?;
            }
            Ok(packed)
        };
        let blocks = by_norm.par_chunks(BLOCK_LEN).map(block).par_try_collect()?;
        by_norm.par_sort_by(|&a, &b| norm2_of(points, a).total_cmp(&norm2_of(points, b)));
        Ok(Self { frame, blocks, by_norm, radii2: Buffer::copied(radii2, control)? })
    }

    /// Finds the `k` nearest `points` of each query, in parallel. A row is never its own neighbour.
    pub fn nearest(&self, queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
        let mut found = Neighbors::empty(queries.len(), k, control)?;
        let batch_size = (BATCH_NEIGHBORS / k.max(1)).min(queries.len().div_ceil(4 * rayon::current_num_threads()));
        let batch_size = batch_size.clamp(MIN_BATCH_SIZE, MAX_BATCH_SIZE);
        let slots = batch_size * k.max(1);
        let outputs = found.points.par_chunks_mut(slots).zip(found.distances2.par_chunks_mut(slots));
        outputs.zip(queries.rows.par_chunks(batch_size)).par_try_for_each(|((neighbors, distances2), rows)| {
            for (query, neighborhood) in
                self.neighborhoods(points, queries.with_rows(rows), k, control)?.iter().enumerate()
            {
                for (slot, &pair) in (query * k..).zip(&neighborhood.nearest) {
                    (distances2[slot], neighbors[slot]) = pair;
                }
            }
            control.advance(rows.len())
        })?;
        Ok(found)
    }

    /// Most points share no column with a query, and under the cosine metric those are all tied. So the blocks leave them out,
    /// and here they are tried in the order of their distances, √(‖x‖² + ‖y‖²).
    fn add_orthogonal_points(&self, reranker: &mut Reranker, query_norm2: f64, points: Subset) {
        let mut known: Option<HashSet<u32>> = None;
        for &point in &self.by_norm {
            if (query_norm2 + norm2_of(points, point)) * (1.0 + ORTHOGONAL_TIE_TOLERANCE) >= reranker.nearest.bound() {
                return;
            }
            if !known.get_or_insert_with(|| reranker.nearest.points().collect()).contains(&point) {
                reranker.rerank(simd::best(), std::iter::once(point));
            }
        }
    }

    /// The neighbourhood of each query, on one thread. `points` must be those that the index was built on.
    pub fn neighborhoods(
        &self,
        points: Subset,
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Neighborhood>> {
        let arch = simd::best();
        let framed = queries.rows.iter().map(|&row| FramedEntries::new(queries.matrix, row, &self.frame));
        let framed = framed.collect_deep_in(control)?;
        let shortlist = |(&row, query): (&u32, &FramedEntries)| {
            Shortlist::new(Reranker::new(queries.matrix, row, points, k), &self.frame, query.discounted_norm2(), k)
        };
        let mut shortlists = queries.rows.iter().zip(&framed).map(shortlist).collect_deep_in(control)?;
        let mut reverse_candidates = vec![Vec::new(); queries.len()];
        let mut scores = Vec::new();
        for block in &self.blocks {
            for ((query, shortlist), candidates) in framed.iter().zip(&mut *shortlists).zip(&mut reverse_candidates) {
                if !self.radii2.is_empty() {
                    block.score(query, &mut scores);
                    let keep = |index: usize| candidates.push(block.points[index]);
                    each_within_radius(arch, &scores, &block.radii2, -query.discounted_norm2(), keep);
                }
                block.panel.multiply(&query.entries, &mut scores);
                vectorized!(arch, {
                    for (score, norm2) in scores.iter_mut().zip(&block.norms2) {
                        *score = if *score == 0.0 { f32::NAN } else { norm2 - 2.0 * *score };
                    }
                    shortlist.offer(arch, &scores, &block.points);
                });
            }
            control.check()?;
        }
        let mut neighborhoods = Vec::new();
        for (query, (shortlist, candidates)) in (0..).zip(shortlists.iter_mut().zip(reverse_candidates)) {
            let reranker = shortlist.reranked();
            self.add_orthogonal_points(reranker, norm2_of(queries, query), points);
            neighborhoods.push(reranker.neighborhood(candidates, &self.radii2));
            control.check()?;
        }
        Ok(neighborhoods)
    }
}

fn norm2_of(points: Subset, point: u32) -> f64 {
    points.matrix.sparse_layout().map_or(0.0, |layout| layout.norms2[points.row_of(point) as usize])
}
