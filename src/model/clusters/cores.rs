//! Tells the core of a cluster from the scattered points that have joined it.
//!
//! Those may outnumber the core of a small cluster, so the core's scale is taken from its densest points. In a cluster
//! of n points, let r be a point's distance to its j-th neighbour, with j = n / 4 but from 2 to k. A point is outside
//! the core if
//!
//! ```text
//! r > MAX_RADIUS_RATIO · max(the j-th smallest r in the cluster, the median r in the whole cloud)
//! ```

use crate::graph::Nodes;
use crate::prelude::*;
use crate::table::Labels;
use crate::util::sampling::quantile_of;

/// In the plane it admits a sixteenth of the peak density, and so about nine tenths of a Gaussian. In more dimensions
/// it admits more.
const MAX_RADIUS_RATIO: f64 = 4.0;

/// For each of the `nodes`, whether it is in the core of its cluster. `distances2` has the squared distances from each
/// node to its neighbours.
pub fn mark_cores(nodes: &Nodes, clusters: &Labels, distances2: &[&[f64]], control: &Control) -> Result<Buffer<bool>> {
    let cluster_of = |&row: &u32| clusters.class_of(row).unwrap_or(0) as u32;
    let members = Lists::grouped(clusters.class_count(), nodes.rows.iter().map(cluster_of).zip(0..), control)?;
    let mut radii = Buffer::filled(0.0, nodes.len(), control)?;
    let mut densest_radii = Buffer::with_capacity(members.len(), control)?;
    for members in (0..members.len()).map(|cluster| members.get(cluster)) {
        control.check()?;
        let k = members.iter().map(|&node| distances2[node as usize].len()).min().unwrap_or(0);
        let j = (members.len() / 4).max(2).min(k).min(members.len());
        if j == 0 {
            densest_radii.push(0.0)?;
            continue;
        }
        for &node in members {
            radii[node as usize] = distances2[node as usize][j - 1].sqrt();
        }
        let mut own_radii = members.iter().map(|&node| radii[node as usize]).collect_in(control)?;
        let (_, &mut densest, _) = own_radii.select_nth_unstable_by(j - 1, f64::total_cmp);
        densest_radii.push(densest)?;
    }
    let median_radius = quantile_of(radii.iter().copied(), 0.5, control)?.unwrap_or(0.0);
    let is_in_core = |(row, &radius): (&u32, &f64)| {
        radius <= MAX_RADIUS_RATIO * densest_radii[cluster_of(row) as usize].max(median_radius)
    };
    nodes.rows.iter().zip(&radii).map(is_in_core).collect_in(control)
}
