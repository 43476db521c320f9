//! The values in a table: single cells, and arrays of numbers.

use std::fmt;

use chrono::{NaiveDateTime, NaiveTime, TimeDelta};

use super::names::Name;
use crate::linalg::{Matrix, Values};
use crate::prelude::*;
use crate::util::limits::Limits;

pub const NANOSECONDS_PER_DAY: i64 = 86_400_000_000_000;

/// One value of a column, borrowed from wherever it is stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Cell<'a> {
    Missing,
    Bool(bool),
    Integer(i128),
    Number(f64),
    /// The exact decimal `digits` × 10^-`scale`.
    Decimal {
        digits: i128,
        scale: i32,
    },
    Text(&'a str),
    /// The JSON text of an object, of a list that is not a vector, or of a carried decimal that needs over 128 bits.
    Json(&'a str),
    /// A date or a timestamp. A timestamp with a time zone has been converted to UTC.
    Time(NaiveDateTime),
    TimeOfDay(NaiveTime),
    Duration(TimeDelta),
    /// A vector in single precision.
    Singles(&'a [f32]),
    /// A vector in double precision.
    Doubles(&'a [f64]),
}

impl Cell<'_> {
    pub fn decimal(digits: i128, scale: i32) -> Self {
        if scale == 0 { Self::Integer(digits) } else { Self::Decimal { digits, scale } }
    }

    /// The time `ticks` after the Unix epoch, in UTC. The cell is missing if that is out of range.
    pub fn time(ticks: i64, nanoseconds_per_tick: i64) -> Self {
        let epoch = chrono::DateTime::UNIX_EPOCH.naive_utc();
        span(ticks, nanoseconds_per_tick)
            .and_then(|span| epoch.checked_add_signed(span))
            .map_or(Self::Missing, Self::Time)
    }

    pub fn duration(ticks: i64, nanoseconds_per_tick: i64) -> Self {
        span(ticks, nanoseconds_per_tick).map_or(Self::Missing, Self::Duration)
    }

    pub fn time_of_day(ticks: i64, nanoseconds_per_tick: i64) -> Self {
        span(ticks, nanoseconds_per_tick).map_or(Self::Missing, |span| Self::TimeOfDay(NaiveTime::MIN + span))
    }

    /// The time since 1970 for a timestamp, the time since midnight for a time of day, or a duration's length.
    pub fn span(self) -> Option<TimeDelta> {
        match self {
            Self::Time(time) => Some(time - chrono::DateTime::UNIX_EPOCH.naive_utc()),
            Self::TimeOfDay(time) => Some(time - NaiveTime::MIN),
            Self::Duration(span) => Some(span),
            _ => None,
        }
    }

    /// The length of [`Self::span`] in nanoseconds.
    pub fn nanoseconds(self) -> Option<i128> {
        let span = self.span()?;
        Some(i128::from(span.num_seconds()) * 1_000_000_000 + i128::from(span.subsec_nanos()))
    }

    /// The numeric value of a number or a boolean, or the seconds of a duration or a time of day. Any other cell gives
    /// NaN.
    pub fn number(self) -> f64 {
        match self {
            Self::Number(value) => value,
            Self::Integer(value) => i64::try_from(value).map_or_else(|_| value as f64, |value| value as f64),
            Self::Bool(value) => value.into(),
            Self::Decimal { digits, scale } => digits as f64 / 10f64.powi(scale),
            Self::TimeOfDay(_) | Self::Duration(_) => self.span().map_or(f64::NAN, TimeDelta::as_seconds_f64),
            _ => f64::NAN,
        }
    }

    /// Converts the cell to an id or a label. Returns `None` if it is missing or nested.
    pub fn name(self) -> Option<Name> {
        let text = |text: String| Name::Text(text.into());
        Some(match self {
            Self::Missing | Self::Text("") | Self::Json(_) | Self::Singles(_) | Self::Doubles(_) => return None,
            Self::Number(value) if value.is_nan() => return None,
            Self::Bool(value) => Name::Bool(value),
            Self::Integer(value) if (i64::MIN.into()..=u64::MAX.into()).contains(&value) => Name::Integer(value),
            Self::Integer(value) => text(value.to_string()),
            Self::Number(value) => Name::of_whole_number(value).unwrap_or_else(|| text(value.to_string())),
            Self::Text(value) => Name::Text(value.into()),
            Self::Decimal { digits: 0, .. } => Name::Integer(0),
            Self::Decimal { digits, scale: scale @ 1.. } if digits % 10 == 0 => {
                return Self::decimal(digits / 10, scale - 1).name();
            }
            Self::Decimal { scale: 1.., .. } => text(self.to_string()),
            Self::Decimal { .. } => return Self::Number(self.number()).name(),
            Self::Time(_) | Self::TimeOfDay(_) | Self::Duration(_) => text(self.to_string()),
        })
    }

    /// Like [`Self::name`], but first checks that the memory budget has room for a copy of the text.
    pub fn checked_name(self, control: &Control) -> Result<Option<Name>> {
        if let Self::Text(text) = self {
            control.check_copy_fits(text.len())?;
        }
        Ok(self.name())
    }
}

fn span(ticks: i64, nanoseconds_per_tick: i64) -> Option<TimeDelta> {
    const SECOND: i128 = 1_000_000_000;
    let nanoseconds = i128::from(ticks) * i128::from(nanoseconds_per_tick);
    TimeDelta::new(nanoseconds.div_euclid(SECOND).try_into().ok()?, nanoseconds.rem_euclid(SECOND) as u32)
}

impl<'a> From<&'a Name> for Cell<'a> {
    fn from(name: &'a Name) -> Self {
        match name {
            Name::Bool(value) => Self::Bool(*value),
            Name::Integer(value) => Self::Integer(*value),
            Name::Text(text) => Self::Text(text),
        }
    }
}

/// Writes the cell in full precision, so that parsing the text gives the same value.
impl fmt::Display for Cell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Missing => Ok(()),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Integer(value) => write!(f, "{value}"),
            Self::Number(value) => write!(f, "{value:?}"),
            Self::Decimal { digits, scale: scale @ 1..=38 } => {
                let sign = if digits < 0 { "-" } else { "" };
                let unit = 10u128.pow(scale as u32);
                let size = digits.unsigned_abs();
                write!(f, "{sign}{}.{:0places$}", size / unit, size % unit, places = scale as usize)
            }
            Self::Decimal { digits, scale } => write!(f, "{digits}e{}", -i64::from(scale)),
            Self::Text(text) | Self::Json(text) => f.write_str(text),
            Self::Time(time) if time.time() == NaiveTime::MIN => write!(f, "{}", time.date()),
            Self::Time(time) => write!(f, "{time:?}"),
            Self::TimeOfDay(time) => write!(f, "{time}"),
            Self::Duration(span) => {
                let sign = if span < TimeDelta::zero() { "-" } else { "" };
                let within_hour = NaiveTime::MIN + span.abs();
                write!(f, "{sign}{}:{}", span.abs().num_hours(), within_hour.format("%M:%S%.f"))
            }
            Self::Singles(values) => write!(f, "{values:?}"),
            Self::Doubles(values) => write!(f, "{values:?}"),
        }
    }
}

/// An n-dimensional array of numbers in row-major order.
pub struct Tensor {
    pub shape: Vec<usize>,
    pub values: Values,
}

impl Tensor {
    /// Flattens all axes except the first, so that a stack of images has one row per image.
    pub fn flattened(mut self) -> Self {
        if let [rows, _, _, ..] = self.shape[..] {
            self.shape = vec![rows, self.values.len() / rows.max(1)];
        }
        self
    }

    /// Accepts a flat list, a single row or a single column.
    pub fn into_vector(self, control: &Control) -> Result<Buffer<f64>> {
        if !matches!(self.shape[..], [_] | [_, 1] | [1, _]) {
            refuse!(InvalidData, "the shape is {:?}, but a flat list of numbers is needed", self.shape);
        }
        self.values.into_doubles(control)
    }

    /// Converts to a matrix of finite numbers. Errors name the request's `field`.
    pub fn into_matrix(self, field: &str, control: &Control) -> Result<Matrix> {
        let matrix = self.into_checked_matrix(&control.limits).and_then(Matrix::require_finite);
        matrix.map_err(|error| error.within(&format!("`{field}`")))
    }

    /// Like [`Self::into_matrix`], but accepts missing values.
    pub fn into_matrix_allowing_missing(self, field: &str, control: &Control) -> Result<Matrix> {
        self.into_checked_matrix(&control.limits).map_err(|error| error.within(&format!("`{field}`")))
    }

    fn into_checked_matrix(self, limits: &Limits) -> Result<Matrix> {
        match self.shape[..] {
            [0, ..] => refuse!(InvalidData, "there are no rows; at least one is needed"),
            [_, 0] => refuse!(InvalidData, "the rows have no columns; at least one is needed"),
            [rows, columns] => {
                limits.check_shape(rows, columns)?;
                Matrix::with_missing_values(self.values, columns)
            }
            _ => refuse!(
                InvalidData,
                "the shape is {:?}, but n rows of d numbers are needed, such as [[1, 2], [3, 4]]; in NumPy, x.reshape(len(x), -1)",
                self.shape
            ),
        }
    }
}
