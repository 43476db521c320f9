//! The reader for every format whose cells are typed and can be decoded one column at a time.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow_schema::DataType;

use super::vector_text::{are_categories, parse_vector, vector_width};
use crate::linalg::Values;
use crate::prelude::*;
use crate::table::{
    CarriedColumn, Cell, CellVisitor, Column, Content, FrameType, MISSING_VALUE_ADVICE, Missing, NON_FEATURE_ALLOWANCE,
    ReadPlan, Role, Schema, Table, TableColumn, TableReader, UnreadableCell,
};

/// The number of columns that are decoded in parallel. Together they fill about two cache lines of each row.
const GROUP_COLUMNS: usize = 32;
/// The number of rows that are transposed at a time, so that they stay in the cache while each column is written.
const TILE_ROWS: usize = 64;
/// The number of rows between checks for cancellation.
const CHECK_INTERVAL: usize = 4096;
/// The number of cells from which short vectors in text are judged to be categories.
const CATEGORY_SAMPLE_SIZE: usize = 200;
/// Longer text and longer vectors are truncated in a sample.
const MAX_SAMPLE_CHARACTERS: usize = 2000;
const MAX_SAMPLE_COMPONENTS: usize = 40;

/// Receives a cell, and returns whether to continue with the next.
pub type Visitor<'v> = &'v mut dyn FnMut(Cell) -> Result<bool>;

/// What a format must provide in order to be read by a [`ColumnarReader`].
pub trait Columnar: Sync {
    /// The number of rows in each chunk. Chunks can be decoded independently.
    fn chunks(&self) -> Vec<usize>;

    /// Passes the cells of one chunk of a column to `visitor`, in row order.
    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()>;

    /// Like [`Self::visit`], for a column that is carried along as the `declared` type. A cell that would be rounded or
    /// flattened as a feature is passed as JSON text.
    fn visit_exact(
        &self,
        chunk: usize,
        column: usize,
        _declared: Option<&DataType>,
        visitor: Visitor,
        control: &Control,
    ) -> Result<()> {
        self.visit(chunk, column, visitor, control)
    }

    /// The levels of a dictionary-encoded column, in the order of its first chunk's dictionary.
    fn levels(&self, _column: usize, _: &Control) -> Result<Option<Column>> {
        Ok(None)
    }

    /// An optional fast path that copies one chunk of a column to `out`. It returns false unless the chunk holds floats
    /// of `size` bytes and no nulls.
    fn fill(&self, _chunk: usize, _column: usize, _size: usize, _out: &mut [u8], _: &Control) -> Result<bool> {
        Ok(false)
    }

    /// An optional fast path that returns all numbers of a column, if that is cheaper than visiting them.
    fn whole(&self, _column: usize, _: &Control) -> Result<Option<Values>> {
        Ok(None)
    }
}

pub struct ColumnarReader<'a> {
    schema: Schema,
    source: Box<dyn Columnar + 'a>,
    /// The range of rows in each chunk.
    chunks: Vec<Range<usize>>,
}

impl<'a> ColumnarReader<'a> {
    /// Completes the schema with the lengths of the vectors, including those that are stored as text.
    pub fn open(schema: Schema, source: impl Columnar + 'a, control: &Control) -> Result<Box<dyn TableReader + 'a>> {
        let mut chunks = Vec::new();
        let mut rows = 0usize;
        for length in source.chunks() {
            chunks.push(rows..rows.saturating_add(length));
            rows = rows.saturating_add(length);
        }
        control.limits.check_shape(rows, schema.columns.len().saturating_sub(NON_FEATURE_ALLOWANCE))?;
        let mut reader = Self { schema, source: Box::new(source), chunks };
        for column in 0..reader.schema.columns.len() {
            if matches!(reader.schema.columns[column].content, Content::Vectors(0) | Content::Text) {
                reader.schema.columns[column].content = reader.find_content(column, control)?;
            }
        }
        Ok(Box::new(reader))
    }

    /// Infers the content of a text column, or the length of a vector column, from its first filled cell.
    fn find_content(&self, column: usize, control: &Control) -> Result<Content> {
        let declared = self.schema.columns[column].content;
        let mut content = declared;
        self.visit_all(column, control, &mut |cell| {
            match cell {
                Cell::Missing | Cell::Singles([]) | Cell::Doubles([]) | Cell::Text("" | "[]") => return Ok(true),
                Cell::Singles(values) => content = Content::Vectors(values.len()),
                Cell::Doubles(values) => content = Content::Vectors(values.len()),
                Cell::Text(text) => content = vector_width(text).map_or(content, Content::Vectors),
                _ => {}
            }
            Ok(false)
        })?;
        if declared == Content::Text && matches!(content, Content::Vectors(..=3)) {
            let sample = self.sample(column, CATEGORY_SAMPLE_SIZE, control)?;
            if self.schema.columns.len() > 1 && are_categories(sample.iter().map(String::as_str)) {
                return Ok(Content::Text);
            }
        }
        Ok(if content == Content::Vectors(0) { Content::Other } else { content })
    }

    fn rows(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.end)
    }

    /// Returns whether the visitor wants to continue.
    fn visit_chunk(&self, chunk: usize, column: usize, control: &Control, visitor: Visitor) -> Result<bool> {
        self.count_rows(chunk, column, control, visitor, |counted| self.source.visit(chunk, column, counted, control))
    }

    /// Lets `visit` pass the cells of a chunk to the `visitor`, and returns whether that wants to continue. It is an error if the
    /// chunk has more or fewer rows than the file claims.
    fn count_rows(
        &self,
        chunk: usize,
        column: usize,
        control: &Control,
        visitor: Visitor,
        visit: impl FnOnce(Visitor) -> Result<()>,
    ) -> Result<bool> {
        let mut remaining = self.chunks[chunk].len();
        let mut continues = true;
        let wrong_row_count = || {
            let problem = format!("{} has other rows than it claims", self.schema.describe(column));
            Code::UnreadableBody.because(format!("the {} file is damaged: {problem}", self.schema.format))
        };
        let counted = &mut |cell: Cell| {
            remaining = remaining.checked_sub(1).ok_or_else(wrong_row_count)?;
            if remaining.is_multiple_of(CHECK_INTERVAL) {
                control.check()?;
            }
            continues = visitor(cell)?;
            Ok(continues)
        };
        visit(counted)?;
        if continues && remaining > 0 { Err(wrong_row_count()) } else { Ok(continues) }
    }

    fn visit_all(&self, column: usize, control: &Control, visitor: Visitor) -> Result<()> {
        for chunk in 0..self.chunks.len() {
            if !self.visit_chunk(chunk, column, control, visitor)? {
                break;
            }
        }
        Ok(())
    }

    fn whole_column(&self, column: usize, control: &Control) -> Result<Column> {
        let mut cells = Column::new(control);
        self.visit_all(column, control, &mut |cell| {
            cells.push(cell)?;
            Ok(true)
        })?;
        Ok(cells)
    }

    fn carried_column(&self, column: usize, control: &Control) -> Result<CarriedColumn> {
        let TableColumn { declared, is_ordered, pandas_dtype, .. } = self.schema.columns[column].clone();
        let mut cells = Column::new(control);
        for chunk in 0..self.chunks.len() {
            let push = &mut |cell: Cell| cells.push(cell).and(Ok(true));
            let visit = |counted: Visitor| self.source.visit_exact(chunk, column, declared.as_ref(), counted, control);
            self.count_rows(chunk, column, control, push, visit)?;
        }
        let is_categorical = matches!(declared, Some(DataType::Dictionary(..))) && !self.chunks.is_empty();
        let levels = if is_categorical { self.source.levels(column, control)? } else { None };
        let mut carried = CarriedColumn::new(self.schema.key(column), cells, declared);
        if is_categorical || pandas_dtype.is_some() {
            carried.frame_type = Some(Box::new(FrameType { levels, is_ordered, pandas_dtype }));
        }
        Ok(carried)
    }

    #[cold]
    fn bad_cell(&self, row: usize, column: usize, problem: &str) -> Error {
        Code::InvalidData.because(format!("row {row}, {} {problem}", self.schema.describe(column)))
    }
}

impl TableReader for ColumnarReader<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn schema_mut(&mut self) -> &mut Schema {
        &mut self.schema
    }

    fn scan(&self, columns: &[usize], _: Option<Missing>, visit: CellVisitor, control: &Control) -> Result<()> {
        for (index, &column) in columns.iter().enumerate() {
            self.visit_all(column, control, &mut |cell| {
                visit(index, cell)?;
                Ok(true)
            })?;
        }
        Ok(())
    }

    fn sample(&self, column: usize, rows: usize, control: &Control) -> Result<Vec<String>> {
        let mut cells = Vec::new();
        let TableColumn { content, is_single, .. } = self.schema.columns[column];
        if content == Content::Other {
            return Ok(cells);
        }
        self.visit_all(column, control, &mut |cell| {
            let text = match cell {
                Cell::Number(value) if is_single => (value as f32).to_string(),
                Cell::Number(value) => value.to_string(),
                Cell::Text(text) | Cell::Json(text) => text.chars().take(MAX_SAMPLE_CHARACTERS).collect(),
                Cell::Singles(values) => format!("{:?}", &values[..values.len().min(MAX_SAMPLE_COMPONENTS)]),
                Cell::Doubles(values) => format!("{:?}", &values[..values.len().min(MAX_SAMPLE_COMPONENTS)]),
                other => other.to_string(),
            };
            cells.push(text);
            Ok(cells.len() < rows)
        })?;
        Ok(cells)
    }

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>> {
        let roles = &plan.roles;
        let columns_with =
            |selected: &'static [Role]| (0..roles.len()).filter(move |&column| selected.contains(&roles[column]));
        let features: Vec<usize> = columns_with(&[Role::Feature]).collect();
        let matrix = MatrixWriter { reader: self, plan, control }.features(&features)?;
        let mut columns = BTreeMap::new();
        for column in columns_with(&[Role::Id, Role::Label]) {
            columns.insert(column, self.whole_column(column, control)?);
        }
        for column in columns_with(&[Role::Teleport]) {
            let cells = columns.entry(column).or_insert_with(|| Column::new(control));
            let plan = &ReadPlan::plain(roles.clone(), Some(Missing::Keep));
            let numbers = MatrixWriter { reader: self, plan, control }.numbers(&[column])?;
            numbers.iter().try_for_each(|&value| cells.push(Cell::Number(value)))?;
        }
        let carried = plan.carried.iter().map(|&column| self.carried_column(column, control)).collect::<Result<_>>()?;
        Ok(Table {
            schema: &self.schema,
            rows: self.rows(),
            matrix,
            columns,
            carried,
            notation: None,
            warnings: Vec::new(),
        })
    }
}

/// Decodes columns into a row-major matrix.
struct MatrixWriter<'a> {
    reader: &'a ColumnarReader<'a>,
    plan: &'a ReadPlan,
    control: &'a Control,
}

impl MatrixWriter<'_> {
    fn width(&self, column: usize) -> usize {
        self.reader.schema.columns[column].width()
    }

    fn holds_vectors(&self, column: usize) -> bool {
        matches!(self.reader.schema.columns[column].content, Content::Vectors(_))
    }

    fn allows_missing(&self, column: usize) -> bool {
        if self.holds_vectors(column) { self.plan.allows_missing_in_vectors() } else { self.plan.allows_missing() }
    }

    /// Tries the source's fast path. Returns false if the cells must be visited instead, which includes the case of an
    /// invalid value, whose row the error must name.
    fn fill<T: MatrixFloat>(&self, chunk: usize, column: usize, out: &mut [T]) -> Result<bool> {
        self.control.check()?;
        let bytes = bytemuck::cast_slice_mut(out);
        let is_filled = self.plan.kinds[column].is_plain()
            && self.reader.source.fill(chunk, column, size_of::<T>(), bytes, self.control)?;
        Ok(is_filled && (self.allows_missing(column) || are_finite(out)))
    }

    /// Decodes one chunk of a column cell by cell.
    fn write_column<T: MatrixFloat>(&self, chunk: usize, column: usize, out: &mut [T]) -> Result<()> {
        let width = self.width(column);
        let mut parsed = Vec::new();
        let holds_vectors = self.holds_vectors(column);
        let allows_missing = self.allows_missing(column);
        let kind = self.plan.kinds[column];
        let mut rows = self.reader.chunks[chunk].clone().zip(out.chunks_exact_mut(width));
        let write = &mut |cell: Cell| {
            let Some((row, out)) = rows.next() else { return Ok(false) };
            let bad_cell = |problem: String| self.reader.bad_cell(row, column, &problem);
            let mut is_unreadable = false;
            let mut converted = || match (kind.value(cell, None), cell) {
                (Ok(value), _) => self.plan.resolve_level(column, cell, value),
                (Err(needed), Cell::Json(_) | Cell::Singles(_) | Cell::Doubles(_)) => {
                    Err(bad_cell(format!("is a list or an object; {needed}")))
                }
                (Err(needed), _) => {
                    is_unreadable = true;
                    self.control.check_copy_fits(if let Cell::Text(text) = cell { text.len() } else { 0 })?;
                    self.plan.unreadable(
                        UnreadableCell::new(row, None, column, &cell.to_string(), needed),
                        &self.reader.schema,
                    )
                }
            };
            let length = match cell {
                _ if !kind.is_plain() => copy(&[converted()?], out),
                Cell::Number(value) => copy(&[value], out),
                Cell::Singles(values) => copy(values, out),
                Cell::Doubles(values) => copy(values, out),
                Cell::Integer(_) | Cell::Bool(_) => copy(&[cell.number()], out),
                Cell::Missing | Cell::Text("") => 0,
                Cell::Text(text) | Cell::Json(text) if holds_vectors => match parse_vector(text, &mut parsed) {
                    Ok(()) => copy(&parsed, out),
                    Err(reason) => return Err(bad_cell(format!("is {}; {reason}", quoted(text)))),
                },
                _ => copy(&[converted()?], out),
            };
            if length == 0 {
                out.fill(T::narrow(f64::NAN));
            } else if length != width {
                return Err(bad_cell(format!("has {length} numbers, but the first has {width}")));
            }
            if !allows_missing && !is_unreadable && !are_finite(out) {
                return Err(
                    bad_cell(format!("is missing or not finite; {MISSING_VALUE_ADVICE}")).suggesting(SKIP_MISSING)
                );
            }
            Ok(true)
        };
        self.reader.visit_chunk(chunk, column, self.control, write)?;
        Ok(())
    }

    /// Decodes one chunk of several columns, and interleaves them into rows.
    fn write_chunk<T: MatrixFloat>(&self, chunk: usize, columns: &[usize], out: &mut [T]) -> Result<()> {
        if let [only] = columns {
            return self.write_column(chunk, *only, out);
        }
        let rows = self.reader.chunks[chunk].len();
        let row_width = out.len() / rows;
        let mut offset = 0;
        for group in columns.chunks(GROUP_COLUMNS) {
            let widths: Vec<usize> = group.iter().map(|&column| self.width(column)).collect();
            let decode = |&column: &usize| {
                let mut values = Buffer::zeroed(rows * self.width(column), self.control)?;
                if !self.fill(chunk, column, &mut values)? {
                    self.write_column(chunk, column, &mut values)?;
                }
                Ok(values)
            };
            // Collecting in two steps makes the error that of the first invalid column, whichever thread finishes
            // first.
            let decoded: Vec<Result<Buffer<T>>> = group.par_iter().map(decode).par_collect();
            let decoded: Vec<Buffer<T>> = decoded.into_iter().collect::<Result<_>>()?;
            out.par_chunks_mut(TILE_ROWS * row_width).enumerate().with_min_len(16).par_for_each(|(tile, out)| {
                let mut start = offset;
                for (values, &width) in decoded.iter().zip(&widths) {
                    let rows = out[start..].chunks_mut(row_width);
                    let values = &values[tile * TILE_ROWS * width..];
                    match width {
                        1 => rows.zip(values).for_each(|(row, &value)| row[0] = value),
                        _ => rows.zip(values.chunks(width)).for_each(|(row, cell)| row[..width].copy_from_slice(cell)),
                    }
                    start += width;
                }
            });
            offset += widths.iter().sum::<usize>();
        }
        Ok(())
    }

    /// Decodes all rows of `columns`.
    fn numbers<T: MatrixFloat>(&self, columns: &[usize]) -> Result<Buffer<T>> {
        let rows = self.reader.rows();
        let width = columns.iter().fold(0usize, |sum, &column| sum.saturating_add(self.width(column)));
        self.control.limits.check_shape(rows, width)?;
        let mut values = Buffer::zeroed(rows.saturating_mul(width), self.control)?;
        let mut rest = &mut values[..];
        let pieces = self.reader.chunks.iter().map(|rows| rest.split_off_mut(..rows.len() * width).unwrap_or_default());
        let mut pieces: Vec<(usize, &mut [T])> = pieces.enumerate().filter(|(_, out)| !out.is_empty()).collect();
        if let [only] = columns {
            let fill = |(chunk, out): &mut (usize, &mut [T])| self.fill(*chunk, *only, out);
            let mut are_filled = pieces.par_iter_mut().map(fill).par_try_collect()?.into_iter();
            pieces.retain(|_| are_filled.next() == Some(false));
        }
        // A chunk needs temporary memory as large as its part of the matrix, so only a third of the chunks are decoded
        // at a time.
        let batch_size = pieces.len().div_ceil(3).max(1);
        for pieces in pieces.chunks_mut(batch_size) {
            let write = |(chunk, out): &mut (usize, &mut [T])| self.write_chunk(*chunk, columns, out).err();
            if let Some(error) = pieces.par_iter_mut().find_map_first(write) {
                return Err(error);
            }
        }
        Ok(values)
    }

    /// The feature matrix, in the narrowest type that holds its values exactly.
    fn features(&self, columns: &[usize]) -> Result<Values> {
        let is_plain = |column: usize| self.plan.kinds[column].is_plain();
        match *columns {
            [only]
                if is_plain(only)
                    && let Some(values) = self.reader.source.whole(only, self.control)? =>
            {
                Ok(values)
            }
            _ if columns.iter().all(|&column| self.reader.schema.columns[column].is_single && is_plain(column)) => {
                Values::Single(self.numbers(columns)?.into()).narrowed(self.control)
            }
            _ => Values::Double(self.numbers(columns)?.into()).narrowed(self.control),
        }
    }
}

/// This has no early exit, so that the compiler can vectorise it.
fn are_finite<T: MatrixFloat>(values: &[T]) -> bool {
    values.iter().fold(true, |all, value| all & (*value).into().is_finite())
}

/// Copies as many `values` as fit into `out`, and returns the length of `values`.
#[inline(always)]
fn copy<T: MatrixFloat>(values: &[impl Copy + Into<f64>], out: &mut [T]) -> usize {
    out.iter_mut().zip(values).for_each(|(out, &value)| *out = T::narrow(value.into()));
    values.len()
}

trait MatrixFloat: bytemuck::Pod + Into<f64> + Send + Sync {
    fn narrow(value: f64) -> Self;
}

impl MatrixFloat for f32 {
    fn narrow(value: f64) -> Self {
        value as f32
    }
}

impl MatrixFloat for f64 {
    fn narrow(value: f64) -> Self {
        value
    }
}
