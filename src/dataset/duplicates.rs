//! Chooses the columns in which duplicates must agree, and finds them.

use super::cache::ModelKey;
use super::fitted::Dataset;
use super::plan::Plan;
use super::revision::Revision;
use super::slice::Slice;
use crate::analysis::{DuplicateGroup, Duplicates, RowComparison, close_groups};
use crate::prelude::*;
use crate::table::{
    Cell, ColumnDigest, DigestRole, FeatureKind, Ids, comparable_value, normalize_name, split_column_names,
};

/// The columns that the option `duplicate_columns` names.
#[derive(Default)]
struct NamedColumns<'a> {
    /// Columns of the feature matrix.
    features: Vec<usize>,
    others: Vec<&'a ColumnDigest>,
}

impl Dataset {
    /// `graph` is the key of a model with a node for every distinct point.
    pub(super) fn duplicates(
        &self,
        graph: ModelKey,
        max_groups: usize,
        plan: &Plan,
        control: &Control,
    ) -> Result<Duplicates> {
        let points = self.cloud.points()?;
        let threshold = plan.options.duplicate_distance;
        let named = plan
            .options
            .duplicate_columns
            .as_deref()
            .map(|list| self.named_columns(list, &plan.digests))
            .transpose()?;
        let (groups, distance) = match &named {
            Some(named) if named.features.len() < points.features().columns() => (self.equal_in(named, control)?, 0.0),
            _ => {
                let (groups, distance) =
                    close_groups(self.context(control), &*self.uniform(graph, control)?, threshold)?;
                if named.is_none() && !points.transform.has_named_columns(points.features()) {
                    (groups, distance)
                } else {
                    (self.row_comparison(named, plan, control)?.refine(&groups, points, control)?, distance)
                }
            }
        };
        Duplicates::new(groups, distance, self.cloud.len(), max_groups, control)
    }

    fn named_columns<'a>(&self, list: &str, digests: &'a [ColumnDigest]) -> Result<NamedColumns<'a>> {
        let columns = self.cloud.columns();
        let digest = |name: &str| digests.iter().find(|digest| normalize_name(&digest.name) == normalize_name(name));
        let names = split_column_names(list, |name| columns.feature_named(name).is_some() || digest(name).is_some());
        if names.is_empty() {
            refuse!(["duplicate_columns"], "`duplicate_columns` names no column");
        }
        let mut named = NamedColumns::default();
        for name in names {
            if let Some(feature) = columns.feature_named(name) {
                let first: usize = columns.features[..feature].iter().map(|(_, width)| width).sum();
                let (_, width) = columns.features[feature];
                named.features.extend(first..first + width);
            } else if let Some(digest) = digest(name) {
                named.others.push(digest);
            } else {
                refuse!(
                    ["duplicate_columns"],
                    "`duplicate_columns` names {}, but there is no such column",
                    quoted(name)
                );
            }
        }
        named.features.sort_unstable();
        named.features.dedup();
        if self.cloud.points()?.matrix.is_sparse() && !named.features.is_empty() {
            refuse!(["duplicate_columns"], "`duplicate_columns` cannot name the column of sparse points");
        }
        Ok(named)
    }

    /// The groups of rows that are equal in the `named` columns, however far apart they are in others.
    fn equal_in(&self, named: &NamedColumns, control: &Control) -> Result<Buffer<DuplicateGroup>> {
        let hashes = self.row_hashes(named, control)?;
        let mut rows = (0..self.cloud.len() as u32).collect_in(control)?;
        rows.sort_unstable_by_key(|&row| (hashes[row as usize], row));
        let options = &self.options;
        let matrix = &self.cloud.points()?.matrix;
        let group = |rows: &[u32]| {
            let farthest = rows.iter().map(|&row| options.distance(matrix, rows[0], row)).fold(0.0, f64::max);
            DuplicateGroup { rows: rows.to_vec(), distance: options.metric.reported_distance(farthest) }
        };
        let equal = rows.chunk_by(|&a, &b| hashes[a as usize] == hashes[b as usize]);
        equal.filter(|rows| rows.len() > 1).map(group).collect_deep_in(control)
    }

    fn row_comparison(&self, named: Option<NamedColumns>, plan: &Plan, control: &Control) -> Result<RowComparison> {
        let points = self.cloud.points()?;
        let kinds = points.transform.columns.kinds_of(points.features());
        let features = (0..kinds.len()).filter(|&column| kinds[column] == FeatureKind::Category).collect();
        let mut compared = NamedColumns { features, others: Vec::new() };
        let mut repeating_keys = NamedColumns::default();
        let mut has_keys = matches!(*self.cloud.ids, Ids::Given(_));
        let tests_chance = named.is_none() && plan.options.duplicate_distance.is_none_or(|distance| distance == 0.0);
        if let Some(named) = named {
            compared.others = named.others;
        } else {
            for digest in plan.digests.iter().filter(|digest| digest.role != DigestRole::Label) {
                let distinct_count = digest.distinct_count(control)?;
                if !digest.is_key(distinct_count) {
                    compared.others.push(digest);
                    continue;
                }
                has_keys = true;
                if distinct_count < self.cloud.len() {
                    repeating_keys.others.push(digest);
                }
            }
        }
        let repeating_keys =
            if repeating_keys.others.is_empty() { None } else { Some(self.row_hashes(&repeating_keys, control)?) };
        Ok(RowComparison { cells: self.row_hashes(&compared, control)?, repeating_keys, has_keys, tests_chance })
    }

    /// For each row, one hash of its cells in the `columns`.
    fn row_hashes(&self, columns: &NamedColumns, control: &Control) -> Result<Buffer<u64>> {
        let features = self.cloud.points()?.features();
        let hash = |row: usize| {
            let values = columns.features.iter().map(|&column| features.get(row as u32, column));
            let values = values.map(|value| comparable_value(value).to_bits());
            let cells = values.chain(columns.others.iter().map(|digest| digest.hashes[row]));
            cells.fold(0, |hash, cell| fastrand::Rng::with_seed(hash ^ cell).u64(..))
        };
        (0..self.cloud.len()).into_par_iter().map(hash).par_collect_in(control)
    }
}

impl Revision {
    /// Hashes the stored columns that can tell the rows of a `slice` apart: those that the first table had beside its features
    /// or, if the caller names some, any.
    pub(super) fn digests(&self, slice: &Slice, named: Option<&str>, control: &Control) -> Result<Vec<ColumnDigest>> {
        let cloud = &slice.dataset.cloud;
        let columns = cloud.columns();
        let is_named = |name: &str| named.is_some_and(|list| normalize_name(list).contains(&normalize_name(name)));
        let mut digests = Vec::new();
        if named.is_none() && !columns.has_table_columns() {
            return Ok(digests);
        }
        for name in self
            .stored_columns()
            .filter(|&name| is_named(name) || columns.ignored.iter().any(|ignored| ignored == name))
        {
            let mut digest = ColumnDigest::new(name.into(), DigestRole::Other, control);
            for &row in slice.rows.rows.iter() {
                digest.push(self.metadata(row).and_then(|cells| cells.field(name)).unwrap_or(Cell::Missing))?;
            }
            control.check()?;
            digests.push(digest);
        }
        if let Some(name) = columns.label.as_deref().filter(|name| is_named(name)) {
            let mut digest = ColumnDigest::new(name.into(), DigestRole::Label, control);
            for row in 0..cloud.len() as u32 {
                digest.push(cloud.labels.of_row(row).map_or(Cell::Missing, Cell::from))?;
            }
            digests.push(digest);
        }
        Ok(digests)
    }
}
