//! Tells titles and the header from the data.

use super::records::Record;
use super::sample::is_comment;
use crate::prelude::*;
use crate::read::vector_text::is_value;
use crate::table::{Content, Delimiter, TableOptions, is_missing, is_numeric};

/// Words that make a row a header even though the rest of it is numbers.
const HEADINGS: [&str; 5] = ["id", "label", "class", "name", "unnamed: 0"];

pub struct HeaderSearch<'r, 'a> {
    pub rows: &'r [Record<'a>],
    pub contents: &'r [Content],
    pub options: &'r TableOptions,
    pub delimiter: Delimiter,
}

type ColumnNames = (usize, Vec<String>);

impl HeaderSearch<'_, '_> {
    /// The place of the first row of data, and the header's line and names.
    pub fn find(&self) -> Result<(usize, Option<ColumnNames>)> {
        let width = self.contents.len();
        let is_data = |row: &Record| {
            let numbers = row.cells.iter().filter(|cell| is_value(cell)).count();
            let filled = row.cells.iter().filter(|cell| !is_missing(cell)).count();
            let in_place = row.cells.len() == width
                && row.cells.iter().zip(self.contents).any(|(cell, content)| content.holds_values() && is_value(cell));
            // A row of the wrong length is data, and so an error, if it is mostly numbers.
            !is_comment(row, self.contents)
                && (in_place || numbers == filled || numbers + self.text_columns() >= filled && numbers > 1)
        };
        let names = |row: &Record| (row.line, row.cells.iter().map(|cell| cell.to_string()).collect::<Vec<_>>());
        let start = match (self.rows.iter().position(is_data), self.rows.first()) {
            (Some(start), _) => self.with_unmeasured_rows(start),
            // Ids and labels alone may be all text.
            (None, Some(first)) if self.options.is_change && first.cells.len() == width => {
                return Ok((1, Some(names(first))));
            }
            (None, _) => return Ok((self.rows.len(), None)),
        };
        let mut upward = self.rows[..start].iter().rev().filter(|row| !row.starts_with_hash);
        let above = match (upward.next(), upward.next()) {
            (Some(lower), Some(upper)) if upper.cells.len() == width => Some(self.naming_row(lower, upper, start)?),
            (lower, _) => lower,
        };
        let first = &self.rows[start];
        let header = match above {
            _ if self.options.dialect.header == Some(false) => None,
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
            _ if self.options.dialect.header == Some(true) || self.is_header(start)? => {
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
                    && self.options.dialect.delimiter.is_none()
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

    /// The data begins before `start` if rows with only an id or a label stand between it and a row of names.
    fn with_unmeasured_rows(&self, start: usize) -> usize {
        let is_whole = |row: &Record| !row.starts_with_hash && row.cells.len() == self.contents.len();
        let is_unmeasured = |row: &Record| {
            let mut cells = row.cells.iter().zip(self.contents);
            is_whole(row) && cells.all(|(cell, content)| !content.holds_values() || is_missing(cell))
        };
        let names = self.rows[..start].iter().rposition(|row| !is_unmeasured(row));
        let is_header = |row: &Record| is_whole(row) && self.numeric_cells(row).all(|cell| !cell.is_empty());
        names.filter(|&at| is_header(&self.rows[at])).map_or(start, |at| at + 1)
    }

    /// Which of the two rows above the data names the columns. The other is a title, or units.
    fn naming_row<'r, 'a>(&self, lower: &'r Record<'a>, upper: &'r Record<'a>, start: usize) -> Result<&'r Record<'a>> {
        if is_units_row(lower, upper) && !self.shares_text(lower, &self.rows[start..]) {
            return Ok(upper);
        }
        let may_be_title = upper.cells.len() == 1
            || self.delimiter == Delimiter::Space
            || upper.cells[1..].iter().any(|cell| cell.is_empty());
        if !may_be_title && lower.cells.len() == upper.cells.len() && self.options.dialect.header != Some(false) {
            refuse!(
                AmbiguousTable,
                "line {} ({}) could be column names, units or a point without numbers; mend or remove it, or set `header` to false to skip all above the numbers",
                lower.line,
                lower.quoted()
            );
        }
        Ok(lower)
    }

    /// Whether a text cell of `row` recurs in its column, as a label would.
    fn shares_text(&self, row: &Record, below: &[Record]) -> bool {
        row.cells.iter().zip(self.contents).enumerate().any(|(column, (cell, content))| {
            matches!(content, Content::Text | Content::Booleans)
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
    fn header_in_comment(&self, start: usize) -> Option<ColumnNames> {
        let row = self.rows[..start]
            .last()
            .filter(|row| row.starts_with_hash && self.options.dialect.header != Some(false))?;
        let mut names: Vec<String> = row.cells.iter().map(|cell| cell.to_string()).collect();
        match names[0].trim_start_matches('#').trim() {
            "" if names.len() > self.contents.len() => drop(names.remove(0)),
            name => names[0] = name.into(),
        }
        (names.len() == self.contents.len()).then_some((row.line, names))
    }

    /// Whether the first row with numbers in it names the columns all the same.
    fn is_header(&self, start: usize) -> Result<bool> {
        let row = &self.rows[start];
        let below = &self.rows[start + 1..];
        if below.is_empty() || row.cells.len() != self.contents.len() {
            return Ok(false);
        }
        let is_heading = |cell: &str| {
            !is_numeric(cell) && (HEADINGS.contains(&cell.to_lowercase().as_str()) || self.options.names(cell))
        };
        let has_own_text = self.shares_text(row, below);
        if !has_own_text && row.cells.iter().any(|cell| is_heading(cell)) {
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
        let fractions_below = below
            .iter()
            .flat_map(|row| self.numeric_cells(row))
            .all(|cell| is_missing(cell) || cell.contains(['.', ',', 'e']));
        if counts_from_zero
            && !has_own_text
            && (has_words || row.cells[0].is_empty() || fractions_below && integers.len() > 1)
        {
            return Ok(true);
        }
        let is_odd_series = is_series && integers.len() > 2 && (fractions_below || counts_from_zero);
        if has_words || !has_own_text && (is_odd_series || self.is_scale(row, below)) {
            refuse!(
                AmbiguousTable,
                "line {} ({}) could be column names or a point; set `header` to true or false",
                row.line,
                row.quoted()
            );
        }
        Ok(false)
    }

    /// Whether `row` rises as years or wavelengths do, and the rows `below` are nothing like it.
    fn is_scale(&self, row: &Record, below: &[Record]) -> bool {
        let is_scale = |row: &Record| {
            let values: Vec<f64> = self.numeric_cells(row).filter_map(|cell| cell.parse().ok()).collect();
            let are_years = values.iter().all(|value| value.fract() == 0.0 && (1800.0..2200.0).contains(value));
            let is_even = values.windows(3).all(|three| three[1] - three[0] == three[2] - three[1]);
            let least = if are_years {
                2
            } else if is_even && self.text_columns() > 0 {
                3
            } else if is_even {
                5
            } else {
                10
            };
            values.len() >= least
                && (values.is_sorted_by(|a, b| a < b) || are_years && values.is_sorted_by(|a, b| a > b))
        };
        is_scale(row) && below.len() > 2 && 4 * below.iter().filter(|row| is_scale(row)).count() < below.len()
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
