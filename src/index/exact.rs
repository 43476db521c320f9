//! Exact nearest neighbours of queries among points: by a k-d tree for few columns, and otherwise by brute force.

use parking_lot::Mutex;

use super::inverted::InvertedIndex;
use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use super::shortlist::{QueryBatch, pack};
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::frame::Frame;
use crate::linalg::panel::{Panel, STRIP};
use crate::prelude::*;
use crate::util::simd;

/// Fewer queries than this do not repay the cost of building a k-d tree.
const MIN_QUERIES_FOR_TREE: usize = 256;

/// Whether the points have so few columns that a k-d tree beats brute force on any data.
pub fn has_few_columns(points: Subset) -> bool {
    points.columns() <= 6 && !points.matrix.is_sparse()
}

/// Finds the exact `k` nearest `points` of each query. A row is never its own neighbour.
pub fn exact_knn(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if has_few_columns(points) && queries.len() >= MIN_QUERIES_FOR_TREE {
        return KdTree::new(points, control)?.search(points, queries, None, k, control);
    }
    brute_force(queries, points, k, control)
}

/// The number of coordinates in a block of points, chosen so that the block stays in the L2 cache.
const BLOCK_VALUES: usize = 96 << 10;
/// The number of coordinates in a batch of queries. All points are packed again for each batch.
const BATCH_VALUES: usize = 1 << 20;
const MIN_BATCH_SIZE: usize = 48;
const MAX_BATCH_SIZE: usize = 2048;
/// Threads split the points, instead of the queries, only within these two limits.
const MIN_POINTS_PER_THREAD: usize = 4096;
const MAX_QUERIES_TO_SPLIT_POINTS: usize = 512;
/// Up to this many queries, computing every exact distance is cheaper than packing the points.
const MAX_UNPACKED_QUERIES: usize = 8;

/// Finds the `k` nearest `points` of each query by comparing all pairs. A row is never its own neighbour.
pub fn brute_force(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if points.matrix.is_sparse() {
        if queries.len() <= MAX_UNPACKED_QUERIES {
            return pair_by_pair(queries, points, k, control);
        }
        return InvertedIndex::new(points, &[], control)?.nearest(queries, points, k, control);
    }
    let parts = rayon::current_num_threads().min(points.len() / (MIN_POINTS_PER_THREAD + 64 * k));
    if parts < 2 || queries.len() > max_batch_size(queries, k).min(MAX_QUERIES_TO_SPLIT_POINTS) {
        return in_batches(queries, points, k, batch_size(queries, k), control);
    }
    // With few queries, packing is much of the work, so the threads split the points instead of the queries.
    let part_len = points.len().div_ceil(parts);
    let quiet = &control.quiet();
    let part = |rows: &[u32]| in_batches(queries, points.with_rows(rows), k, queries.len().max(1), quiet);
    let found: Vec<Neighbors> = points.rows.par_chunks(part_len).map(part).par_try_collect()?;
    let mut merged = Neighbors::empty(queries.len(), k, control)?;
    let nearest = |(query, &row): (usize, &u32)| {
        let mut reranker = Reranker::new(queries.matrix, row, points, k);
        for (part, found) in found.iter().enumerate() {
            let first_point = (part * part_len) as u32;
            reranker.rerank(simd::best(), found.points_of(query).iter().map(|&point| point + first_point));
        }
        reranker.nearest.take()
    };
    let lists: Vec<_> = queries.rows.par_iter().enumerate().map(nearest).par_collect();
    for (query, list) in lists.into_iter().enumerate() {
        merged.set(query, list);
    }
    control.advance(queries.len())?;
    Ok(merged)
}

/// Brute force by matrix products, in parallel over batches of queries.
fn in_batches(queries: Subset, points: Subset, k: usize, batch_size: usize, control: &Control) -> Result<Neighbors> {
    if queries.len() <= MAX_UNPACKED_QUERIES {
        return pair_by_pair(queries, points, k, control);
    }
    let frame = Frame::fit(points);
    let found = Mutex::new(Neighbors::empty(queries.len(), k, control)?);
    queries.rows.par_chunks(batch_size).enumerate().par_try_for_each(|(index, rows)| {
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

/// Brute force by computing every exact distance.
fn pair_by_pair(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let mut found = Neighbors::empty(queries.len(), k, control)?;
    let mut rerankers: Vec<_> = queries.rows.iter().map(|&row| Reranker::new(queries.matrix, row, points, k)).collect();
    for first in (0..points.len() as u32).step_by(64) {
        let block = first..(points.len() as u32).min(first + 64);
        for reranker in &mut rerankers {
            reranker.rerank(simd::best(), block.clone());
        }
        control.check()?;
    }
    for (query, reranker) in rerankers.iter_mut().enumerate() {
        found.set(query, reranker.nearest.take());
    }
    control.advance(queries.len())?;
    Ok(found)
}

fn max_batch_size(queries: Subset, k: usize) -> usize {
    (BATCH_VALUES / (queries.columns() + 16 * k)).clamp(MIN_BATCH_SIZE, MAX_BATCH_SIZE)
}

/// The largest batch size for which the number of batches is a multiple of the number of threads.
fn batch_size(queries: Subset, k: usize) -> usize {
    let batches = queries.len().div_ceil(max_batch_size(queries, k)).next_multiple_of(rayon::current_num_threads());
    queries.len().div_ceil(batches.max(1)).max(MIN_BATCH_SIZE)
}

/// Splits the points into blocks that stay in the cache once they are packed.
pub fn blocks(points: Subset) -> impl Iterator<Item = Vec<u32>> {
    let size = (BLOCK_VALUES / points.columns() / 64 * 64).clamp(STRIP, 1024);
    (0..points.len()).step_by(size).map(move |first| (first as u32..(first + size).min(points.len()) as u32).collect())
}
