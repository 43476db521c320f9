//! Separates the titles and the header of a grid from its data.

use super::record::Record;
use super::sample::is_comment;
use crate::prelude::*;
use crate::read::vector_text::is_value;
use crate::table::{Content, Delimiter, TableOptions, UNIT_SIGNS, count_distinct, is_absent, is_missing, is_numeric};

/// Whether a cell is a heading that makes its row a header even if all the other cells are numbers.
fn is_common_heading(cell: &str) -> bool {
    ["id", "label", "class", "name", "unnamed: 0"].iter().any(|heading| heading.eq_ignore_ascii_case(cell))
}

pub struct HeaderSearch<'r, 'a> {
    pub rows: &'r [Record<'a>],
    pub contents: &'r [Content],
    pub options: &'r TableOptions,
    /// `None` for a spreadsheet.
    pub delimiter: Option<Delimiter>,
    /// Whether the delimiter is a comma that was detected and not given.
    pub is_guessed_comma: bool,
}

pub struct HeaderRow {
    pub line: usize,
    pub names: Vec<String>,
}

impl HeaderSearch<'_, '_> {
    /// Returns the index of the first data row, and the header if there is one.
    pub fn find(&self) -> Result<(usize, Option<HeaderRow>)> {
        let width = self.contents.len();
        let header_of = |row: &Record| HeaderRow { line: row.line, names: row.texts() };
        let start = match (self.rows.iter().position(|row| self.is_data(row)), self.rows.first()) {
            (Some(start), _) => self.include_rows_without_values(start),
            (None, _) if let Some(start) = self.start_of_formatted_values() => start,
            // A table without features may consist entirely of text.
            (None, Some(first)) if self.options.allows_no_features && first.cells.len() == width => {
                return Ok((1, Some(header_of(first))));
            }
            // So may a table of categories. Its first row is a header unless its cells recur below.
            (None, Some(first))
                if width > 1 && self.rows.len() > 2 && self.rows.iter().all(|row| row.cells.len() == width) =>
            {
                let has_header = self.options.dialect.header.unwrap_or(!self.shares_text(first, &self.rows[1..]));
                return Ok((has_header.into(), has_header.then(|| header_of(first))));
            }
            (None, _) => return Ok((self.rows.len(), None)),
        };
        let mut upward = self.rows[..start].iter().rev().filter(|row| !row.starts_with_hash);
        let above = match (upward.next(), upward.next()) {
            (Some(lower), Some(upper)) if upper.cells.len() == width => {
                Some(self.choose_header_row(lower, upper, start)?)
            }
            (lower, _) => lower,
        };
        let first = &self.rows[start];
        let filled_count = |row: &Record| row.cells.iter().filter(|cell| !cell.is_empty()).count();
        let header = match above {
            _ if self.options.dialect.header == Some(false) => None,
            Some(row) if row.cells.len() == width && !is_padded_title(row) => Some(header_of(row)),
            // R writes no heading above its row names.
            Some(row) if row.cells.len() + 1 == width && self.has_row_names(start) => {
                Some(HeaderRow { line: row.line, names: [vec![String::new()], row.texts()].concat() })
            }
            _ if self.options.dialect.header == Some(true) || self.is_numeric_header(start)? => {
                return Ok((start + 1, Some(header_of(first))));
            }
            Some(row) if self.delimiter != Some(Delimiter::Space) && filled_count(row) > 1 => {
                Some(self.padded_header(row)?)
            }
            Some(row) if self.may_have_decimal_commas(start) => refuse!(
                AmbiguousTable,
                "line {} has one name above rows like {}; set `delimiter` to comma for two columns, or to semicolon for one with decimal commas",
                row.line,
                quoted(&first.cells.join(","))
            ),
            _ => self.header_in_comment(start),
        };
        Ok((start, header))
    }

    /// Whether a row has a value in a column of values, or consists mostly of values.
    fn is_data(&self, row: &Record) -> bool {
        let numbers = row.cells.iter().filter(|cell| is_value(cell)).count();
        let filled_count = row.cells.iter().filter(|cell| !is_missing(cell)).count();
        let fits_columns = row.cells.len() == self.contents.len()
            && row.cells.iter().zip(self.contents).any(|(cell, content)| content.holds_values() && is_value(cell));
        // A row of the wrong length that is mostly numbers counts as data, so that it is refused and not skipped.
        let is_mostly_numbers =
            numbers == filled_count || numbers + self.text_column_count() >= filled_count && numbers > 1;
        !is_comment(row, self.contents) && (fits_columns || is_mostly_numbers)
    }

    /// Finds the data of a table whose only values are amounts, dates or durations, if it has a title or a single column.
    /// Any other such table is read like one of categories. These cells do not count in [`Self::is_data`], because they
    /// are common as headings too, as in `25%` or `2024-01`.
    fn start_of_formatted_values(&self) -> Option<usize> {
        let width = self.contents.len();
        let is_table_row = |row: &Record| row.cells.len() == width && !is_padded_title(row);
        let has_value = |row: &Record| is_table_row(row) && row.has_formatted_value();
        let first_value = self.rows.iter().position(has_value)?;
        if width > 1 {
            let header = self.rows.iter().position(is_table_row)?;
            return (0 < header && header < first_value).then_some(header + 1);
        }
        let value_count = self.rows.iter().filter(|row| has_value(row)).count();
        if self.options.allows_no_features || 2 * value_count < self.rows.len() {
            return None;
        }
        let header = self.rows[..first_value].iter().rposition(|row| !row.cells.iter().all(|cell| is_absent(cell)));
        Some(header.map_or(0, |header| header + 1))
    }

    /// Extends a header that is shorter than the rows. That is only allowed if the columns beyond it are empty.
    fn padded_header(&self, row: &Record) -> Result<HeaderRow> {
        let width = self.contents.len();
        let count = row.cells.len();
        if count >= width || self.contents[count..].iter().any(|content| *content != Content::Nothing) {
            let advice = "if it is only a title, set `header` to false";
            refuse!(AmbiguousTable, "line {} has {count} names above rows of {width} cells; {advice}", row.line);
        }
        Ok(HeaderRow { line: row.line, names: [row.texts(), vec![String::new(); width - count]].concat() })
    }

    /// Whether two integer columns that were split at a guessed comma could also be one column with decimal commas.
    fn may_have_decimal_commas(&self, start: usize) -> bool {
        let mut cells = self.rows[start..].iter().flat_map(|row| &row.cells);
        let is_integer = |cell: &str| cell.trim_matches(UNIT_SIGNS).trim().parse::<i64>().is_ok();
        self.contents.len() == 2 && self.is_guessed_comma && cells.all(|cell| is_integer(cell))
    }

    /// Moves the `start` of the data up over rows that have only an id or a label, provided that a header is above
    /// them.
    fn include_rows_without_values(&self, start: usize) -> usize {
        let has_full_width = |row: &Record| !row.starts_with_hash && row.cells.len() == self.contents.len();
        let has_no_values = |row: &Record| {
            let mut cells = row.cells.iter().zip(self.contents);
            has_full_width(row) && cells.all(|(cell, content)| !content.holds_values() || is_absent(cell))
        };
        let names = self.rows[..start].iter().rposition(|row| !has_no_values(row));
        let is_header =
            |row: &Record| has_full_width(row) && row.numeric_cells(self.contents).all(|cell| !cell.is_empty());
        match names {
            Some(index) if is_header(&self.rows[index]) => index + 1,
            _ => start,
        }
    }

    /// Decides which of the two rows above the data is the header. The other one is a title or a row of units.
    fn choose_header_row<'r, 'a>(
        &self,
        lower: &'r Record<'a>,
        upper: &'r Record<'a>,
        start: usize,
    ) -> Result<&'r Record<'a>> {
        if is_units_row(lower, upper) && !self.shares_text(lower, &self.rows[start..]) {
            return Ok(upper);
        }
        let may_be_title = upper.cells.len() == 1
            || self.delimiter == Some(Delimiter::Space)
            || upper.cells[1..].iter().any(|cell| cell.is_empty());
        if !may_be_title && lower.cells.len() == upper.cells.len() && self.options.dialect.header != Some(false) {
            let doubt = "could be column names, units or a point without numbers";
            let advice = "mend or remove it, or set `header` to false to skip all above the numbers";
            refuse!(AmbiguousTable, "line {} ({}) {doubt}; {advice}", lower.line, lower.quoted());
        }
        Ok(lower)
    }

    /// Whether a text cell of `row` recurs in the same column `below`, as a label would and a heading would not.
    fn shares_text(&self, row: &Record, below: &[Record]) -> bool {
        row.cells.iter().zip(self.contents).enumerate().any(|(column, (cell, content))| {
            matches!(content, Content::Text | Content::Booleans)
                && !cell.is_empty()
                && below.iter().any(|row| row.cells.get(column).is_some_and(|other| **other == **cell))
        })
    }

    fn text_column_count(&self) -> usize {
        self.contents.iter().filter(|content| **content == Content::Text).count()
    }

    /// Whether the first column looks like R's row names: quoted, counting up from 1, or distinct text.
    fn has_row_names(&self, start: usize) -> bool {
        let counts_up =
            || self.rows[start..].iter().zip(1..).all(|(row, number): (_, u32)| row.cells[0] == number.to_string());
        let firsts = || self.rows[start..].iter().map(|row| &row.cells[0]);
        let are_names = || self.contents[0] == Content::Text && count_distinct(firsts()) == firsts().count();
        let is_large_enough = self.contents.len() > 2 && self.rows.len() > start + 2;
        let is_header_declared =
            self.options.dialect.header == Some(true) && self.contents.last() != Some(&Content::Nothing);
        self.rows[start].starts_with_quote || is_large_enough && (is_header_declared || counts_up() || are_names())
    }

    /// Finds a header in the comment directly above the data, which is where `numpy.savetxt` writes it.
    fn header_in_comment(&self, start: usize) -> Option<HeaderRow> {
        let row = self.rows[..start].last().filter(|row| row.starts_with_hash)?;
        let mut names = row.texts();
        match names[0].trim_start_matches('#').trim() {
            "" if names.len() > self.contents.len() => drop(names.remove(0)),
            name => names[0] = name.into(),
        }
        (names.len() == self.contents.len()).then_some(HeaderRow { line: row.line, names })
    }

    /// Whether the first row that contains numbers is nevertheless a header. It is an error if that is unclear.
    fn is_numeric_header(&self, start: usize) -> Result<bool> {
        let row = &self.rows[start];
        let below = &self.rows[start + 1..];
        if below.is_empty() || row.cells.len() != self.contents.len() {
            return Ok(false);
        }
        let is_heading = |cell: &str| !is_numeric(cell) && (is_common_heading(cell) || self.options.mentions(cell));
        let has_label = self.shares_text(row, below);
        if !has_label && row.cells.iter().any(|cell| is_heading(cell)) {
            return Ok(true);
        }
        // Numbers that are explicitly text are headings if the rows below have plain numbers.
        let is_all_quoted = row.quoted_cells == row.cells.len() && self.contents.contains(&Content::Numbers);
        if !has_label && is_all_quoted && below.iter().all(|row| row.quoted_cells <= self.text_column_count()) {
            return Ok(true);
        }
        let numbers: Vec<&str> = row.numeric_cells(self.contents).filter(|cell| is_numeric(cell)).collect();
        let integers: Vec<i64> = numbers.iter().map_while(|cell| cell.parse::<i32>().ok().map(i64::from)).collect();
        let step = integers.get(1).map_or(1, |second| second - integers[0]);
        let is_series =
            integers.len() == numbers.len() && step > 0 && integers.windows(2).all(|pair| pair[1] - pair[0] == step);
        // pandas numbers its columns from 0 when they have no names.
        let counts_from_zero = is_series && integers.first() == Some(&0) && step == 1;
        let has_words = row.numeric_cells(self.contents).any(|cell| !is_numeric(cell) && !is_missing(cell));
        let mut cells_below = below.iter().flat_map(|row| row.numeric_cells(self.contents));
        let fractions_below = cells_below.all(|cell| is_missing(cell) || cell.contains(['.', ',', 'e']));
        let is_unlike_data = has_words || row.cells[0].is_empty() || fractions_below && integers.len() > 1;
        if counts_from_zero && !has_label && is_unlike_data {
            return Ok(true);
        }
        let is_suspect_series = is_series && integers.len() > 2 && (fractions_below || counts_from_zero);
        if has_words || !has_label && (is_suspect_series || self.is_axis(row, below)) {
            let advice = "set `header` to true or false";
            refuse!(AmbiguousTable, "line {} ({}) could be column names or a point; {advice}", row.line, row.quoted());
        }
        Ok(false)
    }

    /// Whether `row` looks like an axis of years, wavelengths or the like, while under a quarter of the rows `below`
    /// do.
    fn is_axis(&self, row: &Record, below: &[Record]) -> bool {
        let is_axis = |row: &Record| {
            let values: Vec<f64> = row.numeric_cells(self.contents).filter_map(|cell| cell.parse().ok()).collect();
            let are_years = values.iter().all(|value| value.fract() == 0.0 && (1800.0..2200.0).contains(value));
            let is_evenly_spaced = values.windows(3).all(|window| window[1] - window[0] == window[2] - window[1]);
            // The number of values that are unlikely to form such a sequence by chance.
            let min_length = match (are_years, is_evenly_spaced) {
                (true, _) => 2,
                (_, true) if self.text_column_count() > 0 => 3,
                (_, true) => 5,
                _ => 10,
            };
            let is_ordered = values.is_sorted_by(|a, b| a < b) || are_years && values.is_sorted_by(|a, b| a > b);
            values.len() >= min_length && is_ordered
        };
        is_axis(row) && below.len() > 2 && 4 * below.iter().filter(|row| is_axis(row)).count() < below.len()
    }
}

/// Whether a row has only empty cells after its first, which is how a spreadsheet saves a title.
fn is_padded_title(row: &Record) -> bool {
    row.cells.len() > 1 && row.cells[1..].iter().all(|cell| cell.is_empty())
}

/// Whether `lower` only annotates the headings in `upper`, for example with units.
fn is_units_row(lower: &Record, upper: &Record) -> bool {
    let is_name = |cell: &str| !cell.is_empty() && !cell.starts_with(['(', '[']);
    let names = |row: &Record| row.cells.iter().skip(1).filter(|cell| is_name(cell)).count();
    let headings = |row: &Record| row.cells.iter().filter(|cell| is_common_heading(cell)).count();
    (headings(upper), names(upper)) > (headings(lower), names(lower)) && names(upper) > 0
}
