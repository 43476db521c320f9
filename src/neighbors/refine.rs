//! Improves approximate lists by looking at the neighbours of neighbours, in both directions.
//! This also finds outliers that a graph index has lost all links to.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::lists::{Neighbors, Verifier};
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::lists::Lists;
use crate::simd;

/// Each step follows at most so many links, which keeps hubs and a large k affordable.
const FAN_OUT: usize = 20;

pub fn refine(points: Subset, order: &[u32], rough: &Neighbors, control: &Control) -> Result<Neighbors> {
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
        direct.chain(near(query).flat_map(near)).collect()
    };
    best_of(points, order, rough.k, candidates, control)
}

/// For every point, taken in the given order, the `k` nearest of its `candidates`.
pub fn best_of(
    points: Subset,
    order: &[u32],
    k: usize,
    candidates: impl Fn(u32) -> Vec<u32> + Sync,
    control: &Control,
) -> Result<Neighbors> {
    control.begin(Step::Search, points.len())?;
    let found = Mutex::new(Neighbors::empty(points.len(), k));
    order.par_iter().try_for_each(|&query| {
        let mut candidates = candidates(query);
        candidates.sort_unstable();
        candidates.dedup();
        let mut verifier = Verifier::new(points.matrix, points.row_of(query), points, k);
        verifier.verify_all(simd::best(), candidates.into_iter());
        let list = verifier.nearest.take();
        found.lock().set(query as usize, list);
        control.advance(1)
    })?;
    Ok(Neighbors { locality: Some(order.to_vec()), ..found.into_inner() })
}
