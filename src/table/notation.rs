//! Parses the text of a cell as a number, a boolean, a name or a missing value.

use super::names::Name;

/// The maximum length of a localised number. Parsing one copies the text, so longer cells are not tried.
const MAX_NUMBER_BYTES: usize = 1024;

/// The decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
}

/// How a table writes its numbers.
#[derive(Clone, Copy)]
pub struct Notation {
    pub decimal: Decimal,
    /// Whether the decimal mark was given and not inferred. Only then is the single mark in `1,234` read as a thousands
    /// separator.
    pub is_explicit: bool,
}

impl Notation {
    pub const PLAIN: Self = Self { decimal: Decimal::Point, is_explicit: false };

    /// Parses a cell as a finite number.
    #[inline]
    pub fn number(self, cell: &str) -> Option<f64> {
        let may_be_plain = self.decimal == Decimal::Point || !cell.contains('.');
        let plain = if may_be_plain { fast_float2::parse(cell).ok() } else { None };
        plain.or_else(|| self.localized_number(cell)).filter(|value: &f64| value.is_finite())
    }

    /// Parses a number with a decimal comma, grouped thousands or a typographic minus.
    fn localized_number(self, cell: &str) -> Option<f64> {
        if cell.len() > MAX_NUMBER_BYTES {
            return None;
        }
        let (mark, other_mark) = if self.decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let (sign, digits) = cell.strip_prefix(['-', '−']).map_or(("", cell), |digits| ("-", digits));
        let (whole, fraction) = digits.split_at(digits.find(mark).unwrap_or(digits.len()));
        let separators = [other_mark, ' ', '\u{a0}', '\u{202f}', '\'', '’'];
        if whole.contains(separators) {
            let is_ambiguous = whole.matches(other_mark).count() == 1 && fraction.is_empty() && !self.is_explicit;
            if is_ambiguous || !is_grouped(whole, &separators) {
                return None;
            }
        }
        let whole = whole.replace(separators, "");
        let fraction = fraction.replacen(mark, ".", 1);
        fast_float2::parse(format!("{sign}{whole}{fraction}")).ok()
    }
}

/// Whether `digits` is an integer with one of the `separators` between groups of three digits.
pub fn is_grouped(digits: &str, separators: &[char]) -> bool {
    let mut groups = digits.split(separators);
    let all_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0') && all_digits(first))
        && groups.all(|group| group.len() == 3 && all_digits(group))
}

/// Whether a cell is a number with either decimal mark, or an infinity.
pub fn is_numeric(cell: &str) -> bool {
    let is_number = |decimal| Notation { decimal, is_explicit: true }.number(cell).is_some();
    is_number(Decimal::Point) || is_number(Decimal::Comma) || fast_float2::parse(cell).is_ok_and(f64::is_infinite)
}

/// Whether a cell is one of the missing-value markers of pandas, R, databases and spreadsheets.
pub fn is_missing(cell: &str) -> bool {
    matches!(cell, "" | "NA" | "N/A" | "n/a" | "NaN" | "nan" | "NULL" | "null" | "#N/A" | "<NA>")
}

/// Whether a feature's cell counts as missing. Besides [`is_missing`], this covers placeholders such as `?`,
/// spreadsheet errors and infinities, all of which are valid as ids or labels.
pub fn is_absent(cell: &str) -> bool {
    is_missing(cell)
        || matches!(cell, "?" | "-" | "." | "None" | "NaT" | "\\N")
        || matches!(cell, "#DIV/0!" | "#VALUE!" | "#NUM!" | "#REF!" | "#NULL!" | "#NAME?")
        || fast_float2::parse::<f64, _>(cell).is_ok_and(|value| !value.is_finite())
}

/// Parses `true` or `false` in any letter case.
pub fn boolean(cell: &str) -> Option<bool> {
    [false, true].into_iter().find(|&value| cell.eq_ignore_ascii_case(if value { "true" } else { "false" }))
}

/// Converts text ids to integers if all of them are integers in canonical form, so that answers spell them the same
/// way.
pub fn type_ids(ids: &mut [Option<Name>]) {
    convert_all(ids, |text| Name::parse_integer(text).filter(|id| id.to_string() == text));
}

/// Converts text labels to integers or to booleans if all of them are of that type. Otherwise they stay text, and
/// integers are normalised so that `1` and `1.0` are one class.
pub fn type_labels(labels: &mut [Option<Name>], notation: Notation) {
    let number = |text: &str| {
        // A leading zero marks a code such as 007, in which the zeros are significant.
        let is_code = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]);
        // `1e5` may be a name. An exponent counts only together with a decimal mark, as `numpy.savetxt` writes it.
        let is_name = text.contains(['e', 'E']) && !text.contains(['.', ',']);
        let whole_number = || notation.number(text).and_then(Name::of_whole_number);
        if is_code || is_name { None } else { Name::parse_integer(text).or_else(whole_number) }
    };
    if !convert_all(labels, number) && !convert_all(labels, |text| boolean(text).map(Name::Bool)) {
        for label in labels.iter_mut().flatten() {
            if let Name::Text(text) = label
                && let Some(number) = number(text)
            {
                *text = number.to_string().into();
            }
        }
    }
}

/// Converts `names` if every one of them can be converted, and returns whether it did.
fn convert_all(names: &mut [Option<Name>], convert: impl Fn(&str) -> Option<Name>) -> bool {
    let converted = |name: &Name| if let Name::Text(text) = name { convert(text) } else { None };
    if !names.iter().flatten().all(|name| converted(name).is_some()) {
        return false;
    }
    for name in names {
        *name = name.as_ref().and_then(converted);
    }
    true
}
