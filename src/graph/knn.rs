//! The paper's k-nearest-neighbour graph.

use std::sync::Arc;

use super::kernel::Kernel;
use super::site_graph::Graph;
use super::transitions::Transitions;
use crate::cloud::Sites;
use crate::control::Control;
use crate::error::Result;
use crate::index::Neighbors;
use crate::lists::Lists;

pub struct KnnLinks<'a> {
    /// Each site's nearest other sites.
    pub neighbors: &'a Neighbors,
    /// How many places each site has to give.
    pub k: &'a (dyn Fn(usize) -> usize + Sync),
    pub kernel: Kernel,
    /// How many points of the cloud each copy of a site stands for, if not one.
    pub masses: Option<&'a [f64]>,
}

pub fn knn(spec: &KnnLinks, sites: Arc<Sites>, control: &Control) -> Result<Graph> {
    let _memory = control.lease(4 * spec.neighbors.points.len() + 8 * sites.len())?;
    let mut kth_distances2 = control.lease(8 * sites.len())?.holding(vec![0.0; sites.len()]);
    let (mut links, mut edges) = (Lists::default(), 0);
    links.starts.reserve(sites.len());
    links.items.reserve(spec.neighbors.points.len() + sites.copies.iter().filter(|&&copies| copies > 1).count());
    for (site, kth_distance2) in kth_distances2.iter_mut().enumerate() {
        spec.each_link(&sites, site, |target, distance2, places| {
            links.items.push(target);
            *kth_distance2 = distance2;
            edges += u64::from(sites.copies[site]) * places as u64;
        });
        links.end_list();
    }
    let weigh = |site: usize, weights: &mut Vec<f64>| {
        spec.each_link(&sites, site, |target, distance2, places| {
            let mass = spec.masses.map_or(1.0, |masses| masses[target as usize]);
            weights.push(places as f64 * mass * spec.kernel.weight_within(distance2, kth_distances2[site]));
        });
    };
    Ok(Graph {
        transitions: Transitions::new(&links, spec.neighbors.locality.as_deref(), weigh, control)?,
        sites,
        kth_distances2,
        edges,
    })
}

impl KnnLinks<'_> {
    /// Gives a site's k places to its own other copies, then to the copies on its nearest sites.
    /// `link` gets each target, its squared distance and the places that it took.
    #[inline]
    fn each_link(&self, sites: &Sites, site: usize, mut link: impl FnMut(u32, f64, usize)) {
        let (targets, distances2) = self.neighbors.of(site);
        let mut left = (self.k)(site);
        let mut give = |target, distance2, copies: u32| {
            let places = left.min(copies as usize);
            left -= places;
            if places > 0 {
                link(target, distance2, places);
            }
        };
        give(site as u32, 0.0, sites.copies[site] - 1);
        let no_copies = sites.len() == sites.of_row.len();
        for (&target, &distance2) in targets.iter().zip(distances2) {
            give(target, distance2, if no_copies { 1 } else { sites.copies[target as usize] });
        }
    }
}
