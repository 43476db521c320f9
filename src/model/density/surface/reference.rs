//! The reference spacing h(x): the spacing that the surfaces around a point are sampled with.
//!
//! A point's own neighbours cannot tell it, since false returns may be each other's neighbours. So it is a median over
//! about 2,000 points, of which only a sample is visited. The *anchors* are max(`MIN_ANCHORS`, ⌊n / `NODES_PER_ANCHOR`⌋) of
//! the n nodes, evenly spaced in node order. For an anchor a, A₀(a) is a and its `ANCHORS_PER_MEDIAN` − 1 nearest anchors.
//! For j ≥ 1, A_j(a) is its `ANCHORS_PER_MEDIAN` − 1 nearest among every `LEVEL_STRIDE`^j-th anchor.
//!
//! ```text
//! J    = the first level j with Q_0.5 of t / s over A_j(a) ≤ MAX_THICKNESS_RATIO, or the last with enough anchors
//! h(a) = the minimum over j ≤ J of f_j · Q_0.5 of s over A_j(a), with f_0 = 1 and f_j = WIDE_FACTOR · LEVEL_FACTOR^(j − 1)
//! h(x) = h(the anchor nearest to x)
//! ```
//!
//! On a surface, J = 0. The wider levels are for points that fill a volume, as snow around a lidar or scattered noise in a
//! large scan does. They take the reference from the surfaces beyond.

use super::thickness::thickness;
use crate::index::{Neighbors, exact_knn};
use crate::linalg::Subset;
use crate::model::options::PAPER_K;
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};

/// The number of nodes for each anchor. Tuned on scans.
const NODES_PER_ANCHOR: usize = 64;
/// The size of A₀(a). With fewer, false returns set their own reference, and more follow the fall of density with range less
/// closely. Tuned on scans.
const ANCHORS_PER_MEDIAN: usize = 32;
/// Each level has one in this many of the anchors of the level before. Tuned on scans.
const LEVEL_STRIDE: usize = 4;
/// The minimum number of anchors. Derived: it leaves enough anchors for A₁(a).
const MIN_ANCHORS: usize = LEVEL_STRIDE * ANCHORS_PER_MEDIAN;
/// The median of t / s up to which the surroundings count as surfaces. Hand-set.
const MAX_THICKNESS_RATIO: f64 = 0.25;
/// f_1 in h(a). It spares vegetation, which fills a volume too. Tuned on scans.
const WIDE_FACTOR: f64 = 1.2;
/// f_(j + 1) / f_j in h(a), which allows for density that falls over the longer distances of a wider level. Hand-set.
const LEVEL_FACTOR: f64 = 1.5;

/// Returns h(x) for each of the `points`, which are the nodes of a class.
pub fn reference_spacings(points: Subset, neighbors: &Neighbors, control: &Control) -> Result<Buffer<f64>> {
    if points.len() < 2 {
        return Buffer::filled(0.0, points.len(), control);
    }
    let control = &control.quiet();
    let anchors = evenly_spaced(points.len(), MIN_ANCHORS.max(points.len() / NODES_PER_ANCHOR)).collect_in(control)?;
    let anchor_rows = anchors.iter().map(|&node| points.rows[node]).collect_in(control)?;
    let anchor_points = points.with_rows(&anchor_rows);
    let measure = |&node: &usize| Anchor::measure(points, neighbors, node);
    let measures = anchors.par_iter().map(measure).par_collect_in(control)?;
    let of_anchors = anchor_references(anchor_points, &measures, control)?;

    let nearest_anchors = exact_knn(points, anchor_points, 1, control)?;
    let of_nearest = |node| nearest_anchors.points_of(node).first().map_or(0.0, |&anchor| of_anchors[anchor as usize]);
    let mut references = (0..points.len()).map(of_nearest).collect_in(control)?;
    // The search never finds a point itself.
    for (&node, &reference) in anchors.iter().zip(&of_anchors) {
        references[node] = reference;
    }
    Ok(references)
}

/// What is measured at each anchor.
struct Anchor {
    /// s(a).
    spacing: f64,
    /// t(a) / s(a).
    thickness_ratio: f64,
}

impl Anchor {
    fn measure(points: Subset, neighbors: &Neighbors, node: usize) -> Self {
        let nearest: Vec<_> = neighbors.pairs(node).take(PAPER_K).collect();
        let spacing = nearest.iter().map(|(distance2, _)| distance2.sqrt()).sum::<f64>() / nearest.len().max(1) as f64;
        let thickness_ratio =
            thickness(points.matrix, points.rows[node], points, &nearest) / spacing.max(f64::MIN_POSITIVE);
        Self { spacing, thickness_ratio }
    }

    /// The median of each measure.
    fn medians<'a>(anchors: impl Iterator<Item = &'a Self> + Clone) -> Self {
        Self {
            spacing: median_of(anchors.clone().map(|anchor| anchor.spacing)),
            thickness_ratio: median_of(anchors.map(|anchor| anchor.thickness_ratio)),
        }
    }
}

/// Returns h(a) for each of the `anchors`, which lie at the `points`.
fn anchor_references(points: Subset, anchors: &[Anchor], control: &Control) -> Result<Buffer<f64>> {
    let near = exact_knn(points, points, ANCHORS_PER_MEDIAN.min(anchors.len()) - 1, control)?;
    let mut references = Buffer::with_capacity(anchors.len(), control)?;
    let mut in_volume = Buffer::new(control);
    for (anchor, index) in anchors.iter().zip(0u32..) {
        let others = near.points_of(index as usize).iter().map(|&other| &anchors[other as usize]);
        let medians = Anchor::medians(others.chain([anchor]));
        references.push(medians.spacing)?;
        if medians.thickness_ratio > MAX_THICKNESS_RATIO {
            in_volume.push(index)?;
        }
        control.check()?;
    }

    let mut stride = LEVEL_STRIDE;
    let mut factor = WIDE_FACTOR;
    while !in_volume.is_empty() && anchors.len() / stride >= ANCHORS_PER_MEDIAN {
        let query_rows = in_volume.iter().map(|&index| points.row_of(index)).collect_in(control)?;
        let level_rows = points.rows.iter().copied().step_by(stride).collect_in(control)?;
        let (queries, level) = (points.with_rows(&query_rows), points.with_rows(&level_rows));
        let wide = exact_knn(queries, level, ANCHORS_PER_MEDIAN - 1, control)?;
        let mut still_in_volume = Buffer::new(control);
        for (query, &index) in in_volume.iter().enumerate() {
            let medians = Anchor::medians(wide.points_of(query).iter().map(|&other| &anchors[stride * other as usize]));
            references[index as usize] = f64::min(references[index as usize], factor * medians.spacing);
            if medians.thickness_ratio > MAX_THICKNESS_RATIO {
                still_in_volume.push(index)?;
            }
        }
        in_volume = still_in_volume;
        stride *= LEVEL_STRIDE;
        factor *= LEVEL_FACTOR;
    }
    Ok(references)
}

fn median_of(values: impl Iterator<Item = f64>) -> f64 {
    median(&mut values.collect::<Vec<_>>()).unwrap_or(0.0)
}
