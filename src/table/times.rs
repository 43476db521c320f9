//! Parses dates, times and durations in their common formats into seconds.

use chrono::{Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use serde::{Deserialize, Serialize};

/// How a date such as 01/02/2024 is read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DayOrder {
    /// Such a date is refused.
    Unknown,
    DayFirst,
    MonthFirst,
}

/// The part of a date that the caller says comes first.
#[derive(Clone, Copy, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum FirstDatePart {
    Day,
    Month,
}

const UNAMBIGUOUS_FORMATS: [&str; 10] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %B %Y",
    "%d-%B-%Y",
    "%d-%B-%y",
    "%B %d, %Y",
    "%B %d %Y",
    "%A, %d %B %Y",
    "%A, %B %d, %Y",
];
const DAY_FIRST_FORMATS: [&str; 6] = ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y", "%d-%m-%y"];
/// Dates that are separated by points always have the day first, so they do not appear here.
const MONTH_FIRST_FORMATS: [&str; 4] = ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y"];
const TIME_FORMATS: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];
/// The names of time zones with their hours from UTC: those of RFC 2822, and the European ones that have only one meaning.
const ZONES: [(&str, i32); 17] = [
    ("Z", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("EST", -5),
    ("EDT", -4),
    ("CST", -6),
    ("CDT", -5),
    ("MST", -7),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
    ("WET", 0),
    ("WEST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("EEST", 3),
];
/// As in POSIX, a year of two digits lies in the century that begins with this one.
const FIRST_TWO_DIGIT_YEAR: i32 = 1969;

pub fn seconds_since_1970(time: NaiveDateTime) -> f64 {
    time.and_utc().timestamp() as f64 + f64::from(time.nanosecond()) / 1e9
}

/// Parses a date with an optional time and time zone into seconds since 1970. The default time zone is UTC.
pub fn parse_date(text: &str, order: DayOrder) -> Option<f64> {
    if let [_, _, _, _, b'-', _, _] = text.as_bytes() {
        // A year and month, such as 2024-12, means the first day of that month.
        return parse_date(&format!("{text}-01"), order);
    }
    if text.contains("Sept") && !text.contains("September") {
        return parse_date(&text.replace("Sept.", "Sept").replace("Sept", "September"), order);
    }
    let ordered: &[&str] = match order {
        DayOrder::Unknown => &[],
        DayOrder::DayFirst => &DAY_FIRST_FORMATS,
        DayOrder::MonthFirst => &MONTH_FIRST_FORMATS,
    };
    UNAMBIGUOUS_FORMATS.iter().chain(ordered).find_map(|format| {
        // `%Y` would also accept the 24 of 1/2/24, as a year in the first century.
        let (mut date, rest) =
            NaiveDate::parse_and_remainder(text, format).ok().filter(|(date, _)| date.year() > 99)?;
        if format.ends_with("%y") && date.year() >= FIRST_TWO_DIGIT_YEAR + 100 {
            date = date.with_year(date.year() - 100)?;
        }
        let midnight = seconds_since_1970(date.into());
        if rest.is_empty() {
            return Some(midnight);
        }
        Some(midnight + parse_time_of_day(rest.strip_prefix(['T', ' ', ','])?.trim_start())?)
    })
}

/// Whether the text is a date and a time, followed by the name of a zone that is unknown or ambiguous, such as IST.
pub fn has_unknown_zone(text: &str) -> bool {
    let Some((time, zone)) = text.rsplit_once(' ') else { return false };
    let is_name = (3..=5).contains(&zone.len()) && zone.bytes().all(|byte| byte.is_ascii_uppercase());
    is_name
        && time.contains(':')
        && ZONES.iter().all(|(known, _)| *known != zone)
        && [DayOrder::DayFirst, DayOrder::MonthFirst].iter().any(|&order| parse_date(time, order).is_some())
}

/// Parses a time with an optional time zone into seconds since midnight UTC.
fn parse_time_of_day(text: &str) -> Option<f64> {
    let (time, zone) = TIME_FORMATS.iter().find_map(|format| NaiveTime::parse_and_remainder(text, format).ok())?;
    let offset = match zone.trim_start() {
        "" => 0,
        name if let Some((_, hours)) = ZONES.iter().find(|(known, _)| *known == name) => 3600 * hours,
        hours if hours.len() == 3 => format!("{hours}:00").parse::<FixedOffset>().ok()?.local_minus_utc(),
        zone => zone.parse::<FixedOffset>().ok()?.local_minus_utc(),
    };
    Some(f64::from(time.num_seconds_from_midnight()) + f64::from(time.nanosecond()) / 1e9 - f64::from(offset))
}

/// Parses a duration or a time of day into seconds: `7:30`, `3:05 PM`, `2 days 01:30:00`, `1h 30m` or ISO 8601's
/// `P1DT2H`.
pub fn parse_duration(text: &str) -> Option<f64> {
    if text.ends_with(['M', 'm']) && text.contains(':') {
        return parse_time_of_day(text);
    }
    let (sign, unsigned) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    // In ISO 8601, an M before the T means months, which have no fixed length.
    let iso = unsigned.strip_prefix('P').filter(|iso| iso.split('T').next().is_some_and(|days| !days.contains('M')));
    let mut rest = iso.unwrap_or(unsigned);
    let mut seconds = 0.0;
    loop {
        // pandas writes minus one hour as "-1 days +23:00:00", and Python as "-1 day, 23:00:00".
        if let Some(clock) =
            rest.trim_start().strip_prefix(['+', ',']).and_then(|clock| parse_clock(clock.trim_start()))
        {
            return Some(sign * seconds + clock);
        }
        rest = rest.trim_start_matches([' ', ',', 'T']);
        if let Some(clock) = parse_clock(rest) {
            return Some(sign * (seconds + clock));
        }
        let (amount, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let after = after.trim_start();
        let unit_length = if iso.is_some() { 1 } else { after.bytes().take_while(u8::is_ascii_alphabetic).count() };
        let (unit, after) = after.split_at_checked(unit_length)?;
        let unit = if iso.is_some() { &unit.to_ascii_lowercase() } else { unit };
        seconds += amount.parse::<f64>().ok()? * seconds_in(unit)?;
        if after.is_empty() {
            // "5m" alone could just as well be metres or millions.
            let is_ambiguous = iso.is_none() && unit == "m" && rest == unsigned;
            return (!is_ambiguous).then_some(sign * seconds);
        }
        rest = after;
    }
}

fn seconds_in(unit: &str) -> Option<f64> {
    Some(match unit {
        "w" | "week" | "weeks" => 604_800.0,
        "d" | "day" | "days" => 86_400.0,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "ms" => 0.001,
        _ => return None,
    })
}

/// Parses `h:mm` or `h:mm:ss` into seconds. Unlike in a time of day, the hours may exceed 24.
fn parse_clock(text: &str) -> Option<f64> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
    let parse_below_60 = |part: &str| part.parse::<f64>().ok().filter(|value| (0.0..60.0).contains(value));
    if minutes.len() < 2 {
        return None;
    }
    let hours = f64::from(hours.parse::<u32>().ok()?);
    Some(3600.0 * hours + 60.0 * parse_below_60(minutes)? + parse_below_60(seconds)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_gives_the_same_seconds() {
        // Unix time reached a billion at 01:46:40 on 9 September 2001.
        for text in [
            "2001-09-09T01:46:40Z",
            "2001-09-09 03:46:40+02:00",
            "2001-09-08 20:46:40.000-05",
            "2001/09/09 01:46:40 UTC",
            "9 Sep 2001 1:46:40 AM",
            "September 9, 2001 01:46:40",
            "Sun, 09 Sep 2001 01:46:40 GMT",
            "09-Sep-01 01:46:40",
            "09 Sept 2001 03:46:40 CEST",
            "Sept. 8, 2001 21:46:40 EDT",
        ] {
            assert_eq!(parse_date(text, DayOrder::Unknown), Some(1e9), "{text}");
        }
        let day = |text, order| parse_date(text, order).map(|seconds| seconds / 86_400.0);
        assert_eq!(day("02/01/1970", DayOrder::DayFirst), Some(1.0));
        assert_eq!(day("2/1/70", DayOrder::MonthFirst), Some(31.0));
        assert_eq!(day("12/31/69", DayOrder::MonthFirst), Some(-1.0));
        assert_eq!(day("1/1/68", DayOrder::MonthFirst), day("2068-01-01", DayOrder::Unknown));
        assert_eq!(day("1970-02", DayOrder::Unknown), Some(31.0));
        for text in ["02/01/1970", "2001-02-30", "2001-09-09 noon", "555-1234", "2001"] {
            assert_eq!(day(text, DayOrder::Unknown), None, "{text}");
        }
    }

    #[test]
    fn every_spelling_of_a_duration_gives_the_same_seconds() {
        for text in ["1:30", "01:30:00", "1:30 AM", "0 days 01:30:00", "1h 30m", "90 min", "1.5 hours", "P0DT1H30M0S"] {
            assert_eq!(parse_duration(text), Some(5400.0), "{text}");
        }
        assert_eq!(parse_duration("-1 days +23:00:00"), Some(-3600.0));
        assert_eq!(parse_duration("-1 day, 23:59:00"), Some(-60.0));
        assert_eq!(parse_duration("1 day, 25:00:00"), Some(49.0 * 3600.0));
        for text in ["", "P", "5m", "P1M", "16:9", "3 apples", "12", "é"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
