//! Selects rows of a revision: those that match `where`, in the classes of `group_by`, or one page in the order of ids.

use std::sync::Arc;

use super::change::Change;
use super::revision::{EditedRow, Revision};
use super::slice::{SentSource, SourceRows};
use crate::prelude::*;
use crate::table::{Cell, DateStyle, Filter, Ids, Labels, Matcher, Name, unify_spellings};

/// The number of rows between two checks for cancellation.
const ROWS_PER_CHECK: u32 = 1024;

/// The rows that pass the `filter`. Their classes are the values of the column `group_by`, or else their labels.
#[derive(Clone, Default)]
pub struct Selection {
    pub filter: Filter,
    pub group_by: Option<String>,
}

impl Selection {
    /// Whether it selects all rows in their stored classes.
    pub fn is_whole(&self) -> bool {
        self.filter.is_empty() && self.group_by.is_none()
    }
}

/// Some rows of a revision. The `ids` and `labels` are indexed from 0.
pub(super) struct ChosenRows {
    pub rows: SourceRows,
    pub ids: Arc<Ids>,
    pub labels: Arc<Labels>,
}

pub struct Page {
    pub rows: Buffer<u32>,
    /// The cursor of the following page.
    pub next: Option<String>,
}

/// A cursor is the first id of its page, in characters that need no escaping in a URL.
fn cursor_of(id: &Name) -> String {
    match id {
        Name::Text(text) => format!("t{}", hex::encode(&**text)),
        other => format!("n{other}"),
    }
}

pub fn id_of_cursor(cursor: &str) -> Result<Name> {
    let text = |digits: &str| Some(Name::Text(String::from_utf8(hex::decode(digits).ok()?).ok()?.into()));
    let id = cursor.strip_prefix('t').and_then(text).or_else(|| Name::parse_integer(cursor.strip_prefix('n')?));
    id.ok_or_else(|| {
        Code::InvalidOption.because(format!("`cursor` is {}; it must be the `next` of a page", quoted(cursor)))
    })
}

/// A filter that has been checked against the columns of a revision.
pub(super) struct RowFilter<'a> {
    revision: &'a Revision,
    conditions: Vec<(NamedColumn<'a>, Matcher)>,
}

/// A column that `where` or `group_by` can name.
#[derive(Clone, Copy)]
enum NamedColumn<'a> {
    Labels,
    Metadata(&'a str),
}

impl<'a> RowFilter<'a> {
    pub fn new(revision: &'a Revision, filter: &'a Filter) -> Result<Self> {
        let mut conditions = Vec::new();
        for (name, condition) in &filter.conditions {
            let column = revision.column("where", name)?;
            let name_column = |error: Error| error.within(&format!("`where`: the condition on {}", quoted(name)));
            conditions.push((column, condition.for_column(revision.date_style(column)).map_err(name_column)?));
        }
        Ok(Self { revision, conditions })
    }

    pub fn passes(&self, row: u32) -> bool {
        self.conditions.iter().all(|(column, condition)| condition.is_met_by(self.revision.cell(row, *column)))
    }

    /// All rows that pass, in ascending order.
    pub fn rows(&self, control: &Control) -> Result<Buffer<u32>> {
        let mut rows =
            Buffer::with_capacity(if self.conditions.is_empty() { self.revision.len() } else { 0 }, control)?;
        for (row, count) in self.revision.rows().zip(0..) {
            if count % ROWS_PER_CHECK == 0 {
                control.check()?;
            }
            if self.passes(row) {
                rows.push(row)?;
            }
        }
        Ok(rows)
    }
}

impl Revision {
    pub(super) fn select(&self, selection: &Selection, control: &Control) -> Result<ChosenRows> {
        let filter = RowFilter::new(self, &selection.filter)?;
        let group_by = selection.group_by.as_deref().map(|name| self.column("group_by", name)).transpose()?;
        let rows = filter.rows(control)?;
        let labels = match group_by {
            Some(column @ NamedColumn::Metadata(_)) => {
                let mut labels = rows.iter().map(|&row| self.cell(row, column).name()).collect_deep_in(control)?;
                unify_spellings(&mut labels);
                Labels::new(labels.iter().map(Option::as_ref), control)?
            }
            _ => self.labels_of(&rows, control)?,
        };
        control.limits.check_classes(labels.class_count())?;
        let sent = self.edits_of(&rows).filter_map(|(row, edit)| Some(SentSource { row, arrival: edit?.arrival? }));
        let sent = sent.collect_in(control)?;
        Ok(ChosenRows { ids: self.ids_of(&rows, control)?, labels: Arc::new(labels), rows: SourceRows { rows, sent } })
    }

    /// Each of the ascending `rows` with its edit, if it has one.
    fn edits_of<'a>(&'a self, rows: &'a [u32]) -> impl ExactSizeIterator<Item = (u32, Option<&'a EditedRow>)> {
        let mut edits = self.edits.iter().peekable();
        rows.iter().map(move |&row| {
            while edits.next_if(|&(&edited, _)| edited < row).is_some() {}
            (row, edits.next_if(|&(&edited, _)| edited == row).and_then(|(_, edit)| edit.as_ref()))
        })
    }

    fn ids_of(&self, rows: &[u32], control: &Control) -> Result<Arc<Ids>> {
        let base_ids = &self.base.cloud.ids;
        if *rows == *self.base_slice.rows.rows {
            return Ok(base_ids.clone());
        }
        let id_of = |(row, edit): (u32, Option<&EditedRow>)| match edit {
            Some(edit) => edit.id.clone(),
            None => base_ids.of_row(row).into_owned(),
        };
        Ok(Arc::new(if self.edits_of(rows).map(id_of).zip(0..).all(|(id, row)| id == Name::Integer(row)) {
            Ids::RowNumbers(rows.len())
        } else {
            Ids::Given(self.edits_of(rows).map(id_of).collect_deep_in(control)?)
        }))
    }

    /// Works with class numbers, so that only the labels of edited rows are compared.
    fn labels_of(&self, rows: &[u32], control: &Control) -> Result<Labels> {
        let base_labels = &self.base.cloud.labels;
        let all_names: Vec<&Name> = self.class_sizes().map(|(label, _)| label).collect();
        let class_named = |label: &Name| all_names.binary_search(&label).ok().map(|class| class as u32);
        let of_base_class: Vec<Option<u32>> = base_labels.names().iter().map(class_named).collect();
        let class_of = |(row, edit): (u32, Option<&EditedRow>)| match edit {
            Some(edit) => class_named(edit.label.as_ref()?),
            None => of_base_class[base_labels.class_of(row)?],
        };
        let mut class_of_row = self.edits_of(rows).map(class_of).collect_in(control)?;

        let mut is_present = vec![false; all_names.len()];
        for &class in class_of_row.iter().flatten() {
            is_present[class as usize] = true;
        }
        let mut names = Buffer::new(control);
        let mut renumbered = Vec::new();
        for (&name, is_present) in all_names.iter().zip(is_present) {
            renumbered.push(names.len() as u32);
            if is_present {
                names.push_deep(name.clone())?;
            }
        }
        for class in class_of_row.iter_mut().flatten() {
            *class = renumbered[*class as usize];
        }
        Labels::of_classes(names, class_of_row, control)
    }

    /// Up to `limit` rows that pass the `filter`, from the id `first` on.
    pub fn page(&self, filter: &Filter, first: Option<Name>, limit: usize, control: &Control) -> Result<Page> {
        let filter = RowFilter::new(self, filter)?;
        // No id is a boolean, and those sort first.
        let first = first.unwrap_or(Name::Bool(false));
        let mut old =
            self.base_ids.rows_from(&self.base.cloud.ids, &first).filter(|&row| !self.is_deleted(row)).peekable();
        let mut new = self.new_rows.range(first.clone()..).map(|(_, &row)| row).peekable();
        let mut rows = Buffer::new(control);
        loop {
            control.check()?;
            let is_before_new = |&row: &u32| new.peek().is_none_or(|&other| self.id(row) < self.id(other));
            match old.next_if(is_before_new).or_else(|| new.next()) {
                Some(row) if !filter.passes(row) => {}
                Some(row) if rows.len() < limit => rows.push(row)?,
                next => return Ok(Page { rows, next: next.map(|row| cursor_of(&self.id(row))) }),
            }
        }
    }

    /// The `change` as it is applied and logged. A deletion by `where` becomes one of the ids that match now.
    pub fn resolve(&self, change: &Arc<Change>, control: &Control) -> Result<Arc<Change>> {
        let Some(filter) = &change.filter else { return Ok(change.clone()) };
        let rows = RowFilter::new(self, filter)?.rows(control)?;
        let ids = rows.iter().map(|&row| self.id(row).into_owned());
        Change::deletion(ids.collect_deep_in(control)?, control).map(Arc::new)
    }

    fn cell(&self, row: u32, column: NamedColumn) -> Cell<'_> {
        let cell = match column {
            NamedColumn::Labels => self.label(row).map(Cell::from),
            NamedColumn::Metadata(name) => self.metadata(row).and_then(|metadata| metadata.field(name)),
        };
        cell.unwrap_or(Cell::Missing)
    }

    fn date_style(&self, column: NamedColumn) -> DateStyle {
        match column {
            NamedColumn::Labels => DateStyle::of(self.base.cloud.labels.names().iter().map(Cell::from)),
            NamedColumn::Metadata(name) => {
                let stored = self.base_metadata.as_ref().and_then(|metadata| metadata.column(name));
                stored.map_or(DateStyle::Empty, |column| column.date_style())
            }
        }
    }

    /// `label` and the name of the label column both refer to the labels. A stored copy of that column would miss relabelling.
    fn column<'a>(&self, option: &str, name: &'a str) -> Result<NamedColumn<'a>> {
        let label_column = self.base.cloud.points.as_ref().and_then(|points| points.transform.columns.label.as_deref());
        let is_stored = self.base_metadata.as_ref().is_some_and(|metadata| metadata.column(name).is_some());
        if label_column == Some(name) || name == "label" && !is_stored {
            return Ok(NamedColumn::Labels);
        } else if is_stored || self.len() == 0 {
            return Ok(NamedColumn::Metadata(name));
        }
        let stored: Vec<String> = self.stored_columns().take(20).map(quoted).collect();
        refuse!(
            InvalidOption,
            "`{option}` names {}, which is not among the stored columns [{}]; `include` or `metadata` stores a column",
            quoted(name),
            stored.join(", ")
        )
    }
}
