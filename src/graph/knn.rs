//! The paper's k-nearest-neighbour graph.

use super::{Graph, Kernel, Walk};
use crate::cloud::Sites;
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;
use crate::neighbors::Neighbors;

pub struct Knn<'a> {
    /// Each site's nearest other sites.
    pub neighbors: &'a Neighbors,
    /// How many places each site has to give.
    pub k: &'a (dyn Fn(usize) -> usize + Sync),
    pub kernel: Kernel,
    /// How many points of the cloud each copy of a site stands for, if not one.
    pub masses: Option<&'a [f64]>,
}

pub fn knn(spec: &Knn, sites: Sites, control: &Control) -> Result<Graph> {
    let (mut links, mut reach2, mut edges) = (Lists::default(), vec![0.0; sites.len()], 0);
    links.items.reserve(spec.neighbors.points.len());
    for (site, reach2) in reach2.iter_mut().enumerate() {
        spec.each_link(&sites, site, |target, distance2, places| {
            links.items.push(target);
            *reach2 = distance2;
            edges += u64::from(sites.copies[site]) * places as u64;
        });
        links.end_list();
    }
    let weigh = |site: usize, weights: &mut Vec<f64>| {
        spec.each_link(&sites, site, |target, distance2, places| {
            let mass = spec.masses.map_or(1.0, |masses| masses[target as usize]);
            weights.push(places as f64 * mass * spec.kernel.weight_within(distance2, reach2[site]));
        });
    };
    Ok(Graph { walk: Walk::new(&links, spec.neighbors.locality.as_deref(), weigh, control)?, sites, reach2, edges })
}

impl Knn<'_> {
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
