//! A dataset with changes recorded on top of it. One more change costs time only for the rows that it touches: the maps
//! are persistent, so a copy shares all other entries.
//!
//! Rows keep their numbers in a revision. New rows follow those of the base, and a deleted row's number stays unused.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_schema::DataType;
use foldhash::HashMap;
use parking_lot::Mutex;
use rpds::{RedBlackTreeMapSync, VectorSync};

use super::change::{Change, Counts};
use super::directory::Directory;
use super::feedback::{Feedback, with_verdicts};
use super::fitted::Dataset;
use super::slice::Slice;
use crate::linalg::Matrix;
use crate::linalg::sparse::merge_entries;
use crate::prelude::*;
use crate::similarity::LiveGraph;
use crate::table::{IdIndex, Ids, Metadata, MetadataRow, Name, find_label};
use crate::transform::Transform;
use crate::util::lazy::Lazy;

/// A dataset of up to this many rows is refitted for every change.
pub(super) const FEW_ROWS: usize = 64;
/// A larger one is refitted once its edited rows exceed max(`MIN_EDITS_TO_REFIT`, `MAX_EDITED_FRACTION` · rows).
const MIN_EDITS_TO_REFIT: usize = 1000;
const MAX_EDITED_FRACTION: f64 = 0.1;
/// Two values that differ by less than this relative error may be the same one, stored in single precision.
const SINGLE_PRECISION_ERROR: f64 = 2e-7;

#[derive(Clone)]
pub struct Revision {
    pub base: Arc<Dataset>,
    /// The columns that are stored with the base's points. No model depends on them.
    pub base_metadata: Option<Arc<Metadata>>,
    /// All rows of the base.
    pub(super) base_slice: Arc<Slice>,
    pub(super) base_ids: Arc<IdIndex>,
    /// The rows that differ from the base. A deleted row maps to `None`.
    pub(super) edits: RedBlackTreeMapSync<u32, Option<EditedRow>>,
    /// The rows that the base does not have, by id.
    pub(super) new_rows: RedBlackTreeMapSync<Name, u32>,
    class_sizes: RedBlackTreeMapSync<Name, usize>,
    len: usize,
    /// The number of the next new row.
    pub(super) end: u32,
    /// Greater than every integer id that the dataset has ever had, so that no id is assigned twice.
    pub next_id: u64,
    pub feedback: Feedback,
    /// The number of rows whose id is not an integer.
    text_ids: usize,
    /// The levels that the changes have added to those of the base, by code.
    pub(super) new_levels: RedBlackTreeMapSync<u32, Box<str>>,
    /// Whether a change has added a metadata column, or widened the type of a column or of the points.
    has_new_types: bool,
    /// The number of times that a change has added or deleted a row, or given it a point or a label.
    pub(super) model_edits: usize,
    /// Every point that a change has brought, oldest first, including those that were deleted or replaced again.
    pub(super) arrivals: VectorSync<Arrival>,
    pub(super) shared_graph: Arc<SharedGraph>,
    pub(super) sent_points: Arc<Lazy<Arc<SentPoints>>>,
    /// All rows as a dataset, once a request has needed it. Revisions that differ only in feedback or metadata share it.
    pub(super) whole: Arc<Lazy<Arc<Slice>>>,
    pub(super) directory: Arc<Lazy<Directory>>,
}

#[derive(Clone)]
pub(super) struct EditedRow {
    pub id: Name,
    pub label: Option<Name>,
    /// The index of the row's point among the `arrivals`, or `None` if it still has the base's.
    pub arrival: Option<usize>,
    /// `None` if the row still has the base's metadata.
    pub metadata: Option<SentRow>,
}

pub(super) struct Arrival {
    pub row: u32,
    pub point: SentRow,
}

/// The neighbour graph that all revisions of one base share. It has as many of their arrivals as have been placed.
#[derive(Default)]
pub(super) struct SharedGraph {
    pub latest: Mutex<Option<LiveGraph>>,
    /// Held while points are placed, so that each is placed once.
    pub placing: Mutex<()>,
}

/// The points that came with the changes, in one matrix.
pub(super) struct SentPoints {
    pub rows: Buffer<u32>,
    pub matrix: Option<Matrix>,
}

/// A row of a change.
#[derive(Clone)]
pub(super) struct SentRow {
    pub change: Arc<Change>,
    pub row: u32,
}

impl SentRow {
    /// The matrix and the row that hold its features, if the change has points.
    pub fn features(&self) -> Option<(&Matrix, u32)> {
        Some((&self.change.points.as_ref()?.matrix, self.row))
    }
}

impl Revision {
    /// `next_id` is raised above the base's ids if necessary.
    pub fn new(
        base: Arc<Dataset>,
        base_metadata: Option<Arc<Metadata>>,
        next_id: u64,
        feedback: Feedback,
        control: &Control,
    ) -> Result<Self> {
        let cloud = &base.cloud;
        let ids = (0..cloud.len() as u32).map(|row| cloud.ids.of_row(row));
        let class = |class| (cloud.labels.name(class).clone(), cloud.labels.members(class).len());
        control.check_copy_fits(cloud.labels.names().iter().map(Name::heap_bytes).sum())?;
        let base_slice = Arc::new(Slice::of_base(&base, control)?);
        Ok(Self {
            base_metadata,
            base_ids: Arc::new(IdIndex::new(&cloud.ids, control)?),
            edits: RedBlackTreeMapSync::default(),
            new_rows: RedBlackTreeMapSync::default(),
            class_sizes: (0..cloud.labels.class_count()).map(class).collect(),
            len: cloud.len(),
            end: cloud.len() as u32,
            next_id: ids.map(|id| id_after(&id)).fold(next_id, u64::max),
            feedback,
            text_ids: cloud.ids.names().iter().filter(|id| is_text(id)).count(),
            new_levels: RedBlackTreeMapSync::default(),
            has_new_types: false,
            model_edits: 0,
            arrivals: VectorSync::default(),
            shared_graph: Arc::default(),
            sent_points: Arc::default(),
            whole: Arc::new(Lazy::built(base_slice.clone())),
            base_slice,
            directory: Arc::default(),
            base,
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn edited_rows(&self) -> usize {
        self.edits.size()
    }

    /// Sorted by label.
    pub fn class_sizes(&self) -> impl Iterator<Item = (&Name, usize)> {
        self.class_sizes.iter().map(|(label, &size)| (label, size))
    }

    pub fn class_count(&self) -> usize {
        self.class_sizes.size()
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = u32> {
        self.rows_with_edits().map(|(row, _)| row)
    }

    /// Each row that has not been deleted, with its edit if it differs from the base.
    fn rows_with_edits(&self) -> impl Iterator<Item = (u32, Option<&EditedRow>)> {
        let mut edits = self.edits.iter().peekable();
        (0..self.end).filter_map(move |row| match edits.next_if(|&(&edited, _)| edited == row) {
            Some((_, edit)) => Some((row, Some(edit.as_ref()?))),
            None => Some((row, None)),
        })
    }

    /// The names of the metadata columns.
    pub fn stored_columns(&self) -> impl Iterator<Item = &str> {
        self.base_metadata.iter().flat_map(|metadata| &metadata.columns).map(|column| &column.name[..])
    }

    pub(super) fn is_deleted(&self, row: u32) -> bool {
        matches!(self.edits.get(&row), Some(None))
    }

    pub(super) fn edit(&self, row: u32) -> Option<&EditedRow> {
        self.edits.get(&row)?.as_ref()
    }

    /// The row of a change that gave this `row` its point, unless it has the base's.
    pub(super) fn sent_point(&self, row: u32) -> Option<&SentRow> {
        Some(&self.arrivals[self.arrival_of(row)?].point)
    }

    pub(super) fn arrival_of(&self, row: u32) -> Option<usize> {
        self.edit(row)?.arrival
    }

    pub fn id(&self, row: u32) -> Cow<'_, Name> {
        self.edit(row).map_or_else(|| self.base.cloud.ids.of_row(row), |edit| Cow::Borrowed(&edit.id))
    }

    pub fn label(&self, row: u32) -> Option<&Name> {
        self.edit(row).map_or_else(|| self.base.cloud.labels.of_row(row), |edit| edit.label.as_ref())
    }

    pub fn metadata(&self, row: u32) -> Option<MetadataRow<'_>> {
        match self.edit(row).and_then(|edit| edit.metadata.as_ref()) {
            Some(sent) => Some(sent.change.metadata.as_ref()?.of_point(sent.row)),
            None if (row as usize) < self.base.cloud.len() => Some(self.base_metadata.as_ref()?.of_point(row)),
            None => None,
        }
    }

    pub fn row_of(&self, id: &Name) -> Option<u32> {
        let in_base = |id: &Name| self.base_ids.row_of(&self.base.cloud.ids, id).filter(|&row| !self.is_deleted(row));
        id.look_up(|id| self.new_rows.get(id).copied().or_else(|| in_base(id)))
    }

    /// Whether the dataset must be refitted before these changes are acknowledged. That is so if refitting costs no more
    /// than logging them, if it may fail, or if it changes the transform.
    pub fn needs_fitting(&self) -> bool {
        let base = &self.base;
        let max_edits = MIN_EDITS_TO_REFIT.max((MAX_EDITED_FRACTION * base.cloud.len() as f64) as usize);
        base.cloud.len().min(self.len) <= FEW_ROWS
            || self.edited_rows() > max_edits
            || base.cloud.points.is_none()
            || base.options.geometry.is_some()
            || self.has_new_types
            || self.outgrows_transform()
    }

    /// Whether the transform depends on the rows, and those have doubled since it was fitted.
    pub(super) fn outgrows_transform(&self) -> bool {
        self.base.fitted_rows().is_some_and(|rows| self.len >= 2 * rows)
    }

    /// Warns that the transform is refitted. A new dataset's first few rows get no warning, since every change refits it.
    pub fn refit_warning(&self) -> Option<Warning> {
        let message =
            format!("the rows have doubled, so the columns' units and levels were fitted again on all {}", self.len);
        let has_units = self.base.cloud.points.as_ref().is_some_and(|points| points.transform.encoding().is_some());
        let is_unexpected = has_units && (self.len > FEW_ROWS || !self.base.started_empty());
        (is_unexpected && self.outgrows_transform()).then(|| Warning::new("transform_refitted", message))
    }

    /// Returns this revision with one more `change`, and the numbers of rows that it affected.
    pub fn with(&self, change: &Arc<Change>, warnings: &mut Vec<Warning>, control: &Control) -> Result<(Self, Counts)> {
        if let Some(verdicts) = &change.verdicts {
            let ids = change.ids.names();
            let stored_id = |index: usize| Some(self.id(self.row_of(&ids[index])?).into_owned());
            let (feedback, judged) = with_verdicts(&self.feedback, ids, verdicts, stored_id)?;
            let next = Self { feedback, directory: Arc::default(), ..self.clone() };
            return Ok((next, Counts { judged, ..Counts::default() }));
        }
        let mut next = self.clone();
        let counts = if change.is_deletion() {
            next.delete(change, warnings, control)?
        } else {
            self.check_points(change, control)?;
            next.set(change, control)?
        };
        if change.labels.is_none() && counts.added > 0 && self.class_count() > 0 {
            let message = "the new points came without labels, so no class's ranking lists them; relabel them by id";
            warnings.push(Warning::new("no_labels", message));
        }
        if next.model_edits > self.model_edits {
            next = Self { sent_points: Arc::default(), whole: Arc::default(), directory: Arc::default(), ..next };
        }
        next.has_new_types |= self.needs_new_types_for(change);
        Ok((next, counts))
    }

    fn needs_new_types_for(&self, change: &Change) -> bool {
        let mut columns = change.metadata.iter().flat_map(|sent| &sent.columns);
        let widens_points = match (&change.points, &self.base.cloud.points) {
            (Some(sent), Some(stored)) => sent.matrix.values().item_bytes() > stored.features().values().item_bytes(),
            _ => false,
        };
        widens_points || columns.any(|sent| self.stored_type(&sent.name) != Some(&sent.data_type))
    }

    pub(super) fn stored_type(&self, column: &str) -> Option<&DataType> {
        Some(&self.base_metadata.as_ref()?.column(column)?.data_type)
    }

    /// Refuses points that could not be fitted later.
    fn check_points(&self, change: &Change, control: &Control) -> Result<()> {
        let Some(sent) = &change.points else { return Ok(()) };
        if self.base.cloud.is_empty() {
            return Ok(());
        }
        if self.base.options.varies_by_point() {
            refuse!(
                InvalidData,
                "this dataset has a `drift` or `shape` for each point, which new points lack; PUT it again"
            );
        }
        self.base.points_to_change()?.transform_new(sent.matrix.try_clone(control)?, control)?;
        Ok(())
    }

    fn set(&mut self, change: &Arc<Change>, control: &Control) -> Result<Counts> {
        if !change.has_ids && (self.next_id > u64::MAX / 2 || self.text_ids > 0) {
            refuse!(InvalidData, "the dataset's points have ids of their own, so new ones need `ids` too");
        }
        // Ids are looked up among the earlier rows alone, since `7` and `"7"` may both be new.
        let before = self.clone();
        let with_points = self.adopt_levels(change, control)?;
        let mut counts = Counts::default();
        let mut seen = HashMap::default();
        for index in 0..change.ids.len() as u32 {
            control.check()?;
            let id = match change.ids.of_row(index).into_owned() {
                Name::Integer(row) if !change.has_ids => Name::Integer(row + i128::from(before.next_id)),
                id => id,
            };
            let known = before.row_of(&id);
            if let Some(other) = known.and_then(|row| seen.insert(row, index)) {
                let other = change.ids.of_row(other).quoted();
                refuse!(InvalidData, "`ids`: {other} and {} are the same point; ids must differ", id.quoted());
            }
            let (row, mut edit) = match known {
                Some(row) => (row, self.uncount(row)),
                None if change.points.is_some() => self.append(id),
                None => {
                    refuse!(InvalidData, "`ids`: no point has the id {}; a new point needs `points` too", id.quoted())
                }
            };
            let sent = SentRow { change: with_points.clone(), row: index };
            // A verdict refers to the row's old cells, so it is dropped when those change.
            if self.feedback.contains_key(&edit.id) && before.gets_other_point(row, &sent, control)? {
                self.feedback.remove_mut(&edit.id);
            }
            if change.points.is_some() {
                edit.arrival = Some(self.arrivals.len());
                self.arrivals.push_back_mut(Arrival { row, point: sent });
            }
            if change.metadata.is_some() {
                edit.metadata = Some(SentRow { change: change.clone(), row: index });
            }
            if let Some(labels) = &change.labels {
                let label = labels[index as usize].as_ref().map(|label| before.stored_spelling(label));
                counts.relabelled += usize::from(change.points.is_none() && label != edit.label);
                edit.label = label;
            }
            self.model_edits += usize::from(change.points.is_some() || edit.label.as_ref() != before.label(row));
            counts.added += usize::from(known.is_none());
            counts.replaced += usize::from(known.is_some() && (change.points.is_some() || change.metadata.is_some()));
            self.record(row, edit);
        }
        Ok(counts)
    }

    /// Records the levels of a change's points. Returns a change with those points in the codes of this revision.
    fn adopt_levels(&mut self, change: &Arc<Change>, control: &Control) -> Result<Arc<Change>> {
        let (Some(sent), Some(stored)) = (&change.points, &self.base.cloud.points) else { return Ok(change.clone()) };
        let Transform { columns, levels, .. } = &stored.transform;
        let known = |code| levels.name(code).or_else(|| self.new_levels.get(&code).map(Box::as_ref));
        let change = match sent.with_level_codes(columns, known, control)? {
            Some(points) => Arc::new(Change::new((Ids::RowNumbers(0), false), Some(points), None, None, control)?),
            None => change.clone(),
        };
        for (code, name) in change.points.iter().flat_map(|points| points.levels.iter()) {
            if levels.name(code).is_none() {
                self.new_levels.insert_mut(code, name.into());
            }
        }
        Ok(change)
    }

    fn gets_other_point(&self, row: u32, sent: &SentRow, control: &Control) -> Result<bool> {
        let Some(features) = &sent.change.points else { return Ok(false) };
        let points = self.base.points_to_change()?;
        let in_feature_space =
            |matrix: &Matrix, row: u32| points.to_feature_space(&Matrix::gathered(&[(matrix, row)], control)?, control);
        let old = match self.sent_point(row).and_then(SentRow::features) {
            Some((matrix, row)) => in_feature_space(matrix, row)?,
            None => Matrix::gathered(&[(points.features(), row)], control)?,
        };
        let new = in_feature_space(&features.matrix, sent.row)?;
        let differs = |(old, new): (f64, f64)| {
            old.is_nan() != new.is_nan() || (old - new).abs() > SINGLE_PRECISION_ERROR * old.abs()
        };
        Ok(merge_entries(old.entries(0), new.entries(0)).any(differs))
    }

    /// A table cannot tell `7` from `"7"`, so a label that the dataset has keeps its type.
    fn stored_spelling(&self, label: &Name) -> Name {
        find_label(label, |label| Some(self.class_sizes.get_key_value(label)?.0)).unwrap_or(label).clone()
    }

    fn delete(&mut self, change: &Change, warnings: &mut Vec<Warning>, control: &Control) -> Result<Counts> {
        let ids = change.ids.names();
        let rows = ids.iter().map(|id| self.row_of(id)).collect_in(control)?;
        if let Some(first) = rows.iter().position(Option::is_none) {
            let count = rows.iter().filter(|row| row.is_none()).count();
            let message = format!("no point has {count} of the ids, such as {}", ids[first].quoted());
            warnings.push(Warning::new("unknown_ids", message));
        }
        let before = self.len;
        for &row in rows.iter().flatten() {
            control.check()?;
            if !self.is_deleted(row) {
                let EditedRow { id, .. } = self.uncount(row);
                self.new_rows.remove_mut(&id);
                self.feedback.remove_mut(&id);
                self.edits.insert_mut(row, None);
                self.model_edits += 1;
            }
        }
        if self.len == 0 && !self.base.started_empty() {
            refuse!(InvalidData, "that would leave no points; DELETE the dataset instead");
        }
        Ok(Counts { deleted: before - self.len, ..Counts::default() })
    }

    /// Allocates a new row. [`Self::record`] then counts it.
    fn append(&mut self, id: Name) -> (u32, EditedRow) {
        self.new_rows.insert_mut(id.clone(), self.end);
        self.next_id = self.next_id.max(id_after(&id));
        self.end += 1;
        (self.end - 1, EditedRow { id, label: None, arrival: None, metadata: None })
    }

    /// Removes a row from the counts of rows, ids and classes, and returns its current state.
    fn uncount(&mut self, row: u32) -> EditedRow {
        let unedited = || EditedRow {
            id: self.id(row).into_owned(),
            label: self.label(row).cloned(),
            arrival: None,
            metadata: None,
        };
        let edit = self.edit(row).cloned().unwrap_or_else(unedited);
        self.len -= 1;
        self.text_ids -= usize::from(is_text(&edit.id));
        if let Some(label) = &edit.label {
            match self.class_sizes.get_mut(label) {
                Some(size @ 2..) => *size -= 1,
                _ => drop(self.class_sizes.remove_mut(label)),
            }
        }
        edit
    }

    /// Stores a row's new state, and adds it to the counts.
    fn record(&mut self, row: u32, edit: EditedRow) {
        self.len += 1;
        self.text_ids += usize::from(is_text(&edit.id));
        if let Some(label) = &edit.label {
            match self.class_sizes.get_mut(label) {
                Some(size) => *size += 1,
                None => self.class_sizes.insert_mut(label.clone(), 1),
            }
        }
        self.edits.insert_mut(row, Some(edit));
    }
}

fn is_text(id: &Name) -> bool {
    !matches!(id, Name::Integer(_))
}

fn id_after(id: &Name) -> u64 {
    if let Name::Integer(id @ 0..) = id { u64::try_from(id + 1).unwrap_or(u64::MAX) } else { 0 }
}
