//! Reads ids or labels from a text file with one value per line.

use super::records::{CsvRow, Records};
use crate::prelude::*;
use crate::table::{Delimiter, Name, Names, Notation, is_missing, normalize_name, push_name, type_ids, type_labels};

/// A longer first line is not copied to compare it with the known headings.
const MAX_HEADING_BYTES: usize = 64;

/// Reads one id or label per line. `count` is the number of points, if it is known. An empty line is a missing value.
pub fn lines_of_names(text: &str, are_ids: bool, count: Option<usize>, control: &Control) -> Result<Names> {
    let mut names = Names::new(control);
    let lines = text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    for line in lines.map(str::trim) {
        let mut row = CsvRow::default();
        let is_quoted = line.starts_with('"')
            && Records::new(line, Delimiter::Comma, control).read(&mut row).is_ok()
            && row.record.cells.len() == 1;
        control.check_copy_fits(line.len())?;
        let text = if is_quoted { row.unquoted(0) } else { line };
        let is_missing_name = if are_ids { text.trim().is_empty() } else { is_missing(text.trim()) };
        push_name(&mut names, (!is_missing_name).then(|| Name::Text(text.into())), control)?;
    }
    // The first line is dropped only if it is a known heading, because one line too many could also be a mistake.
    let is_heading = |name: &Name| {
        name.heap_bytes() < MAX_HEADING_BYTES
            && ["id", "ids", "label", "labels", "class"].contains(&normalize_name(&name.to_string()).as_str())
    };
    let count = count.unwrap_or(0);
    if names.len() > count && names[0].as_ref().is_some_and(is_heading) && !names[1..].contains(&names[0]) {
        names.rotate_left(1);
        names.truncate(names.len() - 1);
    }
    // Trailing empty lines are dropped, unless they are needed to reach `count`.
    names.truncate(count.max(names.iter().rposition(Option::is_some).map_or(0, |last| last + 1)));
    if are_ids {
        type_ids(&mut names);
    } else {
        type_labels(&mut names, Notation::PLAIN);
    }
    Ok(names)
}
