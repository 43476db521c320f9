//! An answer as columns, whose cells are made only as they are written.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Serialize, Serializer};

use crate::table::{Name, Reading, SkippedRow};

type CellsOf<'a, T> = Box<dyn Fn(usize) -> Option<T> + 'a>;

pub enum AnswerColumn<'a> {
    Names(CellsOf<'a, Cow<'a, Name>>),
    Counts(CellsOf<'a, u32>),
    Numbers(CellsOf<'a, f64>),
}

pub struct AnswerTable<'a> {
    pub rows: usize,
    pub columns: Vec<(&'static str, AnswerColumn<'a>)>,
}

impl<'a> AnswerTable<'a> {
    pub fn new(rows: usize) -> Self {
        Self { rows, columns: Vec::new() }
    }

    pub fn names(&mut self, name: &'static str, cells: impl Fn(usize) -> Option<Cow<'a, Name>> + 'a) {
        self.columns.push((name, AnswerColumn::Names(Box::new(cells))));
    }

    pub fn counts(&mut self, name: &'static str, cells: impl Fn(usize) -> Option<u32> + 'a) {
        self.columns.push((name, AnswerColumn::Counts(Box::new(cells))));
    }

    pub fn numbers(&mut self, name: &'static str, cells: impl Fn(usize) -> Option<f64> + 'a) {
        self.columns.push((name, AnswerColumn::Numbers(Box::new(cells))));
    }

    /// Puts back the rows that were skipped while reading. They have only an `id` and a `label`.
    pub fn with_skipped(self, reading: Option<&'a Reading>) -> Self {
        let skipped = reading.map_or(&[][..], |reading| &reading.skipped);
        // `Ok` with a row's index among the skipped rows, or `Err` with its index among the kept ones.
        let index_of = move |row: usize| {
            skipped.binary_search_by_key(&row, |skipped| skipped.row as usize).map_err(|before| row - before)
        };
        let mut table = Self::new(self.rows + skipped.len());
        for (name, column) in self.columns {
            let own = move |row: &'a SkippedRow| match name {
                "id" => row.id.as_ref(),
                "label" => row.label.as_ref(),
                _ => None,
            };
            match column {
                AnswerColumn::Names(cells) => table.names(name, move |row| {
                    index_of(row).map_or_else(&cells, |at| own(&skipped[at]).map(Cow::Borrowed))
                }),
                AnswerColumn::Counts(cells) => table.counts(name, move |row| cells(index_of(row).err()?)),
                AnswerColumn::Numbers(cells) => table.numbers(name, move |row| cells(index_of(row).err()?)),
            }
        }
        table
    }

    /// Each column's type, for formats in which a column has one. Names of mixed types become text.
    pub fn types(&self) -> Vec<ColumnType> {
        let all = |cells, test: fn(&Name) -> bool| (0..self.rows).filter_map(cells).all(|name: Cow<Name>| test(&name));
        let is_signed = |name: &Name| matches!(name, Name::Integer(value) if i64::try_from(*value).is_ok());
        let types = self.columns.iter().map(|(_, column)| match column {
            AnswerColumn::Counts(_) => ColumnType::Signed,
            AnswerColumn::Numbers(_) => ColumnType::Double,
            AnswerColumn::Names(cells) if (0..self.rows).all(|row| cells(row).is_none()) => ColumnType::Text,
            AnswerColumn::Names(cells) if all(cells, is_signed) => ColumnType::Signed,
            AnswerColumn::Names(cells) if all(cells, |name| matches!(name, Name::Integer(0..))) => ColumnType::Unsigned,
            AnswerColumn::Names(cells) if all(cells, |name| matches!(name, Name::Bool(_))) => ColumnType::Boolean,
            AnswerColumn::Names(_) => ColumnType::Text,
        });
        types.collect()
    }

    /// Ranges of rows that are small enough to need no lease. An empty table has one empty range.
    pub fn batches(&self) -> impl Iterator<Item = Range<usize>> {
        const ROWS: usize = 1 << 14;
        (0..self.rows.max(1)).step_by(ROWS).map(|first| first..self.rows.min(first + ROWS))
    }
}

#[derive(Clone, Copy)]
pub enum ColumnType {
    Signed,
    Unsigned,
    Boolean,
    Text,
    Double,
}

impl AnswerColumn<'_> {
    /// A boolean counts as 0 or 1.
    pub fn integer(&self, row: usize) -> Option<i128> {
        match self {
            Self::Names(cells) => match *cells(row)? {
                Name::Integer(value) => Some(value),
                Name::Bool(value) => Some(value.into()),
                Name::Text(_) => None,
            },
            Self::Counts(cells) => cells(row).map(i128::from),
            Self::Numbers(_) => None,
        }
    }

    pub fn text(&self, row: usize) -> Option<String> {
        if let Self::Names(cells) = self { cells(row).map(|name| name.to_string()) } else { None }
    }

    pub fn number(&self, row: usize) -> Option<f64> {
        if let Self::Numbers(cells) = self { cells(row) } else { None }
    }
}

/// As a JSON object with an array for each column.
impl Serialize for AnswerTable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.columns.iter().map(|(name, column)| (name, FirstRows(column, self.rows))))
    }
}

struct FirstRows<'c, 'a>(&'c AnswerColumn<'a>, usize);

impl Serialize for FirstRows<'_, '_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            AnswerColumn::Names(cells) => serializer.collect_seq((0..self.1).map(cells)),
            AnswerColumn::Counts(cells) => serializer.collect_seq((0..self.1).map(cells)),
            AnswerColumn::Numbers(cells) => serializer.collect_seq((0..self.1).map(cells)),
        }
    }
}
