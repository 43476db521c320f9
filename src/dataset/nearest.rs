//! Finds the stored points that are nearest to new ones: the base's points by an index, and those of later changes by
//! brute force.

use std::sync::Arc;

use super::revision::{Revision, SentPoints};
use super::selection::RowFilter;
use crate::index::{Index, exact_knn};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::table::Filter;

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

/// The rows of a revision that a search considers.
struct SearchedRows {
    in_base: BaseRows,
    sent: Arc<SentPoints>,
}

enum BaseRows {
    Indexed {
        index: Arc<Box<dyn Index>>,
        rows_by_node: Arc<Lists>,
    },
    /// The rows that pass a filter, which are searched by brute force.
    Selected(Buffer<u32>),
}

impl Revision {
    /// The `count` nearest rows to each of the new `features`, among those that pass the `filter`.
    pub(super) fn matches(
        &self,
        features: &Matrix,
        count: usize,
        filter: &Filter,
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
        let metric = base.options.metric;
        let duplicate_distance = match duplicate_distance {
            Some(given) => given,
            None => metric.reported_distance(base.duplicate_distance(control)?),
        };
        let searched = self.searched_rows(count, filter, control)?;

        let all = (0..matrix.rows() as u32).collect_in(control)?;
        let _lists_memory = control.lease(2 * all.len() * count * size_of::<(u32, f64)>())?;
        let search = |rows: &[u32]| {
            let queries = Subset { matrix, rows };
            let mut found = match &searched.in_base {
                BaseRows::Indexed { index, rows_by_node } => {
                    self.nearest_in_base(&***index, rows_by_node, queries, count, control)?
                }
                BaseRows::Selected(rows) => {
                    let points = Subset { matrix: &base.cloud.points()?.matrix, rows };
                    let mut found = vec![Vec::new(); queries.len()];
                    add_nearest(queries, points, rows, count, &mut found, control)?;
                    found
                }
            };
            if let Some(matrix) = &searched.sent.matrix {
                let all = (0..matrix.rows() as u32).collect_in(control)?;
                add_nearest(queries, Subset { matrix, rows: &all }, &searched.sent.rows, count, &mut found, control)?;
            }
            for list in &mut found {
                list.sort_unstable_by(|(row, distance), (other_row, other_distance)| {
                    distance.total_cmp(other_distance).then(row.cmp(other_row))
                });
                list.truncate(count);
                for (_, distance) in list {
                    *distance = metric.reported_distance(*distance);
                }
            }
            Ok(found)
        };
        let batches: Vec<_> = all.par_chunks(BATCH_SIZE).map(search).par_try_collect()?;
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

    fn searched_rows(&self, count: usize, filter: &Filter, control: &Control) -> Result<SearchedRows> {
        if filter.is_empty() {
            let index = self.base.search_index(count, control)?;
            let in_base = BaseRows::Indexed { index, rows_by_node: self.base.rows_by_node(control)? };
            let sent = self.sent_points.get_or_build(control, || self.gather_sent_points(|_| true, control))?;
            return Ok(SearchedRows { in_base, sent: sent.clone() });
        }
        let filter = RowFilter::new(self, filter)?;
        let mut rows = filter.rows(control)?;
        rows.retain(|&row| self.sent_point(row).is_none());
        let in_base = BaseRows::Selected(rows);
        Ok(SearchedRows { in_base, sent: self.gather_sent_points(|row| filter.passes(row), control)? })
    }

    fn gather_sent_points(&self, is_selected: impl Fn(u32) -> bool, control: &Control) -> Result<Arc<SentPoints>> {
        let rows = self.edits.keys().copied().filter(|&row| self.sent_point(row).is_some() && is_selected(row));
        let rows = rows.collect_in(control)?;
        let transform = |features| self.base.cloud.points()?.transform_new(features, control);
        Ok(Arc::new(SentPoints { matrix: self.sent_features(&rows, control)?.map(transform).transpose()?, rows }))
    }
}

/// Appends each query's `count` nearest `points` to its list in `found`. `rows` has the revision's row of each point.
fn add_nearest(
    queries: Subset,
    points: Subset,
    rows: &[u32],
    count: usize,
    found: &mut [Vec<(u32, f64)>],
    control: &Control,
) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let lists = exact_knn(queries, points, count.min(rows.len()), &control.quiet())?;
    for (query, found) in found.iter_mut().enumerate() {
        found.extend(lists.pairs(query).map(|(distance2, point)| (rows[point as usize], distance2.sqrt())));
    }
    Ok(())
}
