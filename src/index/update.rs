//! Brings the lists of an earlier version of a cloud up to date. All that it adds is exact, so no
//! number of changes lowers the recall.

use rayon::prelude::*;

use super::neighbors::{NONE, Neighbors};
use super::task::exact_among;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::linalg::distance::distance2;
use crate::simd;

/// Past these, a fresh search is cheaper: new points, and lists that must be made anew.
const MOST_ADDED: usize = 512;
const MOST_STALE: usize = 4096;

/// What an earlier version knew, in the numbers of the present one.
pub struct Earlier {
    /// A list that has lost a neighbour is short, and a new point's is empty.
    lists: Neighbors,
    added: Vec<u32>,
    pub search: &'static str,
    pub recall: f64,
}

impl Earlier {
    /// `new_of_old` has each earlier point's number among the present `count`, or [`NONE`].
    pub fn new(
        old: &Neighbors,
        new_of_old: &[u32],
        count: usize,
        search: &str,
        recall: f64,
        control: &Control,
    ) -> Result<Self> {
        let (mut lists, mut is_known) = (Neighbors::empty(count, old.k, control)?, vec![false; count]);
        for (point, &new) in new_of_old.iter().enumerate().filter(|pair| *pair.1 != NONE) {
            is_known[new as usize] = true;
            lists.set(
                new as usize,
                old.pairs(point)
                    .map(|(distance2, other)| (distance2, new_of_old[other as usize]))
                    .filter(|link| link.1 != NONE),
            );
        }
        let added: Vec<u32> = (0..count as u32).filter(|&point| !is_known[point as usize]).collect();
        let kept = |order: &Vec<u32>| {
            order
                .iter()
                .map(|&point| new_of_old[point as usize])
                .filter(|&new| new != NONE)
                .chain(added.iter().copied())
                .collect()
        };
        lists.locality = old.locality.as_ref().map(kept);
        let search = ["cells", "hnsw"].into_iter().find(|name| *name == search).unwrap_or("exact");
        Ok(Self { lists, added, search, recall })
    }

    pub(super) fn is_recent(&self) -> bool {
        self.added.len() <= MOST_ADDED
    }

    /// `None` if too much has changed.
    pub(super) fn update(self, points: Subset, k: usize, control: &Control) -> Result<Option<Neighbors>> {
        let Self { mut lists, added, .. } = self;
        let stale: Vec<u32> = (0..points.len() as u32).filter(|&point| lists.of(point as usize).0.len() < k).collect();
        if lists.k != k || added.len() > MOST_ADDED || stale.len() > MOST_STALE.min(points.len() / 2) {
            return Ok(None);
        }
        control.begin(Step::Search, points.len() + stale.len())?;
        let (arch, added_rows) = (simd::best(), points.rows_of(&added));
        let each_list = lists.points.par_chunks_mut(k).zip(lists.distances2.par_chunks_mut(k)).zip(points.rows);
        each_list.with_min_len(64).try_for_each(|((neighbors, distances2), &row)| {
            for (&new, &new_row) in
                added.iter().zip(&added_rows).take(if neighbors[k - 1] == NONE { 0 } else { usize::MAX })
            {
                let link = (distance2(arch, points.matrix, row, points.matrix, new_row), new);
                if link < (distances2[k - 1], neighbors[k - 1]) {
                    let at = (0..k).take_while(|&at| (distances2[at], neighbors[at]) < link).count();
                    neighbors.copy_within(at..k - 1, at + 1);
                    distances2.copy_within(at..k - 1, at + 1);
                    (distances2[at], neighbors[at]) = link;
                }
            }
            control.check()
        })?;
        if !stale.is_empty() {
            let redone = exact_among(points.with_rows(&points.rows_of(&stale)), points, k, control)?;
            lists.fill_from(stale, &redone);
        }
        Ok(Some(lists))
    }
}
