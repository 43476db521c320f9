//! A change to a cloud's points or labels, and the cloud that it leaves.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::index::NONE;
use crate::linalg::{Matrix, with_values};
use crate::model::{Cloud, GraphOptions, PointSet};
use crate::prelude::*;
use crate::table::{Features, Ids, Labels, LevelNames, Name, Names, lease_name_table, unify_spellings};

pub enum Change {
    /// A point whose id is there already is replaced, and keeps its label unless `labels` are given.
    /// Without `has_ids`, the ids count on from the dataset's.
    Add { points: Features, ids: Ids, has_ids: bool, labels: Option<Names> },
    /// Every id must be there already.
    Relabel { ids: Ids, labels: Names },
    /// An id that is gone already is no error, so that a deletion can be repeated.
    Delete { ids: Buffer<Name> },
}

impl Change {
    /// Identifies a change by its numbers, their type, its ids and its labels. It is stored, so the formula is fixed.
    pub fn checksum(&self) -> u32 {
        let mut sum = crc32fast::Hasher::new();
        let (kind, ids, labels) = match self {
            Self::Add { points: Features { matrix: points, .. }, ids, labels, .. } => {
                with_values!(points.values(), values => sum.update(bytemuck::cast_slice(values)));
                (b"add", ids.names(), labels.as_deref())
            }
            Self::Relabel { ids, labels } => (b"rel", ids.names(), Some(&labels[..])),
            Self::Delete { ids } => (b"del", &ids[..], None),
        };
        sum.update(kind);
        for name in ids.iter().map(Some).chain(labels.into_iter().flatten().map(Option::as_ref)) {
            sum.update(name.map(Name::to_string).unwrap_or_default().as_bytes());
            sum.update(&[0]);
        }
        sum.finalize()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub added: usize,
    pub replaced: usize,
    pub relabelled: usize,
    pub deleted: usize,
}

/// The rows after a change. The old ones keep their order, and new ones follow.
pub struct Revision<'a> {
    change: &'a Change,
    ids: Buffer<Name>,
    labels: Names,
    sources: Buffer<RowSource>,
    pub counts: Counts,
    /// An id above every integer id that there has been, so that none is given out twice.
    pub next_id: u64,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Copy)]
enum RowSource {
    Old(u32),
    Sent(u32),
}

impl<'a> Revision<'a> {
    pub fn new(cloud: &Cloud, change: &'a Change, next_id: u64, control: &Control) -> Result<Self> {
        let rows = 0..cloud.len() as u32;
        let mut revision = Self {
            change,
            ids: rows.clone().map(|row| cloud.ids.of_row(row).into_owned()).collect_deep_in(control)?,
            labels: rows.clone().map(|row| cloud.labels.of_row(row).cloned()).collect_deep_in(control)?,
            sources: rows.map(RowSource::Old).collect_in(control)?,
            counts: Counts::default(),
            next_id,
            warnings: Vec::new(),
        };
        revision.raise_next_id();
        match change {
            Change::Add { ids, has_ids, labels, .. } => {
                let ids = revision.ids_to_add(ids, *has_ids, control)?;
                revision.add(cloud, &ids, labels.as_deref(), control)?
            }
            Change::Relabel { ids, labels } => revision.relabel(cloud, ids.names(), labels, control)?,
            Change::Delete { ids } => revision.delete(cloud, ids, control)?,
        }
        revision.raise_next_id();
        Ok(revision)
    }

    fn raise_next_id(&mut self) {
        let after =
            |id: &Name| if let Name::Integer(id @ 0..) = id { u64::try_from(id + 1).unwrap_or(u64::MAX) } else { 0 };
        self.next_id = self.ids.iter().map(after).fold(self.next_id, u64::max);
    }

    fn ids_to_add(&self, ids: &Ids, has_ids: bool, control: &Control) -> Result<Buffer<Name>> {
        let mut ids = (0..ids.len() as u32).map(|row| ids.of_row(row).into_owned()).collect_deep_in(control)?;
        if !has_ids {
            if self.next_id > u64::MAX / 2 || self.ids.iter().any(|id| !matches!(id, Name::Integer(_))) {
                refuse!(InvalidData, "the dataset's points have ids of their own, so new ones need `ids` too");
            }
            for id in ids.iter_mut() {
                if let Name::Integer(row) = id {
                    *row += i128::from(self.next_id);
                }
            }
        }
        Ok(ids)
    }

    fn add(&mut self, cloud: &Cloud, ids: &[Name], labels: Option<&[Option<Name>]>, control: &Control) -> Result<()> {
        for (sent, (id, row)) in ids.iter().zip(&distinct_rows_of(cloud, ids, control)?).enumerate() {
            let row = row.map_or(self.ids.len(), |row| row as usize);
            if row == self.ids.len() {
                self.ids.push_deep(id.clone())?;
                self.labels.push(None)?;
                self.sources.push(RowSource::Sent(sent as u32))?;
                self.counts.added += 1;
            } else {
                self.sources[row] = RowSource::Sent(sent as u32);
                self.counts.replaced += 1;
            }
            labels.iter().for_each(|labels| self.labels[row] = as_spelled(cloud, &labels[sent]));
        }
        if labels.is_none() && self.counts.added > 0 && cloud.labels.class_count() > 0 {
            let message = "the new points came without labels, so no class's ranking lists them; relabel them by id";
            self.warnings.push(Warning::new("no_labels", message));
        }
        Ok(())
    }

    fn relabel(&mut self, cloud: &Cloud, ids: &[Name], labels: &[Option<Name>], control: &Control) -> Result<()> {
        for ((id, &row), label) in ids.iter().zip(&distinct_rows_of(cloud, ids, control)?).zip(labels) {
            let Some(row) = row else {
                refuse!(InvalidData, "`ids`: no point has the id {}; a new point needs `points` too", id.quoted())
            };
            let label = as_spelled(cloud, label);
            self.counts.relabelled += usize::from(self.labels[row as usize] != label);
            self.labels[row as usize] = label;
        }
        Ok(())
    }

    fn delete(&mut self, cloud: &Cloud, ids: &[Name], control: &Control) -> Result<()> {
        let rows = cloud.ids.rows_of(ids, control)?;
        let mut is_kept = Buffer::filled(true, cloud.len(), control)?;
        rows.iter().flatten().for_each(|&row| is_kept[row as usize] = false);
        if let Some(first) = rows.iter().position(Option::is_none) {
            let count = rows.iter().filter(|row| row.is_none()).count();
            let first = ids[first].quoted();
            let message = format!("no point has {count} of the ids, such as {first}");
            self.warnings.push(Warning::new("unknown_ids", message));
        }
        if !is_kept.contains(&true) {
            refuse!(InvalidData, "that would leave no points; DELETE the dataset instead");
        }
        fn keep<T>(list: &mut Buffer<T>, is_kept: &[bool]) {
            let mut is_kept = is_kept.iter();
            list.retain(|_| is_kept.next() == Some(&true));
        }
        keep(&mut self.ids, &is_kept);
        keep(&mut self.labels, &is_kept);
        keep(&mut self.sources, &is_kept);
        self.counts.deleted = cloud.len() - self.ids.len();
        Ok(())
    }

    pub fn class_count(&self) -> usize {
        self.labels.iter().flatten().collect::<HashSet<_>>().len()
    }

    pub(super) fn moves_points(&self) -> bool {
        self.counts.added + self.counts.replaced + self.counts.deleted > 0
    }

    /// The row that each of `count` old ones has now, or [`NONE`] if its point is gone.
    pub(super) fn new_rows(&self, count: usize, control: &Control) -> Result<Buffer<u32>> {
        let mut new_rows = Buffer::filled(NONE, count, control)?;
        for (source, row) in self.sources.iter().zip(0..) {
            if let RowSource::Old(old) = *source {
                new_rows[old as usize] = row;
            }
        }
        Ok(new_rows)
    }

    pub(super) fn into_cloud(mut self, old: &Cloud, options: &GraphOptions, control: &Control) -> Result<Cloud> {
        unify_spellings(&mut self.labels);
        let labels = Labels::new(self.labels.iter().map(Option::as_ref), control)?;
        let moved = self.moves_points().then(|| self.points(old, &labels, options, control)).transpose()?;
        let points = moved.or_else(|| old.points.clone());
        let are_row_numbers = self.ids.iter().zip(0..).all(|(id, row)| *id == Name::Integer(row));
        let ids = if are_row_numbers { Ids::RowNumbers(self.ids.len()) } else { Ids::Given(self.ids) };
        Ok(Cloud { ids, labels, points })
    }

    fn points(&self, old: &Cloud, labels: &Labels, options: &GraphOptions, control: &Control) -> Result<Arc<PointSet>> {
        let Some(old) = &old.points else {
            refuse!(
                InvalidData,
                "this dataset was stored from `neighbors`, which only your own search can update; PUT it again, or only relabel it"
            )
        };
        let sent = match self.change {
            Change::Add { .. } if options.varies_by_point() => {
                refuse!(
                    InvalidData,
                    "this dataset has a `drift` or `shape` for each point, which new points lack; PUT it again"
                )
            }
            // The change keeps its own points, since it is retried if it conflicts with another.
            Change::Add { points, .. } => &old.unencoded_new(&points.matrix, control)?,
            _ => old.unencoded(),
        };
        let rows = self.sources.iter().map(|source| match *source {
            RowSource::Old(row) => (old.unencoded(), row),
            RowSource::Sent(row) => (sent, row),
        });
        let item_bytes = old.unencoded().values().item_bytes().max(sent.values().item_bytes());
        let unencoded = Matrix::gathered(rows, sent.columns(), item_bytes, control)?;
        let new_levels =
            if let Change::Add { points, .. } = self.change { &points.levels } else { &LevelNames::default() };
        let transform = old.transform.after_change(&unencoded, new_levels, labels, control)?;
        match transform.encode_first(&unencoded, control)? {
            Some(points) => PointSet::new(points, Some(unencoded), transform, options, control),
            None => PointSet::new(unencoded, None, transform, options, control),
        }
    }
}

/// A table cannot tell `7` from `"7"`, so a label that the cloud has keeps its type.
fn as_spelled(cloud: &Cloud, label: &Option<Name>) -> Option<Name> {
    label.as_ref().map(|label| cloud.labels.class_named(label).map_or(label, |class| cloud.labels.name(class)).clone())
}

/// The row of each of `ids`, if it has one. Two ids for the same row are refused.
fn distinct_rows_of(cloud: &Cloud, ids: &[Name], control: &Control) -> Result<Buffer<Option<u32>>> {
    let _memory = lease_name_table(ids.len(), control)?;
    let rows = cloud.ids.rows_of(ids, control)?;
    let mut seen = HashMap::default();
    for (id, row) in ids.iter().zip(&rows).filter_map(|(id, row)| Some((id, (*row)?))) {
        if let Some(other) = seen.insert(row, id) {
            refuse!(InvalidData, "`ids`: {} and {} are the same point; ids must differ", other.quoted(), id.quoted());
        }
    }
    Ok(rows)
}
