//! Groups of copies and near-copies, from the neighbour graph.
//!
//! A group is a leader and the points within `duplicate_distance` of it. Joining all near pairs
//! would chain a whole dense region together.

use super::near_copies::near_copy_distance;
use crate::index::{estimate_dimension, exact_among};
use crate::linalg::Subset;
use crate::linalg::distance::prefetch_row;
use crate::model::{Context, GraphOptions, PAPER_K, Summary, UniformModel};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, quantile_of};

/// The default distance is at most this share of the median k-th distance.
const MAX_FRACTION: f64 = 0.2;
/// At most this share of points would have another within the default distance by chance.
const CHANCE: f64 = 1e-3;

pub struct DuplicateGroup {
    /// In the order of the input.
    pub rows: Vec<u32>,
    /// The farthest that any of them is from its leader.
    pub distance: f64,
}

impl HeapSize for DuplicateGroup {
    fn heap_bytes(&self) -> usize {
        self.rows.heap_bytes()
    }
}

pub struct Duplicates {
    /// Tightest first.
    pub groups: Buffer<DuplicateGroup>,
    /// By row: the first row of its group, unless it is that one. This covers the groups that are not listed too.
    pub duplicate_of: Buffer<Option<u32>>,
    /// The distance within which points counted as duplicates.
    pub distance: f64,
}

pub fn check_distance(near: Option<f64>, options: &GraphOptions) -> Result<()> {
    let radius = options.geometry.as_ref().map(|geometry| geometry.radius);
    if let Some((near, radius)) = near.zip(radius).filter(|(near, radius)| near > radius) {
        refuse!(
            InvalidOption,
            "`duplicate_distance` is {near}, but only points within the `radius` of {radius} are linked"
        );
    }
    Ok(())
}

/// The `most` tightest groups. `model` has a node for every distinct point.
pub fn duplicates(context: Context, model: &UniformModel, most: usize, near: Option<f64>) -> Result<Duplicates> {
    let context = Context { control: &context.control.quiet(), ..context };
    let Context { cloud, options, control } = context;
    let nodes = &cloud.points()?.nodes;
    let points = cloud.points()?.distinct();
    let targets = model.graph().targets(control)?;
    let edges = targets.pairs().collect_in(control)?;
    let measure = |(at, &(from, to)): (usize, &(u32, u32))| {
        edges.get(at + 4).iter().for_each(|ahead| prefetch_row(points.matrix, points.row_of(ahead.1)));
        options.distance(points.matrix, points.row_of(from), points.row_of(to))
    };
    let lengths = edges.par_iter().enumerate().map(measure).par_collect_in(control)?;
    let near = match near {
        Some(near) => near,
        None => {
            // A radius has units and a shape of its own, and links no farther than it reaches.
            let of_copies = if options.geometry.is_none() { near_copy_distance(points, control)? } else { None };
            default_distance(&targets, &lengths, model.summary(), control)?.max(of_copies.unwrap_or(0.0))
        }
    };

    let short = edges.iter().zip(&lengths).filter(|(_, length)| **length <= near);
    let mut links = short.map(|(&edge, _)| edge).collect_in(control)?;
    let mut groups = gather(context, &links, near)?;
    // Two clumps of more than k points have no edge between them, however near they are.
    let is_in_clump = |&node: &u32| lengths[targets.span(node as usize)].iter().all(|&length| length <= near);
    let clumps = groups.iter().filter(|group| group.rows.iter().any(is_in_clump));
    let leaders = clumps.map(|group| group.rows[0]).collect_in(control)?;
    if leaders.len() > 1 {
        links.extend_from_slice(&links_among(points, &leaders, near, control)?)?;
        groups = gather(context, &links, near)?;
    }

    let rows_by_node = nodes.rows_by_node(control)?;
    let as_rows = |group: &DuplicateGroup| {
        let mut rows: Vec<u32> = group.rows.iter().flat_map(|&node| rows_by_node.get(node as usize)).copied().collect();
        rows.sort_unstable();
        DuplicateGroup { rows, distance: group.distance }
    };
    let mut groups = groups.iter().map(as_rows).collect_deep_in(control)?;
    groups.sort_by(|a, b| a.distance.total_cmp(&b.distance).then(b.rows.len().cmp(&a.rows.len())));
    let mut duplicate_of = Buffer::filled(None, cloud.len(), control)?;
    for DuplicateGroup { rows, .. } in &groups {
        rows[1..].iter().for_each(|&row| duplicate_of[row as usize] = Some(rows[0]));
    }
    groups.truncate(most);
    Ok(Duplicates { groups, duplicate_of, distance: near })
}

/// `lengths` has the length of the edge to each item of `targets`.
fn default_distance(targets: &Lists, lengths: &[f64], summary: &Summary, control: &Control) -> Result<f64> {
    // At most half of the cloud counts: in a small one, every point's last neighbour may be the same outlier.
    let radius = |node: usize| {
        let mut own = lengths[targets.span(node)].to_vec();
        let rank = own.len().min((targets.len() / 2).max(1)).checked_sub(1)?;
        Some(*own.select_nth_unstable_by(rank, f64::total_cmp).1).filter(|&radius| radius > 0.0)
    };
    let usual = quantile_of((0..targets.len()).filter_map(radius), 0.5, control)?.unwrap_or(0.0);
    let k = lengths.len() as f64 / targets.len() as f64;
    Ok(usual
        * unlikely_fraction(k, summary.intrinsic_dimension.unwrap_or(f64::INFINITY), summary.dimensions.unwrap_or(1)))
}

/// The share of the `k`-th distance within which a point rarely has another by chance.
fn unlikely_fraction(k: f64, intrinsic_dimension: f64, columns: usize) -> f64 {
    (CHANCE / k.max(1.0)).powf(intrinsic_dimension.clamp(1.0, columns as f64).recip()).min(MAX_FRACTION)
}

/// The default distance from a sample of the distinct `points`, where there is no graph of them.
pub fn sampled_duplicate_distance(points: Subset, control: &Control) -> Result<f64> {
    let k = PAPER_K.min(points.len() / 2);
    if k == 0 {
        return Ok(0.0);
    }
    let sample: Vec<u32> = evenly_spaced(points.len(), 256).map(|at| points.rows[at]).collect();
    let lists = exact_among(points.with_rows(&sample), points, k, control)?;
    let radii = (0..sample.len()).filter_map(|at| Some(lists.pairs(at).last()?.0.sqrt()));
    let usual = quantile_of(radii, 0.5, control)?.unwrap_or(0.0);
    let by_chance = usual * unlikely_fraction(k as f64, estimate_dimension(&lists), points.columns());
    Ok(by_chance.max(near_copy_distance(points, control)?.unwrap_or(0.0)))
}

/// The pairs of `nodes` within `near` of each other, up to eight for each.
fn links_among(points: Subset, nodes: &[u32], near: f64, control: &Control) -> Result<Buffer<(u32, u32)>> {
    let rows = points.rows_of(nodes);
    let found = exact_among(points.with_rows(&rows), points.with_rows(&rows), 8.min(nodes.len() - 1), control)?;
    let short = |at: usize| {
        found.pairs(at).filter(|link| link.0.sqrt() <= near).map(move |link| (nodes[at], nodes[link.1 as usize]))
    };
    (0..nodes.len()).flat_map(short).collect_in(control)
}

/// Forms the groups of at least two rows along `links`. Their `rows` still hold nodes, with the leader first.
fn gather(context: Context, links: &[(u32, u32)], near: f64) -> Result<Buffer<DuplicateGroup>> {
    let Context { cloud, options, control } = context;
    let points = cloud.points()?.distinct();
    let copies = &cloud.points()?.nodes.copies;
    let links = Lists::grouped(copies.len(), links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]), control)?;
    let near_rows = |&node: &u32| copies[node as usize] as usize - 1 + links.get(node as usize).len();
    let mut leaders = (0..links.len() as u32).filter(|node| near_rows(node) > 0).collect_in(control)?;
    leaders.sort_by_key(|node| std::cmp::Reverse(near_rows(node)));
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
                    && distance <= near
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
