//! A sample with true neighbours, which sets the effort of the search. It plays no part in the recall that is reported.

use super::candidates::{Candidates, Offered, Workspace, block_length};
use super::codes::Codes;
use crate::index::task::{SearchTask, TIE};
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::{draw, sufficient};
use crate::util::simd;

pub struct Tuning {
    pub queries: Vec<u32>,
    /// Each query's true neighbours.
    pub truths: Vec<Vec<u32>>,
    /// Each query's squared distance to the last of those. Any other point as near would do as well.
    kth_distances2: Vec<f64>,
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

        let true_neighbors = |(&query, &index): (&u32, &u32)| {
            let candidates = lists.first(index, lists.length);
            let distances2: Vec<f64> = candidates.iter().map(|&point| between(points, query, point)).collect();
            let mut sorted = distances2.clone();
            sorted.sort_unstable_by(f64::total_cmp);
            let kth_distance2 = sorted[..k.min(sorted.len())].last().map_or(0.0, |last| last * (1.0 + TIE));
            let ranked = (1..).zip(candidates).zip(distances2).filter(|&(_, distance2)| distance2 <= kth_distance2);
            let (ranks, truth): (Vec<f32>, Vec<u32>) =
                ranked.take(k).map(|((rank, point), _)| (rank as f32, point)).unzip();
            (truth, (ranks, kth_distance2))
        };
        let (truths, (ranks, kth_distances2)): (Vec<_>, (Vec<_>, Vec<_>)) =
            rows.par_iter().zip(&indices).map(true_neighbors).unzip();
        let misses = 0.15 * (1.0 - task.recall);
        let shortlist = (2 * rows.len() > size.min(points.len())).then(|| sufficient(ranks.concat(), misses) as usize);
        tracing::debug!(shortlist, clipped = codes.is_clipped.iter().filter(|&&is| is).count(), "tuned codes");
        let shortlist = shortlist.filter(|&shortlist| 2 * shortlist <= lists.length);
        Ok(shortlist.map(|shortlist| Self { queries: rows, truths, kth_distances2, shortlist: shortlist.max(k + 2) }))
    }

    /// The share of true neighbours that are not among the first `shortlist` candidates of their query.
    pub fn misses(&self, points: Subset, lists: &Candidates, shortlist: usize) -> f64 {
        let missed = |((&query, truth), &kth_distance2): ((&u32, &Vec<u32>), &f64)| {
            let is_right = |&point: &u32| truth.contains(&point) || between(points, query, point) <= kth_distance2;
            truth.len().saturating_sub(lists.first(query, shortlist).into_iter().filter(is_right).count())
        };
        let all: usize = self.truths.iter().map(Vec::len).sum();
        let queries = self.queries.par_iter().zip(&self.truths).zip(&self.kth_distances2);
        queries.map(missed).sum::<usize>() as f64 / all as f64
    }
}

fn between(points: Subset, one: u32, other: u32) -> f64 {
    distance2(simd::best(), points.matrix, points.row_of(one), points.matrix, points.row_of(other))
}
