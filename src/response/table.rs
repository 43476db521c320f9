//! An answer as columns, whose cells are made only as they are written.

use std::borrow::Cow;
use std::ops::Range;

use serde::ser::{Serialize, SerializeMap, Serializer};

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

    /// With the rows that the `reading` skipped put back. They have only their `id` and `label`.
    pub fn with_skipped(self, reading: Option<&'a Reading>) -> Self {
        let skipped = reading.map_or(&[][..], |reading| &reading.skipped);
        // A row's index among the skipped rows, or else among the others.
        let index_of = move |row: usize| {
            skipped.binary_search_by_key(&row, |skipped| skipped.row as usize).map_err(|before| row - before)
        };
        let mut table = Self::new(self.rows + skipped.len());
        for (name, column) in self.columns {
            let own = move |row: &'a SkippedRow| {
                [("id", &row.id), ("label", &row.label)].into_iter().find(|own| own.0 == name)?.1.as_ref()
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

    /// Each column's name and type, for formats in which a column has one. Names of mixed types become text.
    pub fn types(&self) -> Vec<(&'static str, ColumnType)> {
        let of_names = |cells: &CellsOf<Cow<Name>>| {
            let all = |test: fn(&Name) -> bool| (0..self.rows).filter_map(cells).all(|name| test(&name));
            match () {
                () if (0..self.rows).all(|row| cells(row).is_none()) => ColumnType::Text,
                () if all(|name| matches!(name, Name::Integer(value) if i64::try_from(*value).is_ok())) => {
                    ColumnType::Signed
                }
                () if all(|name| matches!(name, Name::Integer(0..))) => ColumnType::Unsigned,
                () if all(|name| matches!(name, Name::Bool(_))) => ColumnType::Boolean,
                () => ColumnType::Text,
            }
        };
        let of_column = |column: &AnswerColumn| match column {
            AnswerColumn::Names(cells) => of_names(cells),
            AnswerColumn::Counts(_) => ColumnType::Signed,
            AnswerColumn::Numbers(_) => ColumnType::Double,
        };
        self.columns.iter().map(|(name, column)| (*name, of_column(column))).collect()
    }

    /// At least one, of a size that needs no lease.
    pub fn batches(&self) -> impl Iterator<Item = Range<usize>> {
        const ROWS: usize = 1 << 14;
        (0..self.rows.max(1)).step_by(ROWS).map(|first| first..self.rows.min(first + ROWS))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum ColumnType {
    Signed,
    Unsigned,
    Boolean,
    Text,
    Double,
}

impl AnswerColumn<'_> {
    /// Also of a boolean.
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

/// An object of columns.
impl Serialize for AnswerTable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.columns.len()))?;
        self.columns.iter().try_for_each(|(name, column)| map.serialize_entry(name, &FirstRows(column, self.rows)))?;
        map.end()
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
