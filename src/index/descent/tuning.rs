//! A sample that says how far the search must go. It plays no part in the recall that is reported.

use super::candidates::{Candidates, Offered, Pairs, Workspace, block_length};
use super::codes::Codes;
use crate::index::top_k::Reranker;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::sampling::{draw, sufficient};
use crate::simd;

pub struct Tuning {
    /// Each query with its true neighbours.
    pub queries: Vec<(u32, Vec<u32>)>,
    /// So many of a point's nearest codes hold nearly all of its true neighbours.
    pub shortlist: usize,
}

impl Tuning {
    /// `None` if the codes are too coarse to put the true neighbours near the front.
    pub fn new(
        points: Subset,
        codes: &Codes,
        k: usize,
        size: usize,
        misses: f64,
        control: &Control,
    ) -> Result<Option<Self>> {
        let mut rows = draw(points.len(), size, 8);
        rows.retain(|&row| !codes.is_clipped[row as usize]);
        let matrix = &codes.matrix;
        let indices = (0..rows.len() as u32).collect::<Vec<_>>();
        let lists = Candidates::new(rows.len(), 4 * k + 24, control)?;
        let blocks = (0..points.len() as u32).into_par_iter().chunks(block_length(matrix)).enumerate();
        blocks.try_for_each(|(block, columns)| {
            let work = &mut Workspace::new(matrix, &columns, control)?;
            // Threads that took the lists in step would wait for each other's locks.
            let turn = block * 197 % rows.len().max(1);
            for part in [turn..rows.len(), 0..turn] {
                let pairs =
                    Pairs { codes: matrix, rows: &rows[part.clone()], lists: &indices[part], columns: &columns };
                lists.offer(pairs, Offered::ToRows, work);
            }
            control.check()
        })?;

        let true_neighbors_and_ranks = |(&query, &index): (&u32, &u32)| {
            let candidates = lists.first(index, lists.length);
            let mut reranker = Reranker::new(points.matrix, points.row_of(query), points, k);
            reranker.rerank(simd::best(), candidates.iter().copied());
            let truth: Vec<u32> = reranker.nearest.take().map(|link| link.1).collect();
            let ranks: Vec<f32> =
                (1..).zip(&candidates).filter(|pair| truth.contains(pair.1)).map(|pair| pair.0 as f32).collect();
            ((query, truth), ranks)
        };
        let (queries, ranks): (Vec<_>, Vec<_>) = rows.par_iter().zip(&indices).map(true_neighbors_and_ranks).unzip();
        let shortlist =
            (2 * queries.len() > size.min(points.len())).then(|| sufficient(ranks.concat(), misses) as usize);
        tracing::debug!(shortlist, clipped = codes.is_clipped.iter().filter(|&&is| is).count(), "tuned codes");
        Ok(shortlist
            .filter(|&shortlist| 2 * shortlist <= lists.length)
            .map(|shortlist| Self { queries, shortlist: shortlist.max(k + 2) }))
    }

    /// The share of true neighbours that are not among what `found` gives for their queries.
    pub fn misses(&self, found: impl Fn(u32) -> Vec<u32>) -> f64 {
        let missed = |(query, truth): &(u32, Vec<u32>)| {
            let found = found(*query);
            truth.iter().filter(|point| !found.contains(point)).count()
        };
        self.queries.iter().map(missed).sum::<usize>() as f64
            / self.queries.iter().map(|query| query.1.len()).sum::<usize>() as f64
    }
}
