//! The dataset that a change leaves, with the graph of its default ranking updated and not searched anew.

use std::sync::Arc;

use super::graphs::{Built, Dataset};
use crate::cloud::{dominant_columns, spellings};
use crate::control::{Control, Step};
use crate::depth::change::{Change, Revision};
use crate::depth::density::ClassGraphs;
use crate::depth::inherit::{Inheritance, lists_of};
use crate::depth::models;
use crate::depth::plan::Weighting;
use crate::error::{Result, refuse};
use crate::index::{Geometry, NONE};
use crate::lazy::Lazy;

impl Dataset {
    /// `revision` is what `change` makes of this dataset's cloud.
    pub fn revised(&self, change: &Change, revision: &Revision, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let (mut options, new_rows) = (self.options.clone(), revision.new_rows(self.cloud.len()));
        let varies_by_point = options.geometry.as_deref().is_some_and(Geometry::varies_by_point);
        let sent = match change {
            _ if revision.moves_points() && self.cloud.space.is_none() => {
                refuse!(
                    InvalidData,
                    "this dataset was stored from `neighbors`, which only your own search can update; PUT it again, or only relabel it"
                )
            }
            Change::Add { .. } if varies_by_point => {
                refuse!(
                    InvalidData,
                    "this dataset has a `drift` or `shape` for each point, which new points lack; PUT it again"
                )
            }
            Change::Add { points, .. } => Some(self.place(points.clone(), control)?),
            _ => None,
        };
        if let Some(geometry) = options.geometry.as_mut().filter(|_| varies_by_point) {
            *geometry = Arc::new(geometry.among(new_rows.len(), |row| new_rows[row] != NONE));
        }
        let cloud = revision.cloud(&self.cloud, sent.as_deref(), varies_by_point, control)?;
        let _memory = control.settle(cloud.bytes() + options.geometry.as_deref().map_or(0, Geometry::bytes))?;
        // The old ones were about the file that was stored, or are worked out again.
        let mut warnings = Vec::from_iter(spellings::similar(&cloud.labels));
        warnings.extend(
            cloud
                .space
                .iter()
                .filter(|_| options.geometry.is_none())
                .find_map(|space| dominant_columns(space, &cloud.shape)),
        );

        let mut built = Built::default();
        let inheritance = |summary| Inheritance { old: &self.cloud, new: &cloud, new_rows, summary };
        if let Some(local) = self.built.local.get().filter(|_| !revision.moves_points()) {
            built.local = Lazy::built(local.clone());
        }
        match (self.weighting(), self.built.by_class.get(), self.built.paper.get()) {
            (Weighting::Density, Some(graphs), _) => {
                built.by_class = Lazy::built(ClassGraphs::build(
                    &cloud,
                    true,
                    &options,
                    Some((graphs, &inheritance(&graphs.summary))),
                    control,
                )?);
            }
            (Weighting::Uniform, _, Some(model)) if !revision.moves_points() => {
                built.paper = Lazy::built(model.clone())
            }
            (Weighting::Uniform, _, Some(model)) if let Some(k) = model.summary().k => {
                let (old, walk) = (self.cloud.points()?, model.walk());
                let lists = lists_of(&walk.graph, old.distinct(), k.min(old.sites.len() - 1), control)?;
                let earlier =
                    inheritance(&walk.summary).lists((&lists, &old.sites), &cloud.points()?.sites, None, control)?;
                drop(lists);
                built.paper = Lazy::built(models::build(
                    &cloud,
                    &options,
                    (Some(earlier), walk.summary.intrinsic_dimension),
                    control,
                )?);
            }
            _ => {}
        }
        Ok(Self { cloud, options, warnings, built, _memory })
    }
}
