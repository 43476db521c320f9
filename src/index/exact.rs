//! Exact neighbours of some rows among others: by a k-d tree in few dimensions, and otherwise by brute force.

use parking_lot::Mutex;

use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use super::shortlist::{QueryBatch, pack};
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::frame::Frame;
use crate::linalg::panel::{Panel, STRIP};
use crate::prelude::*;
use crate::util::simd;

pub fn few_columns(points: Subset) -> bool {
    points.columns() <= 6
}

/// The `k` nearest of `points` to each of `queries`, exactly. A row is never its own neighbour.
pub fn exact_among(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if few_columns(points) && queries.len() >= 256 {
        return KdTree::new(points, control)?.search(points, queries, None, k, control);
    }
    brute_force(queries, points, k, control)
}

/// Coordinates per block of points, which stays in the second-level cache.
const BLOCK_VALUES: usize = 96 << 10;
/// Coordinates per batch of queries, each of which repacks all the points.
const BATCH_VALUES: usize = 1 << 20;
/// When the points are split among threads: the least points for a thread, and the most queries.
const MIN_PART: usize = 4096;
const MAX_SHARED_QUERIES: usize = 512;
/// Up to this many queries, exact distances cost less than packing the points.
const MAX_UNPACKED_QUERIES: usize = 8;

/// The `k` nearest of `points` to each of `queries`. A row is never its own neighbour.
pub fn brute_force(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let parts = rayon::current_num_threads().min(points.len() / (MIN_PART + 64 * k));
    if parts < 2 || queries.len() > most_queries(queries, k).min(MAX_SHARED_QUERIES) {
        return in_batches(queries, points, k, batch_size(queries, k), control);
    }
    // With so few queries, packing is much of the work, so the points are split among the threads instead.
    let length = points.len().div_ceil(parts);
    let quiet = &control.quiet();
    let part = |rows: &[u32]| in_batches(queries, points.with_rows(rows), k, queries.len().max(1), quiet);
    let found: Vec<Neighbors> = points.rows.par_chunks(length).map(part).collect::<Result<_>>()?;
    let mut merged = Neighbors::empty(queries.len(), k, control)?;
    let nearest = |(query, &row): (usize, &u32)| {
        let mut reranker = Reranker::new(queries.matrix, row, points, k);
        for (part, found) in found.iter().enumerate() {
            reranker.rerank(simd::best(), found.of(query).0.iter().map(|&point| point + (part * length) as u32));
        }
        reranker.nearest.take()
    };
    let lists: Vec<_> = queries.rows.par_iter().enumerate().map(nearest).collect();
    lists.into_iter().enumerate().for_each(|(query, list)| merged.set(query, list));
    control.advance(queries.len()).map(|()| merged)
}

fn in_batches(queries: Subset, points: Subset, k: usize, batch_size: usize, control: &Control) -> Result<Neighbors> {
    if queries.len() <= MAX_UNPACKED_QUERIES {
        return pair_by_pair(queries, points, k, control);
    }
    let frame = Frame::fit(points);
    let found = Mutex::new(Neighbors::empty(queries.len(), k, control)?);
    queries.rows.par_chunks(batch_size).enumerate().try_for_each(|(index, rows)| {
        let mut batch = QueryBatch::new(queries.with_rows(rows), points, &frame, k, control)?;
        let all: Vec<u32> = (0..rows.len() as u32).collect();
        let mut panel = Panel::empty(control);
        for block in blocks(points) {
            pack(&mut panel, points, &block, &frame)?;
            batch.scan(&all, &panel, &block, |_, _| {});
            control.check()?;
        }
        batch.finish((index * batch_size) as u32.., &found);
        control.advance(rows.len())
    })?;
    Ok(found.into_inner())
}

fn pair_by_pair(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let mut found = Neighbors::empty(queries.len(), k, control)?;
    let mut rerankers: Vec<_> = queries.rows.iter().map(|&row| Reranker::new(queries.matrix, row, points, k)).collect();
    for first in (0..points.len() as u32).step_by(64) {
        let block = first..(points.len() as u32).min(first + 64);
        rerankers.iter_mut().for_each(|reranker| reranker.rerank(simd::best(), block.clone()));
        control.check()?;
    }
    rerankers.iter_mut().enumerate().for_each(|(query, reranker)| found.set(query, reranker.nearest.take()));
    control.advance(queries.len()).map(|()| found)
}

fn most_queries(queries: Subset, k: usize) -> usize {
    (BATCH_VALUES / (queries.columns() + 16 * k)).clamp(48, 2048)
}

/// As many queries as fit a batch, in a number of batches that the threads share evenly.
fn batch_size(queries: Subset, k: usize) -> usize {
    let batches = queries.len().div_ceil(most_queries(queries, k)).next_multiple_of(rayon::current_num_threads());
    queries.len().div_ceil(batches.max(1)).max(48)
}

/// The points' indexes, in blocks that stay in the cache when they are packed.
pub fn blocks(points: Subset) -> impl Iterator<Item = Vec<u32>> {
    let size = (BLOCK_VALUES / points.columns() / 64 * 64).clamp(STRIP, 1024);
    (0..points.len()).step_by(size).map(move |first| (first as u32..(first + size).min(points.len()) as u32).collect())
}
