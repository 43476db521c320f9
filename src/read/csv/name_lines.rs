//! Ids or labels in a file of their own.

use super::records::{Record, Records};
use crate::prelude::*;
use crate::table::{Delimiter, Name, Names, Notation, fold, is_missing, push_name, type_ids, type_labels};

/// Reads ids or labels, one a line, for `count` points if that is known. An empty line is a missing label.
pub fn lines_of_names(text: &str, are_ids: bool, count: Option<usize>, control: &Control) -> Result<Names> {
    let mut names = Names::new(control);
    let lines = text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    for line in lines.map(str::trim) {
        let mut record = Record::default();
        let is_quoted = line.starts_with('"')
            && Records::new(line, Delimiter::Comma, control).read(&mut record).is_ok()
            && record.cells.len() == 1;
        control.check_room(line.len())?;
        let text = if is_quoted { record.exact(0) } else { line };
        let is_absent = if are_ids { text.trim().is_empty() } else { is_missing(text.trim()) };
        push_name(&mut names, (!is_absent).then(|| Name::Text(text.into())), control)?;
    }
    // A header is dropped only if it says what it is, since one line too many may also be a mistake.
    let is_heading = |name: &Name| {
        name.heap_bytes() < 64 && ["id", "ids", "label", "labels", "class"].contains(&fold(&name.to_string()).as_str())
    };
    let count = count.unwrap_or(0);
    if names.len() > count && names[0].as_ref().is_some_and(is_heading) && !names[1..].contains(&names[0]) {
        names.rotate_left(1);
        names.truncate(names.len() - 1);
    }
    names.truncate(count.max(names.iter().rposition(Option::is_some).map_or(0, |last| last + 1)));
    if are_ids {
        type_ids(&mut names);
    } else {
        type_labels(&mut names, Notation::PLAIN);
    }
    Ok(names)
}
