//! Reads sparse points: the entries of one row, and a table that has them in the columns `indices` and `values`.

use super::vector_text::parse_vector;
use crate::linalg::Matrix;
use crate::linalg::sparse::{MAX_SPARSE_COLUMNS, SparseBuilder};
use crate::prelude::*;
use crate::table::{
    Cell, CellVisitor, Content, MIN_EMBEDDING_WIDTH, Missing, ReadPlan, Role, Schema, Table, TableReader,
};

/// What a column that occurs twice in one row means.
#[derive(Clone, Copy, PartialEq)]
pub enum RepeatedIndex {
    /// Its values are added, as in SciPy.
    Sum,
    Refuse,
}

/// Validates rows of `(index, value)` pairs in any order, and collects them into a matrix.
pub struct SparseRowWriter<'a> {
    builder: SparseBuilder<'a>,
    /// `None` if the input does not state its width.
    columns: Option<usize>,
    repeated: RepeatedIndex,
    entries: Buffer<(u32, f64)>,
}

impl<'a> SparseRowWriter<'a> {
    pub fn new(columns: Option<usize>, repeated: RepeatedIndex, control: &'a Control) -> Result<Self> {
        if let Some(columns) = columns.filter(|columns| !(1..=MAX_SPARSE_COLUMNS).contains(columns)) {
            refuse!(InvalidData, "the sparse matrix has {columns} columns; it may have from 1 to {MAX_SPARSE_COLUMNS}");
        }
        Ok(Self { builder: SparseBuilder::new(control)?, columns, repeated, entries: Buffer::new(control) })
    }

    pub fn push(&mut self, entries: impl Iterator<Item = (f64, f64)>) -> Result<()> {
        let row = self.builder.rows();
        let columns = self.columns.unwrap_or(MAX_SPARSE_COLUMNS);
        self.entries.truncate(0);
        for (index, value) in entries {
            if !(0.0..columns as f64).contains(&index) || index.fract() != 0.0 {
                refuse!(
                    InvalidData,
                    "row {row} has the index {index}; it must be a whole number from 0 to {}",
                    columns - 1
                );
            }
            self.entries.push((index as u32, value))?;
        }
        self.entries.sort_by_key(|&(index, _)| index);
        let by_index = || self.entries.chunk_by(|(a, _), (b, _)| a == b);
        if self.repeated == RepeatedIndex::Refuse
            && let Some([(index, _), ..]) = by_index().find(|same| same.len() > 1)
        {
            refuse!(InvalidData, "row {row} has the index {index} twice; add up its values");
        }
        self.builder.push_sorted_row(by_index().map(|same| (same[0].0, same.iter().map(|(_, value)| value).sum())))
    }

    pub fn finish(self) -> Result<Matrix> {
        Matrix::from_sparse_rows(self.builder, self.columns)
    }
}

/// A table with lists in the columns `indices` and `values`. It presents `values` as a column of embeddings, so that the other
/// columns get the roles that they would have beside one, but [`TableReader::read`] reads no features.
pub struct SparseTable<'a> {
    table: &'a dyn TableReader,
    schema: Schema,
    indices: usize,
    values: usize,
}

impl<'a> SparseTable<'a> {
    /// Returns `None` unless the `table` has those columns.
    pub fn find(table: &'a dyn TableReader) -> Option<Self> {
        let columns = &table.schema().columns;
        let named = |name: &str| columns.iter().position(|column| column.name == name);
        let (indices, values) = named("indices").zip(named("values"))?;
        // A column of empty lists has no content.
        let is_list =
            |column: usize| matches!(columns[column].content, Content::Vectors(_) | Content::Other | Content::Nothing);
        if !is_list(indices) {
            return None;
        }
        let mut schema = table.schema().clone();
        schema.columns[indices].content = Content::Other;
        schema.columns[values].content = Content::Vectors(MIN_EMBEDDING_WIDTH);
        Some(Self { table, schema, indices, values })
    }

    pub fn points(&self, control: &Control) -> Result<Matrix> {
        let mut numbers = [Buffer::new(control), Buffer::new(control)];
        let mut starts = [Buffer::filled(0, 1, control)?, Buffer::filled(0, 1, control)?];
        let mut parsed = Vec::new();
        let collect = &mut |list: usize, cell: Cell| {
            match cell {
                Cell::Doubles(items) => numbers[list].extend_from_slice(items)?,
                Cell::Singles(items) => numbers[list].extend(items.iter().map(|&item| f64::from(item)))?,
                Cell::Text(text) | Cell::Json(text) if parse_vector(text, &mut parsed).is_ok() => {
                    numbers[list].extend_from_slice(&parsed)?
                }
                _ => {
                    let row = starts[list].len() - 1;
                    refuse!(InvalidData, "row {row}: `{}` must be a list of numbers", ["indices", "values"][list])
                }
            }
            starts[list].push(numbers[list].len())
        };
        self.table.scan(&[self.indices, self.values], None, collect, control)?;
        let mut writer = SparseRowWriter::new(None, RepeatedIndex::Refuse, control)?;
        for row in 0..starts[0].len().min(starts[1].len()) - 1 {
            let [indices, values] = [0, 1].map(|list| &numbers[list][starts[list][row]..starts[list][row + 1]]);
            if indices.len() != values.len() {
                refuse!(
                    InvalidData,
                    "row {row} has {} `indices` and {} `values`; they must match",
                    indices.len(),
                    values.len()
                );
            }
            writer.push(indices.iter().copied().zip(values.iter().copied()))?;
        }
        writer.finish()
    }
}

impl TableReader for SparseTable<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn schema_mut(&mut self) -> &mut Schema {
        &mut self.schema
    }

    fn sample(&self, column: usize, rows: usize, control: &Control) -> Result<Vec<String>> {
        self.table.sample(column, rows, control)
    }

    fn scan(&self, columns: &[usize], missing: Option<Missing>, visit: CellVisitor, control: &Control) -> Result<()> {
        self.table.scan(columns, missing, visit, control)
    }

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>> {
        let roles = plan.roles.iter().map(|&role| if role == Role::Feature { Role::Ignored } else { role }).collect();
        self.table.read(&ReadPlan { carried: plan.carried.clone(), ..ReadPlan::plain(roles, plan.missing) }, control)
    }
}
