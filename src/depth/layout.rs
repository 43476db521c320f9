//! Lays the neighbour graph out in a plane, with the forces of UMAP (McInnes, Healy and Melville, 2018):
//! linked points pull each other, and each is pushed off by a few drawn at random.
//!
//! In an epoch each point moves against where the others were at its start, by draws of its own. So threads
//! change nothing.

use rayon::prelude::*;

use super::dataset::Dataset;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::pca::plane;
use crate::lists::Lists;
use crate::sampling::quantile;

/// Half the width of the layout at its start, in the units of the forces.
const EXTENT: f64 = 10.0;
const MOST_PULLS: usize = 8;
const PUSHES_PER_PULL: usize = 2;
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
        Some(space) => plane(&space.matrix, control)
            .map(|places| space.sites.rows.iter().map(|&row| places[row as usize]).collect())?,
        None => smoothed_noise(&links, control)?,
    };
    let (mut places, epochs) = (scaled(&start), if count > 10_000 { 300 } else { 500 });
    let mut next = places.clone();
    for epoch in 0..epochs {
        let rate = 1.0 - epoch as f32 / epochs as f32;
        next.par_iter_mut().enumerate().with_min_len(1024).for_each(|(site, place)| {
            *place = moved(
                site,
                links.get(site),
                &places,
                rate,
                fastrand::Rng::with_seed((epoch << 32 | site as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)),
            );
        });
        std::mem::swap(&mut places, &mut next);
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

fn moved(site: usize, links: &[u32], places: &[Place2], rate: f32, mut random: fastrand::Rng) -> Place2 {
    let mut place = places[site];
    let force = |place: Place2, other: Place2, strength: fn(f32) -> f32| {
        let [x, y] = [place[0] - other[0], place[1] - other[1]];
        [x, y].map(|along| rate * (strength(x * x + y * y) * along).clamp(-LONGEST_MOVE, LONGEST_MOVE))
    };
    for _ in 0..links.len().div_ceil(3).min(MOST_PULLS) {
        let mut step =
            force(place, places[links[random.usize(..links.len())] as usize], |distance2| -2.0 / (1.0 + distance2));
        for _ in 0..PUSHES_PER_PULL {
            let push = force(place, places[random.usize(..places.len())], |distance2| {
                2.0 / ((0.001 + distance2) * (1.0 + distance2))
            });
            step = [step[0] + push[0], step[1] + push[1]];
        }
        place = [place[0] + step[0], place[1] + step[1]];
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
