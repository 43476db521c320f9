//! Brings the lists of an earlier version of a cloud up to date. All that it adds is exact, so no
//! number of changes lowers the recall.

use super::exact::exact_among;
use super::neighbors::{Found, NONE, Neighbors};
use super::shortlist::pack;
use crate::linalg::Subset;
use crate::linalg::distance::{distance2, relative_slack};
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::Panel;
use crate::prelude::*;
use crate::util::simd;

/// With more new points than this, or more lists to redo, a fresh search is cheaper.
const MAX_ADDED: usize = 512;
const MAX_STALE: usize = 4096;
/// Likewise, as a share of all lists.
const MAX_STALE_SHARE: f64 = 0.25;
/// If fewer of the links are left, they are a worse start for NN-descent than its own.
const MIN_KEPT_SHARE: f64 = 0.95;
const BATCH: usize = 48;

/// The neighbour lists of an earlier version of the cloud, renumbered for the present one.
pub struct InheritedLists {
    /// A list that has lost a neighbour is short, and a new point's is empty.
    pub(super) lists: Neighbors,
    added: Vec<u32>,
    /// False if the points have other units now, in which the lists are only a good guess.
    keeps_units: bool,
    search: String,
    recall: f64,
}

impl InheritedLists {
    /// `new_of_old` has each earlier point's index among the present `count`, or [`NONE`].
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
        for (point, &new) in new_of_old.iter().enumerate().filter(|pair| *pair.1 != NONE) {
            is_known[new as usize] = true;
            let renumbered = old.pairs(point).map(|(distance2, other)| (distance2, new_of_old[other as usize]));
            lists.set(new as usize, renumbered.filter(|link| link.1 != NONE));
        }
        let added: Vec<u32> = (0..count as u32).filter(|&point| !is_known[point as usize]).collect();
        if let Some(order) = &old.locality {
            let kept = order.iter().map(|&point| new_of_old[point as usize]).filter(|&new| new != NONE);
            lists.locality = Some(kept.chain(added.iter().copied()).collect_in(control)?);
        }
        Ok(Self { lists, added, keeps_units: true, search: search.into(), recall })
    }

    pub fn in_other_units(self) -> Self {
        Self { keeps_units: false, ..self }
    }

    pub(super) fn is_recent(&self) -> bool {
        self.keeps_units && self.added.len() <= MAX_ADDED
    }

    /// Whether the lists are whole enough for an approximate search to start from.
    pub(super) fn is_good_guess(&self) -> bool {
        let links = self.lists.points.iter().filter(|&&point| point != NONE).count();
        self.added.is_empty() && links as f64 >= MIN_KEPT_SHARE * self.lists.points.len() as f64
    }

    /// Takes the lists, brought up to date. `None` if a fresh search is cheaper.
    pub(super) fn update(&mut self, points: Subset, k: usize, control: &Control) -> Result<Option<Found>> {
        let suits = self.is_recent() && self.lists.k == k;
        let Self { lists, added, search, recall, .. } = self;
        let Some(mut stale) = suits.then(|| few_stale(lists)).flatten() else { return Ok(None) };
        control.begin(Step::Search, points.len() + stale.len())?;
        if !added.is_empty() {
            offer_to_all(lists, added, points, control)?;
            let Some(with_near_ties) = few_stale(lists) else { return Ok(None) };
            stale = with_near_ties;
        }
        if !stale.is_empty() {
            let redone = exact_among(points.with_rows(&points.rows_of(&stale)), points, k, control)?;
            lists.fill_from(stale, &redone);
        }
        Ok(Some(Found { neighbors: std::mem::take(lists), search: search.clone(), recall: *recall }))
    }
}

/// The points whose lists are short. `None` if a fresh search is cheaper than making those anew.
fn few_stale(lists: &Neighbors) -> Option<Vec<u32>> {
    let is_short = |&point: &u32| lists.of(point as usize).0.len() < lists.k;
    let stale: Vec<u32> = (0..lists.queries() as u32).filter(is_short).collect();
    (stale.len() <= MAX_STALE.min((MAX_STALE_SHARE * lists.queries() as f64) as usize)).then_some(stale)
}

/// Puts the `added` points into the full lists that they belong in. `f32` lower bounds rule out most pairs.
/// Where rounding would decide which point is the k-th, the list is left short, to be made anew.
fn offer_to_all(lists: &mut Neighbors, added: &[u32], points: Subset, control: &Control) -> Result<()> {
    let arch = simd::best();
    let frame = Frame::fit(points);
    let k = lists.k;
    let slack = relative_slack(points.matrix, points.matrix);
    let mut panel = Panel::empty(control);
    pack(&mut panel, points, added, &frame)?;
    let batches = lists.points.par_chunks_mut(BATCH * k).zip(lists.distances2.par_chunks_mut(BATCH * k));
    batches.zip(points.rows.par_chunks(BATCH)).try_for_each(|((neighbors, distances2), rows)| {
        let loaded = FramedRows::new(points.with_rows(rows), &frame, control)?;
        panel.score(arch, &loaded.rows(), |own, scores| {
            let neighbors = &mut neighbors[own * k..][..k];
            let distances2 = &mut distances2[own * k..][..k];
            if neighbors[k - 1] == NONE {
                return;
            }
            let limit = frame.score_limit(distances2[k - 1], loaded.bases[own]);
            for (_, &new) in scores.iter().zip(added).filter(|pair| *pair.0 <= limit) {
                let link = (distance2(arch, points.matrix, rows[own], points.matrix, points.row_of(new)), new);
                let dropped = link.0.max(distances2[k - 1]);
                if link < (distances2[k - 1], neighbors[k - 1]) {
                    let at = (0..k).take_while(|&at| (distances2[at], neighbors[at]) < link).count();
                    neighbors.copy_within(at..k - 1, at + 1);
                    distances2.copy_within(at..k - 1, at + 1);
                    (distances2[at], neighbors[at]) = link;
                }
                if slack > 0.0 && dropped - distances2[k - 1] <= slack * dropped {
                    neighbors[k - 1] = NONE;
                    return;
                }
            }
        });
        control.check()
    })
}
