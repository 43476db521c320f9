//! The [`TableReader`] of any format whose cells are typed and can be had a column at a time.

use std::ops::Range;

use bytemuck::Zeroable;
use rayon::prelude::*;

use super::reader::{Content, Extracted, IF_MISSING, Role, Schema, TableReader};
use super::vector_text::{parse_vector, vector_width};
use crate::cloud::{Name, Values};
use crate::error::{Code, Error, Result, quoted, refuse};
use crate::read::meter::{Meter, Names, narrowed, whole_number};

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Missing,
    Bool(bool),
    Integer(i128),
    Number(f64),
    Text(&'a str),
    Singles(&'a [f32]),
    Doubles(&'a [f64]),
}

impl Cell<'_> {
    pub fn decimal(digits: i128, scale: i32) -> Self {
        match i64::try_from(digits) {
            Ok(whole) if scale == 0 => Self::Integer(whole.into()),
            _ if scale == 0 && u64::try_from(digits).is_ok() => Self::Integer(digits),
            _ => Self::Number(digits as f64 / 10f64.powi(scale)),
        }
    }

    /// NaN if it is none.
    pub fn number(self) -> f64 {
        match self {
            Self::Number(value) => value,
            Self::Integer(value) => i64::try_from(value).map_or_else(|_| value as f64, |value| value as f64),
            Self::Bool(value) => value.into(),
            _ => f64::NAN,
        }
    }
}

/// Takes a cell, and says whether it wants the next.
pub type Visitor<'v> = &'v mut dyn FnMut(Cell) -> Result<bool>;

pub trait Columnar: Sync {
    /// The rows in each of the pieces that can be read apart.
    fn chunks(&self) -> Vec<usize>;

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, meter: Meter) -> Result<()>;

    /// All of a column's numbers, if that is cheaper than a visit.
    fn whole(&self, _column: usize, _: Meter) -> Result<Option<Values>> {
        Ok(None)
    }
}

pub struct ColumnarReader<'a> {
    schema: Schema,
    source: Box<dyn Columnar + 'a>,
    chunks: Vec<Range<usize>>,
}

/// Columns that are decoded side by side, and fill about a cache line of each row.
const GROUP: usize = 16;

impl<'a> ColumnarReader<'a> {
    /// Finds the lengths of the vectors, and the columns of text that hold some.
    pub fn open(schema: Schema, source: impl Columnar + 'a, meter: Meter) -> Result<Box<dyn TableReader + 'a>> {
        let (mut chunks, mut rows) = (Vec::new(), 0usize);
        for length in source.chunks() {
            chunks.push(rows..rows.saturating_add(length));
            rows = rows.saturating_add(length);
        }
        meter.limits.check_shape(rows, schema.columns.len().saturating_sub(256))?;
        let mut reader = Self { schema, source: Box::new(source), chunks };
        for column in 0..reader.schema.columns.len() {
            let mut content = reader.schema.columns[column].content;
            if !matches!(content, Content::Vectors(0) | Content::Text) {
                continue;
            }
            reader.visit_all(column, meter, &mut |cell| {
                match cell {
                    Cell::Missing | Cell::Singles([]) | Cell::Doubles([]) | Cell::Text("" | "[]") => return Ok(true),
                    Cell::Singles(values) => content = Content::Vectors(values.len()),
                    Cell::Doubles(values) => content = Content::Vectors(values.len()),
                    Cell::Text(text) => content = vector_width(text).map_or(content, Content::Vectors),
                    _ => {}
                }
                Ok(false)
            })?;
            reader.schema.columns[column].content =
                if content == Content::Vectors(0) { Content::Other } else { content };
        }
        Ok(Box::new(reader))
    }

    fn rows(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.end)
    }

    /// A damaged file may hold other rows than it claims.
    fn visit_chunk(&self, chunk: usize, column: usize, meter: Meter, visitor: Visitor) -> Result<bool> {
        let (mut left, mut goes_on) = (self.chunks[chunk].len(), true);
        let miscounted = || {
            let (format, column) = (self.schema.format, self.schema.describe(column));
            Code::UnreadableBody
                .because(format!("the {format} file is damaged: {column} has other rows than it claims"))
        };
        let counted = &mut |cell: Cell| {
            left = left.checked_sub(1).ok_or_else(miscounted)?;
            if left % 4096 == 0 {
                meter.control.check()?;
            }
            goes_on = visitor(cell)?;
            Ok(goes_on)
        };
        self.source.visit(chunk, column, counted, meter)?;
        if goes_on && left > 0 { Err(miscounted()) } else { Ok(goes_on) }
    }

    fn visit_all(&self, column: usize, meter: Meter, visitor: Visitor) -> Result<()> {
        for chunk in 0..self.chunks.len() {
            if !self.visit_chunk(chunk, column, meter, visitor)? {
                break;
            }
        }
        Ok(())
    }

    #[cold]
    fn bad_cell(&self, row: usize, column: usize, fault: &str) -> Error {
        Code::InvalidData.because(format!("row {row}, {} {fault}", self.schema.describe(column)))
    }

    fn names(&self, column: usize, meter: Meter) -> Result<Vec<Option<Name>>> {
        let (mut names, mut rows) = (Names::new(meter), 0..);
        self.visit_all(column, meter, &mut |cell| {
            let row = rows.next().unwrap_or_default();
            let name = match cell {
                Cell::Missing | Cell::Text("") => None,
                Cell::Number(value) if value.is_nan() => None,
                Cell::Bool(value) => Some(Name::Bool(value)),
                Cell::Integer(value) => Some(Name::Integer(value)),
                Cell::Number(value) => whole_number(value).or_else(|| Some(Name::Text(value.to_string().into()))),
                Cell::Text(text) => Some(Name::Text(text.into())),
                Cell::Singles(_) | Cell::Doubles(_) => {
                    return Err(self.bad_cell(row, column, "is a list, and no name"));
                }
            };
            names.push(name).map(|()| true)
        })?;
        Ok(names.finish())
    }

    fn write_column<T: Float>(
        &self,
        chunk: usize,
        column: usize,
        keeps: bool,
        out: &mut [T],
        meter: Meter,
    ) -> Result<()> {
        let (width, mut parsed) = (self.schema.columns[column].width(), Vec::new());
        let holds_vectors = matches!(self.schema.columns[column].content, Content::Vectors(_));
        let mut rows = self.chunks[chunk].clone().zip(out.chunks_exact_mut(width));
        let write = &mut |cell: Cell| {
            let Some((row, out)) = rows.next() else { return Ok(false) };
            let length = match cell {
                Cell::Number(value) => T::copy(&[value], out),
                Cell::Singles(values) => T::copy(values, out),
                Cell::Doubles(values) => T::copy(values, out),
                Cell::Integer(_) | Cell::Bool(_) => T::copy(&[cell.number()], out),
                Cell::Missing | Cell::Text("") => 0,
                Cell::Text(text) if holds_vectors => match parse_vector(text, &mut parsed) {
                    Ok(()) => T::copy(&parsed, out),
                    Err(why) => return Err(self.bad_cell(row, column, &format!("is {}; {why}", quoted(text)))),
                },
                Cell::Text(text) => {
                    return Err(self.bad_cell(row, column, &format!("is {}; a number is needed", quoted(text))));
                }
            };
            if length == 0 {
                out.fill(T::NAN);
            } else if length != width {
                return Err(self.bad_cell(row, column, &format!("has {length} numbers, but the first has {width}")));
            }
            if !keeps && !out.iter().fold(true, |all, value| all & value.is_finite()) {
                return Err(self.bad_cell(row, column, &format!("is missing or not finite; {IF_MISSING}")));
            }
            Ok(true)
        };
        self.visit_chunk(chunk, column, meter, write).map(drop)
    }

    fn write_chunk<T: Float>(
        &self,
        chunk: usize,
        columns: &[usize],
        keeps: bool,
        out: &mut [T],
        meter: Meter,
    ) -> Result<()> {
        if let [only] = columns {
            return self.write_column(chunk, *only, keeps, out, meter);
        }
        let (rows, width) = (self.chunks[chunk].len(), |column: usize| self.schema.columns[column].width());
        let (total, mut offset) = (out.len() / rows, 0);
        for group in columns.chunks(GROUP) {
            let widths: Vec<usize> = group.iter().map(|&column| width(column)).collect();
            let _memory = meter.control.lease(rows * widths.iter().sum::<usize>() * size_of::<T>())?;
            let decode = |&column: &usize| {
                let mut values = bytemuck::zeroed_vec(rows * width(column));
                self.write_column(chunk, column, keeps, &mut values, meter).map(|()| values)
            };
            let decoded: Vec<Result<Vec<T>>> = group.par_iter().map(decode).collect();
            let decoded: Vec<Vec<T>> = decoded.into_iter().collect::<Result<_>>()?;
            out.par_chunks_mut(total).enumerate().with_min_len(1024).for_each(|(row, out)| {
                let mut at = offset;
                for (values, &width) in decoded.iter().zip(&widths) {
                    match width {
                        1 => out[at] = values[row],
                        _ => out[at..at + width].copy_from_slice(&values[row * width..][..width]),
                    }
                    at += width;
                }
            });
            offset += widths.iter().sum::<usize>();
        }
        Ok(())
    }

    fn numbers<T: Float>(&self, columns: &[usize], keeps: bool, meter: Meter) -> Result<Vec<T>> {
        let width = columns.iter().fold(0usize, |sum, &column| sum.saturating_add(self.schema.columns[column].width()));
        meter.limits.check_shape(self.rows(), width)?;
        meter.control.reserve(self.rows().saturating_mul(width).saturating_mul(size_of::<T>()))?;
        let mut values: Vec<T> = bytemuck::zeroed_vec(self.rows() * width);
        let mut rest = &mut values[..];
        let mut pieces: Vec<(usize, &mut [T])> = (self.chunks.iter().enumerate())
            .map(|(chunk, rows)| (chunk, rest.split_off_mut(..rows.len() * width).unwrap_or_default()))
            .filter(|piece| !piece.1.is_empty())
            .collect();
        // A decoded chunk exists beside its place in the matrix, so about a third of them run at a time.
        let wave = pieces.len().div_ceil(3).max(1);
        for pieces in pieces.chunks_mut(wave) {
            let write =
                |(chunk, out): &mut (usize, &mut [T])| self.write_chunk(*chunk, columns, keeps, out, meter).err();
            pieces.par_iter_mut().find_map_first(write).map_or(Ok(()), Err)?;
        }
        Ok(values)
    }

    fn features(&self, columns: &[usize], keeps: bool, meter: Meter) -> Result<Values> {
        if let [only] = columns
            && let Some(values) = self.source.whole(*only, meter)?
        {
            return Ok(values);
        }
        let values = match columns.iter().all(|&column| self.schema.columns[column].is_single) {
            true => Values::Single(self.numbers(columns, keeps, meter)?),
            false => Values::Double(self.numbers(columns, keeps, meter)?),
        };
        narrowed(values, meter)
    }
}

impl TableReader for ColumnarReader<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn sample(&self, column: usize, rows: usize, meter: Meter) -> Result<Vec<String>> {
        let (mut cells, own) = (Vec::new(), &self.schema.columns[column]);
        if own.content == Content::Other {
            return Ok(cells);
        }
        self.visit_all(column, meter, &mut |cell| {
            let text = match cell {
                Cell::Missing => String::new(),
                Cell::Bool(value) => value.to_string(),
                Cell::Integer(value) => value.to_string(),
                Cell::Number(value) if own.is_single => (value as f32).to_string(),
                Cell::Number(value) => value.to_string(),
                Cell::Text(text) => text.chars().take(2000).collect(),
                Cell::Singles(values) => format!("{:?}", &values[..values.len().min(40)]),
                Cell::Doubles(values) => format!("{:?}", &values[..values.len().min(40)]),
            };
            meter.control.reserve(2 * size_of::<String>() + text.len())?;
            cells.push(text);
            Ok(cells.len() < rows)
        })?;
        Ok(cells)
    }

    fn extract(&self, roles: &[Role], keeps_missing: bool, meter: Meter) -> Result<Extracted> {
        let having = |role: Role| (0..roles.len()).filter(move |&column| roles[column] == role);
        let is_used = |&column: &usize| !matches!(roles[column], Role::Ignored | Role::Padding);
        if let Some(column) =
            (0..roles.len()).filter(is_used).find(|&column| self.schema.columns[column].content == Content::Other)
        {
            refuse!(
                InvalidData,
                "{} holds dates, bytes or nested values; convert it to numbers or text, or leave it out with `ignore_columns`",
                self.schema.describe(column)
            );
        }
        let names = |role| having(role).next().map(|column| self.names(column, meter)).transpose();
        Ok(Extracted {
            rows: self.rows(),
            features: self.features(&having(Role::Feature).collect::<Vec<_>>(), keeps_missing, meter)?,
            ids: names(Role::Id)?,
            labels: names(Role::Label)?,
            teleport: having(Role::Teleport).next().map(|column| self.numbers(&[column], true, meter)).transpose()?,
            warnings: Vec::new(),
        })
    }
}

trait Float: Copy + Send + Sync + Zeroable {
    const NAN: Self;

    fn is_finite(self) -> bool;

    /// As many as fit. Returns how many there are.
    fn copy<S: Copy + Into<f64>>(values: &[S], out: &mut [Self]) -> usize;
}

macro_rules! float {
    ($($type:ty),+) => {$(
        impl Float for $type {
            const NAN: Self = <$type>::NAN;

            #[inline(always)]
            fn is_finite(self) -> bool {
                self.is_finite()
            }

            #[inline(always)]
            fn copy<S: Copy + Into<f64>>(values: &[S], out: &mut [Self]) -> usize {
                out.iter_mut().zip(values).for_each(|(out, &value)| *out = value.into() as Self);
                values.len()
            }
        }
    )+};
}
float!(f32, f64);
