//! The paper's geometric graph: every point linked to all within a radius.

use std::sync::Arc;

use super::model::{Linker, Links, Model, Walk};
use crate::cloud::{Space, Subset};
use crate::control::Control;
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::{Result, Warning};
use crate::graph::{self, Graph, Kernel};
use crate::index::{Geometry, Index, SearchChoice};
use crate::memory::Held;

pub struct Geometric {
    pub(super) walk: Walk,
    pub(super) space: Arc<Space>,
    pub(super) geometry: Arc<Geometry>,
}

impl Geometric {
    pub fn build(
        space: &Arc<Space>,
        geometry: &Arc<Geometry>,
        kernel: Kernel,
        mut summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let graph = graph::geometric(&space.matrix, space.sites.clone(), geometry, kernel, control)?;
        summary.radius = Some(geometry.radius);
        summary.note_exact_search();
        summary.warnings.extend(isolated_points(&graph));
        Ok(Self { walk: Walk::new(graph, summary), space: space.clone(), geometry: geometry.clone() })
    }
}

fn isolated_points(Graph { transitions, sites, .. }: &Graph) -> Option<Warning> {
    let is_alone = |&site: &usize| {
        let position = transitions.permutation[site];
        transitions.incoming.outer_view(position as usize).is_some_and(|row| row.indices() == [position])
            && sites.copies[site] == 1
    };
    let alone = (0..sites.len()).filter(is_alone).count();
    (alone > 0 && sites.of_row.len() > 1).then(|| {
        let message = format!(
            "{alone} points lie within `radius` of no other; each keeps the walkers that teleport to it, so its score does not show that it is outlying"
        );
        Warning::new("isolated_points", message)
    })
}

impl Model for Geometric {
    fn walk(&self) -> &Walk {
        &self.walk
    }

    fn linker(&self, options: &GraphOptions, control: &Control) -> Result<Box<dyn Linker>> {
        let (space, geometry, sites) = (self.space.clone(), self.geometry.clone(), self.space.distinct());
        let farthest2 = sites.rows.iter().map(|&row| geometry.farthest2(row, sites.columns()));
        let farthest2: Held<Vec<f64>> = control.lease(8 * sites.len())?.holding(farthest2.collect());
        let index =
            GraphOptions { search: SearchChoice::Exact, ..options.clone() }.index(sites, 1, &farthest2, control)?;
        Ok(Box::new(RadiusLinker { space, geometry, kernel: options.kernel, farthest2, index }))
    }
}

struct RadiusLinker {
    space: Arc<Space>,
    geometry: Arc<Geometry>,
    kernel: Kernel,
    /// A ball around each site that holds its neighbourhood.
    farthest2: Held<Vec<f64>>,
    index: Box<dyn Index>,
}

impl Linker for RadiusLinker {
    fn links(&self, queries: Subset, control: &Control) -> Result<Vec<Links>> {
        let sites = self.space.distinct();
        // One at a time, since a ball may hold the whole cloud.
        let links = |row: &[u32]| {
            let _memory = control.lease(48 * sites.len())?;
            let (point, near) = (
                queries.matrix.row(row[0]),
                self.index.around(sites, &self.farthest2, queries.with_rows(row), 1, control)?,
            );
            let edge = |&(_, site): &(f64, u32)| {
                Some((site, self.kernel.weight(self.geometry.within(sites.matrix, sites.row_of(site), &point)?)))
            };
            let incoming: Vec<(u32, f64)> = near[0].reaching.iter().filter_map(edge).collect();
            // The point has no drift or shape of its own, so what reaches it stands in for its degree.
            let copies = |site: u32| f64::from(self.space.sites.copies[site as usize]);
            let degree: f64 = incoming.iter().map(|&(site, weight)| weight * copies(site)).sum();
            let kth_distance2 = if degree > 0.0 { (1.0 + degree).recip() } else { f64::MAX };
            Ok(Links { outgoing: Vec::new(), incoming, kth_distance2 })
        };
        queries.rows.chunks(1).map(links).collect()
    }
}
