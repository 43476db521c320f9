//! The paper's directed geometric graph.

use std::f64::consts::PI;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::{Graph, Kernel, Walk};
use crate::cloud::{Matrix, Sites};
use crate::control::{Control, Step};
use crate::error::Result;
use crate::lists::Lists;
use crate::neighbors::{Geometry, RadiusSearch, draw};

/// An edge's source and probability in the matrix, and again in the solver's packed copy. That
/// takes the place of the link that the matrix was built from.
const BYTES_PER_EDGE: u64 = 21;

/// Weights are left unscaled: see [`log_kernel_integral`].
pub fn geometric(matrix: &Matrix, geometry: &Geometry, kernel: Kernel, control: &Control) -> Result<Graph> {
    let sites =
        if geometry.varies_by_point() { Sites::one_per_row(matrix.rows()) } else { Sites::merge_copies(matrix) };
    control.begin(Step::Index, sites.len())?;
    let search = RadiusSearch::new(sites.within(matrix), geometry, control)?;
    let allowance = Allowance::estimate(&search, sites.len(), geometry.radius, control)?;

    control.begin(Step::Search, sites.len())?;
    let links = Lists::collect(sites.len(), 64, |batch, links| {
        for site in batch {
            search.each_within(
                site as u32,
                #[inline(always)]
                |target, _| links.items.push(target),
            );
            links.end_list();
            control.advance(1)?;
        }
        allowance.spend(links.items.len() as u64)
    })?;

    let copies = |site: u32| sites.copies[site as usize];
    let weigh = |site: usize, weights: &mut Vec<f64>| match kernel {
        Kernel::Uniform => weights.extend(links.get(site).iter().map(|&target| f64::from(copies(target)))),
        // Searching again is cheaper than the memory for every edge's length.
        Kernel::Gaussian => {
            search.each_within(site as u32, |target, t2| weights.push(f64::from(copies(target)) * kernel.weight(t2)))
        }
    };
    let walk = Walk::new(&links, Some(search.locality()), weigh, control)?;
    let edges_from = |site| {
        u64::from(copies(site)) * links.get(site as usize).iter().map(|&target| u64::from(copies(target))).sum::<u64>()
    };
    let edges = (0..sites.len() as u32).into_par_iter().map(edges_from).sum();
    let reach2 = walk.degrees.iter().map(|degree| degree.recip()).collect();
    Ok(Graph { walk, sites, reach2, edges })
}

/// The edges for which memory has been granted.
struct Allowance<'a> {
    estimate: u64,
    spent: AtomicU64,
    radius: f64,
    control: &'a Control,
}

impl<'a> Allowance<'a> {
    fn estimate(search: &RadiusSearch, count: usize, radius: f64, control: &'a Control) -> Result<Self> {
        let sample = draw(count, 256, 0);
        let degree = |&site: &u32| {
            let mut degree = 0;
            search.each_within(site, |_, _| degree += 1);
            control.check().map(|()| degree)
        };
        let sampled: u64 = sample.par_iter().map(degree).sum::<Result<_>>()?;
        let estimate = (sampled as f64 * count as f64 / sample.len() as f64) as u64;
        let allowance = Self { estimate, spent: AtomicU64::new(0), radius, control };
        allowance.ask(estimate, estimate)?;
        Ok(allowance)
    }

    /// Asks for more once the estimate is used up.
    fn spend(&self, edges: u64) -> Result<()> {
        let total = self.spent.fetch_add(edges, Relaxed) + edges;
        if total > self.estimate { self.ask(edges.min(total - self.estimate), total) } else { Ok(()) }
    }

    fn ask(&self, edges: u64, total: u64) -> Result<()> {
        let refused =
            |error: crate::error::Error| error.within(&format!("`radius` {} gives about {total} edges", self.radius));
        self.control.reserve(edges.saturating_mul(BYTES_PER_EDGE)).map_err(refused)
    }
}

/// The logarithm of the kernel's integral over the unit ball, by which the paper divides weights.
pub fn log_kernel_integral(kernel: Kernel, dimensions: usize) -> f64 {
    // The ball's volume grows by 2π/d with every two dimensions.
    let first = if dimensions % 2 == 1 { 2f64.ln() } else { 0.0 };
    let log_ball = first + (2..=dimensions).rev().step_by(2).map(|d| (2.0 * PI / d as f64).ln()).sum::<f64>();
    match kernel {
        Kernel::Uniform => log_ball,
        // The series of the lower incomplete gamma function at 4.
        Kernel::Gaussian => {
            let terms = (1..60).scan(1.0, |term, j| {
                *term *= 4.0 / (dimensions as f64 / 2.0 + f64::from(j));
                Some(*term)
            });
            log_ball - 4.0 + terms.sum::<f64>().ln_1p()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_integrals_match_their_closed_forms() {
        let erf_of_two = 0.995_322_265_018_952_7;
        for (kernel, dimensions, expected) in [
            (Kernel::Uniform, 1, 2.0),
            (Kernel::Uniform, 2, PI),
            (Kernel::Uniform, 3, 4.0 * PI / 3.0),
            (Kernel::Uniform, 4, PI * PI / 2.0),
            (Kernel::Gaussian, 1, PI.sqrt() / 2.0 * erf_of_two),
            (Kernel::Gaussian, 2, PI / 4.0 * (1.0 - (-4f64).exp())),
        ] {
            assert!((log_kernel_integral(kernel, dimensions).exp() / expected - 1.0).abs() < 1e-13);
        }
    }
}
