//! Compares the dates and times in a stored column by instant, whatever their spelling.

use std::cmp::Ordering;

use chrono::{DateTime, Months};

use super::cells::Cell;
use super::times::{DayOrder, parse_date, parse_duration, seconds_since_1970};
use crate::prelude::*;

/// The number of cells with a value that decide whether a column has dates.
const SAMPLE_SIZE: usize = 100;
const MICROSECONDS_PER_HOUR: i64 = 3_600_000_000;

/// Whether a column has dates, and how one such as 01/02/2024 is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateStyle {
    NotDates,
    /// The column has no values yet.
    Empty,
    Dates(DayOrder),
    /// Some dates can be read in both orders, and none in only one.
    Ambiguous,
}

impl DateStyle {
    pub fn of<'a>(cells: impl Iterator<Item = Cell<'a>> + Clone) -> Self {
        let values = cells.filter(|cell| !matches!(cell, Cell::Missing | Cell::Text("")));
        let sample = values.clone().take(SAMPLE_SIZE);
        let dates = sample.clone().filter(|&cell| readings(cell) != [None, None]).count();
        match sample.count() {
            0 => return Self::Empty,
            count if 2 * dates < count => return Self::NotDates,
            _ => {}
        }
        let mut style = Self::Dates(DayOrder::Unknown);
        for cell in values {
            match readings(cell) {
                [Some(_), None] => return Self::Dates(DayOrder::DayFirst),
                [None, Some(_)] => return Self::Dates(DayOrder::MonthFirst),
                [day_first, month_first] if day_first != month_first => style = Self::Ambiguous,
                _ => {}
            }
        }
        style
    }

    pub fn has_dates(self) -> bool {
        matches!(self, Self::Dates(_) | Self::Ambiguous)
    }
}

/// A cell's instant in microseconds since 1970, with the day first and with the month first.
fn readings(cell: Cell) -> [Option<i64>; 2] {
    match instant_in(cell, DayOrder::Unknown) {
        None => [DayOrder::DayFirst, DayOrder::MonthFirst].map(|order| instant_in(cell, order)),
        instant => [instant; 2],
    }
}

fn instant_in(cell: Cell, order: DayOrder) -> Option<i64> {
    let seconds = match cell {
        Cell::Time(time) => seconds_since_1970(time),
        Cell::Text(text) => parse_date(text.trim(), order)?,
        _ => return None,
    };
    Some((seconds * 1e6).round() as i64)
}

/// A cell's instant in microseconds since 1970. It is `None` unless that is certain in a column of this `style`.
pub fn instant_of(cell: Cell, style: DateStyle) -> Option<i64> {
    if let DateStyle::Dates(order) = style
        && let Some(instant) = instant_in(cell, order)
    {
        return Some(instant);
    }
    match readings(cell) {
        [Some(day_first), Some(month_first)] if day_first != month_first => None,
        [day_first, month_first] => day_first.or(month_first),
    }
}

/// The seconds of a time of day or a duration.
pub fn seconds_of(cell: Cell) -> Option<f64> {
    match cell {
        Cell::TimeOfDay(_) | Cell::Duration(_) => Some(cell.number()),
        Cell::Text(text) => parse_duration(text.trim()),
        _ => None,
    }
}

/// The instants that a date covers, in microseconds since 1970: a year, a month, a day, an hour, or just one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period {
    start: i64,
    /// Exclusive.
    end: i64,
}

impl Period {
    /// Returns `None` if the `text` is no date, or the column has none.
    pub fn parse(text: &str, style: DateStyle) -> Result<Option<Self>> {
        let text = text.trim();
        let start_of = |text: &str| instant_of(Cell::Text(text), style);
        let is_year = text.len() == 4 && style.has_dates();
        let period = match text.as_bytes() {
            _ if style == DateStyle::NotDates => return Ok(None),
            _ if is_year => start_of(&format!("{text}-01")).and_then(|start| Self::of_months(start, 12)),
            [_, _, _, _, b'-', _, _] => start_of(text).and_then(|start| Self::of_months(start, 1)),
            _ if text.contains(':') => start_of(text).map(|start| Self { start, end: start + 1 }),
            _ => match start_of(text) {
                Some(start) => Some(Self::of_hours(start, 24)),
                None => start_of(&format!("{text}:00")).map(|start| Self::of_hours(start, 1)),
            },
        };
        if style == DateStyle::Ambiguous && period.is_some() {
            refuse!(
                InvalidOption,
                "the column's dates can be read with the day or the month first; store them as 2025-03-31"
            );
        } else if period.is_none() && style.has_dates() && readings(Cell::Text(text)) != [None, None] {
            refuse!(
                InvalidOption,
                "{} can be read with the day or the month first; write it as 2025-03-31",
                quoted(text)
            );
        }
        Ok(period)
    }

    fn of_hours(start: i64, hours: i64) -> Self {
        Self { start, end: start + hours * MICROSECONDS_PER_HOUR }
    }

    fn of_months(start: i64, months: u32) -> Option<Self> {
        let end = DateTime::from_timestamp_micros(start)?.checked_add_months(Months::new(months))?;
        Some(Self { start, end: end.timestamp_micros() })
    }

    /// Sorts the `periods`, and joins those that overlap.
    pub fn merge(periods: &mut Vec<Self>) {
        periods.sort_unstable_by_key(|period| period.start);
        periods.dedup_by(|later, earlier| {
            let overlaps = later.start < earlier.end;
            if overlaps {
                earlier.end = earlier.end.max(later.end);
            }
            overlaps
        });
    }

    /// `Equal` for an instant within the period.
    pub fn order_of(self, instant: i64) -> Ordering {
        if instant < self.start {
            Ordering::Less
        } else if instant < self.end {
            Ordering::Equal
        } else {
            Ordering::Greater
        }
    }
}
