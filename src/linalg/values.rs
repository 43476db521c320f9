//! The elements of a matrix, in the narrowest type that represents them exactly.

use super::items::Items;
use crate::prelude::*;

/// An element type of a matrix.
pub trait Scalar: Copy + PartialOrd + Into<f64> + Send + Sync {}
impl Scalar for u8 {}
impl Scalar for f32 {}
impl Scalar for f64 {}

/// The elements of a matrix, as `u8`, `f32` or `f64`.
pub enum Values {
    Bytes(Items<u8>),
    Single(Items<f32>),
    Double(Items<f64>),
}

/// Evaluates `$body` with `$slice` bound to the values, whatever their element type.
macro_rules! with_values {
    ($values:expr, $slice:ident => $body:expr) => {
        match $values {
            $crate::linalg::Values::Bytes($slice) => $body,
            $crate::linalg::Values::Single($slice) => $body,
            $crate::linalg::Values::Double($slice) => $body,
        }
    };
}
pub(crate) use with_values;

impl Values {
    pub fn len(&self) -> usize {
        with_values!(self, values => values.len())
    }

    /// The size of one element in bytes.
    pub fn item_bytes(&self) -> usize {
        match self {
            Self::Bytes(_) => 1,
            Self::Single(_) => 4,
            Self::Double(_) => 8,
        }
    }

    /// Keeps only the rows for which `is_kept` is true. Each row has `columns` elements.
    pub fn retain_rows(&mut self, columns: usize, is_kept: impl Fn(usize) -> bool, control: &Control) -> Result<()> {
        with_values!(self, values => {
            let values = values.to_mut(control)?;
            let mut end = 0;
            for row in (0..values.len() / columns.max(1)).filter(|&row| is_kept(row)) {
                values.copy_within(row * columns..(row + 1) * columns, end);
                end += columns;
            }
            values.truncate(end);
        });
        Ok(())
    }

    /// Converts to `u8` if that loses nothing. Images are often saved as floats, and bytes are much faster to search.
    pub fn narrowed(self, control: &Control) -> Result<Self> {
        let is_byte = |value: f64| f64::from(value as u8) == value;
        if self.item_bytes() == 1 || !with_values!(&self, values => values.iter().all(|&value| is_byte(widen(value)))) {
            return Ok(self);
        }
        let bytes =
            with_values!(&self, values => values.par_iter().map(|&value| widen(value) as u8).par_collect_in(control))?;
        Ok(Self::Bytes(bytes.into()))
    }

    pub fn into_doubles(self, control: &Control) -> Result<Buffer<f64>> {
        if let Self::Double(Items::Owned(values)) = self {
            return Ok(values);
        }
        with_values!(&self, values => values.par_iter().map(|&value| widen(value)).par_collect_in(control))
    }

    /// Appends a number, after widening the element type if that cannot represent it.
    #[inline(always)]
    pub fn push(&mut self, value: f64, control: &Control) -> Result<()> {
        match self {
            Self::Bytes(values) if f64::from(value as u8) == value => values.to_mut(control)?.push(value as u8),
            Self::Single(values) if f64::from(value as f32) == value || value.is_nan() => {
                values.to_mut(control)?.push(value as f32)
            }
            Self::Double(values) => values.to_mut(control)?.push(value),
            _ => self.widen_and_push(value, control),
        }
    }

    #[cold]
    #[inline(never)]
    fn widen_and_push(&mut self, value: f64, control: &Control) -> Result<()> {
        *self = match std::mem::replace(self, Self::Bytes(Buffer::default().into())) {
            Self::Bytes(values) => Self::Single(values.iter().map(|&value| value.into()).collect_in(control)?.into()),
            wider => Self::Double(wider.into_doubles(control)?.into()),
        };
        self.push(value, control)
    }
}

/// Converts any element to `f64`.
#[inline(always)]
pub fn widen(value: impl Scalar) -> f64 {
    value.into()
}

/// The index and value of the first NaN or infinity.
pub fn first_not_finite<T: Scalar>(values: &[T]) -> Option<(usize, f64)> {
    // There is no early exit within a block, so that the check vectorises.
    let all_finite = |block: &[T]| block.iter().fold(true, |all_finite, &value| all_finite & widen(value).is_finite());
    if size_of::<T>() == 1 || values.par_chunks(1 << 16).par_all(all_finite) {
        return None;
    }
    values.iter().map(|&value| widen(value)).enumerate().find(|(_, value)| !value.is_finite())
}
