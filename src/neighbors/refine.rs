//! Improves approximate lists by looking at the neighbours of neighbours, in both directions.
//! This also finds outliers that a graph index has lost all links to.

use rayon::prelude::*;

use super::lists::{Neighbors, Verifier};
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;
use crate::simd;

/// Each step follows at most so many links, which keeps hubs and a large k affordable.
const FAN_OUT: usize = 16;

pub fn refine(points: Subset, rough: &Neighbors, control: &Control) -> Result<Neighbors> {
    let links = (0..points.len() as u32)
        .flat_map(|point| rough.of(point as usize).0.iter().map(move |&neighbor| (neighbor, point)));
    let listed_by = Lists::grouped(points.len(), links);
    let near = |point: u32| {
        rough
            .of(point as usize)
            .0
            .iter()
            .take(FAN_OUT)
            .chain(listed_by.get(point as usize).iter().take(FAN_OUT))
            .copied()
    };
    let candidates = |query: u32| {
        let direct = rough.of(query as usize).0.iter().chain(listed_by.get(query as usize)).copied();
        let mut candidates: Vec<u32> = direct.chain(near(query).flat_map(near)).collect();
        candidates.sort_unstable();
        candidates.dedup();
        candidates
    };
    best_of(points, rough.k, candidates, control)
}

/// For every point, the `k` nearest of its `candidates`, which must all differ.
pub fn best_of(
    points: Subset,
    k: usize,
    candidates: impl Fn(u32) -> Vec<u32> + Sync,
    control: &Control,
) -> Result<Neighbors> {
    let mut found = Neighbors::empty(points.len(), k);
    let lists = found.points.par_chunks_mut(k).zip(found.distances2.par_chunks_mut(k));
    lists.enumerate().try_for_each(|(query, (neighbors, distances2))| {
        let mut verifier = Verifier::new(points.matrix, points.rows[query], points, k);
        verifier.verify_all(simd::best(), candidates(query as u32).into_iter());
        for (at, neighbor) in verifier.nearest.take().enumerate() {
            (distances2[at], neighbors[at]) = neighbor;
        }
        control.advance(1)
    })?;
    Ok(found)
}
