//! The kinds of feature, and how each converts a cell to a number in the feature matrix.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::cells::Cell;
use super::notation::{Decimal, Notation, boolean, is_absent};
use super::times::{DayOrder, has_unknown_zone, parse_date, parse_duration, seconds_since_1970};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FeatureKind {
    /// Plain numbers, or vectors of numbers.
    #[default]
    Number,
    /// Plain numbers with exactly two distinct values.
    Binary,
    Boolean,
    /// Numbers written as text, optionally with a currency symbol or a percent sign.
    Amount,
    /// Durations and times of day, converted to seconds.
    Duration,
    /// Dates and timestamps, converted to seconds since 1970.
    Date(DayOrder),
    /// A numeric level keeps its value, and a text level is represented by its code in the table's `LevelNames`.
    Category,
}

pub const UNIT_SIGNS: [char; 5] = ['$', '€', '£', '¥', '%'];
/// The offset that is added to the code of a text level. It is far above the numbers that people use as levels.
const FIRST_CODE: f64 = (1u64 << 50) as f64;

/// The code in a categorical `value`, or `None` if the level is a number.
pub fn code_of(value: f64) -> Option<u32> {
    (FIRST_CODE..=FIRST_CODE + f64::from(u32::MAX)).contains(&value).then_some((value - FIRST_CODE) as u32)
}

pub fn value_of_code(code: u32) -> f64 {
    FIRST_CODE + f64::from(code)
}

/// Maps every missing value to +∞ and −0 to +0, so that equal cells have equal bits and sort together.
pub fn comparable_value(value: f64) -> f64 {
    if value.is_finite() { value + 0.0 } else { f64::INFINITY }
}

/// The CRC-32 of a level's text. Canonically equivalent Unicode strings have the same one.
pub fn checksum_of(text: &str) -> u32 {
    let composed = if text.is_ascii() { Cow::Borrowed(text) } else { text.nfc().collect() };
    crc32fast::hash(composed.as_bytes())
}

impl FeatureKind {
    /// Whether a reader can use the cells directly, without calling [`Self::value`].
    pub fn is_plain(self) -> bool {
        matches!(self, Self::Number | Self::Binary | Self::Boolean)
    }

    /// Converts a cell to a number, or to NaN if it is missing. The error says what kind of value was expected.
    pub fn value(self, cell: Cell, notation: Option<Notation>) -> Result<f64, &'static str> {
        let text = match cell {
            Cell::Text(text) => text.trim(),
            Cell::Time(time) if matches!(self, Self::Date(_) | Self::Category) => return Ok(seconds_since_1970(time)),
            Cell::Missing => return Ok(f64::NAN),
            Cell::Time(_) | Cell::Json(_) | Cell::Singles(_) | Cell::Doubles(_) => return Err(self.expectation()),
            _ if matches!(self, Self::Date(_)) => return Err(self.expectation()),
            number => return Ok(number.number()),
        };
        let notation = notation.unwrap_or(Notation::PLAIN);
        let value = match self {
            // In a category, "None" is usually one of the levels.
            _ if is_absent(text) && (self, text) != (Self::Category, "None") => Some(f64::NAN),
            Self::Number | Self::Binary | Self::Boolean | Self::Amount => amount(text, notation),
            Self::Duration => parse_duration(text),
            Self::Date(_) if has_unknown_zone(text) => {
                return Err("the name of its time zone is unknown or ambiguous; write an offset such as +05:30");
            }
            Self::Date(order) => parse_date(text, order),
            Self::Category => {
                let number = boolean(text).map(f64::from).or_else(|| notation.number(text));
                Some(number.unwrap_or_else(|| value_of_code(checksum_of(text))))
            }
        };
        value.ok_or(self.expectation())
    }

    fn expectation(self) -> &'static str {
        match self {
            Self::Number | Self::Binary | Self::Boolean | Self::Amount => "a number is needed",
            Self::Duration => "a duration such as 1:30:00 is needed",
            Self::Date(DayOrder::Unknown) => "a date such as 2024-12-31 is needed",
            Self::Date(DayOrder::DayFirst) => "a date is needed, and this column has the day before the month",
            Self::Date(DayOrder::MonthFirst) => "a date is needed, and this column has the month before the day",
            Self::Category => "a text or a number is needed",
        }
    }
}

/// Whether a cell is an amount, a date or a duration. Such cells are values, although their columns are read as text.
pub fn is_formatted_value(cell: &str) -> bool {
    use FeatureKind::{Amount, Date, Duration};
    /// Parsing copies the text, so longer cells are not tried.
    const MAX_BYTES: usize = 64;
    let parses_as = |kind: FeatureKind| kind.value(Cell::Text(cell), None).is_ok_and(f64::is_finite);
    cell.len() <= MAX_BYTES
        && cell.contains(|character: char| character.is_ascii_digit())
        && [Amount, Date(DayOrder::DayFirst), Date(DayOrder::MonthFirst), Duration].into_iter().any(parses_as)
}

/// Parses an amount such as `$1,200.50` or `15%`. Parentheses, as in `(30)`, mean a negative number.
fn amount(text: &str, mut notation: Notation) -> Option<f64> {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let bare = bracketed.unwrap_or(text).replace(UNIT_SIGNS, "");
    // The table's decimal mark is inferred from plain numbers only, so an amount may use the other mark. That reading
    // is rejected if three digits follow the mark, because it may then separate thousands.
    let other_mark = if notation.decimal == Decimal::Point { Decimal::Comma } else { Decimal::Point };
    if text.contains(['$', '£', '¥']) && !notation.is_explicit {
        notation = Notation { decimal: Decimal::Point, is_explicit: true };
    }
    let by_other_mark = || {
        let may_be_thousands = bare.trim().rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
        if may_be_thousands { None } else { Notation { decimal: other_mark, is_explicit: false }.number(bare.trim()) }
    };
    let value = notation.number(bare.trim()).or_else(by_other_mark)?;
    let sign = if bracketed.is_some() { -1.0 } else { 1.0 };
    Some(sign * if text.contains('%') { value / 100.0 } else { value })
}
