//! Works out from its first rows how a table is written: the delimiter, what stands above the
//! data, which columns hold numbers, and the decimal mark.

use foldhash::{HashMap, HashMapExt};

use super::Options;
use super::cells::{Decimal, Notation, is_grouped, is_missing, is_numeric};
use super::records::{Delimiter, Record, Records};
use crate::error::{Result, Warning, quoted, refuse};

const SAMPLE_ROWS: usize = 200;
const SAMPLE_CELLS: usize = 20_000;
/// Words that make a row a header even though the rest of it is numbers.
const HEADINGS: [&str; 5] = ["id", "label", "class", "name", "unnamed: 0"];

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Numbers,
    Text,
    Nothing,
}

pub struct Layout<'a> {
    pub records: Records<'a>,
    pub first_data_line: usize,
    pub header: Option<Vec<String>>,
    pub contents: Vec<Content>,
    pub notation: Notation,
    /// The first rows of data.
    pub sample: Vec<Record<'a>>,
    pub warnings: Vec<Warning>,
}

impl Layout<'_> {
    pub fn is_comment(&self, record: &Record) -> bool {
        is_comment(record, &self.contents)
    }
}

/// A row may begin with `#` too, if no space follows, its first column is text and the rest of it fits.
fn is_comment(record: &Record, contents: &[Content]) -> bool {
    let fits = || {
        record
            .cells
            .iter()
            .zip(contents)
            .all(|(cell, content)| *content != Content::Numbers || is_numeric(cell) || is_missing(cell))
    };
    let is_spreadsheet_error =
        || record.cells[0].ends_with(['!', '?']) && !record.cells[0].contains(' ') || record.cells[0] == "#N/A";
    record.starts_with_hash
        && !(record.cells.len() == contents.len()
            && (contents[0] != Content::Numbers && !record.cells[0].starts_with("# ") && fits()
                || is_spreadsheet_error()))
}

pub fn detect<'a>(text: &'a str, options: &Options, most_cells: usize) -> Result<Layout<'a>> {
    // Excel reads, and some programs write, a first line that names the delimiter.
    let declared = text.strip_prefix("sep=").and_then(|rest| {
        Delimiter::ALL.into_iter().find(|delimiter| rest.as_bytes().first() == Some(&delimiter.byte()))
    });
    let text = if declared.is_some() { &text[5..] } else { text };
    let delimiter = options.delimiter.or(declared).unwrap_or_else(|| likeliest_delimiter(text, most_cells));
    let mut records = Records::new(text, delimiter, most_cells);
    let (mut rows, failure) = first_rows(records.clone());
    failure?;
    let width = usual_width(&rows);
    let contents = contents(&rows, width);
    let is_guessed_comma = delimiter == Delimiter::Comma && options.delimiter.or(declared).is_none();
    if is_guessed_comma && options.decimal == Some(Decimal::Comma) && width > 1 && !text.contains('"') {
        refuse!(
            AmbiguousTable,
            "commas seem to separate the columns, but `decimal` is comma; set `delimiter` to comma, or to semicolon for a single column"
        );
    }

    let (start, header) = Top { rows: &rows, contents: &contents, options, delimiter }.find()?;
    let Some(mut first_data_line) = rows.get(start).map(|row| row.line) else {
        let seen = rows.last().map(|row| format!("; line {} is {}", row.line, quoted(&row.cells.join(", "))));
        refuse!(InvalidData, "the table has no rows of numbers{}", seen.unwrap_or_default())
    };
    if width == 1 {
        records.keeps_empty_quotes = true;
        first_data_line = header.as_ref().map_or(first_data_line, |header| header.0 + 1);
    }
    let sample: Vec<Record> = rows.split_off(start).into_iter().filter(|row| !is_comment(row, &contents)).collect();
    let titles =
        rows.iter().filter(|row| !row.starts_with_hash && header.as_ref().is_none_or(|header| header.0 != row.line));
    let mut warnings: Vec<Warning> = titles
        .take(1)
        .map(|row| {
            Warning::new("title_skipped", format!("line {} is neither the header nor data, and was skipped", row.line))
        })
        .collect();
    if let Some((line, _)) =
        header.as_ref().filter(|header| options.header.is_none() && header.1.iter().all(|name| is_numeric(name)))
    {
        warnings.push(Warning::new(
            "header_inferred",
            format!(
                "line {line} counts up from 0, so it was taken as column names; if it is a point, set `header` to false"
            ),
        ));
    }
    let contents = self::contents(&sample, width);
    let notation = notation(text, &sample, &contents, delimiter, options)?;
    Ok(Layout { records, first_data_line, header: header.map(|header| header.1), contents, notation, sample, warnings })
}

/// Also returns what stopped it early, if anything did.
fn first_rows(mut records: Records<'_>) -> (Vec<Record<'_>>, Result<()>) {
    let (mut rows, mut plain_rows, mut cells, mut record) = (Vec::new(), 0, 0, Record::default());
    while plain_rows < SAMPLE_ROWS && (plain_rows < 8 || cells < SAMPLE_CELLS) && cells < 32 * SAMPLE_CELLS {
        match records.read(&mut record) {
            Ok(true) => {
                (plain_rows, cells) = (plain_rows + usize::from(!record.starts_with_hash), cells + record.cells.len())
            }
            end => return (rows, end.map(drop)),
        }
        rows.push(record.clone());
    }
    (rows, Ok(()))
}

/// The rows that say most about the columns: those with numbers, and not comments, if there are such.
fn telling<'r, 'a>(rows: &'r [Record<'a>]) -> Vec<&'r Record<'a>> {
    let grade = |row: &Record| (row.cells.iter().any(|cell| is_numeric(cell)), !row.starts_with_hash);
    let best = rows.iter().map(grade).max();
    rows.iter().filter(|row| Some(grade(row)) == best).collect()
}

/// The commonest number of cells; of equally common ones, the first to appear.
fn usual_width(rows: &[Record]) -> usize {
    let (rows, mut counts) = (telling(rows), HashMap::new());
    rows.iter().for_each(|row| *counts.entry(row.cells.len()).or_insert(0) += 1);
    rows.iter().rev().map(|row| row.cells.len()).max_by_key(|width| counts[width]).unwrap_or(1)
}

/// The delimiter that most nearly cuts the rows into equally many cells that are numbers.
fn likeliest_delimiter(text: &str, most_cells: usize) -> Delimiter {
    let merit = |delimiter: Delimiter| {
        let (rows, failure) = first_rows(Records::new(text, delimiter, most_cells));
        let (width, plain) = (usual_width(&rows), rows.iter().filter(|row| !row.starts_with_hash).count());
        let regular: Vec<_> = telling(&rows).into_iter().filter(|row| row.cells.len() == width).collect();
        let filled = || regular.iter().flat_map(|row| &row.cells).filter(|cell| !is_missing(cell));
        // "1 234" can be one number, but a row of nothing else is more likely two.
        let is_number = |cell: &str| is_numeric(cell) && (width > 1 || !cell.contains([' ', ',']));
        let numeric = filled().filter(|cell| is_number(cell)).count() as f64 / filled().count().max(1) as f64;
        let regularity = (regular.len() as f64 / plain.max(1) as f64).min(1.0);
        // Spaces occur inside cells all the time, so they must do clearly better than the others.
        let handicap = if delimiter == Delimiter::Space { 0.75 } else { 1.0 };
        let too_wide = failure.is_err_and(|error| error.code == crate::error::Code::TooLarge);
        if too_wide { 1.0 } else { numeric * regularity * handicap }
    };
    let merits = Delimiter::ALL.map(|delimiter| (merit(delimiter), delimiter));
    let best = merits.into_iter().rev().max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|best| best.0 > 0.0).map_or(Delimiter::Comma, |best| best.1)
}

fn contents(rows: &[Record], width: usize) -> Vec<Content> {
    let rows: Vec<_> = telling(rows).into_iter().filter(|row| row.cells.len() == width).collect();
    let content = |column: usize| {
        let filled = || rows.iter().map(|row| &row.cells[column]).filter(|cell| !is_missing(cell));
        match (filled().filter(|cell| is_numeric(cell)).count(), filled().count()) {
            (_, 0) => Content::Nothing,
            (numbers, all) if 2 * numbers >= all => Content::Numbers,
            _ => Content::Text,
        }
    };
    (0..width).map(content).collect()
}

/// Tells titles and the header from the data.
struct Top<'r, 'a> {
    rows: &'r [Record<'a>],
    contents: &'r [Content],
    options: &'r Options,
    delimiter: Delimiter,
}

type Header = (usize, Vec<String>);

impl Top<'_, '_> {
    /// The place of the first row of data, and the header's line and names.
    fn find(&self) -> Result<(usize, Option<Header>)> {
        let width = self.contents.len();
        let is_data = |row: &Record| {
            let numbers = row.cells.iter().filter(|cell| is_numeric(cell)).count();
            let filled = row.cells.iter().filter(|cell| !is_missing(cell)).count();
            let in_place = row.cells.len() == width && self.numeric_cells(row).any(is_numeric);
            // A row of the wrong length is data, and so an error, if it is mostly numbers.
            !is_comment(row, self.contents)
                && (in_place || numbers == filled || numbers + self.text_columns() >= filled && numbers > 1)
        };
        let Some(start) = self.rows.iter().position(is_data) else { return Ok((self.rows.len(), None)) };
        let names = |row: &Record| (row.line, row.cells.iter().map(|cell| cell.to_string()).collect::<Vec<_>>());
        let mut upward = self.rows[..start].iter().rev().filter(|row| !row.starts_with_hash);
        let above = match (upward.next(), upward.next()) {
            (Some(lower), Some(upper)) if upper.cells.len() == width => Some(self.naming_row(lower, upper, start)?),
            (lower, _) => lower,
        };
        let first = &self.rows[start];
        let header = match above {
            _ if self.options.header == Some(false) => None,
            // A title in a spreadsheet is padded with empty cells.
            Some(row)
                if row.cells.len() == width && (width == 1 || row.cells[1..].iter().any(|cell| !cell.is_empty())) =>
            {
                Some(names(row))
            }
            // R leaves out the name above its row names.
            Some(row) if row.cells.len() + 1 == width && self.has_row_names(start) => {
                Some((row.line, [vec![String::new()], names(row).1].concat()))
            }
            _ if self.options.header == Some(true) || self.is_header(start)? => {
                return Ok((start + 1, Some(names(first))));
            }
            Some(row)
                if row.cells.len() > 1
                    && self.delimiter != Delimiter::Space
                    && row.cells.iter().filter(|cell| !cell.is_empty()).count() > 1 =>
            {
                if row.cells.len() < width
                    && self.contents[row.cells.len()..].iter().all(|content| *content == Content::Nothing)
                {
                    return Ok((
                        start,
                        Some((row.line, [names(row).1, vec![String::new(); width - row.cells.len()]].concat())),
                    ));
                }
                refuse!(
                    AmbiguousTable,
                    "line {} has {} names above rows of {width} cells; if it is only a title, set `header` to false",
                    row.line,
                    row.cells.len()
                )
            }
            Some(row)
                if width == 2
                    && self.delimiter == Delimiter::Comma
                    && self.options.delimiter.is_none()
                    && self.rows[start..].iter().flat_map(|row| &row.cells).all(|cell| cell.parse::<i64>().is_ok()) =>
            {
                refuse!(
                    AmbiguousTable,
                    "line {} has one name above rows like {}; set `delimiter` to comma for two columns, or to semicolon for one with decimal commas",
                    row.line,
                    quoted(&first.cells.join(","))
                )
            }
            _ => self.header_in_comment(start),
        };
        Ok((start, header))
    }

    /// Which of the two rows above the data names the columns. The other is a title, or units.
    fn naming_row<'r, 'a>(&self, lower: &'r Record<'a>, upper: &'r Record<'a>, start: usize) -> Result<&'r Record<'a>> {
        if is_units_row(lower, upper) && !self.shares_text(lower, &self.rows[start..]) {
            return Ok(upper);
        }
        let may_be_title = upper.cells.len() == 1
            || self.delimiter == Delimiter::Space
            || upper.cells[1..].iter().any(|cell| cell.is_empty());
        if !may_be_title && lower.cells.len() == upper.cells.len() && self.options.header != Some(false) {
            refuse!(
                AmbiguousTable,
                "line {} ({}) could be column names, units or a point without numbers; mend or remove it, or set `header` to false to skip all above the numbers",
                lower.line,
                quoted(&lower.cells.join(", "))
            );
        }
        Ok(lower)
    }

    /// Whether a text cell of `row` recurs in its column, as a label would.
    fn shares_text(&self, row: &Record, below: &[Record]) -> bool {
        row.cells.iter().zip(self.contents).enumerate().any(|(column, (cell, content))| {
            *content == Content::Text
                && !cell.is_empty()
                && below.iter().any(|row| row.cells.get(column).is_some_and(|other| **other == **cell))
        })
    }

    fn text_columns(&self) -> usize {
        self.contents.iter().filter(|content| **content == Content::Text).count()
    }

    fn numeric_cells<'c>(&self, row: &'c Record) -> impl Iterator<Item = &'c str> {
        row.cells
            .iter()
            .zip(self.contents)
            .filter(|(_, content)| **content == Content::Numbers)
            .map(|(cell, _)| cell.as_ref())
    }

    fn has_row_names(&self, start: usize) -> bool {
        let counts_up =
            || self.rows[start..].iter().zip(1..).all(|(row, number): (_, u32)| row.cells[0] == number.to_string());
        self.rows[start].starts_with_quote || self.contents.len() > 2 && self.rows.len() > start + 2 && counts_up()
    }

    /// `numpy.savetxt` writes its header as a comment.
    fn header_in_comment(&self, start: usize) -> Option<Header> {
        let row = self.rows[..start].last().filter(|row| row.starts_with_hash && self.options.header != Some(false))?;
        let mut names: Vec<String> = row.cells.iter().map(|cell| cell.to_string()).collect();
        match names[0].trim_start_matches('#').trim() {
            "" if names.len() > self.contents.len() => drop(names.remove(0)),
            name => names[0] = name.into(),
        }
        (names.len() == self.contents.len()).then_some((row.line, names))
    }

    /// Whether the first row with numbers in it names the columns all the same.
    fn is_header(&self, start: usize) -> Result<bool> {
        let (row, below) = (&self.rows[start], &self.rows[start + 1..]);
        if below.is_empty() || row.cells.len() != self.contents.len() {
            return Ok(false);
        }
        let is_heading = |cell: &str| {
            !is_numeric(cell) && (HEADINGS.contains(&cell.to_lowercase().as_str()) || self.options.names(cell))
        };
        if row.cells.iter().any(|cell| is_heading(cell)) {
            return Ok(true);
        }
        let numbers: Vec<&str> = self.numeric_cells(row).filter(|cell| is_numeric(cell)).collect();
        let integers: Vec<i64> = numbers.iter().map_while(|cell| cell.parse::<i32>().ok().map(i64::from)).collect();
        let step = integers.get(1).map_or(1, |second| second - integers[0]);
        let is_series =
            integers.len() == numbers.len() && step > 0 && integers.windows(2).all(|pair| pair[1] - pair[0] == step);
        // pandas numbers its columns from 0 when they have no names.
        let counts_from_zero = is_series && integers.first() == Some(&0) && step == 1;
        let has_words = self.numeric_cells(row).any(|cell| !is_numeric(cell) && !is_missing(cell));
        let fractions_below =
            below.iter().flat_map(|row| self.numeric_cells(row)).all(|cell| cell.contains(['.', ',', 'e']));
        let has_own_text = self.shares_text(row, below);
        if counts_from_zero
            && !has_own_text
            && (has_words || row.cells[0].is_empty() || fractions_below && integers.len() > 1)
        {
            return Ok(true);
        }
        if has_words || !has_own_text && is_series && integers.len() > 2 && (fractions_below || counts_from_zero) {
            refuse!(
                AmbiguousTable,
                "line {} ({}) could be column names or a point; set `header` to true or false",
                row.line,
                quoted(&row.cells.join(", "))
            );
        }
        Ok(false)
    }
}

/// Whether `lower` only annotates the column names in `upper`.
fn is_units_row(lower: &Record, upper: &Record) -> bool {
    let headings =
        |row: &Record| row.cells.iter().filter(|cell| HEADINGS.contains(&cell.to_lowercase().as_str())).count();
    let names = |row: &Record| {
        row.cells.iter().skip(1).filter(|cell| !cell.is_empty() && !cell.starts_with(['(', '['])).count()
    };
    (headings(upper), names(upper)) > (headings(lower), names(lower)) && names(upper) > 0
}

fn notation(
    text: &str,
    sample: &[Record],
    contents: &[Content],
    delimiter: Delimiter,
    options: &Options,
) -> Result<Notation> {
    if let Some(decimal) = options.decimal {
        return Ok(Notation { decimal, certain: true });
    }
    let numbers = || {
        sample
            .iter()
            .flat_map(|row| row.cells.iter().zip(contents))
            .filter(|(cell, content)| **content == Content::Numbers && is_numeric(cell))
            .map(|(cell, _)| cell.trim_start_matches(['-', '−']))
    };
    let last_mark = |cell: &str| cell.chars().rfind(|character| matches!(character, '.' | ','));
    // 1,5 and 1.234,5 prove a decimal comma; 1,234 proves nothing.
    let proves = |mark: char| numbers().any(|cell| last_mark(cell) == Some(mark) && !is_grouped(cell, &[mark]));
    // Where semicolons are the custom, so are points between thousands.
    let with_point = || numbers().find(|cell| delimiter == Delimiter::Semicolon && cell.contains('.'));
    let doubtful = numbers().find(|cell| cell.contains(',')).or_else(with_point);
    let decimal = match (proves('.'), proves(','), doubtful) {
        (true, ..) => Decimal::Point,
        (_, true, _) => Decimal::Comma,
        (_, _, Some(cell)) if delimiter == Delimiter::Semicolon && cell.contains(',') => Decimal::Comma,
        (_, _, Some(cell)) => refuse!(
            AmbiguousTable,
            "in {} the mark could stand for decimals or thousands; set `decimal` to comma or point",
            quoted(cell)
        ),
        // The first rows may be all whole numbers.
        _ if delimiter == Delimiter::Semicolon && !text.contains('.') => Decimal::Comma,
        _ => Decimal::Point,
    };
    Ok(Notation { decimal, certain: false })
}
