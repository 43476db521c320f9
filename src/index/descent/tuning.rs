//! A sample with true neighbours, which sets the effort of the search. It plays no part in the recall that is reported.

use super::candidates::{Candidates, Offered, Workspace, block_length};
use super::codes::Codes;
use crate::index::task::SearchTask;
use crate::index::top_k::Reranker;
use crate::prelude::*;
use crate::sampling::{draw, sufficient};
use crate::simd;

pub struct Tuning {
    pub queries: Vec<u32>,
    /// Each query's true neighbours.
    pub truths: Vec<Vec<u32>>,
    /// This many of a point's nearest codes hold nearly all of its true neighbours.
    pub shortlist: usize,
}

impl Tuning {
    /// `None` if the codes are too coarse to put the true neighbours near the front.
    pub fn new(task: &SearchTask, codes: &Codes, k: usize) -> Result<Option<Self>> {
        let SearchTask { points, control, .. } = *task;
        let size = task.tuning_size();
        let mut rows = draw(points.len(), size, 8);
        rows.retain(|&row| !codes.is_clipped[row as usize]);
        let matrix = &codes.matrix;
        let indices = (0..rows.len() as u32).collect::<Vec<_>>();
        let lists = Candidates::new(rows.len(), 4 * k + 24, control)?;
        let blocks = (0..points.len() as u32).into_par_iter().chunks(block_length(matrix)).enumerate();
        blocks.try_for_each(|(block, columns)| {
            let work = &mut Workspace::new(matrix, &columns, control)?;
            // Threads that went through the lists in the same order would wait for each other's locks.
            let turn = block * 197 % rows.len().max(1);
            for part in [turn..rows.len(), 0..turn] {
                lists.offer(&rows[part.clone()], &indices[part], &columns, Offered::ToRows, work);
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
            (truth, ranks)
        };
        let (truths, ranks): (Vec<_>, Vec<_>) = rows.par_iter().zip(&indices).map(true_neighbors_and_ranks).unzip();
        let misses = 0.15 * (1.0 - task.recall);
        let shortlist = (2 * rows.len() > size.min(points.len())).then(|| sufficient(ranks.concat(), misses) as usize);
        tracing::debug!(shortlist, clipped = codes.is_clipped.iter().filter(|&&is| is).count(), "tuned codes");
        let shortlist = shortlist.filter(|&shortlist| 2 * shortlist <= lists.length);
        Ok(shortlist.map(|shortlist| Self { queries: rows, truths, shortlist: shortlist.max(k + 2) }))
    }

    /// The share of true neighbours that are not among the first `shortlist` candidates of their query.
    pub fn misses(&self, lists: &Candidates, shortlist: usize) -> f64 {
        let missed = |(&query, truth): (&u32, &Vec<u32>)| {
            let found = lists.first(query, shortlist);
            truth.iter().filter(|point| !found.contains(point)).count()
        };
        let all: usize = self.truths.iter().map(Vec::len).sum();
        self.queries.iter().zip(&self.truths).map(missed).sum::<usize>() as f64 / all as f64
    }
}
