//! NN-descent by true distances, for clouds that codes are too coarse for. It improves approximate
//! lists by looking at the neighbours of neighbours, in both directions. This also finds
//! outliers that a graph index has lost all links to.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::neighbors::Neighbors;
use super::top_k::Reranker;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::lists::Lists;
use crate::simd;

/// Each step follows at most so many links, which keeps hubs and a large k affordable.
const FAN_OUT: usize = 20;

/// `before` are the lists that `rough` was refined from. Paths that they had too are not walked again.
pub fn refine(
    points: Subset,
    order: &[u32],
    rough: &Neighbors,
    before: Option<&Neighbors>,
    control: &Control,
) -> Result<Neighbors> {
    // Points number fewer than 2³¹, which leaves a bit to mark a link with.
    const NEW: u32 = 1 << 31;
    let marked = |point: u32| {
        let mark = move |neighbor| {
            if before.is_some_and(|before| before.of(point as usize).0.contains(neighbor)) { 0 } else { NEW }
        };
        rough.of(point as usize).0.iter().take(FAN_OUT).map(move |neighbor| (point, *neighbor, mark(neighbor)))
    };
    let _memory = control.lease(points.len() * (32 * rough.k.min(FAN_OUT) + 16))?;
    let links: Vec<(u32, u32, u32)> = (0..points.len() as u32).flat_map(marked).collect();
    let (forward, backward) = (
        links.iter().map(|&(from, to, mark)| (from, to | mark)),
        links.iter().map(|&(from, to, mark)| (to, from | mark)),
    );
    let both_ways = Lists::grouped(points.len(), forward.chain(backward));
    let near = |point: u32| both_ways.get((point & !NEW) as usize).iter().take(2 * FAN_OUT).copied();
    let candidates = |query: u32| {
        let beyond = near(query).flat_map(|step| near(step).filter(move |next| (step | next) & NEW != 0));
        let direct = rough.of(query as usize).0.iter().chain(both_ways.get(query as usize)).copied();
        direct.chain(beyond).map(|point| point & !NEW).collect()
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
    let found = Mutex::new(Neighbors::empty(points.len(), k, control)?);
    order.par_iter().try_for_each(|&query| {
        let mut candidates = candidates(query);
        candidates.sort_unstable();
        candidates.dedup();
        let mut reranker = Reranker::new(points.matrix, points.row_of(query), points, k);
        reranker.rerank(simd::best(), candidates.into_iter());
        let list = reranker.nearest.take();
        found.lock().set(query as usize, list);
        control.advance(1)
    })?;
    Ok(found.into_inner().with_locality(order))
}
