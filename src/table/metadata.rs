//! Metadata: the columns that are carried along unchanged from the input to the answer.

use std::sync::Arc;

use arrow_schema::DataType;
use foldhash::HashMap;

use super::by_name::find_columns;
use super::carried::{CarriedColumn, SparseCells};
use super::cells::Cell;
use super::column::Column;
use super::column_roles::{Reading, SkippedRow};
use super::schema::{Content, Role, Schema};
use crate::linalg::Values;
use crate::prelude::*;

/// If fewer than one in this many cells are present, each row gets a list of its columns.
const SPARSITY_THRESHOLD: usize = 4;
/// The memory of a column besides its cells and its name.
const BYTES_PER_COLUMN: usize = size_of::<CarriedColumn>() + 100;

/// What an answer reports about the input rows. `reading` is `None` for a stored dataset.
#[derive(Default)]
pub struct SentRows {
    pub reading: Option<Reading>,
    pub metadata: Option<Arc<Metadata>>,
}

impl SentRows {
    pub fn skipped(&self) -> &[SkippedRow] {
        self.reading.as_ref().map_or(&[], |reading| &reading.skipped)
    }
}

/// The carried columns. They are indexed by input row, which includes the skipped rows.
pub struct Metadata {
    pub columns: Vec<CarriedColumn>,
    pub rows: usize,
    /// The index of each column.
    by_name: HashMap<String, usize>,
    /// The columns in which each row has a cell, if most cells are absent.
    columns_of_row: Option<Lists>,
    /// The input row of each point. `None` if those are the same.
    input_rows: Option<Buffer<u32>>,
    _memory: Lease,
}

impl Metadata {
    /// A repeated column name is made unique by appending the column's index.
    pub fn new(mut columns: Vec<CarriedColumn>, rows: usize, control: &Control) -> Result<Self> {
        let _memory = control.lease(columns.iter().map(|column| BYTES_PER_COLUMN + 2 * column.name.len()).sum())?;
        let mut by_name = HashMap::default();
        for (index, column) in columns.iter_mut().enumerate() {
            while by_name.contains_key(&column.name) {
                column.name = format!("{}.{index}", column.name);
            }
            by_name.insert(column.name.clone(), index);
        }
        let mut columns_of_row = None;
        let cell_count: usize = columns.iter().map(|column| column.rows().len()).sum();
        if SPARSITY_THRESHOLD * cell_count < rows * columns.len() {
            let pairs = columns.iter().zip(0..).flat_map(|(column, index)| column.rows().map(move |row| (row, index)));
            columns_of_row = Some(Lists::grouped(rows, pairs, control)?);
        }
        Ok(Self { columns, rows, by_name, columns_of_row, input_rows: None, _memory })
    }

    /// Carries every column of an array, named by its number.
    pub fn of_array(values: &Values, rows: usize, control: &Control) -> Result<Self> {
        let width = values.len() / rows.max(1);
        let declared = matches!(values, Values::Single(_)).then_some(DataType::Float32);
        let column = |column: usize| {
            let mut cells = Column::new(control);
            for index in (column..values.len()).step_by(width) {
                cells.push(match values {
                    Values::Bytes(values) => Cell::Integer(values[index].into()),
                    Values::Single(values) => Cell::Number(values[index].into()),
                    Values::Double(values) => Cell::Number(values[index]),
                })?;
            }
            control.check()?;
            Ok(CarriedColumn::new(column.to_string(), cells, declared.clone()))
        };
        Self::new((0..width).into_par_iter().map(column).par_try_collect()?, rows, control)
    }

    /// Records which input rows were skipped, so that points can be mapped back to their input rows.
    pub fn set_skipped_rows(&mut self, skipped: &[SkippedRow], control: &Control) -> Result<()> {
        let is_kept = |row: &u32| skipped.binary_search_by_key(row, |skipped| skipped.row).is_err();
        let kept_rows = (0..self.rows as u32).filter(is_kept);
        self.input_rows = if skipped.is_empty() { None } else { Some(kept_rows.collect_in(control)?) };
        Ok(())
    }

    /// Sets the input row of each point.
    pub fn with_input_rows(self, input_rows: Buffer<u32>) -> Self {
        Self { input_rows: Some(input_rows), ..self }
    }

    /// The same columns with one row for each of the first `count` points, and so without the skipped rows.
    pub fn of_points(&self, count: usize, control: &Control) -> Result<Self> {
        Self::gathered(Some(self), (0..count as u32).map(|point| Some(self.of_point(point))), control)
    }

    pub fn input_row(&self, point: u32) -> usize {
        self.input_rows.as_ref().map_or(point, |rows| rows[point as usize]) as usize
    }

    pub fn of_point(&self, point: u32) -> MetadataRow<'_> {
        MetadataRow { metadata: self, input_row: self.input_row(point) }
    }

    pub fn column(&self, name: &str) -> Option<&CarriedColumn> {
        Some(&self.columns[*self.by_name.get(name)?])
    }

    /// Copies `rows` into a new table. It has the columns of `base`, followed by any others in the tables that the rows
    /// come from. A column keeps its type if all of those tables agree on it.
    pub fn gathered<'a>(
        base: Option<&'a Self>,
        rows: impl ExactSizeIterator<Item = Option<MetadataRow<'a>>>,
        control: &Control,
    ) -> Result<Self> {
        let row_count = rows.len();
        let mut gatherer = Gatherer::default();
        if let Some(base) = base {
            gatherer.add_source(base, control);
        }
        for (source_row, row) in rows.zip(0..) {
            let Some(source_row) = source_row else { continue };
            gatherer.add_row(row, source_row, control)?;
            control.check()?;
        }
        Self::new(gatherer.columns.into_iter().map(GatheredColumn::finish).collect(), row_count, control)
    }
}

/// Collects rows from several tables, whose columns are matched by name.
#[derive(Default)]
struct Gatherer<'a> {
    columns: Vec<GatheredColumn<'a>>,
    by_name: HashMap<&'a str, usize>,
    /// For each source table, the index in `columns` of each of its columns.
    targets: HashMap<*const Metadata, Vec<usize>>,
}

struct GatheredColumn<'a> {
    /// The first source column of this name.
    first: &'a CarriedColumn,
    has_one_type: bool,
    cells: SparseCells,
}

impl<'a> Gatherer<'a> {
    fn add_source(&mut self, source: &'a Metadata, control: &Control) {
        let Self { columns, by_name, targets } = self;
        let target_of = |column: &'a CarriedColumn| {
            let index = *by_name.entry(&column.name).or_insert_with(|| {
                columns.push(GatheredColumn { first: column, has_one_type: true, cells: SparseCells::new(control) });
                columns.len() - 1
            });
            let target = &mut columns[index];
            target.has_one_type &= column.data_type == target.first.data_type;
            index
        };
        targets.entry(source).or_insert_with(|| source.columns.iter().map(target_of).collect());
    }

    fn add_row(&mut self, row: u32, source_row: MetadataRow<'a>, control: &Control) -> Result<()> {
        self.add_source(source_row.metadata, control);
        let targets = &self.targets[&std::ptr::from_ref(source_row.metadata)];
        for (index, cell) in source_row.indexed_fields() {
            self.columns[targets[index]].cells.push(row, cell, control)?;
        }
        Ok(())
    }
}

impl GatheredColumn<'_> {
    fn finish(self) -> CarriedColumn {
        let Self { first, has_one_type, cells } = self;
        if has_one_type {
            CarriedColumn::typed(first.name.clone(), cells, first.data_type.clone(), first.is_inferred)
        } else {
            CarriedColumn::new(first.name.clone(), cells, None)
        }
    }
}

/// The carried cells of one point.
#[derive(Clone, Copy)]
pub struct MetadataRow<'a> {
    metadata: &'a Metadata,
    input_row: usize,
}

impl<'a> MetadataRow<'a> {
    pub fn field(self, name: &str) -> Option<Cell<'a>> {
        self.metadata.column(name)?.field(self.input_row)
    }

    /// The fields that the row has, with their columns.
    pub fn fields(self) -> impl Iterator<Item = (&'a CarriedColumn, Cell<'a>)> {
        self.indexed_fields().map(|(index, cell)| (&self.metadata.columns[index], cell))
    }

    fn indexed_fields(self) -> impl Iterator<Item = (usize, Cell<'a>)> {
        let Metadata { columns, columns_of_row, .. } = self.metadata;
        let listed = columns_of_row.as_ref().map(|lists| lists.get(self.input_row));
        (0..listed.map_or(columns.len(), <[u32]>::len)).filter_map(move |index| {
            let index = listed.map_or(index, |listed| listed[index] as usize);
            Some((index, columns[index].field(self.input_row)?))
        })
    }
}

pub fn can_be_carried(schema: &Schema, column: usize) -> bool {
    schema.columns[column].content != Content::Other || schema.traits.has_json_values
}

/// The columns that the `include` option names, in table order.
pub fn included_columns(schema: &Schema, include: &Option<String>, warnings: &mut Vec<Warning>) -> Result<Vec<usize>> {
    let problem =
        |column| format!("{} holds bytes or nested values, which cannot be carried along", schema.describe(column));
    if include.as_deref() == Some("*") {
        let all = (0..schema.columns.len()).filter(|&column| schema.columns[column].hint != Some(Role::Padding));
        let (carried, others): (Vec<usize>, Vec<usize>) = all.partition(|&column| can_be_carried(schema, column));
        for column in others.into_iter().take(Warning::MAX_PER_CODE) {
            warnings.push(Warning::new("column_not_included", problem(column)));
        }
        return Ok(carried);
    }
    let mut named = find_columns(schema, "include", include)?;
    if let Some(&column) = named.iter().find(|&&column| !can_be_carried(schema, column)) {
        refuse!(["include"], "`include`: {}", problem(column));
    }
    named.sort_unstable();
    named.dedup();
    Ok(named)
}
