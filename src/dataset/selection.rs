//! Selects rows of a revision: those that match `where`, in the classes of `group_by`, or one page in the order of ids.

use std::sync::Arc;

use super::change::Change;
use super::revision::Revision;
use crate::prelude::*;
use crate::table::{Cell, Condition, DateStyle, Filter, Ids, Labels, Name, unify_spellings};

/// Some rows of a revision. The `ids` and `labels` are indexed from 0.
pub struct ChosenRows {
    /// In ascending order.
    pub(super) rows: Buffer<u32>,
    pub ids: Ids,
    pub labels: Labels,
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
    conditions: Vec<(&'a str, Condition)>,
}

impl<'a> RowFilter<'a> {
    pub fn new(revision: &'a Revision, filter: &'a Filter) -> Result<Self> {
        let mut conditions = Vec::new();
        for (column, condition) in &filter.conditions {
            revision.check_column("where", column)?;
            let condition = condition.for_column(revision.date_style(column));
            let name_column = |error: Error| error.within(&format!("`where`: the condition on {}", quoted(column)));
            conditions.push((&column[..], condition.map_err(name_column)?));
        }
        Ok(Self { revision, conditions })
    }

    pub fn passes(&self, row: u32) -> bool {
        self.conditions.iter().all(|(column, condition)| condition.is_met_by(self.revision.cell(row, column)))
    }
}

impl Revision {
    /// The rows that pass the `filter`. Their classes are the values of the column `group_by`, or else their labels.
    pub fn select(&self, filter: &Filter, group_by: Option<&str>, control: &Control) -> Result<ChosenRows> {
        let filter = RowFilter::new(self, filter)?;
        if let Some(column) = group_by {
            self.check_column("group_by", column)?;
        }
        let rows = self.rows().filter(|&row| filter.passes(row)).collect_in(control)?;
        control.check()?;
        let label =
            |&row: &u32| group_by.map_or_else(|| self.label(row).cloned(), |column| self.cell(row, column).name());
        let mut labels = rows.iter().map(label).collect_deep_in(control)?;
        unify_spellings(&mut labels);
        let labels = Labels::new(labels.iter().map(Option::as_ref), control)?;
        control.limits.check_classes(labels.class_count())?;
        let ids = || rows.iter().map(|&row| self.id(row));
        let ids = if ids().zip(0..).all(|(id, row)| *id == Name::Integer(row)) {
            Ids::RowNumbers(rows.len())
        } else {
            Ids::Given(ids().map(|id| id.into_owned()).collect_deep_in(control)?)
        };
        Ok(ChosenRows { rows, ids, labels })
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
        let filter = RowFilter::new(self, filter)?;
        let ids = self.rows().filter(|&row| filter.passes(row)).map(|row| self.id(row).into_owned());
        Change::deletion(ids.collect_deep_in(control)?, control).map(Arc::new)
    }

    fn cell(&self, row: u32, column: &str) -> Cell<'_> {
        let cell = if self.is_label_column(column) {
            self.label(row).map(Cell::from)
        } else {
            self.metadata(row).and_then(|metadata| metadata.field(column))
        };
        cell.unwrap_or(Cell::Missing)
    }

    /// `label` and the name of the label column both refer to the labels. A stored copy of that column would miss relabelling.
    fn is_label_column(&self, column: &str) -> bool {
        let label_column = self.base.cloud.points.as_ref().and_then(|points| points.transform.columns.label.as_deref());
        label_column == Some(column) || column == "label" && !self.stores(column)
    }

    fn stores(&self, column: &str) -> bool {
        self.base.metadata.as_ref().is_some_and(|metadata| metadata.column(column).is_some())
    }

    fn date_style(&self, column: &str) -> DateStyle {
        if self.is_label_column(column) {
            return DateStyle::of(self.base.cloud.labels.names().iter().map(Cell::from));
        }
        let stored = self.base.metadata.as_ref().and_then(|metadata| metadata.column(column));
        stored.map_or(DateStyle::Empty, |column| column.date_style())
    }

    fn check_column(&self, option: &str, column: &str) -> Result<()> {
        if self.stores(column) || self.is_label_column(column) || self.len() == 0 {
            return Ok(());
        }
        let stored: Vec<String> = self.base.stored_columns().take(20).map(quoted).collect();
        refuse!(
            InvalidOption,
            "`{option}` names {}, which is not among the stored columns [{}]; `include` or `metadata` stores a column",
            quoted(column),
            stored.join(", ")
        )
    }
}
