//! Finds groups of exact and near duplicates in the neighbour graph.
//!
//! A group consists of a leader and the linked points within `duplicate_distance` of it. Taking connected components of
//! all close pairs would instead chain a whole dense region together.
//!
//! In m intrinsic dimensions, a ball of t times the k-th distance holds about k · tᵐ points by chance. So the default
//! distance is
//!
//! ```text
//! median k-th distance · min((CHANCE_PROBABILITY / k)^(1/m), MAX_DISTANCE_FRACTION)
//! ```
//!
//! or the result of [`near_copy_distance`], if that is larger.

use super::coincidence::CHANCE_PROBABILITY;
use super::near_copies::near_copy_distance;
use crate::index::{estimate_dimension, exact_knn};
use crate::linalg::Subset;
use crate::linalg::distance::prefetch_row;
use crate::model::{Context, GraphOptions, PAPER_K, Summary, UniformModel};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, quantile_of};

/// The default distance is at most this fraction of the median k-th distance.
const MAX_DISTANCE_FRACTION: f64 = 0.2;
/// The number of points whose k-th distance is measured when there is no graph.
const SAMPLE_SIZE: usize = 256;
/// The leader of a clump is linked to at most this many other leaders.
const MAX_LEADER_LINKS: usize = 8;
/// While edges are measured, the target of the edge this far ahead is prefetched.
const PREFETCH_DISTANCE: usize = 4;

pub struct DuplicateGroup {
    /// The group's rows, in input order.
    pub rows: Vec<u32>,
    /// The maximum distance of a member from the leader.
    pub distance: f64,
}

impl HeapSize for DuplicateGroup {
    fn heap_bytes(&self) -> usize {
        self.rows.heap_bytes()
    }
}

pub struct Duplicates {
    /// The groups, by ascending distance.
    pub groups: Buffer<DuplicateGroup>,
    /// For each row, the first row of its group, or `None` if it is that row or in no group. This also covers the
    /// groups that are not listed.
    pub duplicate_of: Buffer<Option<u32>>,
    /// The distance within which points counted as duplicates.
    pub distance: f64,
}

/// Refuses a `duplicate_distance` that exceeds the radius of a geometric graph.
pub fn check_duplicate_distance(threshold: Option<f64>, options: &GraphOptions) -> Result<()> {
    let radius = options.reported_radius();
    if let Some((threshold, radius)) = threshold.zip(radius)
        && threshold > radius
    {
        refuse!(
            InvalidOption,
            "`duplicate_distance` is {threshold}, but only points within the `radius` of {radius} are linked"
        );
    }
    Ok(())
}

impl Duplicates {
    /// Lists the `max_groups` tightest `groups` among `count` rows.
    pub fn new(
        mut groups: Buffer<DuplicateGroup>,
        distance: f64,
        count: usize,
        max_groups: usize,
        control: &Control,
    ) -> Result<Self> {
        groups.sort_by(|a, b| a.distance.total_cmp(&b.distance).then(b.rows.len().cmp(&a.rows.len())));
        let mut duplicate_of = Buffer::filled(None, count, control)?;
        for DuplicateGroup { rows, .. } in &groups {
            for &row in &rows[1..] {
                duplicate_of[row as usize] = Some(rows[0]);
            }
        }
        groups.truncate(max_groups);
        Ok(Self { groups, duplicate_of, distance })
    }
}

/// Finds the groups of points within `threshold` of a leader, and returns them with the threshold that was used. The graph of
/// `model` must have a node for every distinct point.
pub fn close_groups(
    context: Context,
    model: &UniformModel,
    threshold: Option<f64>,
) -> Result<(Buffer<DuplicateGroup>, f64)> {
    let context = Context { control: &context.control.quiet(), ..context };
    let Context { cloud, options, control } = context;
    let nodes = &cloud.points()?.nodes;
    let points = cloud.points()?.distinct();
    let targets = model.graph().targets(control)?;
    let edges = targets.pairs().collect_in(control)?;
    let measure = |(index, &(from, to)): (usize, &(u32, u32))| {
        if let Some(&(_, ahead)) = edges.get(index + PREFETCH_DISTANCE) {
            prefetch_row(points.matrix, points.row_of(ahead));
        }
        options.distance(points.matrix, points.row_of(from), points.row_of(to))
    };
    let lengths = edges.par_iter().enumerate().map(measure).par_collect_in(control)?;
    let given_threshold = threshold;
    let threshold = match given_threshold {
        Some(given) => options.metric.euclidean_distance(given),
        None => {
            // A geometric graph has its own units and shape, and has no links beyond its radius.
            let of_copies = if options.geometry.is_none() { near_copy_distance(points, control)? } else { None };
            default_distance(&targets, &lengths, model.summary(), control)?.max(of_copies.unwrap_or(0.0))
        }
    };

    let short = edges.iter().zip(&lengths).filter(|(_, length)| **length <= threshold);
    let mut links = short.map(|(&edge, _)| edge).collect_in(control)?;
    let mut groups = form_groups(context, &links, threshold)?;
    // Two clumps of more than k points have no edge between them, however close they are. So their leaders are searched
    // separately.
    let is_in_clump = |&node: &u32| lengths[targets.span(node as usize)].iter().all(|&length| length <= threshold);
    let clumps = groups.iter().filter(|group| group.rows.iter().any(is_in_clump));
    let leaders = clumps.map(|group| group.rows[0]).collect_in(control)?;
    if leaders.len() > 1 {
        links.extend_from_slice(&links_among(points, &leaders, threshold, control)?)?;
        groups = form_groups(context, &links, threshold)?;
    }

    let rows_by_node = nodes.rows_by_node(control)?;
    let as_rows = |group: &DuplicateGroup| {
        let mut rows: Vec<u32> = group.rows.iter().flat_map(|&node| rows_by_node.get(node as usize)).copied().collect();
        rows.sort_unstable();
        DuplicateGroup { rows, distance: options.metric.reported_distance(group.distance) }
    };
    let distance = given_threshold.unwrap_or_else(|| options.metric.reported_distance(threshold));
    Ok((groups.iter().map(as_rows).collect_deep_in(control)?, distance))
}

/// Computes the default distance from a graph. `lengths` holds the length of the edge to each item of `targets`.
fn default_distance(targets: &Lists, lengths: &[f64], summary: &Summary, control: &Control) -> Result<f64> {
    // k is capped at half of the cloud, because in a small one every point's last neighbour may be the same outlier.
    let radius = |node: usize| {
        let mut node_lengths = lengths[targets.span(node)].to_vec();
        let rank = node_lengths.len().min((targets.len() / 2).max(1)).checked_sub(1)?;
        let (_, &mut radius, _) = node_lengths.select_nth_unstable_by(rank, f64::total_cmp);
        (radius > 0.0).then_some(radius)
    };
    let median_radius = quantile_of((0..targets.len()).filter_map(radius), 0.5, control)?.unwrap_or(0.0);
    let k = lengths.len() as f64 / targets.len() as f64;
    let dimension = summary.intrinsic_dimension.unwrap_or(f64::INFINITY);
    Ok(median_radius * distance_fraction(k, dimension, summary.dimensions.unwrap_or(1)))
}

/// Returns the default distance as a fraction of the `k`-th distance.
fn distance_fraction(k: f64, intrinsic_dimension: f64, columns: usize) -> f64 {
    (CHANCE_PROBABILITY / k.max(1.0))
        .powf(intrinsic_dimension.clamp(1.0, columns as f64).recip())
        .min(MAX_DISTANCE_FRACTION)
}

/// Estimates the default distance from a sample of the distinct `points`, for use when they have no graph.
pub fn sampled_duplicate_distance(points: Subset, control: &Control) -> Result<f64> {
    let k = PAPER_K.min(points.len() / 2);
    if k == 0 {
        return Ok(0.0);
    }
    let sample: Vec<u32> = evenly_spaced(points.len(), SAMPLE_SIZE).map(|index| points.rows[index]).collect();
    let lists = exact_knn(points.with_rows(&sample), points, k, control)?;
    let radii = (0..sample.len()).filter_map(|index| lists.pairs(index).last()).map(|(distance2, _)| distance2.sqrt());
    let median_radius = quantile_of(radii, 0.5, control)?.unwrap_or(0.0);
    let by_chance = median_radius * distance_fraction(k as f64, estimate_dimension(&lists), points.columns());
    Ok(by_chance.max(near_copy_distance(points, control)?.unwrap_or(0.0)))
}

/// Returns the pairs of `nodes` within `threshold` of each other, up to [`MAX_LEADER_LINKS`] for each node.
fn links_among(points: Subset, nodes: &[u32], threshold: f64, control: &Control) -> Result<Buffer<(u32, u32)>> {
    let rows = points.rows_of(nodes);
    let k = MAX_LEADER_LINKS.min(nodes.len() - 1);
    let found = exact_knn(points.with_rows(&rows), points.with_rows(&rows), k, control)?;
    let short = |index: usize| {
        let close = found.pairs(index).filter(|(distance2, _)| distance2.sqrt() <= threshold);
        close.map(move |(_, other)| (nodes[index], nodes[other as usize]))
    };
    (0..nodes.len()).flat_map(short).collect_in(control)
}

/// Forms the groups of at least two rows by following `links`. The nodes with the most close rows become leaders first.
/// In the result, `rows` still holds nodes, with the leader first.
fn form_groups(context: Context, links: &[(u32, u32)], threshold: f64) -> Result<Buffer<DuplicateGroup>> {
    let Context { cloud, options, control } = context;
    let points = cloud.points()?.distinct();
    let copies = &cloud.points()?.nodes.copies;
    let links = Lists::grouped(copies.len(), links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]), control)?;
    let close_row_count = |&node: &u32| copies[node as usize] as usize - 1 + links.get(node as usize).len();
    let mut leaders = (0..links.len() as u32).filter(|node| close_row_count(node) > 0).collect_in(control)?;
    leaders.sort_by_key(|node| std::cmp::Reverse(close_row_count(node)));
    let mut is_taken = Buffer::filled(false, links.len(), control)?;
    let mut groups = Buffer::new(control);
    for &leader in &leaders {
        if std::mem::replace(&mut is_taken[leader as usize], true) {
            continue;
        }
        let mut nodes = vec![leader];
        let mut farthest = 0.0;
        let mut next = 0;
        while let Some(&node) = nodes.get(next) {
            for &other in links.get(node as usize) {
                if !is_taken[other as usize]
                    && let distance = options.distance(points.matrix, points.row_of(leader), points.row_of(other))
                    && distance <= threshold
                {
                    is_taken[other as usize] = true;
                    farthest = f64::max(farthest, distance);
                    nodes.push(other);
                }
            }
            next += 1;
        }
        if nodes.len() > 1 || copies[leader as usize] > 1 {
            groups.push_deep(DuplicateGroup { rows: nodes, distance: farthest })?;
        }
        control.check()?;
    }
    Ok(groups)
}
