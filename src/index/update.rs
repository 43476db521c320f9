//! Updates the neighbour lists of a previous version of a cloud. Every neighbour that an update adds is exact, so
//! recall does not degrade however many updates there are.

use super::exact::exact_knn;
use super::inverted::InvertedBlock;
use super::neighbors::{Found, NONE, Neighbors};
use super::shortlist::pack;
use crate::linalg::Subset;
use crate::linalg::distance::{distance2, relative_tolerance};
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::Panel;
use crate::linalg::sparse_panel::FramedEntries;
use crate::prelude::*;
use crate::util::simd;

/// With more added points than this, a new search is cheaper than an update.
const MAX_ADDED: usize = 512;
/// The same limit for *stale* lists, which have fewer than k neighbours and must be recomputed.
const MAX_STALE: usize = 4096;
/// The limit for stale lists as a fraction of all lists.
const MAX_STALE_FRACTION: f64 = 0.25;
/// If less than this fraction of the edges remains, NN-descent does better with its default initialisation.
const MIN_KEPT_FRACTION: f64 = 0.95;
const BATCH_SIZE: usize = 48;

/// The neighbour lists of a previous version of the cloud, renumbered for the current version.
pub struct InheritedLists {
    /// A list that has lost a neighbour is short, and an added point's list is empty.
    pub(super) lists: Neighbors,
    added: Vec<u32>,
    /// False if the points have been rescaled, so that the lists are only an initial guess.
    keeps_units: bool,
    search: String,
    recall: f64,
}

impl InheritedLists {
    /// `new_of_old` maps each previous point to its index among the current `count` points, or to [`NONE`] if it was
    /// removed. `search` and `recall` describe the search that produced `old`.
    pub fn new(
        old: &Neighbors,
        new_of_old: &[u32],
        count: usize,
        search: &str,
        recall: f64,
        control: &Control,
    ) -> Result<Self> {
        let mut lists = Neighbors::empty(count, old.k, control)?;
        let mut is_known = Buffer::filled(false, count, control)?;
        for (point, &new) in new_of_old.iter().enumerate() {
            if new == NONE {
                continue;
            }
            is_known[new as usize] = true;
            let renumbered = old.pairs(point).map(|(distance2, other)| (distance2, new_of_old[other as usize]));
            lists.set(new as usize, renumbered.filter(|&(_, other)| other != NONE));
        }
        let added: Vec<u32> = (0..count as u32).filter(|&point| !is_known[point as usize]).collect();
        if let Some(order) = &old.locality {
            let kept = order.iter().map(|&point| new_of_old[point as usize]).filter(|&new| new != NONE);
            lists.locality = Some(kept.chain(added.iter().copied()).collect_in(control)?);
        }
        Ok(Self { lists, added, keeps_units: true, search: search.into(), recall })
    }

    /// Records that the points have been rescaled since the lists were computed.
    pub fn mark_rescaled(self) -> Self {
        Self { keeps_units: false, ..self }
    }

    /// Whether the points have the same units as before, and few have been added.
    pub(super) fn has_few_changes(&self) -> bool {
        self.keeps_units && self.added.len() <= MAX_ADDED
    }

    /// Whether the lists are complete enough to initialise an approximate search.
    pub(super) fn suits_warm_start(&self) -> bool {
        let edges = self.lists.points.iter().filter(|&&point| point != NONE).count();
        self.added.is_empty() && edges as f64 >= MIN_KEPT_FRACTION * self.lists.points.len() as f64
    }

    /// Updates the lists and moves them out. Returns `None` if a new search is cheaper.
    pub(super) fn update(&mut self, points: Subset, k: usize, control: &Control) -> Result<Option<Found>> {
        if !self.has_few_changes() || self.lists.k != k {
            return Ok(None);
        }
        let Self { lists, added, search, recall, .. } = self;
        let Some(mut stale) = stale_points(lists) else { return Ok(None) };
        control.begin(Step::Search, points.len() + stale.len())?;
        if !added.is_empty() {
            insert_added_points(lists, added, points, control)?;
            let Some(with_near_ties) = stale_points(lists) else { return Ok(None) };
            stale = with_near_ties;
        }
        if !stale.is_empty() {
            let recomputed = exact_knn(points.with_rows(&points.rows_of(&stale)), points, k, control)?;
            lists.fill_from(stale, &recomputed);
        }
        Ok(Some(Found { neighbors: std::mem::take(lists), search: search.clone(), recall: *recall }))
    }
}

/// The points whose lists are short, or `None` if there are so many that a new search is cheaper.
fn stale_points(lists: &Neighbors) -> Option<Vec<u32>> {
    let is_short = |&point: &u32| lists.points_of(point as usize).len() < lists.k;
    let stale: Vec<u32> = (0..lists.queries() as u32).filter(is_short).collect();
    let max_stale = MAX_STALE.min((MAX_STALE_FRACTION * lists.queries() as f64) as usize);
    if stale.len() <= max_stale { Some(stale) } else { None }
}

/// Inserts the `added` points into every full list in which they belong. Lower bounds in `f32` rule out most pairs. If
/// rounding would decide which point is the k-th, the list is left short, so that it is recomputed.
fn insert_added_points(lists: &mut Neighbors, added: &[u32], points: Subset, control: &Control) -> Result<()> {
    let arch = simd::best();
    let frame = Frame::fit(points);
    let k = lists.k;
    let tolerance = relative_tolerance(points.matrix, points.matrix);
    let mut panel = Panel::empty(control);
    let mut sparse_block = None;
    if points.matrix.is_sparse() {
        sparse_block = Some(InvertedBlock::new(points, added.to_vec(), &frame, control)?);
    } else {
        pack(&mut panel, points, added, &frame)?;
    }
    let batches = lists.points.par_chunks_mut(BATCH_SIZE * k).zip(lists.distances2.par_chunks_mut(BATCH_SIZE * k));
    batches.zip(points.rows.par_chunks(BATCH_SIZE)).par_try_for_each(|((neighbors, distances2), rows)| {
        let mut insert = |query: usize, norm2: f32, scores: &[f32]| {
            let neighbors = &mut neighbors[query * k..][..k];
            let distances2 = &mut distances2[query * k..][..k];
            if neighbors[k - 1] == NONE {
                return;
            }
            let limit = frame.score_limit(distances2[k - 1], norm2);
            for (_, &new) in scores.iter().zip(added).filter(|&(&score, _)| score <= limit) {
                let new_distance2 = distance2(arch, points.matrix, rows[query], points.matrix, points.row_of(new));
                let candidate = (new_distance2, new);
                let dropped = new_distance2.max(distances2[k - 1]);
                if candidate < (distances2[k - 1], neighbors[k - 1]) {
                    let slot = (0..k).take_while(|&slot| (distances2[slot], neighbors[slot]) < candidate).count();
                    neighbors.copy_within(slot..k - 1, slot + 1);
                    distances2.copy_within(slot..k - 1, slot + 1);
                    (distances2[slot], neighbors[slot]) = candidate;
                }
                if tolerance > 0.0 && dropped - distances2[k - 1] <= tolerance * dropped {
                    neighbors[k - 1] = NONE;
                    return;
                }
            }
        };
        if let Some(block) = &sparse_block {
            let mut scores = Vec::new();
            for (query, &row) in rows.iter().enumerate() {
                let framed = FramedEntries::new(points.matrix, row, &frame);
                block.score(&framed, &mut scores);
                insert(query, framed.discounted_norm2(), &scores);
            }
        } else {
            let queries = FramedRows::new(points.with_rows(rows), &frame, control)?;
            panel.score(arch, &queries.rows(), |query, scores| insert(query, queries.norms2[query], scores));
        }
        control.check()
    })
}
