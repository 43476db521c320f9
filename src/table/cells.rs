//! A table's cells, one by one or as an array of numbers.

use std::fmt;

use chrono::{NaiveDateTime, NaiveTime, TimeDelta};

use super::names::Name;
use crate::linalg::{Matrix, Values};
use crate::prelude::*;
use crate::util::limits::Limits;

pub const NANOSECONDS_A_DAY: i64 = 86_400_000_000_000;

/// One value of a column, borrowed from wherever it is stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Cell<'a> {
    Missing,
    Bool(bool),
    Integer(i128),
    Number(f64),
    /// `digits` × 10^-`scale`.
    Decimal {
        digits: i128,
        scale: i32,
    },
    Text(&'a str),
    /// An object or a list that is no vector, as it was written.
    Json(&'a str),
    /// A date or a timestamp. One with a zone is in UTC.
    Time(NaiveDateTime),
    TimeOfDay(NaiveTime),
    Duration(TimeDelta),
    /// A vector, here and in `Doubles`.
    Singles(&'a [f32]),
    Doubles(&'a [f64]),
}

impl Cell<'_> {
    pub fn decimal(digits: i128, scale: i32) -> Self {
        if scale == 0 { Self::Integer(digits) } else { Self::Decimal { digits, scale } }
    }

    /// The time `ticks` after the Unix epoch, in UTC. Missing if that is beyond the calendar.
    pub fn time(ticks: i64, nanoseconds_a_tick: i64) -> Self {
        let epoch = chrono::DateTime::UNIX_EPOCH.naive_utc();
        span(ticks, nanoseconds_a_tick)
            .and_then(|span| epoch.checked_add_signed(span))
            .map_or(Self::Missing, Self::Time)
    }

    pub fn duration(ticks: i64, nanoseconds_a_tick: i64) -> Self {
        span(ticks, nanoseconds_a_tick).map_or(Self::Missing, Self::Duration)
    }

    pub fn time_of_day(ticks: i64, nanoseconds_a_tick: i64) -> Self {
        span(ticks, nanoseconds_a_tick).map_or(Self::Missing, |span| Self::TimeOfDay(NaiveTime::MIN + span))
    }

    /// A time since 1970 or since midnight, or a duration.
    pub fn span(self) -> Option<TimeDelta> {
        match self {
            Self::Time(time) => Some(time - chrono::DateTime::UNIX_EPOCH.naive_utc()),
            Self::TimeOfDay(time) => Some(time - NaiveTime::MIN),
            Self::Duration(span) => Some(span),
            _ => None,
        }
    }

    /// A duration or a time of day counts in seconds. NaN if the cell is none of those, a number or a boolean.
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

    /// The cell as an id or a label. `None` if it is missing or nested.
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
            Self::Decimal { .. } => return Self::Number(self.number()).name(),
            Self::Time(_) | Self::TimeOfDay(_) | Self::Duration(_) => text(self.to_string()),
        })
    }
}

fn span(ticks: i64, nanoseconds_a_tick: i64) -> Option<TimeDelta> {
    const SECOND: i128 = 1_000_000_000;
    let nanoseconds = i128::from(ticks) * i128::from(nanoseconds_a_tick);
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

/// In full precision, and so that it is read back as it was.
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
                let below_an_hour = NaiveTime::MIN + span.abs();
                write!(f, "{sign}{}:{}", span.abs().num_hours(), below_an_hour.format("%M:%S%.f"))
            }
            Self::Singles(values) => write!(f, "{values:?}"),
            Self::Doubles(values) => write!(f, "{values:?}"),
        }
    }
}

/// Numbers in nested arrays of equal lengths.
pub struct Tensor {
    pub shape: Vec<usize>,
    pub values: Values,
}

impl Tensor {
    /// Flattens all axes but the first, so that a stack of images has one row an image.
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

    /// An error names the `field`.
    pub fn into_matrix(self, field: &str, control: &Control) -> Result<Matrix> {
        let matrix = self.shaped(&control.limits).and_then(Matrix::without_gaps);
        matrix.map_err(|error| error.within(&format!("`{field}`")))
    }

    pub fn into_matrix_with_gaps(self, field: &str, control: &Control) -> Result<Matrix> {
        self.shaped(&control.limits).map_err(|error| error.within(&format!("`{field}`")))
    }

    fn shaped(self, limits: &Limits) -> Result<Matrix> {
        match self.shape[..] {
            [0, ..] => refuse!(InvalidData, "there are no rows; at least one is needed"),
            [_, 0] => refuse!(InvalidData, "the rows have no columns; at least one is needed"),
            [rows, columns] => limits.check_shape(rows, columns).and_then(|()| Matrix::with_gaps(self.values, columns)),
            _ => refuse!(
                InvalidData,
                "the shape is {:?}, but n rows of d numbers are needed, such as [[1, 2], [3, 4]]; in NumPy, x.reshape(len(x), -1)",
                self.shape
            ),
        }
    }
}
