//! Finds the stored points that are nearest to new ones: the base's points by an index, and those of later changes by
//! brute force.

use super::revision::{Revision, SentPoints};
use crate::index::{Index, exact_among};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;

/// The number of queries that one thread searches at a time.
const BATCH_SIZE: usize = 256;

pub struct Matches {
    /// For each new point, rows of the revision with their distances, nearest first.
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
    pub(super) fn matches(
        &self,
        features: &Matrix,
        count: usize,
        duplicate_distance: Option<f64>,
        control: &Control,
    ) -> Result<Matches> {
        let base = &self.base;
        if base.is_on_torus() {
            refuse!(
                InvalidOption,
                "the nearest stored points cannot be found on a torus, which `period` made this dataset"
            );
        }
        let matrix = &base.cloud.points()?.transform_new(features.try_clone(control)?, control)?;
        let index = base.search_index(count, control)?;
        let duplicate_distance = duplicate_distance.map_or_else(|| base.duplicate_distance(control), Ok)?;
        let rows_by_node = base.rows_by_node(control)?;
        let sent = self.sent_points.get_or_build(control, || self.gather_sent_points(control))?;

        let all = (0..matrix.rows() as u32).collect_in(control)?;
        let _lists_memory = control.lease(2 * all.len() * count * size_of::<(u32, f64)>())?;
        let search = |rows: &[u32]| {
            let queries = Subset { matrix, rows };
            let mut found = self.nearest_in_base(&**index, &rows_by_node, queries, count, control)?;
            sent.add_nearest(queries, count, &mut found, control)?;
            for list in &mut found {
                list.sort_unstable_by(|(row, distance), (other_row, other_distance)| {
                    distance.total_cmp(other_distance).then(row.cmp(other_row))
                });
                list.truncate(count);
            }
            Ok(found)
        };
        let batches: Vec<_> = all.par_chunks(BATCH_SIZE).map(search).collect::<Result<_>>()?;
        Ok(Matches { nearest: batches.into_iter().flatten().collect_deep_in(control)?, duplicate_distance })
    }

    /// Repeats the search with a larger k for the queries whose neighbours have since been deleted or replaced.
    fn nearest_in_base(
        &self,
        index: &dyn Index,
        rows_by_node: &Lists,
        queries: Subset,
        count: usize,
        control: &Control,
    ) -> Result<Vec<Vec<(u32, f64)>>> {
        let points = self.base.cloud.points()?.distinct();
        let max_k = points.len().min(count + self.edited_rows());
        let is_current = |&&row: &&u32| !self.is_deleted(row) && self.sent_point(row).is_none();
        let rows_of = |&(distance2, node): &(f64, u32)| {
            rows_by_node.get(node as usize).iter().filter(is_current).map(move |&row| (row, distance2.sqrt()))
        };
        let mut found = vec![Vec::new(); queries.len()];
        let mut pending: Vec<u32> = (0..queries.len() as u32).collect();
        let mut k = count.min(max_k);
        loop {
            let neighborhoods = index.search(points, queries.with_rows(&queries.rows_of(&pending)), k, control)?;
            for (&query, neighborhood) in pending.iter().zip(neighborhoods) {
                found[query as usize] = neighborhood.nearest.iter().flat_map(rows_of).take(count).collect();
            }
            pending.retain(|&query| found[query as usize].len() < count);
            if pending.is_empty() || k == max_k {
                return Ok(found);
            }
            k = max_k.min(4 * k);
        }
    }

    fn gather_sent_points(&self, control: &Control) -> Result<SentPoints> {
        let rows = self.edits.keys().copied().filter(|&row| self.sent_point(row).is_some()).collect_in(control)?;
        let transform = |features| self.base.cloud.points()?.transform_new(features, control);
        Ok(SentPoints { matrix: self.sent_features(&rows, control)?.map(transform).transpose()?, rows })
    }
}

impl SentPoints {
    /// Appends each query's `count` nearest of these points to its list in `found`.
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
