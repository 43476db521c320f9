//! Lays the neighbour graph out in a plane, with the forces of UMAP (McInnes, Healy and Melville, 2018):
//! linked points pull each other, and each is pushed off by a few drawn at random.
//!
//! In an epoch each point moves against where the others were at its start, by draws that its batch seeds. So threads
//! change nothing.

use rayon::prelude::*;

use super::dataset::Dataset;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::pca::plane;
use crate::lists::Lists;
use crate::sampling::quantile;
use crate::simd::{self, vectorized};

/// Half the width of the layout at its start, in the units of the forces.
const EXTENT: f64 = 10.0;
const BATCH: usize = 512;
const MOST_PULLS: usize = 8;
/// They come from a run of sites, which is one cache line and one vector.
const PUSHES_PER_PULL: usize = 8;
/// Weak pushes let the clusters gather, and strong ones then sort each cluster's inside, as in t-SNE.
const EARLY_SHARE: f32 = 0.2;
const PUSH_STRENGTHS: [f32; 2] = [0.5, 4.0];
/// The longest move along an axis, before the learning rate.
const LONGEST_MOVE: f32 = 4.0;

type Place2 = [f32; 2];

/// Each row's coordinates. A cloud of up to three columns keeps its own; for any other the third is 0.
pub fn layout(dataset: &Dataset, control: &Control) -> Result<Vec<[f64; 3]>> {
    let cloud = &dataset.cloud;
    if let Some(matrix) = cloud.space.as_ref().map(|space| &space.matrix).filter(|matrix| matrix.columns() <= 3) {
        let own = |row| std::array::from_fn(|axis| if axis < matrix.columns() { matrix.get(row, axis) } else { 0.0 });
        return Ok((0..cloud.len() as u32).map(own).collect());
    }
    let graph = &dataset.local(control)?.walk().graph;
    let (targets, count) = (graph.targets(control)?, graph.sites.len());
    let _memory = control.lease(8 * targets.items.len() + 64 * cloud.len())?;
    let one_way = (0..count).flat_map(|site| targets.get(site).iter().map(move |&other| (site as u32, other)));
    let links = Lists::grouped(count, one_way.flat_map(|(a, b)| [(a, b), (b, a)]));
    let start = match &cloud.space {
        Some(space) => plane(space.distinct(), control)
            .map(|places| space.sites.rows.iter().map(|&row| places[row as usize]).collect())?,
        None => smoothed_noise(&links, control)?,
    };
    let (mut places, epochs) = (scaled(&start), if count > 10_000 { 300 } else { 500 });
    let mut before = Vec::new();
    for epoch in 0..epochs {
        let done = epoch as f32 / epochs as f32;
        let (rate, push) = (1.0 - done, PUSH_STRENGTHS[usize::from(done >= EARLY_SHARE)]);
        before.clone_from(&places);
        before.extend(places.iter().cycle().take(PUSHES_PER_PULL - 1));
        places.par_chunks_mut(BATCH).enumerate().for_each(|(batch, places)| {
            let mut random = fastrand::Rng::with_seed((epoch << 32 | batch as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15));
            vectorized!(simd::best(), {
                for (site, place) in (batch * BATCH..).zip(places) {
                    *place = moved(*place, links.get(site), &before, rate, push, &mut random);
                }
            });
        });
        control.check()?;
    }
    // A picture needs few digits, and they are most of the answer.
    let rounded = |value: f32| (f64::from(value) * 1e4).round() / 1e4;
    Ok(graph
        .sites
        .of_row
        .iter()
        .map(|&site| places[site as usize])
        .map(|[x, y]| [rounded(x), rounded(y), 0.0])
        .collect())
}

/// `places` end with a copy of their first few, so that a run may begin anywhere.
#[inline(always)]
fn moved(
    mut place: Place2,
    links: &[u32],
    places: &[Place2],
    rate: f32,
    push: f32,
    random: &mut fastrand::Rng,
) -> Place2 {
    for _ in 0..links.len().div_ceil(3).min(MOST_PULLS) {
        let linked = places[links[random.usize(..links.len())] as usize];
        let [x, y] = [linked[0] - place[0], linked[1] - place[1]];
        let pull = 2.0 / (1.0 + x * x + y * y);
        let others = &places[random.usize(..=places.len() - PUSHES_PER_PULL)..][..PUSHES_PER_PULL];
        let mut pushes = [[0.0; PUSHES_PER_PULL]; 2];
        for lane in 0..PUSHES_PER_PULL {
            let [x, y] = [place[0] - others[lane][0], place[1] - others[lane][1]];
            let strength = push / ((0.001 + x * x + y * y) * (1.0 + x * x + y * y));
            pushes[0][lane] = (strength * x).clamp(-LONGEST_MOVE, LONGEST_MOVE);
            pushes[1][lane] = (strength * y).clamp(-LONGEST_MOVE, LONGEST_MOVE);
        }
        let sum = |[a, b, c, d, e, f, g, h]: [f32; 8]| ((a + e) + (c + g)) + ((b + f) + (d + h));
        place = [place[0] + rate * (pull * x + sum(pushes[0])), place[1] + rate * (pull * y + sum(pushes[1]))];
    }
    place
}

/// Without points to project, averaging over links brings linked nodes together.
fn smoothed_noise(links: &Lists, control: &Control) -> Result<Vec<[f64; 2]>> {
    let mut random = fastrand::Rng::with_seed(14);
    let mut places: Vec<[f64; 2]> = (0..links.len()).map(|_| [random.f64(), random.f64()]).collect();
    for _ in 0..60 {
        let mean = |site: usize| {
            let around = || links.get(site).iter().map(|&other| other as usize).chain([site]);
            [0, 1]
                .map(|axis| around().map(|other| places[other][axis]).sum::<f64>() / (links.get(site).len() + 1) as f64)
        };
        places = (0..links.len()).into_par_iter().with_min_len(1024).map(mean).collect();
        control.check()?;
    }
    Ok(places)
}

/// The bulk within [`EXTENT`] of the origin, wild points not much farther, and no two on one spot.
fn scaled(places: &[[f64; 2]]) -> Vec<Place2> {
    let range = |axis: usize| {
        [0.01, 0.99].map(|share| {
            quantile(&mut places.iter().map(|place| place[axis]).collect::<Vec<_>>(), share).unwrap_or(0.0)
        })
    };
    let (ranges, mut random) = ([0, 1].map(range), fastrand::Rng::with_seed(15));
    let mut along = |value: f64, [low, high]: [f64; 2]| {
        (EXTENT * ((2.0 * value - low - high) / (high - low).max(1e-30)).clamp(-1.5, 1.5) + 0.01 * random.f64()) as f32
    };
    places.iter().map(|place| [along(place[0], ranges[0]), along(place[1], ranges[1])]).collect()
}
