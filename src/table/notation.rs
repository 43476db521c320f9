//! What the text in a cell of CSV or a spreadsheet means: a number, a boolean, a name or nothing.

use super::names::Name;

/// Longer text is not copied to see whether it is a number.
const LONGEST_NUMBER: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy)]
pub struct Notation {
    pub decimal: Decimal,
    /// Whether the decimal mark was given and not inferred. Only then is the lone mark in `1,234` read as thousands.
    pub certain: bool,
}

impl Notation {
    pub const PLAIN: Self = Self { decimal: Decimal::Point, certain: false };
    /// The cell's number, if it holds a finite one.
    #[inline]
    pub fn number(self, cell: &str) -> Option<f64> {
        let may_be_plain = self.decimal == Decimal::Point || !cell.contains('.');
        let plain = may_be_plain.then(|| fast_float2::parse(cell).ok()).flatten();
        plain.or_else(|| self.localized_number(cell)).filter(|value: &f64| value.is_finite())
    }

    /// Parses a number with a decimal comma, grouped thousands or a typographic minus.
    fn localized_number(self, cell: &str) -> Option<f64> {
        if cell.len() > LONGEST_NUMBER {
            return None;
        }
        let (mark, other_mark) = if self.decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let (sign, digits) = cell.strip_prefix(['-', '−']).map_or(("", cell), |digits| ("-", digits));
        let (whole, fraction) = digits.split_at(digits.find(mark).unwrap_or(digits.len()));
        let separators = [other_mark, ' ', '\u{a0}', '\u{202f}', '\'', '’'];
        if whole.contains(separators) {
            let doubtful = whole.matches(other_mark).count() == 1 && fraction.is_empty() && !self.certain;
            if doubtful || !is_grouped(whole, &separators) {
                return None;
            }
        }
        let whole = whole.replace(separators, "");
        let fraction = fraction.replacen(mark, ".", 1);
        fast_float2::parse(format!("{sign}{whole}{fraction}")).ok()
    }
}

/// Whether `digits` is a whole number in groups of three.
pub fn is_grouped(digits: &str, separators: &[char]) -> bool {
    let mut groups = digits.split(separators);
    let all_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0') && all_digits(first))
        && groups.all(|group| group.len() == 3 && all_digits(group))
}

/// Whether the cell is a number in any notation, or spells an infinity.
pub fn is_numeric(cell: &str) -> bool {
    let is_number = |decimal| Notation { decimal, certain: true }.number(cell).is_some();
    is_number(Decimal::Point) || is_number(Decimal::Comma) || fast_float2::parse(cell).is_ok_and(f64::is_infinite)
}

/// Whether the cell is a missing value as pandas, R, databases and spreadsheets write it.
pub fn is_missing(cell: &str) -> bool {
    matches!(cell, "" | "NA" | "N/A" | "n/a" | "NaN" | "nan" | "NULL" | "null" | "#N/A" | "<NA>")
}

/// Whether a feature's cell is missing, infinite, or a spreadsheet's error.
pub fn is_absent(cell: &str) -> bool {
    is_missing(cell)
        || matches!(cell, "?" | "-" | "." | "None" | "NaT" | "\\N")
        || matches!(cell, "#DIV/0!" | "#VALUE!" | "#NUM!" | "#REF!" | "#NULL!" | "#NAME?")
        || fast_float2::parse::<f64, _>(cell).is_ok_and(|value| !value.is_finite())
}

pub fn boolean(cell: &str) -> Option<bool> {
    [false, true].into_iter().find(|&value| cell.eq_ignore_ascii_case(if value { "true" } else { "false" }))
}

/// Turns a column of text into integers if every id is one, spelled as it would be echoed.
pub fn type_ids(ids: &mut [Option<Name>]) {
    retype(ids, |text| Name::parse_integer(text).filter(|id| id.to_string() == text));
}

/// Gives labels that are whole numbers one spelling, then turns a column of nothing but integers,
/// or nothing but booleans, into those.
pub fn type_labels(labels: &mut [Option<Name>], notation: Notation) {
    let number = |text: &str| {
        // A leading zero marks a code, such as 007, in which the zeros count.
        let is_code = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]);
        // An exponent makes a number only in the form that numpy.savetxt writes: 1e5 may be a name.
        let is_name = text.contains(['e', 'E']) && !text.contains(['.', ',']);
        let whole_number = || notation.number(text).and_then(Name::of_whole_number);
        if is_code || is_name { None } else { Name::parse_integer(text).or_else(whole_number) }
    };
    if !retype(labels, number) && !retype(labels, |text| boolean(text).map(Name::Bool)) {
        for label in labels.iter_mut().flatten() {
            if let Name::Text(text) = label
                && let Some(number) = number(text)
            {
                *text = number.to_string().into();
            }
        }
    }
}

/// Converts `names` only if every one of them converts. Returns whether it did.
fn retype(names: &mut [Option<Name>], convert: impl Fn(&str) -> Option<Name>) -> bool {
    let converted = |name: &Name| if let Name::Text(text) = name { convert(text) } else { None };
    let all = names.iter().flatten().all(|name| converted(name).is_some());
    if all {
        names.iter_mut().for_each(|name| *name = name.as_ref().and_then(converted));
    }
    all
}
