//! The reasons why a row is an outlier, as values and as a line of text.

use std::fmt;

use crate::model::PointSet;
use crate::prelude::*;
use crate::table::{Cell, FeatureKind, LevelNames, Name};

/// The minimum number of significant digits that are shown of an expected value, and of a row's actual value.
const EXPECTED_DIGITS: usize = 3;
const VALUE_DIGITS: usize = 7;
/// This many significant digits represent any `f64` exactly.
const EXACT_DIGITS: usize = 17;
/// Rounding changes a number by at most `|value − expected| / DIFFERENCE_RESOLUTION`.
const DIFFERENCE_RESOLUTION: f64 = 20.0;
/// Magnitudes outside this range are shown in scientific notation.
const DECIMAL_RANGE: std::ops::Range<f64> = 1e-6..1e15;
/// Smaller magnitudes get no thousands separator, since they may be years.
const MIN_SEPARATED: f64 = 1e4;

#[derive(Clone, Default)]
pub struct Reasons {
    /// The reasons, strongest first.
    pub list: Vec<Reason>,
    /// All the reasons as one line of text.
    pub line: String,
}

#[derive(Clone)]
pub struct Reason {
    pub column: String,
    pub value: PlainValue,
    /// The typical value of similar rows.
    pub expected: PlainValue,
}

/// A cell's value in the caller's units, or by the caller's name for it.
#[derive(Clone)]
pub enum PlainValue {
    Missing,
    Bool(bool),
    /// A measurement, which may be rounded for display.
    Quantity(f64),
    /// A numeric code for a level of a category, which is never rounded.
    Code(f64),
    /// A date or a duration.
    Time(String),
    Level(String),
    /// The text of a cell that is not of its column's kind.
    Unreadable(String),
}

impl PlainValue {
    /// Converts a `value` in a `column` of the feature space of `points` to the form in which the caller wrote it.
    pub fn of_feature(points: &PointSet, column: usize, kind: FeatureKind, value: f64, levels: &LevelNames) -> Self {
        match points.to_cell(column, kind, value, levels) {
            Cell::Missing => Self::Missing,
            Cell::Bool(value) => Self::Bool(value),
            Cell::Number(code) if matches!(kind, FeatureKind::Binary | FeatureKind::Category) => Self::Code(code),
            Cell::Number(value) => Self::Quantity(value),
            Cell::Text(level) => Self::Level(level.into()),
            time => Self::Time(time.to_string()),
        }
    }
}

impl From<&Name> for PlainValue {
    fn from(name: &Name) -> Self {
        match *name {
            Name::Bool(value) => Self::Bool(value),
            Name::Integer(value) if let Ok(value) = i32::try_from(value) => Self::Code(value.into()),
            _ => Self::Level(name.to_string()),
        }
    }
}

impl Reasons {
    pub fn new(list: Vec<Reason>) -> Self {
        Self { line: list.iter().map(Reason::to_string).collect::<Vec<_>>().join(". "), list }
    }
}

impl HeapSize for Reasons {
    fn heap_bytes(&self) -> usize {
        let of_value = |value: &PlainValue| {
            if let PlainValue::Level(text) | PlainValue::Unreadable(text) = value { text.len() } else { 32 }
        };
        let of_reason = |reason: &Reason| reason.column.len() + of_value(&reason.value) + of_value(&reason.expected);
        self.line.len() + self.list.heap_bytes() + self.list.iter().map(of_reason).sum::<usize>()
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = if self.column.parse::<usize>().is_ok() { "column " } else { "" };
        let column = self.column.replace(char::is_control, " ");
        let difference = match (&self.value, &self.expected) {
            (PlainValue::Quantity(value), PlainValue::Quantity(expected)) => (value - expected).abs(),
            _ => f64::INFINITY,
        };
        let expected = match self.expected {
            PlainValue::Missing => "none".into(),
            PlainValue::Quantity(expected) => {
                format!("about {}", PlainValue::Quantity(rounded(expected, EXPECTED_DIGITS, difference)))
            }
            PlainValue::Time(ref time) => format!("about {time}"),
            ref exact => exact.to_string(),
        };
        let value = match self.value {
            PlainValue::Quantity(value) if value.fract() != 0.0 => {
                &PlainValue::Quantity(rounded(value, VALUE_DIGITS, difference))
            }
            ref other => other,
        };
        write!(f, "{prefix}{column} is {value}; similar rows have {expected}")
    }
}

impl fmt::Display for PlainValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("missing"),
            Self::Bool(value) => value.fmt(f),
            Self::Quantity(value) if *value != 0.0 && !DECIMAL_RANGE.contains(&value.abs()) => write!(f, "{value:e}"),
            Self::Quantity(value) if value.abs() >= MIN_SEPARATED => f.write_str(&with_thousands_separators(*value)),
            Self::Quantity(value) | Self::Code(value) => value.fmt(f),
            Self::Time(text) => f.write_str(text),
            Self::Level(text) => f.write_str(&quoted(text)),
            Self::Unreadable(text) => write!(f, "{}, which cannot be read", quoted(text)),
        }
    }
}

/// Rounds `value` to `min_digits` significant digits, or to more if that would obscure a `difference`.
fn rounded(value: f64, min_digits: usize, difference: f64) -> f64 {
    let to_digits = |digits: usize| format!("{value:.*e}", digits - 1).parse::<f64>().ok();
    let is_close = |rounded: &f64| (rounded - value).abs() <= difference / DIFFERENCE_RESOLUTION;
    (min_digits..EXACT_DIGITS).filter_map(to_digits).find(is_close).unwrap_or(value)
}

fn with_thousands_separators(value: f64) -> String {
    let mut text = value.to_string();
    let first_digit = usize::from(value < 0.0);
    let whole_end = text.find('.').unwrap_or(text.len());
    for offset in (first_digit + 1..=whole_end).rev().step_by(3).skip(1) {
        text.insert(offset, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_rounded_no_further_than_their_difference_allows() {
        let line = |value, expected| {
            let [value, expected] = [value, expected].map(PlainValue::Quantity);
            Reason { column: "total".into(), value, expected }.to_string()
        };
        assert_eq!(line(18_400.0, 184.62), "total is 18,400; similar rows have about 185");
        assert_eq!(line(-123_456.5, 0.0), "total is -123,456.5; similar rows have about 0");
        assert_eq!(line(2024.0, 2019.0), "total is 2024; similar rows have about 2019");
        assert_eq!(line(1e300, 0.123_456), "total is 1e300; similar rows have about 0.123");
    }
}
