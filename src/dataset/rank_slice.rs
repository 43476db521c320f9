//! Ranks a slice of a revision, and finds the metadata of the rows that its answer lists.

use std::sync::Arc;

use super::plan::{Order, Plan};
use super::rank::RankedDataset;
use super::revision::Revision;
use super::slice::Slice;
use crate::prelude::*;
use crate::table::Metadata;

impl Revision {
    /// Also returns the metadata, which is indexed by the rows of the `slice`, and has cells only for the listed ones.
    pub fn rank(
        &self,
        slice: &Slice,
        mut plan: Plan,
        control: &Control,
    ) -> Result<(RankedDataset, Option<Arc<Metadata>>)> {
        if plan.options.needs_neighbor_graph() {
            self.prepare_graph(&slice.dataset, control)?;
        }
        if plan.options.clusters.is_some() {
            self.prepare_clusters(slice, control)?;
        }
        if plan.options.duplicates.is_some() {
            plan.digests = self.digests(slice, plan.options.duplicate_columns.as_deref(), control)?;
        }
        let ranked = slice.dataset.clone().rank(Plan { keeps_solutions: true, ..plan }, control)?;
        let count = slice.dataset.cloud.len();
        if self.base_metadata.is_none() || self.edited_rows() == 0 && count == self.len() {
            return Ok((ranked, self.base_metadata.clone()));
        } else if ranked.plan.options.order == Order::Input {
            return Ok((ranked, self.metadata_of(&slice.rows.rows, control)?.map(Arc::new)));
        }
        let mut rows = ranked.rankings.listed_rows(control)?;
        let mut gathered_rows = Buffer::zeroed(count, control)?;
        for (row, index) in rows.iter_mut().zip(0..) {
            gathered_rows[*row as usize] = index;
            *row = slice.source_of(*row);
        }
        let metadata = self.metadata_of(&rows, control)?;
        Ok((ranked, metadata.map(|metadata| Arc::new(metadata.with_input_rows(gathered_rows)))))
    }

    /// Copies the metadata of some `rows` into one table. Returns `None` if the dataset has no metadata.
    pub fn metadata_of(&self, rows: &[u32], control: &Control) -> Result<Option<Metadata>> {
        let base = self.base_metadata.as_deref();
        let metadata = Metadata::gathered(base, rows.iter().map(|&row| self.metadata(row)), control)?;
        Ok((base.is_some() || !metadata.columns.is_empty()).then_some(metadata))
    }
}
