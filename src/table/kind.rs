//! What a feature's cells mean, and the number that stands for each in the matrix of features.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::cells::Cell;
use super::notation::{Decimal, Notation, boolean, is_absent};
use super::times::{DayOrder, parse_date, parse_duration, seconds_since_1970};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FeatureKind {
    /// Plain numbers, or vectors of them.
    #[default]
    Number,
    /// Plain numbers with only two values.
    Binary,
    Boolean,
    /// Numbers in text, perhaps with a currency or a percent sign.
    Amount,
    /// Seconds.
    Duration,
    /// Seconds since 1970.
    Date(DayOrder),
    /// A number stands for itself, and a text for its checksum. So tables agree without sharing a list of levels.
    Category,
}

pub const UNIT_SIGNS: [char; 5] = ['$', '€', '£', '¥', '%'];
/// Checksums start here, far above the numbers that people use as codes.
const FIRST_CHECKSUM: f64 = (1u64 << 50) as f64;

/// The checksum that a category's `value` holds, if it stands for a text.
pub fn checksum_of(value: f64) -> Option<u32> {
    (FIRST_CHECKSUM..=FIRST_CHECKSUM + f64::from(u32::MAX)).contains(&value).then_some((value - FIRST_CHECKSUM) as u32)
}

impl FeatureKind {
    /// Whether a reader takes the cells as they are, without [`Self::value`].
    pub fn is_plain(self) -> bool {
        matches!(self, Self::Number | Self::Binary | Self::Boolean)
    }

    /// NaN for a missing cell. The error says what is needed instead.
    pub fn value(self, cell: Cell, notation: Option<Notation>) -> Result<f64, &'static str> {
        let text = match cell {
            Cell::Text(text) => text.trim(),
            Cell::Time(time) if matches!(self, Self::Date(_) | Self::Category) => return Ok(seconds_since_1970(time)),
            Cell::Missing => return Ok(f64::NAN),
            Cell::Time(_) | Cell::Json(_) | Cell::Singles(_) | Cell::Doubles(_) => return Err(self.needs()),
            _ if matches!(self, Self::Date(_)) => return Err(self.needs()),
            number => return Ok(number.number()),
        };
        let notation = notation.unwrap_or(Notation::PLAIN);
        let value = match self {
            // In a category, "None" is usually one of the levels.
            _ if is_absent(text) && (self, text) != (Self::Category, "None") => Some(f64::NAN),
            Self::Number | Self::Binary | Self::Boolean | Self::Amount => amount(text, notation),
            Self::Duration => parse_duration(text),
            Self::Date(order) => parse_date(text, order),
            Self::Category => {
                // Text that Unicode holds to be the same is one level.
                let composed = || if text.is_ascii() { Cow::Borrowed(text) } else { text.nfc().collect() };
                let checksum = || FIRST_CHECKSUM + f64::from(crc32fast::hash(composed().as_bytes()));
                Some(boolean(text).map(f64::from).or_else(|| notation.number(text)).unwrap_or_else(checksum))
            }
        };
        value.ok_or(self.needs())
    }

    fn needs(self) -> &'static str {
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

/// A number such as `$1,200.50`, `15%`, or an accountant's negative `(30)`.
fn amount(text: &str, mut notation: Notation) -> Option<f64> {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let bare = bracketed.unwrap_or(text).replace(UNIT_SIGNS, "");
    // Columns of amounts take no part in finding the table's decimal mark, so each cell must show its own.
    let other_mark = if notation.decimal == Decimal::Point { Decimal::Comma } else { Decimal::Point };
    if text.contains(['$', '£', '¥']) && !notation.certain {
        notation = Notation { decimal: Decimal::Point, certain: true };
    }
    let by_other_mark = || {
        let is_thousands = bare.trim().rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
        Notation { decimal: other_mark, certain: false }.number(bare.trim()).filter(|_| !is_thousands)
    };
    let value = notation.number(bare.trim()).or_else(by_other_mark)?;
    let sign = if bracketed.is_some() { -1.0 } else { 1.0 };
    Some(sign * if text.contains('%') { value / 100.0 } else { value })
}
