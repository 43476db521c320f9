//! Exact search in any dimension: every pair, as dense matrix products.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::neighbors::Neighbors;
use super::shortlist::{Rule, Shortlist};
use super::top_k::Reranker;
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::{Panel, STRIP};
use crate::simd;

/// Numbers per block of points, which stays in the second-level cache.
const BLOCK_VALUES: usize = 96 << 10;
/// Numbers per batch of queries, each of which repacks all the points.
const BATCH_VALUES: usize = 1 << 20;
const LEAST_PART: usize = 4096;
const MOST_SHARED_QUERIES: usize = 512;
/// Packing a point costs more than so many true distances.
const MOST_UNPACKED_QUERIES: usize = 8;

/// The `k` nearest of `points` to each of `queries`. A row is never its own neighbour.
pub fn search(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let parts = rayon::current_num_threads().min(points.len() / (LEAST_PART + 64 * k));
    if parts < 2 || queries.len() > most_queries(queries, k).min(MOST_SHARED_QUERIES) {
        return in_batches(queries, points, k, batch_size(queries, k), control);
    }
    // With so few queries, packing is much of the work, so the threads share out the points instead.
    let (length, quiet) = (points.len().div_ceil(parts), &control.quiet());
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

fn in_batches(queries: Subset, points: Subset, k: usize, batch: usize, control: &Control) -> Result<Neighbors> {
    if queries.len() <= MOST_UNPACKED_QUERIES {
        return pair_by_pair(queries, points, k, control);
    }
    let frame = Frame::fit(points);
    let found = Mutex::new(Neighbors::empty(queries.len(), k, control)?);
    queries.rows.par_chunks(batch).enumerate().try_for_each(|(index, rows)| {
        let (arch, batch_queries) = (simd::best(), queries.with_rows(rows));
        let _memory = control.lease(
            4 * ((rows.len() + 2 * STRIP) * points.columns() + BLOCK_VALUES)
                + rows.len() * Shortlist::bytes(k, block_size(points)),
        )?;
        let loaded = FramedRows::new(batch_queries, &frame);
        let mut shortlists: Vec<_> = (rows.iter().zip(&loaded.bases))
            .map(|(&row, &base)| {
                Shortlist::new(Reranker::new(queries.matrix, row, points, k), k, Rule::Bound { frame: &frame, base })
            })
            .collect();
        each_block(points, &frame, control, |panel, block| {
            panel.score(
                arch,
                &loaded.rows(),
                #[inline(always)]
                |query: usize, scores: &[f32]| shortlists[query].offer(arch, scores, block),
            );
        })?;
        let lists: Vec<_> = shortlists.iter_mut().map(|shortlist| shortlist.finish(arch)).collect();
        let mut found = found.lock();
        (index * batch..).zip(lists).for_each(|(query, list)| found.set(query, list));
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

fn block_size(points: Subset) -> usize {
    (BLOCK_VALUES / points.columns() / 64 * 64).clamp(STRIP, 1024)
}

/// Packs `points` block by block, and hands each to `visit` with its points' numbers.
fn each_block(points: Subset, frame: &Frame, control: &Control, mut visit: impl FnMut(&Panel, &[u32])) -> Result<()> {
    let width = points.columns();
    let size = block_size(points);
    let mut panel = Panel::default();
    for first in (0..points.len()).step_by(size) {
        control.check()?;
        let block: Vec<u32> = (first as u32..(first + size).min(points.len()) as u32).collect();
        panel.refill(block.len(), width, |at, out| {
            if let Some(&ahead) = points.rows.get(first + at + 4) {
                crate::linalg::distance::prefetch_row(points.matrix, ahead);
            }
            frame.load(points.matrix, points.row_of(block[at]), out) * frame.rounding_discount()
        });
        visit(&panel, &block);
    }
    Ok(())
}
