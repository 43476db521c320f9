//! Reads the carried columns that [`super::cells`] would round or flatten: nested lists, lists of 64-bit integers, and
//! decimals of over 38 digits.

use parquet::basic::Repetition;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::schema::types::{ColumnDescriptor, Type};

use super::cells::integer_cell;
use super::claims::damaged_parquet;
use crate::prelude::*;
use crate::read::annotated::{exact_decimal, write_json_item};
use crate::read::columnar::Visitor;
use crate::read::parsing::guarded;
use crate::table::Cell;

/// For each list around the only leaf of a column, outermost first: the definition level from which that list has items.
pub fn list_definitions(root: &Type) -> Vec<i16> {
    let mut definitions = Vec::new();
    let mut definition = 0;
    let mut node = Some(root);
    while let Some(current) = node {
        let info = current.get_basic_info();
        let repetition = if info.has_repetition() { info.repetition() } else { Repetition::REQUIRED };
        definition += i16::from(repetition != Repetition::REQUIRED);
        if repetition == Repetition::REPEATED {
            definitions.push(definition);
        }
        node = if current.is_group() { current.get_fields().first().map(|field| &**field) } else { None };
    }
    definitions
}

/// Reads one leaf column of a row group.
pub struct ExactColumn<'a> {
    pub leaf: &'a ColumnDescriptor,
    /// The result of [`list_definitions`].
    pub lists: &'a [i16],
    /// The number of rows in a batch.
    pub rows: usize,
}

impl ExactColumn<'_> {
    /// Whether [`Self::visit`] takes this reader. Lists of bytes, such as half-precision floats, are flattened instead.
    pub fn can_read(&self, reader: &ColumnReader) -> bool {
        use ColumnReader::*;
        match reader {
            ByteArrayColumnReader(_) | FixedLenByteArrayColumnReader(_) => self.lists.is_empty(),
            Int96ColumnReader(_) => false,
            _ => !self.lists.is_empty(),
        }
    }

    pub fn visit(&self, reader: ColumnReader, visitor: Visitor) -> Result<()> {
        use ColumnReader::*;
        let integer = integer_cell(self.leaf);
        match reader {
            BoolColumnReader(reader) => self.visit_lists(reader, |&value| Cell::Bool(value), visitor),
            Int32ColumnReader(reader) => self.visit_lists(reader, |&value| integer(value.into()), visitor),
            Int64ColumnReader(reader) => self.visit_lists(reader, |&value| integer(value), visitor),
            FloatColumnReader(reader) => self.visit_lists(reader, |&value| Cell::Number(value.into()), visitor),
            DoubleColumnReader(reader) => self.visit_lists(reader, |&value| Cell::Number(value), visitor),
            ByteArrayColumnReader(reader) => self.visit_decimals(reader, |value| value.data(), visitor),
            FixedLenByteArrayColumnReader(reader) => self.visit_decimals(reader, |value| value.data(), visitor),
            Int96ColumnReader(_) => Err(damaged_parquet("a list holds timestamps")),
        }
    }

    /// Calls `visit` with each repetition level, definition level and value.
    fn for_each_entry<T: DataType>(
        &self,
        mut reader: ColumnReaderImpl<T>,
        mut visit: impl FnMut(i16, i16, Option<&T::T>) -> Result<()>,
    ) -> Result<()> {
        loop {
            let (mut definitions, mut repetitions, mut values) = (Vec::new(), Vec::new(), Vec::new());
            let read = || reader.read_records(self.rows, Some(&mut definitions), Some(&mut repetitions), &mut values);
            let (rows, _, levels) = guarded("Parquet", read)?;
            if rows == 0 {
                return Ok(());
            }
            let mut values = values.iter();
            for index in 0..levels {
                let definition = definitions.get(index).copied().unwrap_or(0);
                let value = if definition == self.leaf.max_def_level() { values.next() } else { None };
                visit(repetitions.get(index).copied().unwrap_or(0), definition, value)?;
            }
        }
    }

    fn visit_decimals<T: DataType>(
        &self,
        reader: ColumnReaderImpl<T>,
        bytes: fn(&T::T) -> &[u8],
        visitor: Visitor,
    ) -> Result<()> {
        let mut text = String::new();
        self.for_each_entry(reader, |_, _, value| {
            visitor(
                value.map_or(Cell::Missing, |value| exact_decimal(bytes(value), self.leaf.type_scale(), &mut text)),
            )?;
            Ok(())
        })
    }

    /// Assembles each row's JSON text from its levels.
    fn visit_lists<T: DataType>(
        &self,
        reader: ColumnReaderImpl<T>,
        cell: impl Fn(&T::T) -> Cell<'static>,
        visitor: Visitor,
    ) -> Result<()> {
        let is_single = self.leaf.physical_type() == parquet::basic::Type::FLOAT;
        let mut text = String::new();
        let mut open_lists = 0;
        let mut finish_row = |text: &mut String| -> Result<()> {
            if !text.is_empty() {
                visitor(if text == "null" { Cell::Missing } else { Cell::Json(text) })?;
            }
            text.clear();
            Ok(())
        };
        self.for_each_entry(reader, |repetition, definition, value| {
            let continued = usize::try_from(repetition).ok().filter(|&continued| continued <= open_lists);
            let continued = continued.ok_or_else(|| damaged_parquet("a list continues that has not begun"))?;
            text.push_str(&"]".repeat(open_lists - continued));
            if continued == 0 {
                finish_row(&mut text)?
            } else {
                text.push(',')
            }
            open_lists = continued;
            while self.lists.get(open_lists).is_some_and(|&has_items| definition >= has_items) {
                text.push('[');
                open_lists += 1;
            }
            match self.lists.get(open_lists) {
                Some(&has_items) if definition == has_items - 1 => text.push_str("[]"),
                _ => write_json_item(value.map_or(Cell::Missing, &cell), is_single, &mut text),
            }
            Ok(())
        })?;
        text.push_str(&"]".repeat(open_lists));
        finish_row(&mut text)
    }
}
