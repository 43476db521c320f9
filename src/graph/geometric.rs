//! The paper's directed geometric graph.

use std::sync::Arc;

use super::kernel::Kernel;
use super::nodes::Nodes;
use super::transitions::Transitions;
use super::weighted::Graph;
use crate::index::{Geometry, RangeSearch};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::sampling::draw;

/// A link, and its source and probability in the matrix.
const BYTES_PER_EDGE: usize = 16;

/// Weights are left unscaled: see [`super::log_kernel_integral`].
pub fn geometric(
    matrix: &Matrix,
    nodes: Arc<Nodes>,
    geometry: &Geometry,
    kernel: Kernel,
    control: &Control,
) -> Result<Graph> {
    control.begin(Step::Index, nodes.len())?;
    let search = RangeSearch::new(nodes.within(matrix), geometry, control)?;
    check_size(&search, nodes.len(), geometry.radius, control)?;

    control.begin(Step::Search, nodes.len())?;
    let links = Lists::collect(nodes.len(), 64, control, |batch, links| {
        let mut targets = Vec::new();
        for node in batch {
            search.each_within(
                node as u32,
                #[inline(always)]
                |target, _| targets.push(target),
            );
            links.push(targets.drain(..))?;
            control.advance(1)?;
        }
        Ok(())
    })?;

    let copies = |node: u32| nodes.copies[node as usize];
    let weigh = |node: usize, weights: &mut Vec<f64>| match kernel {
        Kernel::Uniform => weights.extend(links.get(node).iter().map(|&target| f64::from(copies(target)))),
        // Searching again is cheaper than the memory for every edge's length.
        Kernel::Gaussian => {
            search.each_within(node as u32, |target, t2| weights.push(f64::from(copies(target)) * kernel.weight(t2)))
        }
    };
    let transitions = Transitions::new(&links, Some(search.locality()), weigh, control)?;
    let edges_from = |node| {
        u64::from(copies(node)) * links.get(node as usize).iter().map(|&target| u64::from(copies(target))).sum::<u64>()
    };
    let edges = (0..nodes.len() as u32).into_par_iter().map(edges_from).sum();
    let kth_distances2 = transitions.degrees.iter().map(|degree| degree.recip()).collect_in(control)?;
    Ok(Graph { transitions, nodes, kth_distances2, edges })
}

/// Refuses a radius that is too large for the memory before the search, from a sample of the degrees.
fn check_size(search: &RangeSearch, count: usize, radius: f64, control: &Control) -> Result<()> {
    let sample = draw(count, 256, 0);
    let degree = |&node: &u32| {
        let mut degree = 0;
        search.each_within(node, |_, _| degree += 1);
        control.check().map(|()| degree)
    };
    let sampled: usize = sample.par_iter().map(degree).sum::<Result<_>>()?;
    let edges = (sampled as f64 * count as f64 / sample.len() as f64) as usize;
    let trial = control.lease(edges.saturating_mul(BYTES_PER_EDGE));
    trial.map(drop).map_err(|error| error.within(&format!("`radius` {radius} gives about {edges} edges")))
}
