//! The paper's directed geometric graph.

use std::sync::Arc;

use rayon::prelude::*;

use super::kernel::Kernel;
use super::site_graph::Graph;
use super::transitions::Transitions;
use crate::cloud::{Matrix, Sites};
use crate::control::{Control, Step};
use crate::error::Result;
use crate::index::{Geometry, RangeSearch};
use crate::lists::Lists;
use crate::sampling::draw;

/// A link, and its source and probability in the matrix.
const BYTES_PER_EDGE: usize = 16;

/// Weights are left unscaled: see [`super::log_kernel_integral`].
pub fn geometric(
    matrix: &Matrix,
    sites: Arc<Sites>,
    geometry: &Geometry,
    kernel: Kernel,
    control: &Control,
) -> Result<Graph> {
    control.begin(Step::Index, sites.len())?;
    let search = RangeSearch::new(sites.within(matrix), geometry, control)?;
    check_size(&search, sites.len(), geometry.radius, control)?;

    control.begin(Step::Search, sites.len())?;
    let links = Lists::collect(sites.len(), 64, control, |batch, links| {
        for site in batch {
            search.each_within(
                site as u32,
                #[inline(always)]
                |target, _| links.items.push(target),
            );
            links.end_list();
            control.advance(1)?;
        }
        Ok(())
    })?;

    let copies = |site: u32| sites.copies[site as usize];
    let weigh = |site: usize, weights: &mut Vec<f64>| match kernel {
        Kernel::Uniform => weights.extend(links.get(site).iter().map(|&target| f64::from(copies(target)))),
        // Searching again is cheaper than the memory for every edge's length.
        Kernel::Gaussian => {
            search.each_within(site as u32, |target, t2| weights.push(f64::from(copies(target)) * kernel.weight(t2)))
        }
    };
    let transitions = Transitions::new(&links, Some(search.locality()), weigh, control)?;
    let edges_from = |site| {
        u64::from(copies(site)) * links.get(site as usize).iter().map(|&target| u64::from(copies(target))).sum::<u64>()
    };
    let edges = (0..sites.len() as u32).into_par_iter().map(edges_from).sum();
    let kth_distances2 =
        control.lease(8 * sites.len())?.holding(transitions.degrees.iter().map(|degree| degree.recip()).collect());
    Ok(Graph { transitions, sites, kth_distances2, edges })
}

/// Refuses a radius that is too large for the memory before the search, from a sample of the degrees.
fn check_size(search: &RangeSearch, count: usize, radius: f64, control: &Control) -> Result<()> {
    let sample = draw(count, 256, 0);
    let degree = |&site: &u32| {
        let mut degree = 0;
        search.each_within(site, |_, _| degree += 1);
        control.check().map(|()| degree)
    };
    let sampled: usize = sample.par_iter().map(degree).sum::<Result<_>>()?;
    let edges = (sampled as f64 * count as f64 / sample.len() as f64) as usize;
    let trial = control.lease(edges.saturating_mul(BYTES_PER_EDGE));
    trial.map(drop).map_err(|error| error.within(&format!("`radius` {radius} gives about {edges} edges")))
}
