//! Computes a 2-D layout of the neighbour graph with the forces of UMAP (McInnes, Healy and Melville, 2018).
//!
//! For a point at distance d from another:
//!
//! ```text
//! attraction to a linked point  = 2 d / (1 + d²)
//! repulsion from a random point = strength · d / ((REPULSION_OFFSET + d²) (1 + d²))
//! ```
//!
//! Each epoch reads the coordinates as they were at its start, and each batch seeds its own random numbers. So the
//! result does not depend on the number of threads.

use crate::graph::Graph;
use crate::linalg::pca::project_to_plane;
use crate::model::Cloud;
use crate::prelude::*;
use crate::transform::{Metric, latitude_and_longitude};
use crate::util::sampling::quantile;
use crate::util::simd::{self, vectorized};

/// Half the width of the initial layout, in the units of the forces.
const EXTENT: f64 = 10.0;
/// The initial layout maps these quantiles of each axis to ±[`EXTENT`].
const EXTENT_QUANTILES: [f64; 2] = [0.01, 0.99];
/// Initial coordinates are clamped to this multiple of [`EXTENT`].
const MAX_RELATIVE_EXTENT: f64 = 1.5;
/// The lower bound on the range of an axis, which avoids dividing by zero.
const MIN_AXIS_RANGE: f64 = 1e-30;
/// The width of the random noise that keeps initial points from coinciding.
const JITTER: f64 = 0.01;
const JITTER_SEED: u64 = 15;
/// A cloud without coordinates starts from noise that is averaged over the links this many times.
const SMOOTHING_ROUNDS: usize = 60;
const NOISE_SEED: u64 = 14;

/// The number of epochs for a graph of up to [`MAX_SMALL_GRAPH_NODES`], and for a larger one.
const SMALL_GRAPH_EPOCHS: u64 = 500;
const LARGE_GRAPH_EPOCHS: u64 = 300;
const MAX_SMALL_GRAPH_NODES: usize = 10_000;
/// The number of nodes that share a random number generator.
const BATCH_LEN: usize = 512;
/// 2⁶⁴ divided by the golden ratio, which spreads consecutive seeds apart.
const SEED_MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

/// In each epoch, a node is attracted along `min(⌈links / LINKS_PER_ATTRACTION⌉, MAX_ATTRACTIONS)` random links.
const LINKS_PER_ATTRACTION: usize = 3;
const MAX_ATTRACTIONS: usize = 8;
/// The number of repelling nodes for each attraction. They are consecutive, so they fill one cache line and one SIMD
/// vector.
const NEGATIVE_SAMPLES: usize = 8;
/// Repulsion is weak for this fraction of the epochs, which lets clusters form, as early exaggeration does in t-SNE.
/// Strong repulsion then arranges the inside of each cluster.
const EARLY_FRACTION: f32 = 0.2;
const EARLY_REPULSION: f32 = 0.5;
const LATE_REPULSION: f32 = 4.0;
/// Keeps the repulsion finite at distance 0.
const REPULSION_OFFSET: f32 = 0.001;
/// Each repulsion is clipped to this size along each axis, before the learning rate is applied.
const MAX_GRADIENT: f32 = 4.0;
/// Coordinates are rounded to multiples of 1 / this. A plot needs few digits, and they make up most of the response.
const ROUNDING_SCALE: f64 = 1e4;

type PlanePoint = [f32; 2];

/// Returns the cloud's own coordinates if it has at most three columns, in which case it needs no layout. Places
/// are drawn as on a map, with the longitude first.
pub fn native_coordinates(cloud: &Cloud, control: &Control) -> Result<Option<Buffer<[f64; 3]>>> {
    let Some(points) = cloud.points.as_ref().filter(|points| points.matrix.columns() <= 3) else {
        return Ok(None);
    };
    let matrix = points.shown();
    let mut columns = [0, 1, 2];
    if points.transform.metric == Metric::Haversine {
        [columns[1], columns[0]] = latitude_and_longitude(&points.transform.columns);
    }
    let padded = |row| columns.map(|column| if column < matrix.columns() { matrix.get(row, column) } else { 0.0 });
    (0..cloud.len() as u32).map(padded).collect_in(control).map(Some)
}

/// Returns each row's coordinates, the third of which is 0. `graph` must have a node for every distinct point.
pub fn layout(cloud: &Cloud, graph: &Graph, control: &Control) -> Result<Buffer<[f64; 3]>> {
    let count = graph.nodes.len();
    let links = Lists::grouped(count, graph.targets(control)?.pairs().flat_map(|(a, b)| [(a, b), (b, a)]), control)?;
    let start = match &cloud.points {
        Some(points) => {
            let projected = project_to_plane(points.distinct(), control)?;
            points.nodes.rows.iter().map(|&row| projected[row as usize]).collect_in(control)?
        }
        None => smoothed_noise(&links, control)?,
    };
    let mut coordinates = scaled(&start, control)?;
    let epochs = if count > MAX_SMALL_GRAPH_NODES { LARGE_GRAPH_EPOCHS } else { SMALL_GRAPH_EPOCHS };
    let mut previous = Buffer::with_capacity(count + NEGATIVE_SAMPLES, control)?;
    for epoch in 0..epochs {
        let progress = epoch as f32 / epochs as f32;
        let learning_rate = 1.0 - progress;
        let repulsion = if progress < EARLY_FRACTION { EARLY_REPULSION } else { LATE_REPULSION };
        previous.truncate(0);
        previous.extend_from_slice(&coordinates)?;
        previous.extend(coordinates.iter().copied().cycle().take(NEGATIVE_SAMPLES - 1))?;
        coordinates.par_chunks_mut(BATCH_LEN).enumerate().par_for_each(|(batch, coordinates)| {
            let mut random = fastrand::Rng::with_seed((epoch << 32 | batch as u64).wrapping_mul(SEED_MULTIPLIER));
            vectorized!(simd::best(), {
                for (node, point) in (batch * BATCH_LEN..).zip(coordinates) {
                    *point = updated(*point, links.get(node), &previous, learning_rate, repulsion, &mut random);
                }
            });
        });
        control.check()?;
    }
    let rounded = |value: f32| (f64::from(value) * ROUNDING_SCALE).round() / ROUNDING_SCALE;
    let by_row = graph.nodes.of_row.iter().map(|&node| coordinates[node as usize]);
    by_row.map(|[x, y]| [rounded(x), rounded(y), 0.0]).collect_in(control)
}

/// Returns one node's coordinates after an epoch. `coordinates` ends with a copy of its first entries, so that the
/// negative samples can start at any node.
#[inline(always)]
fn updated(
    mut point: PlanePoint,
    links: &[u32],
    coordinates: &[PlanePoint],
    learning_rate: f32,
    repulsion: f32,
    random: &mut fastrand::Rng,
) -> PlanePoint {
    for _ in 0..links.len().div_ceil(LINKS_PER_ATTRACTION).min(MAX_ATTRACTIONS) {
        let linked = coordinates[links[random.usize(..links.len())] as usize];
        let x = linked[0] - point[0];
        let y = linked[1] - point[1];
        let attraction = 2.0 / (1.0 + x * x + y * y);
        let others = &coordinates[random.usize(..=coordinates.len() - NEGATIVE_SAMPLES)..][..NEGATIVE_SAMPLES];
        let mut repulsions = [[0.0; NEGATIVE_SAMPLES]; 2];
        for lane in 0..NEGATIVE_SAMPLES {
            let x = point[0] - others[lane][0];
            let y = point[1] - others[lane][1];
            let strength = repulsion / ((REPULSION_OFFSET + x * x + y * y) * (1.0 + x * x + y * y));
            repulsions[0][lane] = (strength * x).clamp(-MAX_GRADIENT, MAX_GRADIENT);
            repulsions[1][lane] = (strength * y).clamp(-MAX_GRADIENT, MAX_GRADIENT);
        }
        let sum = |[a, b, c, d, e, f, g, h]: [f32; 8]| ((a + e) + (c + g)) + ((b + f) + (d + h));
        point = [
            point[0] + learning_rate * (attraction * x + sum(repulsions[0])),
            point[1] + learning_rate * (attraction * y + sum(repulsions[1])),
        ];
    }
    point
}

/// Returns an initial layout for a cloud that has no points to project. Averaging over the links brings linked nodes
/// together.
fn smoothed_noise(links: &Lists, control: &Control) -> Result<Buffer<[f64; 2]>> {
    let mut random = fastrand::Rng::with_seed(NOISE_SEED);
    let mut coordinates = (0..links.len()).map(|_| [random.f64(), random.f64()]).collect_in(control)?;
    for _ in 0..SMOOTHING_ROUNDS {
        let mean = |node: usize| {
            let around = || links.get(node).iter().map(|&other| other as usize).chain([node]);
            let count = (links.get(node).len() + 1) as f64;
            [0, 1].map(|axis| around().map(|other| coordinates[other][axis]).sum::<f64>() / count)
        };
        coordinates = (0..links.len()).into_par_iter().with_min_len(1024).map(mean).par_collect_in(control)?;
        control.check()?;
    }
    Ok(coordinates)
}

/// Scales most points to within [`EXTENT`] of the origin, clamps the extreme ones, and adds jitter.
fn scaled(coordinates: &[[f64; 2]], control: &Control) -> Result<Buffer<PlanePoint>> {
    let range = |axis: usize| {
        let mut values = coordinates.iter().map(|point| point[axis]).collect_in(control)?;
        Ok::<_, Error>(EXTENT_QUANTILES.map(|probability| quantile(&mut values, probability).unwrap_or(0.0)))
    };
    let ranges = [range(0)?, range(1)?];
    let mut random = fastrand::Rng::with_seed(JITTER_SEED);
    let mut along = |value: f64, [low, high]: [f64; 2]| {
        let relative = (2.0 * value - low - high) / (high - low).max(MIN_AXIS_RANGE);
        (EXTENT * relative.clamp(-MAX_RELATIVE_EXTENT, MAX_RELATIVE_EXTENT) + JITTER * random.f64()) as f32
    };
    coordinates.iter().map(|point| [along(point[0], ranges[0]), along(point[1], ranges[1])]).collect_in(control)
}
