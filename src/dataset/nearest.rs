//! The stored points that are nearest to new ones. The base's are found in an index, and those of later changes by
//! comparing with each.

use super::revision::{Revision, SentPoints};
use crate::index::{Index, exact_among};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;

const BATCH: usize = 256;

pub struct Matches {
    /// For each new point: rows of the revision with their distances, nearest first.
    pub nearest: Buffer<Vec<(u32, f64)>>,
    pub duplicate_distance: f64,
}

impl Matches {
    /// The stored row that a new point is a near-copy of, and its distance.
    pub fn duplicate_of(&self, point: u32) -> Option<(u32, f64)> {
        self.nearest[point as usize].first().copied().filter(|&(_, distance)| distance <= self.duplicate_distance)
    }
}

impl Revision {
    /// The `count` nearest rows to each of the new `features`.
    pub fn matches(
        &self,
        features: &Matrix,
        count: usize,
        duplicate_distance: Option<f64>,
        control: &Control,
    ) -> Result<Matches> {
        let base = &self.base;
        if base.options.geometry.as_ref().is_some_and(|geometry| geometry.period.is_some()) {
            refuse!(
                InvalidOption,
                "the nearest stored points cannot be found on a torus, which `period` made this dataset"
            );
        }
        let matrix = &base.cloud.points()?.transform_new(features.try_clone(control)?, control)?;
        let context = base.context(control);
        let index = base.search_index.for_count(count, context)?;
        let duplicate_distance =
            duplicate_distance.map_or_else(|| base.search_index.duplicate_distance(context), Ok)?;
        let rows_by_node = base.search_index.rows_by_node(context)?;
        let sent = self.sent_points.get_or_build(control, || self.gather_sent_points(control))?;

        let all = (0..matrix.rows() as u32).collect_in(control)?;
        let _lists_memory = control.lease(2 * all.len() * count * size_of::<(u32, f64)>())?;
        let search = |rows: &[u32]| {
            let queries = Subset { matrix, rows };
            let mut found = self.nearest_in_base(index, rows_by_node, queries, count, control)?;
            sent.add_nearest(queries, count, &mut found, control)?;
            for list in &mut found {
                list.sort_unstable_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
                list.truncate(count);
            }
            Ok(found)
        };
        let batches: Vec<_> = all.par_chunks(BATCH).map(search).collect::<Result<_>>()?;
        Ok(Matches { nearest: batches.into_iter().flatten().collect_deep_in(control)?, duplicate_distance })
    }

    /// The search is widened for the queries whose neighbours have since been deleted or replaced.
    fn nearest_in_base(
        &self,
        index: &dyn Index,
        rows_by_node: &Lists,
        queries: Subset,
        count: usize,
        control: &Control,
    ) -> Result<Vec<Vec<(u32, f64)>>> {
        let points = self.base.cloud.points()?.distinct();
        let enough = points.len().min(count + self.edited_rows());
        let is_current = |&&row: &&u32| !self.is_deleted(row) && self.sent_point(row).is_none();
        let rows_of = |&(distance2, node): &(f64, u32)| {
            rows_by_node.get(node as usize).iter().filter(is_current).map(move |&row| (row, distance2.sqrt()))
        };
        let mut found = vec![Vec::new(); queries.len()];
        let mut open: Vec<u32> = (0..queries.len() as u32).collect();
        let mut k = count.min(enough);
        loop {
            let neighborhoods = index.search(points, queries.with_rows(&queries.rows_of(&open)), k, control)?;
            for (&query, neighborhood) in open.iter().zip(neighborhoods) {
                found[query as usize] = neighborhood.nearest.iter().flat_map(rows_of).take(count).collect();
            }
            open.retain(|&query| found[query as usize].len() < count);
            if open.is_empty() || k == enough {
                return Ok(found);
            }
            k = enough.min(4 * k);
        }
    }

    fn gather_sent_points(&self, control: &Control) -> Result<SentPoints> {
        let rows = self.edits.keys().copied().filter(|&row| self.sent_point(row).is_some()).collect_in(control)?;
        let transform = |features| self.base.cloud.points()?.transform_new(features, control);
        Ok(SentPoints { matrix: self.sent_features(&rows, control)?.map(transform).transpose()?, rows })
    }
}

impl SentPoints {
    fn add_nearest(
        &self,
        queries: Subset,
        count: usize,
        found: &mut [Vec<(u32, f64)>],
        control: &Control,
    ) -> Result<()> {
        let Some(matrix) = &self.matrix else { return Ok(()) };
        let all = (0..self.rows.len() as u32).collect_in(control)?;
        let lists = exact_among(queries, Subset { matrix, rows: &all }, count.min(all.len()), &control.quiet())?;
        for (query, found) in found.iter_mut().enumerate() {
            found.extend(lists.pairs(query).map(|(distance2, point)| (self.rows[point as usize], distance2.sqrt())));
        }
        Ok(())
    }
}
