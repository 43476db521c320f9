//! Lays the neighbour graph out in a plane, with the forces of UMAP (McInnes, Healy and Melville, 2018):
//! linked points pull each other, and each is pushed off by a few drawn at random.
//!
//! Each epoch reads the coordinates from its start, and each batch seeds its own random draws. So the number of threads
//! changes nothing.

use crate::graph::Graph;
use crate::linalg::pca::plane;
use crate::model::Cloud;
use crate::prelude::*;
use crate::util::sampling::quantile;
use crate::util::simd::{self, vectorized};

/// Half the width of the layout at its start, in the units of the forces.
const EXTENT: f64 = 10.0;
const BATCH: usize = 512;
const MAX_PULLS: usize = 8;
/// The pushing nodes are consecutive, so that they fill one cache line and one SIMD vector.
const PUSHES_PER_PULL: usize = 8;
/// Pushes are weak for this share of the epochs. Weak pushes let the clusters gather, and strong ones then
/// sort each cluster's inside, as in t-SNE.
const EARLY_SHARE: f32 = 0.2;
const PUSH_STRENGTHS: [f32; 2] = [0.5, 4.0];
/// The longest move along an axis, before the learning rate.
const LONGEST_MOVE: f32 = 4.0;

type Spot = [f32; 2];

/// The coordinates of a cloud of up to three columns, which needs no layout.
pub fn own_coordinates(cloud: &Cloud, control: &Control) -> Result<Option<Buffer<[f64; 3]>>> {
    let Some(matrix) = cloud.points.as_ref().map(|points| &points.matrix).filter(|matrix| matrix.columns() <= 3) else {
        return Ok(None);
    };
    let own = |row| std::array::from_fn(|axis| if axis < matrix.columns() { matrix.get(row, axis) } else { 0.0 });
    (0..cloud.len() as u32).map(own).collect_in(control).map(Some)
}

/// Each row's coordinates, of which the third is 0. `graph` has a node for every distinct point.
pub fn layout(cloud: &Cloud, graph: &Graph, control: &Control) -> Result<Buffer<[f64; 3]>> {
    let count = graph.nodes.len();
    let links = Lists::grouped(count, graph.targets(control)?.pairs().flat_map(|(a, b)| [(a, b), (b, a)]), control)?;
    let start = match &cloud.points {
        Some(points) => {
            let projected = plane(points.distinct(), control)?;
            points.nodes.rows.iter().map(|&row| projected[row as usize]).collect_in(control)?
        }
        None => smoothed_noise(&links, control)?,
    };
    let mut spots = scaled(&start, control)?;
    let epochs = if count > 10_000 { 300 } else { 500 };
    let mut before = Buffer::with_capacity(count + PUSHES_PER_PULL, control)?;
    for epoch in 0..epochs {
        let done = epoch as f32 / epochs as f32;
        let rate = 1.0 - done;
        let push = PUSH_STRENGTHS[usize::from(done >= EARLY_SHARE)];
        before.truncate(0);
        before.extend_from_slice(&spots)?;
        before.extend(spots.iter().copied().cycle().take(PUSHES_PER_PULL - 1))?;
        spots.par_chunks_mut(BATCH).enumerate().for_each(|(batch, spots)| {
            let mut random = fastrand::Rng::with_seed((epoch << 32 | batch as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15));
            vectorized!(simd::best(), {
                for (node, spot) in (batch * BATCH..).zip(spots) {
                    *spot = moved(*spot, links.get(node), &before, rate, push, &mut random);
                }
            });
        });
        control.check()?;
    }
    // A picture needs few digits, and they are most of the answer.
    let rounded = |value: f32| (f64::from(value) * 1e4).round() / 1e4;
    let by_row = graph.nodes.of_row.iter().map(|&node| spots[node as usize]);
    by_row.map(|[x, y]| [rounded(x), rounded(y), 0.0]).collect_in(control)
}

/// One node's move in an epoch. `spots` ends with a copy of its start, so that the pushing nodes may begin anywhere.
#[inline(always)]
fn moved(mut spot: Spot, links: &[u32], spots: &[Spot], rate: f32, push: f32, random: &mut fastrand::Rng) -> Spot {
    for _ in 0..links.len().div_ceil(3).min(MAX_PULLS) {
        let linked = spots[links[random.usize(..links.len())] as usize];
        let x = linked[0] - spot[0];
        let y = linked[1] - spot[1];
        let pull = 2.0 / (1.0 + x * x + y * y);
        let others = &spots[random.usize(..=spots.len() - PUSHES_PER_PULL)..][..PUSHES_PER_PULL];
        let mut pushes = [[0.0; PUSHES_PER_PULL]; 2];
        for lane in 0..PUSHES_PER_PULL {
            let x = spot[0] - others[lane][0];
            let y = spot[1] - others[lane][1];
            let strength = push / ((0.001 + x * x + y * y) * (1.0 + x * x + y * y));
            pushes[0][lane] = (strength * x).clamp(-LONGEST_MOVE, LONGEST_MOVE);
            pushes[1][lane] = (strength * y).clamp(-LONGEST_MOVE, LONGEST_MOVE);
        }
        let sum = |[a, b, c, d, e, f, g, h]: [f32; 8]| ((a + e) + (c + g)) + ((b + f) + (d + h));
        spot = [spot[0] + rate * (pull * x + sum(pushes[0])), spot[1] + rate * (pull * y + sum(pushes[1]))];
    }
    spot
}

/// The start for a cloud without points to project. Averaging over links brings linked nodes together.
fn smoothed_noise(links: &Lists, control: &Control) -> Result<Buffer<[f64; 2]>> {
    let mut random = fastrand::Rng::with_seed(14);
    let mut spots = (0..links.len()).map(|_| [random.f64(), random.f64()]).collect_in(control)?;
    for _ in 0..60 {
        let mean = |node: usize| {
            let around = || links.get(node).iter().map(|&other| other as usize).chain([node]);
            [0, 1]
                .map(|axis| around().map(|other| spots[other][axis]).sum::<f64>() / (links.get(node).len() + 1) as f64)
        };
        spots = (0..links.len()).into_par_iter().with_min_len(1024).map(mean).par_collect_in(control)?;
        control.check()?;
    }
    Ok(spots)
}

/// Scales the bulk to within [`EXTENT`] of the origin, clamps extreme points, and adds jitter so that no two coincide.
fn scaled(spots: &[[f64; 2]], control: &Control) -> Result<Buffer<Spot>> {
    let range = |axis: usize| {
        let mut values = spots.iter().map(|spot| spot[axis]).collect_in(control)?;
        Ok::<_, Error>([0.01, 0.99].map(|share| quantile(&mut values, share).unwrap_or(0.0)))
    };
    let ranges = [range(0)?, range(1)?];
    let mut random = fastrand::Rng::with_seed(15);
    let mut along = |value: f64, [low, high]: [f64; 2]| {
        (EXTENT * ((2.0 * value - low - high) / (high - low).max(1e-30)).clamp(-1.5, 1.5) + 0.01 * random.f64()) as f32
    };
    spots.iter().map(|spot| [along(spot[0], ranges[0]), along(spot[1], ranges[1])]).collect_in(control)
}
