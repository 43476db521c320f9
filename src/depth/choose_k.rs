//! How many neighbours a cloud needs for its depths to mean something.
//!
//! A walk reaches about h/√α, where h is the length of a step. For it to tell the middle of a
//! cloud from its edge, h must be a fixed share of the cloud's width: so in m dimensions k must be
//! a fixed share of the points, which falls quickly with m.

use crate::cloud::Labels;
use crate::error::Warning;

pub const PAPER_K: usize = 10;

/// Points that get the same k: a class, the unlabelled points, or the whole cloud.
pub struct Group {
    pub rows: Vec<u32>,
    pub k: usize,
}

fn share_of_points(dimension: f64) -> f64 {
    // Whole dimensions keep the choice steady against the noise of the estimate.
    // The curve is 0.4 on a line, 0.27 in the plane, 0.04 in five dimensions and 0.0004 in ten.
    0.5 * 0.8f64.powf(dimension.round().max(1.0).powf(1.5))
}

fn k_for(size: usize, dimension: f64) -> usize {
    let (size, share) = (size as f64, share_of_points(dimension));
    // A small cloud is noisy, so it gets the k of a thousand points, as far as it can afford that.
    ((share * size).max((share * 1000.0).min(0.35 * size)).round() as usize).max(PAPER_K)
}

/// A class is ranked by itself, so its own size sets its k.
pub fn groups(count: usize, labels: &Labels, dimension: f64) -> Vec<Group> {
    let unlabelled = (0..count as u32).filter(|&row| labels.class_of(row).is_none()).collect();
    let members = (0..labels.class_count()).map(|class| labels.members(class).to_vec()).chain([unlabelled]);
    let group = |rows: Vec<u32>| Group { k: k_for(rows.len(), dimension), rows };
    let mut groups: Vec<Group> = members.filter(|rows| !rows.is_empty()).map(group).collect();
    // Where one k will do, the graph stays the paper's.
    let (typical, [least, most]) = (typical_k(&groups), k_range(&groups));
    if 2 * most <= 3 * least {
        groups.iter_mut().for_each(|group| group.k = typical);
    }
    groups
}

/// The k of the median point.
pub fn typical_k(groups: &[Group]) -> usize {
    let mut sizes: Vec<(usize, usize)> = groups.iter().map(|group| (group.k, group.rows.len())).collect();
    sizes.sort_unstable();
    let mut left = sizes.iter().map(|&(_, size)| size).sum::<usize>().div_ceil(2);
    let holds_median = |&(_, size): &(usize, usize)| {
        left = left.saturating_sub(size);
        left == 0
    };
    sizes.into_iter().find(holds_median).map_or(PAPER_K, |(k, _)| k)
}

pub fn k_range(groups: &[Group]) -> [usize; 2] {
    groups.iter().fold([usize::MAX, 0], |[least, most], group| [least.min(group.k), most.max(group.k)])
}

/// Warns when steps with `k` neighbours are less than half as long as the choice would make them.
pub fn too_small(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let chosen = typical_k(&groups(count, labels, dimension));
    let dimension = dimension.round().max(1.0);
    (chosen > PAPER_K && chosen as f64 > k as f64 * dimension.exp2()).then(|| {
        let message = format!(
            "k = {k} is too small for a meaningful order on data of about {dimension} intrinsic \
             dimensions: scores will mostly reflect local noise; omit `k`, or use about {chosen}"
        );
        Warning::new("k_too_small", message)
    })
}
