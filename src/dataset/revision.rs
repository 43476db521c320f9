//! A dataset with some changes noted on top of it. Making one more change costs only the rows that it touches: the maps
//! are persistent, so a copy shares all but those entries.
//!
//! Rows keep their numbers here. New ones follow those of the base, and a deleted one leaves a gap.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use rpds::RedBlackTreeMapSync;

use super::change::{Change, Counts};
use super::feedback::{Feedback, by_row, sorted_by_row, with_verdicts};
use super::fitted::Dataset;
use crate::linalg::Matrix;
use crate::model::Verdict;
use crate::prelude::*;
use crate::table::{IdIndex, MetadataRow, Name, find_label};
use crate::util::lazy::Lazy;

/// A dataset of up to so many rows is fitted anew for every change.
pub(super) const FEW_ROWS: usize = 64;
/// So is one with more edited rows than both of these: a count, and a share of all.
const MAX_EDITS: usize = 1000;
const MAX_EDITED_SHARE: f64 = 0.1;

#[derive(Clone)]
pub struct Revision {
    pub base: Arc<Dataset>,
    pub(super) base_ids: Arc<IdIndex>,
    /// By row. `None` for one that is deleted.
    pub(super) edits: RedBlackTreeMapSync<u32, Option<EditedRow>>,
    /// The rows beyond the base's, by id.
    pub(super) new_rows: RedBlackTreeMapSync<Name, u32>,
    class_sizes: RedBlackTreeMapSync<Name, usize>,
    len: usize,
    /// The number of the next new row.
    pub(super) end: u32,
    /// An id above every integer id that there has been, so that none is given out twice.
    pub next_id: u64,
    pub feedback: Feedback,
    text_ids: usize,
    /// Whether a change has brought a column of metadata that the base lacks.
    has_new_columns: bool,
    pub(super) sent_points: Arc<Lazy<SentPoints>>,
}

#[derive(Clone)]
pub(super) struct EditedRow {
    id: Name,
    label: Option<Name>,
    /// `None` if it is still the base's, as for `metadata`.
    pub point: Option<SentRow>,
    pub metadata: Option<SentRow>,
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

impl Revision {
    /// `next_id` may lag behind the base's own ids.
    pub fn new(base: Arc<Dataset>, next_id: u64, feedback: Feedback, control: &Control) -> Result<Self> {
        let cloud = &base.cloud;
        let ids = (0..cloud.len() as u32).map(|row| cloud.ids.of_row(row));
        let class = |class| (cloud.labels.name(class).clone(), cloud.labels.members(class).len());
        control.check_room(cloud.labels.names().iter().map(Name::heap_bytes).sum())?;
        Ok(Self {
            base_ids: Arc::new(IdIndex::new(&cloud.ids, control)?),
            edits: RedBlackTreeMapSync::default(),
            new_rows: RedBlackTreeMapSync::default(),
            class_sizes: (0..cloud.labels.class_count()).map(class).collect(),
            len: cloud.len(),
            end: cloud.len() as u32,
            next_id: ids.map(|id| id_after(&id)).fold(next_id, u64::max),
            feedback,
            text_ids: cloud.ids.names().iter().filter(|id| is_text(id)).count(),
            has_new_columns: false,
            sent_points: Arc::default(),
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
        (0..self.end).filter(|&row| !self.is_deleted(row))
    }

    pub(super) fn is_deleted(&self, row: u32) -> bool {
        matches!(self.edits.get(&row), Some(None))
    }

    pub(super) fn edit(&self, row: u32) -> Option<&EditedRow> {
        self.edits.get(&row)?.as_ref()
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
            None if (row as usize) < self.base.cloud.len() => Some(self.base.metadata.as_ref()?.of_point(row)),
            None => None,
        }
    }

    pub fn row_of(&self, id: &Name) -> Option<u32> {
        let in_base = |id: &Name| self.base_ids.row_of(&self.base.cloud.ids, id).filter(|&row| !self.is_deleted(row));
        id.look_up(|id| self.new_rows.get(id).copied().or_else(|| in_base(id)))
    }

    /// Whether the base must be fitted anew before these changes count as made: because that is as cheap as noting them,
    /// may fail, or changes the transform.
    pub fn needs_fitting(&self) -> bool {
        let base = &self.base;
        let most_edits = MAX_EDITS.max((MAX_EDITED_SHARE * base.cloud.len() as f64) as usize);
        base.cloud.len().min(self.len) <= FEW_ROWS
            || self.edited_rows() > most_edits
            || base.cloud.points.is_none()
            || base.options.geometry.is_some()
            || self.has_new_columns
            || self.outgrows_transform()
    }

    /// Whether the rows have doubled since the transform was fitted, where it follows them.
    pub(super) fn outgrows_transform(&self) -> bool {
        self.base.fitted_rows().is_some_and(|rows| self.len >= 2 * rows)
    }

    /// Tells the caller that the transform is fitted again. Among few rows, that happens with every change.
    pub fn refit_warning(&self) -> Option<Warning> {
        let message =
            format!("the rows have doubled, so the columns' units and levels were fitted again on all {}", self.len);
        let has_units = self.base.cloud.points.as_ref().is_some_and(|points| points.transform.encoding().is_some());
        let is_news = has_units && (self.len > FEW_ROWS || !self.base.started_empty());
        (is_news && self.outgrows_transform()).then(|| Warning::new("transform_refitted", message))
    }

    /// The share of the base's rows that has been edited, or 1 if classes have come or gone.
    pub fn lag(&self) -> f64 {
        let has_same_classes = self.class_sizes.keys().eq(self.base.cloud.labels.names());
        if has_same_classes { self.edited_rows() as f64 / self.base.cloud.len().max(1) as f64 } else { 1.0 }
    }

    /// This revision with one more `change`, and what that did.
    pub fn with(&self, change: &Arc<Change>, warnings: &mut Vec<Warning>, control: &Control) -> Result<(Self, Counts)> {
        if let Some(verdicts) = &change.verdicts {
            let ids = change.ids.names();
            let own_id = |at: usize| Some(self.id(self.row_of(&ids[at])?).into_owned());
            let (feedback, judged) = with_verdicts(&self.feedback, ids, verdicts, own_id)?;
            return Ok((Self { feedback, ..self.clone() }, Counts { judged, ..Counts::default() }));
        }
        let mut next = Self { sent_points: Arc::default(), ..self.clone() };
        let counts = match change.is_deletion() {
            true => next.delete(change, warnings, control)?,
            false => self.check_points(change, control).and_then(|()| next.set(change, control))?,
        };
        if change.labels.is_none() && counts.added > 0 && self.class_count() > 0 {
            let message = "the new points came without labels, so no class's ranking lists them; relabel them by id";
            warnings.push(Warning::new("no_labels", message));
        }
        let is_known = |name: &str| self.base.metadata.as_ref().is_some_and(|known| known.column(name).is_some());
        next.has_new_columns |= change.metadata.iter().flat_map(|sent| &sent.columns).any(|sent| !is_known(&sent.name));
        Ok((next, counts))
    }

    /// Refuses points that could not be fitted later.
    fn check_points(&self, change: &Change, control: &Control) -> Result<()> {
        let Some(sent) = change.points.as_ref().filter(|_| !self.base.cloud.is_empty()) else { return Ok(()) };
        if self.base.options.varies_by_point() {
            refuse!(
                InvalidData,
                "this dataset has a `drift` or `shape` for each point, which new points lack; PUT it again"
            );
        }
        self.base.points_to_change()?.transform_new(sent.matrix.try_clone(control)?, control).map(drop)
    }

    fn set(&mut self, change: &Arc<Change>, control: &Control) -> Result<Counts> {
        if !change.has_ids && (self.next_id > u64::MAX / 2 || self.text_ids > 0) {
            refuse!(InvalidData, "the dataset's points have ids of their own, so new ones need `ids` too");
        }
        // Ids are looked up among the earlier rows alone, since `7` and `"7"` may both be new.
        let before = self.clone();
        let mut counts = Counts::default();
        let mut seen = HashMap::default();
        for at in 0..change.ids.len() as u32 {
            control.check()?;
            let id = match change.ids.of_row(at).into_owned() {
                Name::Integer(row) if !change.has_ids => Name::Integer(row + i128::from(before.next_id)),
                id => id,
            };
            let known = before.row_of(&id);
            if let Some(other) = known.and_then(|row| seen.insert(row, at)) {
                let other = change.ids.of_row(other).quoted();
                refuse!(InvalidData, "`ids`: {other} and {} are the same point; ids must differ", id.quoted());
            }
            let (row, mut edit) = match known {
                Some(row) => (row, self.take_out(row)),
                None if change.points.is_some() => self.append(id),
                None => {
                    refuse!(InvalidData, "`ids`: no point has the id {}; a new point needs `points` too", id.quoted())
                }
            };
            let sent = SentRow { change: change.clone(), row: at };
            // A verdict was about the cells that the row had.
            if self.feedback.contains_key(&edit.id) && before.gets_other_point(row, &sent, control)? {
                self.feedback.remove_mut(&edit.id);
            }
            edit.point = change.points.as_ref().map(|_| sent.clone()).or(edit.point);
            edit.metadata = change.metadata.as_ref().map(|_| sent).or(edit.metadata);
            if let Some(labels) = &change.labels {
                let label = labels[at as usize].as_ref().map(|label| before.as_spelled(label));
                counts.relabelled += usize::from(change.points.is_none() && label != edit.label);
                edit.label = label;
            }
            counts.added += usize::from(known.is_none());
            counts.replaced += usize::from(known.is_some() && (change.points.is_some() || change.metadata.is_some()));
            self.put_in(row, edit);
        }
        Ok(counts)
    }

    fn gets_other_point(&self, row: u32, sent: &SentRow, control: &Control) -> Result<bool> {
        let Some(features) = &sent.change.points else { return Ok(false) };
        let points = self.base.points_to_change()?;
        let stored_form = |matrix: &Matrix, row: u32| {
            let one = Matrix::gathered([(matrix, row)].into_iter(), matrix.columns(), 8, control)?;
            points.to_feature_space(&one, control).map(|one| one.row(0))
        };
        let earlier = self.edit(row).and_then(|edit| edit.point.as_ref());
        let old = match earlier.and_then(|earlier| Some((earlier.change.points.as_ref()?, earlier.row))) {
            Some((features, row)) => stored_form(&features.matrix, row)?,
            None => points.features().row(row),
        };
        // A point may be stored in single precision.
        let differs = |(old, new): (&f64, f64)| old.is_nan() != new.is_nan() || (old - new).abs() > 2e-7 * old.abs();
        Ok(old.iter().zip(stored_form(&features.matrix, sent.row)?).any(differs))
    }

    /// The judged rows of a `dataset` that was made from this one. For the base itself, that takes no pass over its ids.
    pub fn verdicts_in(&self, dataset: &Dataset, control: &Control) -> Result<Buffer<(u32, Verdict)>> {
        let ids = &dataset.cloud.ids;
        if !std::ptr::eq(dataset, &*self.base) {
            return by_row(&self.feedback, ids, control);
        }
        sorted_by_row(&self.feedback, self.feedback.keys().map(|id| self.base_ids.row_of(ids, id)), control)
    }

    /// Whether a verdict is on a row that the base lacks, or has with another point or label.
    pub fn judges_edited_row(&self) -> bool {
        let is_edited = |id| self.row_of(id).is_some_and(|row| self.edits.contains_key(&row));
        self.edited_rows() > 0 && self.feedback.keys().any(is_edited)
    }

    /// A table cannot tell `7` from `"7"`, so a label that the dataset has keeps its type.
    fn as_spelled(&self, label: &Name) -> Name {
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
                let EditedRow { id, .. } = self.take_out(row);
                self.new_rows.remove_mut(&id);
                self.feedback.remove_mut(&id);
                self.edits.insert_mut(row, None);
            }
        }
        if self.len == 0 && !self.base.started_empty() {
            refuse!(InvalidData, "that would leave no points; DELETE the dataset instead");
        }
        Ok(Counts { deleted: before - self.len, ..Counts::default() })
    }

    /// A new row, which is not yet counted.
    fn append(&mut self, id: Name) -> (u32, EditedRow) {
        self.new_rows.insert_mut(id.clone(), self.end);
        self.next_id = self.next_id.max(id_after(&id));
        self.end += 1;
        (self.end - 1, EditedRow { id, label: None, point: None, metadata: None })
    }

    /// Gives a row as it stands, and takes it out of the counts.
    fn take_out(&mut self, row: u32) -> EditedRow {
        let unedited = || EditedRow {
            id: self.id(row).into_owned(),
            label: self.label(row).cloned(),
            point: None,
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

    fn put_in(&mut self, row: u32, edit: EditedRow) {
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
