//! Gathers columns into a matrix of rows.

use bytemuck::Pod;

use super::source::Chunked;
use crate::linalg::Values;
use crate::prelude::*;
use crate::read::vector_text::parse_vector;
use crate::table::{Cell, Content, IF_MISSING};

/// Columns that are decoded side by side, and fill about two cache lines of each row.
const GROUP: usize = 32;
const TILE: usize = 64;

impl Chunked<'_> {
    /// False if the cells must be visited, be it only to name the one at fault.
    fn fill<T: Float>(
        &self,
        chunk: usize,
        column: usize,
        keeps_missing: bool,
        out: &mut [T],
        control: &Control,
    ) -> Result<bool> {
        control.check()?;
        let is_filled = self.source.fill(chunk, column, size_of::<T>(), bytemuck::cast_slice_mut(out), control)?;
        Ok(is_filled && (keeps_missing || are_finite(out)))
    }

    fn write_column<T: Float>(
        &self,
        chunk: usize,
        column: usize,
        keeps_missing: bool,
        out: &mut [T],
        control: &Control,
    ) -> Result<()> {
        let width = self.schema.columns[column].width();
        let mut parsed = Vec::new();
        let holds_vectors = matches!(self.schema.columns[column].content, Content::Vectors(_));
        let mut rows = self.chunks[chunk].clone().zip(out.chunks_exact_mut(width));
        let write = &mut |cell: Cell| {
            let Some((row, out)) = rows.next() else { return Ok(false) };
            let length = match cell {
                Cell::Number(value) => T::copy(&[value], out),
                Cell::Singles(values) => T::copy(values, out),
                Cell::Doubles(values) => T::copy(values, out),
                Cell::Integer(_) | Cell::Bool(_) | Cell::Time(_) => T::copy(&[cell.number()], out),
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
            if !keeps_missing && !are_finite(out) {
                return Err(self.bad_cell(row, column, &format!("is missing or not finite; {IF_MISSING}")));
            }
            Ok(true)
        };
        self.visit_chunk(chunk, column, control, write).map(drop)
    }

    fn write_chunk<T: Float>(
        &self,
        chunk: usize,
        columns: &[usize],
        keeps_missing: bool,
        out: &mut [T],
        control: &Control,
    ) -> Result<()> {
        if let [only] = columns {
            return self.write_column(chunk, *only, keeps_missing, out, control);
        }
        let rows = self.chunks[chunk].len();
        let width = |column: usize| self.schema.columns[column].width();
        let total = out.len() / rows;
        let mut offset = 0;
        for group in columns.chunks(GROUP) {
            let widths: Vec<usize> = group.iter().map(|&column| width(column)).collect();
            let decode = |&column: &usize| {
                let mut values = Buffer::zeroed(rows * width(column), control)?;
                if !self.fill(chunk, column, keeps_missing, &mut values, control)? {
                    self.write_column(chunk, column, keeps_missing, &mut values, control)?;
                }
                Ok(values)
            };
            let decoded: Vec<Result<Buffer<T>>> = group.par_iter().map(decode).collect();
            let decoded: Vec<Buffer<T>> = decoded.into_iter().collect::<Result<_>>()?;
            // A few rows at a time, so that their cache lines stay while each column passes.
            out.par_chunks_mut(TILE * total).enumerate().with_min_len(16).for_each(|(tile, out)| {
                let mut at = offset;
                for (values, &width) in decoded.iter().zip(&widths) {
                    let rows = out[at..].chunks_mut(total);
                    let values = &values[tile * TILE * width..];
                    match width {
                        1 => rows.zip(values).for_each(|(row, &value)| row[0] = value),
                        _ => rows.zip(values.chunks(width)).for_each(|(row, own)| row[..width].copy_from_slice(own)),
                    }
                    at += width;
                }
            });
            offset += widths.iter().sum::<usize>();
        }
        Ok(())
    }

    pub fn numbers<T: Float>(&self, columns: &[usize], keeps_missing: bool, control: &Control) -> Result<Buffer<T>> {
        let width = columns.iter().fold(0usize, |sum, &column| sum.saturating_add(self.schema.columns[column].width()));
        control.limits.check_shape(self.rows(), width)?;
        let mut values = Buffer::zeroed(self.rows().saturating_mul(width), control)?;
        let mut rest = &mut values[..];
        let mut pieces: Vec<(usize, &mut [T])> = (self.chunks.iter().enumerate())
            .map(|(chunk, rows)| (chunk, rest.split_off_mut(..rows.len() * width).unwrap_or_default()))
            .filter(|piece| !piece.1.is_empty())
            .collect();
        if let [only] = columns {
            let fill = |(chunk, out): &mut (usize, &mut [T])| self.fill(*chunk, *only, keeps_missing, out, control);
            let mut are_filled = pieces.par_iter_mut().map(fill).collect::<Result<Vec<_>>>()?.into_iter();
            pieces.retain(|_| are_filled.next() == Some(false));
        }
        // A decoded chunk exists beside its place in the matrix, so about a third of them run at a time.
        let wave = pieces.len().div_ceil(3).max(1);
        for pieces in pieces.chunks_mut(wave) {
            let write = |(chunk, out): &mut (usize, &mut [T])| {
                self.write_chunk(*chunk, columns, keeps_missing, out, control).err()
            };
            pieces.par_iter_mut().find_map_first(write).map_or(Ok(()), Err)?;
        }
        Ok(values)
    }

    pub fn features(&self, columns: &[usize], keeps_missing: bool, control: &Control) -> Result<Values> {
        if let [only] = columns
            && let Some(values) = self.source.whole(*only, control)?
        {
            return Ok(values);
        }
        let values = match columns.iter().all(|&column| self.schema.columns[column].is_single) {
            true => Values::Single(self.numbers(columns, keeps_missing, control)?),
            false => Values::Double(self.numbers(columns, keeps_missing, control)?),
        };
        values.narrowed(control)
    }
}

fn are_finite<T: Float>(values: &[T]) -> bool {
    values.iter().fold(true, |all, value| all & value.is_finite())
}

pub trait Float: Pod + Send + Sync {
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
