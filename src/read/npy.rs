//! NumPy's `.npy` format, versions 1 to 3. The header is checked against the actual length of the data before anything
//! is allocated.

use bytes::Bytes;
use half::f16;

use super::parsing::unsigned;
use crate::linalg::{Items, Values};
use crate::prelude::*;
use crate::table::{Name, Names, Tensor, push_name};

pub const NPY_MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 1 << 16;
/// NumPy's own limit.
const MAX_AXES: usize = 64;

/// A parsed header and a view of the data, which is converted only on demand.
pub struct NpyArray<'a> {
    pub shape: Vec<usize>,
    fortran_order: bool,
    big_endian: bool,
    /// NumPy's type character: `b`, `i`, `u`, `f`, `S` or `U`.
    pub kind: char,
    item_size: usize,
    data: &'a [u8],
    /// The whole file, so that `data` can be shared without a copy.
    file: &'a Bytes,
}

impl<'a> NpyArray<'a> {
    pub fn parse(file: &'a Bytes) -> Result<Self> {
        let (length, rest) = match file.strip_prefix(NPY_MAGIC) {
            Some([1, _, a, b, rest @ ..]) => (u16::from_le_bytes([*a, *b]) as usize, rest),
            Some([2 | 3, _, a, b, c, d, rest @ ..]) => (u32::from_le_bytes([*a, *b, *c, *d]) as usize, rest),
            _ => refuse!(
                UnreadableBody,
                "this does not begin as a .npy file of version 1, 2 or 3 does; write it with numpy.save"
            ),
        };
        let (Some((header, data)), ..=MAX_HEADER_BYTES) = (rest.split_at_checked(length), length) else {
            let fault = "which is more than the file or a header can hold";
            refuse!(UnreadableBody, "the .npy header claims {length} bytes, {fault}");
        };
        let header = String::from_utf8_lossy(header).replace('"', "'");
        let malformed = || Code::UnreadableBody.because(format!("the .npy header is malformed: {}", quoted(&header)));
        // The header is a Python dict literal. This gives the text that follows a key.
        let value_of = |key: &str| {
            let (_, after_key) = header.split_once(&format!("'{key}'"))?;
            Some(after_key.trim_start().strip_prefix(':')?.trim_start())
        };

        let descr = value_of("descr").ok_or_else(malformed)?;
        let Some((descr, _)) = descr.strip_prefix('\'').and_then(|descr| descr.split_once('\'')) else {
            let advice = "convert it with numpy.lib.recfunctions.structured_to_unstructured";
            refuse!(InvalidData, "the .npy array has named fields; {advice}");
        };
        let mut letters = descr.trim_start_matches(['<', '>', '|', '=']).chars();
        let (kind, item_size) = match (letters.next(), letters.as_str().parse::<usize>()) {
            (Some(kind @ ('i' | 'u')), Ok(size @ (1 | 2 | 4 | 8)))
            | (Some(kind @ 'f'), Ok(size @ (2 | 4 | 8 | 16))) => (kind, size),
            (Some(kind @ 'b'), Ok(size @ 1)) | (Some(kind @ 'S'), Ok(size @ 1..)) => (kind, size),
            (Some('U'), Ok(size @ 1..)) => ('U', size.saturating_mul(4)),
            (Some('O'), _) => refuse!(
                InvalidData,
                "the .npy array holds pickled Python objects, which are never loaded; convert it with astype(float) or astype(str)"
            ),
            _ => refuse!(InvalidData, "the .npy type {} is not an integer, float, bool or string type", quoted(descr)),
        };
        let fortran_order = match value_of("fortran_order") {
            Some(value) if value.starts_with("True") || value.starts_with("False") => value.starts_with('T'),
            _ => return Err(malformed()),
        };
        let tuple = value_of("shape").and_then(|shape| shape.strip_prefix('(')?.split_once(')'));
        let (tuple, _) = tuple.ok_or_else(malformed)?;
        // Python 2 wrote long integers with an L.
        let lengths =
            tuple.split(',').map(|length| length.trim().trim_end_matches('L')).filter(|length| !length.is_empty());
        let shape: Vec<usize> = lengths.map(str::parse).collect::<Result<_, _>>().map_err(|_| malformed())?;
        if shape.len() > MAX_AXES {
            return Err(malformed());
        }
        let needed = shape.iter().try_fold(item_size, |bytes, &length| bytes.checked_mul(length));
        if needed != Some(data.len()) {
            let fault = format!("which does not match the {} bytes of data", data.len());
            refuse!(UnreadableBody, "the .npy header announces shape {shape:?} of type {}, {fault}", quoted(descr));
        }
        Ok(Self { shape, fortran_order, big_endian: descr.starts_with('>'), kind, item_size, data, file })
    }

    /// The array as numbers. Little-endian, row-major `uint8`, `float32` and `float64` need no conversion.
    pub fn tensor(&self, control: &Control) -> Result<Tensor> {
        if matches!(self.kind, 'S' | 'U') {
            refuse!(InvalidData, "the .npy array holds strings where numbers are needed");
        }
        let is_native = !self.fortran_order && !self.big_endian;
        let values = match (self.kind, self.item_size) {
            ('u', 1) if is_native => Values::Bytes(Items::within(self.file, self.data, control)?),
            ('f', 4) if is_native => Values::Single(Items::within(self.file, self.data, control)?),
            ('f', 8) if is_native => Values::Double(Items::within(self.file, self.data, control)?),
            ('u', 1) => Values::Bytes(self.convert(control, |[byte]: [u8; 1]| byte)?.into()),
            ('b', _) => Values::Bytes(self.convert(control, |[byte]: [u8; 1]| u8::from(byte != 0))?.into()),
            ('i', 1) => Values::Single(self.convert(control, |bytes| i8::from_le_bytes(bytes).into())?.into()),
            ('i', 2) => Values::Single(self.convert(control, |bytes| i16::from_le_bytes(bytes).into())?.into()),
            ('u', 2) => Values::Single(self.convert(control, |bytes| u16::from_le_bytes(bytes).into())?.into()),
            ('f', 2) => Values::Single(self.convert(control, |bytes| f16::from_le_bytes(bytes).into())?.into()),
            ('f', 4) => Values::Single(self.convert(control, f32::from_le_bytes)?.into()),
            ('i', 4) => Values::Double(self.convert(control, |bytes| i32::from_le_bytes(bytes).into())?.into()),
            ('u', 4) => Values::Double(self.convert(control, |bytes| u32::from_le_bytes(bytes).into())?.into()),
            ('i', _) => Values::Double(self.convert(control, |bytes| i64::from_le_bytes(bytes) as f64)?.into()),
            ('u', _) => Values::Double(self.convert(control, |bytes| u64::from_le_bytes(bytes) as f64)?.into()),
            (_, 8) => Values::Double(self.convert(control, f64::from_le_bytes)?.into()),
            // x86 and ARM use different formats for the same type name.
            _ => refuse!(
                InvalidData,
                "the .npy type is long double, whose layout depends on the machine that wrote it; convert it with astype(float)"
            ),
        };
        Ok(Tensor { shape: self.shape.clone(), values: values.narrowed(control)? })
    }

    /// Converts every item with `read`, and returns the results in row-major order.
    fn convert<const N: usize, T: Send + bytemuck::Pod>(
        &self,
        control: &Control,
        read: impl Fn([u8; N]) -> T + Sync,
    ) -> Result<Buffer<T>> {
        const BATCH: usize = 1 << 16;
        let items = self.data.as_chunks::<N>().0;
        let read = |mut bytes: [u8; N]| {
            if self.big_endian {
                bytes.reverse();
            }
            read(bytes)
        };
        // Maps a row-major index to the column-major one, by reversing its digits in the mixed radix of the shape.
        let in_fortran_order = |index: usize| {
            let mut remaining = index;
            let mut reversed = 0;
            for length in self.shape.iter().rev() {
                reversed = reversed * length + remaining % length;
                remaining /= length;
            }
            reversed
        };
        let mut values = Buffer::zeroed(items.len(), control)?;
        values.par_chunks_mut(BATCH).enumerate().par_try_for_each(|(batch, values)| {
            if self.fortran_order {
                (batch * BATCH..).zip(values).for_each(|(index, value)| *value = read(items[in_fortran_order(index)]));
            } else {
                items[batch * BATCH..].iter().zip(values).for_each(|(&item, value)| *value = read(item));
            }
            control.check()
        })?;
        Ok(values)
    }

    /// The array as ids or labels, one for each row. NaN is a missing value.
    pub fn names(&self, control: &Control) -> Result<Names> {
        if !matches!(self.shape[..], [_] | [_, 1]) {
            refuse!(InvalidData, "the .npy shape is {:?}, but one value a point is needed", self.shape);
        }
        let mut names = Names::new(control);
        if self.kind == 'f' {
            for (row, &value) in self.tensor(control)?.values.into_doubles(control)?.iter().enumerate() {
                let name = Name::of_whole_number(value);
                if name.is_none() && !value.is_nan() {
                    refuse!(InvalidData, "row {row} is {value}, which is not an integer below 2^53");
                }
                push_name(&mut names, name, control)?;
            }
        } else {
            for name in self.iter_names() {
                push_name(&mut names, Some(name?), control)?;
            }
        }
        Ok(names)
    }

    /// Iterates over the items as ids or labels. The array must not hold floats.
    pub fn iter_names(&self) -> impl Iterator<Item = Result<Name>> {
        let invalid = |row| Code::InvalidData.because(format!("row {row} is not valid text"));
        let items = self.data.chunks_exact(self.item_size);
        items.enumerate().map(move |(row, item)| self.name(item).ok_or_else(|| invalid(row)))
    }

    /// The first item, if the array holds strings.
    pub fn text(&self) -> Option<String> {
        if !matches!(self.kind, 'S' | 'U') {
            return None;
        }
        Some(self.iter_names().next()?.ok()?.to_string())
    }

    /// The number of items in one row: the product of all axes but the first.
    pub fn row_length(&self) -> usize {
        self.shape.iter().skip(1).fold(1, |product, &length| product.saturating_mul(length))
    }

    fn name(&self, item: &[u8]) -> Option<Name> {
        let unsigned = |bytes: &[u8]| unsigned(bytes, self.big_endian);
        let character = |code: &[u8]| char::from_u32(unsigned(code) as u32);
        let text = |text: &str| Name::Text(text.trim_end_matches('\0').into());
        Some(match self.kind {
            'b' => Name::Bool(item[0] != 0),
            'u' => Name::Integer(unsigned(item).into()),
            // The shifts extend the sign.
            'i' => Name::Integer(((unsigned(item) << (64 - 8 * item.len())) as i64 >> (64 - 8 * item.len())).into()),
            'S' => text(std::str::from_utf8(item).ok()?),
            _ => text(&item.chunks_exact(4).map(character).collect::<Option<String>>()?),
        })
    }
}
