//! Carries the neighbours that a cloud had over to the cloud that a change leaves.

use rayon::prelude::*;

use super::summary::Summary;
use crate::cloud::{Cloud, Sites, Subset};
use crate::control::Control;
use crate::error::Result;
use crate::graph::Graph;
use crate::index::{Earlier, NONE, Neighbors};
use crate::linalg::distance::{distance2, prefetch_row};
use crate::simd;

pub struct Inheritance<'a> {
    pub old: &'a Cloud,
    pub new: &'a Cloud,
    /// By old row.
    pub new_rows: Vec<u32>,
    /// Of the graph that is inherited.
    pub summary: &'a Summary,
}

impl Inheritance<'_> {
    /// The old class with the label of a new `class`. A cloud without labels is one class.
    pub fn old_class(&self, class: usize) -> Option<usize> {
        match (self.old.labels.class_count(), self.new.labels.class_count()) {
            (0, 0) => Some(0),
            (_, 0) => None,
            _ => self.old.labels.names().binary_search(self.new.labels.name(class)).ok(),
        }
    }

    /// `classes` has the old and the new class, unless the sites are those of all points.
    pub fn lists(
        &self,
        old: (&Neighbors, &Sites),
        sites: &Sites,
        classes: Option<[usize; 2]>,
        control: &Control,
    ) -> Result<Earlier> {
        let (lists, old_sites) = old;
        let (_memory, mut new_of_old) = (control.lease(9 * old_sites.len())?, vec![NONE; old_sites.len()]);
        let members = classes
            .filter(|_| self.new.labels.class_count() > 0)
            .map(|[old, new]| (self.old.labels.members(old), self.new.labels.members(new)));
        for (place, &old_site) in old_sites.of_row.iter().enumerate() {
            let row = self.new_rows[members.map_or(place, |members| members.0[place] as usize)];
            let place = members.map_or(Some(row as usize), |members| members.1.binary_search(&row).ok());
            if let Some(&site) = place.and_then(|place| sites.of_row.get(place)) {
                new_of_old[old_site as usize] = site;
            }
        }
        Earlier::new(lists, &new_of_old, sites.len(), &self.summary.search, self.summary.recall.unwrap_or(1.0), control)
    }
}

/// The lists that a graph of `k` neighbours among `points` was made from. Where copies took places, they are short.
pub fn lists_of(graph: &Graph, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let (targets, mut lists) = (graph.targets(control)?, Neighbors::empty(points.len(), k, control)?);
    let (arch, mut order) = (simd::best(), vec![0; points.len()]);
    graph.transitions.permutation.iter().zip(0..).for_each(|(&position, site)| order[position as usize] = site);
    for sites in order.chunks(1 << 14) {
        let measure = |&site: &u32| {
            let (own, others) = (points.row_of(site), targets.get(site as usize).iter());
            others.clone().for_each(|&other| prefetch_row(points.matrix, points.row_of(other)));
            let mut list: Vec<(f64, u32)> = others
                .map(|&other| (distance2(arch, points.matrix, own, points.matrix, points.row_of(other)), other))
                .collect();
            list.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            list
        };
        let _memory = control.lease(sites.len() * (16 * k + 32))?;
        let measured: Vec<_> = sites.par_iter().map(measure).collect();
        sites.iter().zip(measured).for_each(|(&site, list)| lists.set(site as usize, list));
        control.check()?;
    }
    Ok(lists.with_locality(&order))
}
