//! Guesses the delimiter by splitting the first rows with each candidate.

use super::records::Records;
use crate::prelude::*;
use crate::read::grid::{Record, Sample, informative_rows, modal_width};
use crate::read::vector_text::vector_width;
use crate::table::{Delimiter, boolean, is_missing, is_numeric};

/// Spaces are common inside cells, so as a delimiter they must score clearly better than the others.
const SPACE_WEIGHT: f64 = 0.75;
/// The highest possible score.
const MAX_SCORE: f64 = 2.0;

/// The delimiter with the highest score. A tie goes to the first in [`Delimiter::ALL`]. If none scores at all, it is
/// the first one other than a space that occurs in the first line, or else a comma.
pub fn guess_delimiter(text: &str, control: &Control) -> Delimiter {
    let mut best = None;
    let mut best_score = 0.0;
    for delimiter in Delimiter::ALL {
        let score = score(text, delimiter, control);
        if score > best_score {
            best = Some(delimiter);
            best_score = score;
        }
    }
    let first_line = text.lines().next().unwrap_or_default().as_bytes();
    let is_in_first_line =
        |&delimiter: &Delimiter| delimiter != Delimiter::Space && first_line.contains(&delimiter.byte());
    best.or_else(|| Delimiter::ALL.into_iter().find(is_in_first_line)).unwrap_or(Delimiter::Comma)
}

/// score = (fraction of values that are numbers) · (fraction of rows with the modal width) · weight + header bonus
fn score(text: &str, delimiter: Delimiter, control: &Control) -> f64 {
    let mut sample = Sample::default();
    // After any other error, the rows before it are scored.
    if Records::new(text, delimiter, control).fill(&mut sample).is_err_and(|error| error.code == Code::TooLarge) {
        // A row with too many cells must be refused, and not read with another delimiter.
        return MAX_SCORE;
    }
    let rows = sample.rows;
    let width = modal_width(&rows);
    let mut regular_rows = informative_rows(&rows);
    regular_rows.retain(|row| row.cells.len() == width);

    // "1 234" can be one number, but if it is the whole row it is more likely two.
    let is_number = |cell: &str| is_numeric(cell) && (width > 1 || !cell.contains([' ', ',']));
    let mut number_count = 0;
    let mut value_count = 0;
    for cell in regular_rows.iter().flat_map(|row| &row.cells).filter(|cell| !is_missing(cell)) {
        let numbers = vector_width(cell).unwrap_or(usize::from(is_number(cell) || boolean(cell).is_some()));
        number_count += numbers;
        value_count += numbers.max(1);
    }
    let numeric_fraction = number_count as f64 / value_count.max(1) as f64;
    let uncommented_rows = rows.iter().filter(|row| !row.starts_with_hash).count();
    let regular_fraction = (regular_rows.len() as f64 / uncommented_rows.max(1) as f64).min(1.0);
    let weight = if delimiter == Delimiter::Space { SPACE_WEIGHT } else { 1.0 };

    let header_bonus = f64::from(width > 1 && delimiter != Delimiter::Space && fits_header(&rows, width, number_count));
    numeric_fraction * regular_fraction * weight + header_bonus
}

/// Whether a header and all rows below it have `width` cells. That outweighs the numbers that another delimiter finds in
/// text like "12 Main Street".
fn fits_header(rows: &[Record], width: usize, number_count: usize) -> bool {
    let title_count = rows.iter().take_while(|row| row.cells.len() != width).count();
    let Some((header, body)) = rows[title_count..].split_first() else { return false };
    let is_name =
        |cell: &str| !is_numeric(cell) && (title_count == 0 || !cell.starts_with(|c: char| c.is_ascii_digit()));
    // What looks like a title may be the true header, above rows that were split inside their text or at a decimal comma.
    // So below a title there must be values, and no name may start with a digit.
    header.cells.iter().all(|cell| is_name(cell))
        && body.iter().all(|row| row.cells.len() == width)
        && (title_count == 0 || number_count > 0 || body.iter().any(Record::has_formatted_value))
}
