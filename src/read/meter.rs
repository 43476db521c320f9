//! Collects what a parser finds, asking for memory as it grows and stopping when cancelled.

use crate::cloud::{Matrix, MatrixBuilder, Name, Values};
use crate::control::Control;
use crate::error::{Code, Error, Result, refuse};
use crate::limits::Limits;

#[derive(Clone, Copy)]
pub struct Meter<'a> {
    pub limits: &'a Limits,
    pub control: &'a Control,
}

/// Numbers in nested arrays of equal lengths.
#[derive(Clone, Debug, PartialEq)]
pub struct Tensor {
    pub shape: Vec<usize>,
    pub values: Values,
}

impl Tensor {
    /// One row for each first index, as for a stack of images.
    pub fn flattened(mut self) -> Self {
        if let [rows, _, _, ..] = self.shape[..] {
            self.shape = vec![rows, self.values.len() / rows.max(1)];
        }
        self
    }

    pub fn into_matrix(self, limits: &Limits) -> Result<Matrix> {
        match self.shape[..] {
            [0, ..] => refuse!(InvalidData, "there are no rows; at least one is needed"),
            [_, 0] => refuse!(InvalidData, "the rows have no columns; at least one is needed"),
            [rows, columns] => limits.check_shape(rows, columns).and_then(|()| Matrix::new(self.values, columns)),
            _ => refuse!(
                InvalidData,
                "the shape is {:?}, but n rows of d numbers are needed, such as [[1, 2], [3, 4]]; in NumPy, x.reshape(len(x), -1)",
                self.shape
            ),
        }
    }
}

pub struct Numbers<'a> {
    builder: MatrixBuilder,
    count: usize,
    reserved: usize,
    control: &'a Control,
}

impl<'a> Numbers<'a> {
    pub fn new(meter: Meter<'a>) -> Self {
        Self { builder: MatrixBuilder::default(), count: 0, reserved: 0, control: meter.control }
    }

    #[inline(always)]
    pub fn push(&mut self, value: f64) -> Result<()> {
        self.count += 1;
        if !self.builder.try_push(value) {
            self.reserve(size_of::<f64>())?;
            self.builder.push(value);
        } else if self.count.is_multiple_of(1 << 16) {
            self.reserve(self.builder.width())?;
        }
        Ok(())
    }

    #[inline(always)]
    pub fn push_byte(&mut self, value: u8) -> Result<()> {
        self.count += 1;
        self.builder.push_byte(value);
        if self.count.is_multiple_of(1 << 16) { self.reserve(self.builder.width()) } else { Ok(()) }
    }

    #[cold]
    fn reserve(&mut self, width: usize) -> Result<()> {
        // A vector that grows or widens exists twice for a moment.
        let needed = 2 * self.count * width;
        self.control.reserve(needed.saturating_sub(self.reserved))?;
        self.reserved = self.reserved.max(needed);
        self.control.check()
    }

    /// Starts over, with the memory that it has been granted.
    pub fn clear(&mut self) {
        (self.builder, self.count) = Default::default();
    }

    pub fn finish(self) -> Values {
        self.builder.finish()
    }
}

/// Ids or labels.
pub struct Names<'a> {
    names: Vec<Option<Name>>,
    unreserved: usize,
    meter: Meter<'a>,
}

impl<'a> Names<'a> {
    pub fn new(meter: Meter<'a>) -> Self {
        Self { names: Vec::new(), unreserved: 0, meter }
    }

    pub fn push(&mut self, name: Option<Name>) -> Result<()> {
        // Room for the vector to grow, and for the table that finds repeats.
        self.unreserved += 4 * size_of::<Name>() + name.as_ref().map_or(0, Name::bytes);
        self.names.push(name);
        if self.unreserved >= 1 << 20 {
            self.meter.limits.check_shape(self.names.len(), 1)?;
            self.meter.control.reserve(std::mem::take(&mut self.unreserved))?;
            self.meter.control.check()?;
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Option<Name>> {
        self.names
    }
}

/// A number as an id or label. Tools that know only floats write the integer 1 as 1.0.
pub fn whole_number(value: f64) -> Option<Name> {
    (value.fract() == 0.0 && value.abs() < 2f64.powi(53)).then_some(Name::Integer(value as i128))
}

pub fn narrowed(values: Values, meter: Meter) -> Result<Values> {
    if values.len() == 0 || !values.fit_bytes() {
        return Ok(values);
    }
    meter.control.reserve(values.len())?;
    Ok(values.into_bytes())
}

/// Runs a library on a caller's file. Its errors, and its panics, mean that the file is damaged.
pub fn guarded<T, E: std::fmt::Display>(format: &str, work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(|error| damaged(format, error)),
        Err(_) => Err(damaged(format, "its parts contradict each other")),
    }
}

pub fn damaged(format: &str, cause: impl std::fmt::Display) -> Error {
    // A library may quote the file.
    let cause: String = cause.to_string().chars().filter(|character| !character.is_control()).take(200).collect();
    Code::UnreadableBody.because(format!("the {format} file is damaged or cut short: {cause}"))
}
