//! Groups of copies and near-copies, from the neighbour graph.
//!
//! A group is a leader and the points within the distance of it. Joining all that are near each other
//! would chain a whole dense region together.

use rayon::prelude::*;

use super::dataset::Dataset;
use super::input::GraphOptions;
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::{Result, refuse};
use crate::index::exact_among;
use crate::linalg::distance::prefetch_row;
use crate::lists::Lists;
use crate::sampling::median;

/// By default, near is at most this share of the usual distance to the last neighbour, and so near that
/// only the second share of points would have another there by chance.
const MOST_FRACTION: f64 = 0.2;
const CHANCE: f64 = 1e-3;

pub struct DuplicateGroup {
    /// In the order of the input.
    pub rows: Vec<u32>,
    /// The farthest that any of them is from its leader.
    pub distance: f64,
}

pub struct Duplicates {
    /// Tightest first.
    pub groups: Vec<DuplicateGroup>,
    /// What counted as near.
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

pub fn duplicates(dataset: &Dataset, most: usize, near: Option<f64>, control: &Control) -> Result<Duplicates> {
    let cloud = &dataset.cloud;
    let (model, space, control) = (dataset.local(control)?, cloud.points()?, &control.quiet());
    let (points, targets) = (space.distinct(), model.walk().graph.targets(control)?);
    let _memory = control.lease(32 * targets.items.len() + 96 * cloud.len())?;
    let between = |a: u32, b: u32| dataset.options.distance(points.matrix, points.row_of(a), points.row_of(b));
    let lengths = |site: usize| {
        targets.get(site).iter().for_each(|&other| prefetch_row(points.matrix, points.row_of(other)));
        targets.get(site).iter().map(move |&other| between(site as u32, other))
    };
    let lengths: Vec<f64> = (0..points.len()).into_par_iter().flat_map_iter(lengths).collect();
    let reach = |site: usize| lengths[targets.span(site)].iter().copied().fold(0.0, f64::max);
    let near = near.unwrap_or_else(|| {
        // In a small cloud, every point's last neighbour may be the same outlier.
        let within_half = |site: usize| {
            let (own, half) = (&lengths[targets.span(site)], points.len() / 2);
            if own.len() <= half.max(1) {
                reach(site)
            } else {
                *own.to_vec().select_nth_unstable_by(half - 1, f64::total_cmp).1
            }
        };
        let mut reaches: Vec<f64> =
            (0..points.len()).into_par_iter().map(within_half).filter(|&reach| reach > 0.0).collect();
        let usual = median(&mut reaches).unwrap_or(0.0);
        let (summary, k) = (model.summary(), targets.items.len() as f64 / points.len() as f64);
        let dimension = summary.intrinsic_dimension.unwrap_or(f64::INFINITY).clamp(1.0, points.columns() as f64);
        usual * (CHANCE / k.max(1.0)).powf(dimension.recip()).min(MOST_FRACTION)
    });
    let short = |site: usize| {
        targets
            .get(site)
            .iter()
            .zip(&lengths[targets.span(site)])
            .filter(|link| *link.1 <= near)
            .map(move |link| (site as u32, *link.0))
    };
    let mut links: Vec<(u32, u32)> = (0..points.len()).flat_map(short).collect();
    let both_ways =
        |links: &[(u32, u32)]| Lists::grouped(points.len(), links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]));
    let gather = |links: &Lists| gather(links, &space.sites.copies, near, &between, control);

    // Two knots of more than k points have no link between them, however near they are.
    let mut groups = gather(&both_ways(&links))?;
    let knots: Vec<u32> = groups
        .iter()
        .filter(|group| group.0.iter().any(|&site| reach(site as usize) <= near))
        .map(|group| group.0[0])
        .collect();
    if knots.len() > 1 {
        links.extend(links_among(points, &knots, near, control)?);
        groups = gather(&both_ways(&links))?;
    }

    let rows_by_site = space.sites.rows_by_site();
    let group = |(sites, distance): (Vec<u32>, f64)| {
        let mut rows: Vec<u32> = sites.iter().flat_map(|&site| rows_by_site.get(site as usize)).copied().collect();
        rows.sort_unstable();
        DuplicateGroup { rows, distance }
    };
    let mut groups: Vec<DuplicateGroup> = groups.into_iter().map(group).collect();
    groups.sort_by(|a, b| a.distance.total_cmp(&b.distance).then(b.rows.len().cmp(&a.rows.len())));
    groups.truncate(most);
    Ok(Duplicates { groups, distance: near })
}

fn links_among(points: Subset, sites: &[u32], near: f64, control: &Control) -> Result<Vec<(u32, u32)>> {
    let rows = points.rows_of(sites);
    let found = exact_among(points.with_rows(&rows), points.with_rows(&rows), 8.min(sites.len() - 1), control)?;
    let short = |at: usize| {
        found.pairs(at).filter(|link| link.0.sqrt() <= near).map(move |link| (sites[at], sites[link.1 as usize]))
    };
    Ok((0..sites.len()).flat_map(short).collect())
}

/// Each group of at least two rows, as its sites with the leader first, and its distance.
fn gather(
    links: &Lists,
    copies: &[u32],
    near: f64,
    between: &dyn Fn(u32, u32) -> f64,
    control: &Control,
) -> Result<Vec<(Vec<u32>, f64)>> {
    let company = |&site: &u32| copies[site as usize] as usize - 1 + links.get(site as usize).len();
    let mut leaders: Vec<u32> = (0..links.len() as u32).filter(|site| company(site) > 0).collect();
    leaders.sort_by_key(|site| std::cmp::Reverse(company(site)));
    let (mut is_taken, mut groups) = (vec![false; links.len()], Vec::new());
    for leader in leaders {
        if std::mem::replace(&mut is_taken[leader as usize], true) {
            continue;
        }
        let (mut sites, mut farthest, mut next) = (vec![leader], 0.0, 0);
        while let Some(&site) = sites.get(next) {
            for &other in links.get(site as usize) {
                if !is_taken[other as usize]
                    && let distance = between(leader, other)
                    && distance <= near
                {
                    (is_taken[other as usize], farthest) = (true, f64::max(farthest, distance));
                    sites.push(other);
                }
            }
            next += 1;
        }
        if sites.len() > 1 || copies[leader as usize] > 1 {
            groups.push((sites, farthest));
        }
        control.check()?;
    }
    Ok(groups)
}
